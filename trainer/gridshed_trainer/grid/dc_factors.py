"""Line outage distribution factors of the DC model, from one sparse factorisation."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, Indices

_BRIDGE = 1e-6  # of a transfer across a branch: with less on other paths, there is none


class DcGrid:
    """Branches are given by position, from 0, and flows run from the from bus to the to bus."""

    def __init__(self, case: Case) -> None:
        branches, rows = case.branches, np.arange(len(case.branches))
        self._from_bus, self._to_bus = branches.from_bus, branches.to_bus
        # A purely resistive branch has no DC model; its resistance stands in.
        reactance = np.where(branches.x_pu != 0, branches.x_pu, branches.r_pu) * branches.tap
        self._susceptance = branches.in_service / np.where(branches.in_service, reactance, 1.0)
        signs = np.concatenate([branches.in_service * 1.0, branches.in_service * -1.0])
        places = (np.tile(rows, 2), np.concatenate([branches.from_bus, branches.to_bus]))
        self._incidence = coo_array((signs, places), shape=(len(rows), len(case.buses))).tocsr()
        self._incidence.eliminate_zeros()
        self.island = connected_components(self._incidence.T @ self._incidence, directed=False)[1]
        # Tying one bus of each island to ground fixes its angle, and no transfer within an island feels it.
        grounded = np.zeros(len(case.buses))
        grounded[np.unique(self.island, return_index=True)[1]] = 1.0
        laplacian = self._incidence.T @ diags_array(self._susceptance) @ self._incidence
        self._lu = splu((laplacian + diags_array(grounded)).tocsc())

    def outage_factors(self, lost: Sequence[int]) -> Floats:
        """[branch, lost]: the change of each flow per MW that a lost branch carried. Nothing may split.

        With H the flows per MW sent across each lost branch, d = H (I − H[lost])⁻¹.
        """
        rows, identity = list(lost), np.eye(len(lost))
        transfer = self._flows(self._angles(rows))
        factors = np.asarray(np.linalg.solve((identity - transfer[rows]).T, transfer.T).T, np.float64)
        factors[rows] = -identity
        return factors

    def load_factors(self, branches: Sequence[int], pickup: Floats) -> Floats:
        """[branch, bus]: flow per MW of load, which its island's buses supply in proportion to `pickup`."""
        rows = list(branches)
        # The susceptance matrix is symmetric, so a transfer's angles are also a row of the PTDF.
        injected = (self._angles(rows) * self._susceptance[rows]).T
        share = self._shares(pickup)
        return np.array([np.bincount(self.island, row * share)[self.island] - row for row in injected])

    def single_outage_factors(self, lost: Indices, pickup: Floats) -> Floats:
        """[branch, lost] for each branch lost alone. Where one splits its island, the smaller part is lost,
        and the rest makes up for the flow in proportion to `pickup`.
        """
        columns, angles = np.arange(len(lost)), self._angles(lost.tolist())
        transfer = self._flows(angles)
        elsewhere = 1 - transfer[lost, columns]
        splits = np.abs(elsewhere) < _BRIDGE
        factors: Floats = transfer / np.where(splits, 1.0, elsewhere)
        ends = self._from_bus[lost], self._to_bus[lost]
        for k in np.flatnonzero(splits):
            # No other line carries the transfer, so each side of the branch has one angle.
            to_from, to_to = (np.abs(angles[:, k] - angles[end[k], k]) for end in ends)
            members = self.island == self.island[ends[0][k]]
            exports = 2 * (members & (to_from < to_to)).sum() > members.sum()
            stays = ends[0 if exports else 1][k : k + 1]
            factors[:, k] = self.flows_for_load(stays, pickup)[:, 0] * (-1 if exports else 1)
        factors[lost, columns] = -1.0 * (self._susceptance[lost] != 0)
        return factors

    def flows_for_load(self, buses: Indices, pickup: Floats) -> Floats:
        """[branch, listed]: the columns of `load_factors`."""
        injected = self._shares(pickup)[:, None] * (self.island[:, None] == self.island[buses])
        injected[buses, np.arange(len(buses))] -= 1.0
        return self._flows(self._lu.solve(injected))

    def _shares(self, pickup: Floats) -> Floats:
        totals = np.bincount(self.island, pickup)
        return np.asarray(pickup / np.where(totals > 0, totals, np.inf)[self.island])

    def _flows(self, angles: Floats) -> Floats:
        return np.asarray(self._susceptance[:, None] * (self._incidence @ angles))

    def _angles(self, rows: list[int]) -> Floats:
        angles: Floats = self._lu.solve(self._incidence[rows].T.toarray())
        return angles
