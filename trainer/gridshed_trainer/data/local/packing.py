"""Outages that are far apart share one AC solve, and each bus is given to the outage that it sees best.

A solve costs in proportion to the grid, and so does the number of outages that fit into it. The number of
solves therefore need not grow with the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.csgraph import dijkstra

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.local.screen import OutageScreen
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.ols.security import flow_mva
from gridshed_trainer.study.settings import Noise
from gridshed_trainer.study.study import Study

# Strengths are steps of a flow, in triggers. Where an outage that may overload a line is stronger than the
# first figure, no other may pass the second. Harmless ones may overlap more, as real events do.
_APART = {True: (3.0, 1.0), False: (10.0, 10.0)}
_BUSES_FOR_A_HARMLESS = 150
_TRIGGER_SIGMAS = 5 * 2**0.5
_FAINT = 0.5
_TRIES = 12  # for each place in a pack of harmless outages


@dataclass(frozen=True)
class Pack:
    members: Indices  # positions among the outages
    contingency: Contingency  # all of them together
    bus_owner: Indices  # positions among the members
    branch_owner: Indices


class Packer:
    """For a study at one of its points."""

    def __init__(self, study: Study, outages: Sequence[Contingency]) -> None:
        self._case, self._outages = study.case, outages
        self.screen = OutageScreen(study, outages)
        noise, lines, buses = Noise(), study.case.branches, len(study.case.buses)
        trigger_mw = _TRIGGER_SIGMAS * np.hypot(noise.power_share * flow_mva(study.nominal), noise.power_mva)
        self.strength = csc_array(diags_array(1 / trigger_mw) @ abs(self.screen.changes(study.nominal)))
        ends = lines.from_bus[lines.in_service], lines.to_bus[lines.in_service]
        self._graph = coo_array((np.ones(len(ends[0])), ends), shape=(buses, buses)).tocsr()
        self._footprints: dict[tuple[int, float], Indices] = {}

    def fill(self, order: Indices, hard: bool) -> Indices:
        """The outages of one pack: each of `order` that fits with those before it."""
        core, reach = _APART[hard]
        room = len(order) if hard else -(-len(self._case.buses) // _BUSES_FOR_A_HARMLESS)
        cores, reached = np.zeros((2, len(self._case.branches)), np.bool_)
        members: list[int] = []
        for outage in order[: _TRIES * room].tolist():
            own_core, own_reach = self._footprint(outage, core), self._footprint(outage, reach)
            if not (reached[own_core].any() or cores[own_reach].any()):
                cores[own_core] = reached[own_reach] = True
                members.append(outage)
                if len(members) == room:
                    break
        return np.array(members, np.int64)

    def pack(self, members: Indices) -> Pack:
        """A bus or a branch that no flow points to goes to the nearest outage."""
        case, outages = self._case, [self._outages[k] for k in members]
        lines, places = case.branches, np.full(len(case.buses), 0)
        sources = []
        for place, outage in enumerate(outages):
            at = [end[row - 1] for row in outage.branches for end in (lines.from_bus, lines.to_bus)]
            at += [case.generators.bus[row - 1] for row in outage.generators]
            places[at] = place
            sources += at
        nearest = dijkstra(self._graph, False, sources, True, unweighted=True, min_only=True)[2]
        by_branch = self.strength[:, members].tocoo()
        branch_owner = _strongest(
            by_branch.row, by_branch.col, by_branch.data, places[np.maximum(nearest, 0)][lines.from_bus]
        )
        bus_owner = _strongest(
            np.append(lines.from_bus[by_branch.row], lines.to_bus[by_branch.row]),
            np.tile(by_branch.col, 2),
            np.tile(by_branch.data, 2),
            places[np.maximum(nearest, 0)],
        )
        together = Contingency(
            tuple(sorted(row for outage in outages for row in outage.branches)),
            tuple(sorted(row for outage in outages for row in outage.generators)),
        )
        return Pack(members, together, bus_owner, branch_owner)

    def _footprint(self, outage: int, least: float) -> Indices:
        """The branches on which it is stronger than that, and those at the elements that it loses."""
        if (outage, least) not in self._footprints:
            span = slice(*self.strength.indptr[outage : outage + 2])
            lost, lines = self._outages[outage], self._case.branches
            own = [row - 1 for row in lost.branches]
            for bus in self._case.generators.bus[[row - 1 for row in lost.generators]]:
                own += np.flatnonzero((lines.from_bus == bus) | (lines.to_bus == bus)).tolist()
            strong = self.strength.indices[span][self.strength.data[span] > least]
            self._footprints[outage, least] = np.append(strong, own).astype(np.int64)
        return self._footprints[outage, least]


def _strongest(places: Indices, members: Indices, strength: Floats, otherwise: Indices) -> Indices:
    best = np.full(len(otherwise), _FAINT)
    np.maximum.at(best, places, strength)
    wins, owner = strength == best[places], otherwise.copy()
    owner[places[wins]] = members[wins]
    return owner
