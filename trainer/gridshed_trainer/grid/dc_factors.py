"""Line outage distribution factors of the DC model, from one sparse factorisation."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case


class DcGrid:
    """Branches are given by position, from 0, and flows run from the from bus to the to bus."""

    def __init__(self, case: Case) -> None:
        branches, rows = case.branches, np.arange(len(case.branches))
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
        transfer = self._susceptance[:, None] * (self._incidence @ self._angles(rows))
        factors: Floats = np.linalg.solve((identity - transfer[rows]).T, transfer.T).T
        factors[rows] = -identity
        return factors

    def load_factors(self, branches: Sequence[int], pickup: Floats) -> Floats:
        """[branch, bus]: flow per MW of load, which its island's buses supply in proportion to `pickup`."""
        rows = list(branches)
        # The susceptance matrix is symmetric, so a transfer's angles are also a row of the PTDF.
        injected = (self._angles(rows) * self._susceptance[rows]).T
        totals = np.bincount(self.island, pickup)
        share = pickup / np.where(totals > 0, totals, np.inf)[self.island]
        return np.array([np.bincount(self.island, row * share)[self.island] - row for row in injected])

    def _angles(self, rows: list[int]) -> Floats:
        angles: Floats = self._lu.solve(self._incidence[rows].T.toarray())
        return angles
