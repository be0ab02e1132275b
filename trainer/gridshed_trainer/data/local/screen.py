"""What every outage does to the flows, by the DC model's distribution factors and with no AC solve."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csc_array, hstack

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, Contingency, Indices
from gridshed_trainer.grid.dc_factors import DcGrid
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.security import flow_mva
from gridshed_trainer.study.study import Study

# A factor is dropped if the element, fully loaded, moves the line by less than these two together.
_LEAST_MW, _LEAST_SHARE = 0.2, 0.001
_UNRATED_MVA = 1000.0
_BLOCK = 256  # columns that are dense at one time
# Only a line that an outage brings this far at the point's own loads is followed from state to state.
_FOLLOWED_LOADING = 0.8
FELT_LOADING = 0.005

# The factors of the latest topology, which most operating points share.
_latest: dict[bytes, Any] = {}


class OutageScreen:
    """For a study at one of its points. The elements of an outage are taken to act independently."""

    def __init__(self, study: Study, outages: Sequence[Contingency]) -> None:
        case = study.case
        self._output_mw = study.dispatch.pg_mw
        self._rating = np.where(study.limits.rate_mva > 0, study.limits.rate_mva, np.inf)
        lost = [
            [*(row - 1 for row in c.branches), *(len(case.branches) + row - 1 for row in c.generators)]
            for c in outages
        ]
        self._elements = np.array([element for elements in lost for element in elements], np.int64)
        self._starts = np.cumsum([0, *map(len, lost)])
        self._factors = _element_factors(study)
        followed, carried = self._factors.tocoo(), self._carried_mw(study.nominal)
        moved = np.abs(followed.data * carried[followed.col]) / self._rating[followed.row]
        reached = moved + (flow_mva(study.nominal) / self._rating)[followed.row]
        kept = (reached > _FOLLOWED_LOADING) & (moved > FELT_LOADING / 2)
        self._followed = csc_array(
            (followed.data[kept], (followed.row[kept], followed.col[kept])), shape=followed.shape
        )

    def changes(self, state: State) -> Any:
        """A sparse [branch, outage] of the MW by which each flow moves."""
        return self._factors @ self._lost_mw(state)

    def pushed(self, state: State) -> Floats:
        """For each outage, the highest loading among the lines that it adds to, and at least 0.8."""
        change = (self._followed @ self._lost_mw(state)).tocoo()
        line, p_mw, mva = change.row, state.from_mva.real, flow_mva(state)
        more = (p_mw[line] + change.data) ** 2 - p_mw[line] ** 2
        after = np.sqrt(np.maximum(mva[line] ** 2 + more, 0.0)) / self._rating[line]
        felt = after - mva[line] / self._rating[line] > FELT_LOADING
        pushed = np.full(len(self._starts) - 1, _FOLLOWED_LOADING)
        np.maximum.at(pushed, change.col[felt], after[felt])
        return pushed

    def _carried_mw(self, state: State) -> Floats:
        return np.append(state.from_mva.real, self._output_mw)

    def _lost_mw(self, state: State) -> Any:
        shape = (self._factors.shape[1], len(self._starts) - 1)
        return csc_array((self._carried_mw(state)[self._elements], self._elements, self._starts), shape=shape)


def _element_factors(study: Study) -> Any:
    """A sparse [branch, element], per MW that the element carried. Branches come first, then units."""
    case, units = study.case, study.grid.generators
    capacity_mw = np.bincount(units.bus, np.maximum(units.pmax_mw, 0.0) * units.in_service, len(case.buses))
    lines = case.branches
    rating = np.where(lines.rate_mva > 0, lines.rate_mva, _UNRATED_MVA)
    given = (lines.in_service, lines.from_bus, lines.to_bus, lines.x_pu, lines.tap, rating, units.pmax_mw)
    if (key := b"".join(values.tobytes() for values in (*given, units.bus, capacity_mw))) not in _latest:
        least_mw = _LEAST_MW + _LEAST_SHARE * rating[:, None]
        blocks = [
            csc_array(np.where(np.abs(factors * most_mw) > least_mw, factors, 0.0).astype(np.float32))
            for factors, most_mw in _blocks(case, capacity_mw.astype(np.float64), rating)
        ]
        _latest.clear()
        _latest[key] = hstack(blocks, format="csc")
    return _latest[key]


def _blocks(case: Case, capacity_mw: Floats, rating: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Dense columns of factors, each with the most that its element can carry."""
    dc, units = DcGrid(case), case.generators
    for rows in _runs(len(case.branches)):
        yield dc.single_outage_factors(rows, capacity_mw), rating[rows]
    for rows in _runs(len(units)):
        yield dc.flows_for_load(units.bus[rows], capacity_mw), units.pmax_mw[rows]


def _runs(count: int) -> list[Indices]:
    return [np.arange(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK)]
