"""Screens every outage at an operating point, and spends the point's samples where they teach."""

from collections.abc import Sequence

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.grid.dc_factors import DcGrid
from gridshed_trainer.ols.security import flow_mva
from gridshed_trainer.study.study import Study

# An outage is hard if it pushes a line this far, and by this much. Loads still vary around the point.
_NEAR_LOADING, _FELT_LOADING = 0.92, 0.015
# The others still need samples: they teach what is harmless, and the DC model is blind to voltages.
_EASY_PRIORITY = 0.35


class LinearScreen:
    """The AC flows of the study's operating point, moved by the DC model's distribution factors."""

    def __init__(self, study: Study) -> None:
        self._study, self._grid, state = study, DcGrid(study.case), study.nominal
        self._rating = np.where(study.limits.rate_mva > 0, study.limits.rate_mva, np.inf)
        self._p_mw, self._before = state.from_mva.real, flow_mva(state) / self._rating
        self._q_squared = np.maximum(flow_mva(state) ** 2 - self._p_mw**2, 0.0)
        units = study.case.generators
        capacity_mw = np.bincount(units.bus, units.pmax_mw * units.in_service, len(study.case.buses))
        self._by_load = self._grid.load_factors(range(len(self._rating)), np.maximum(capacity_mw, 0.0))

    def pushed_loading(self, outage: Contingency) -> float:
        """The highest loading among the lines that the outage adds to. It means little after a split."""
        p_mw = self._p_mw
        for row in outage.generators:
            bus = self._study.case.generators.bus[row - 1]
            p_mw = p_mw + self._by_load[:, bus] * self._study.dispatch.pg_mw[row - 1]
        if lost := [row - 1 for row in outage.branches]:
            try:
                factors = self._grid.outage_factors(lost)
            except np.linalg.LinAlgError:  # it splits the grid
                return np.inf
            p_mw = p_mw + factors @ p_mw[lost]
        after = np.sqrt(p_mw**2 + self._q_squared) / self._rating
        return float(after[after - self._before > _FELT_LOADING].max(initial=0))


def priorities(pushed_loadings: Floats) -> Floats:
    return np.where(pushed_loadings >= _NEAR_LOADING, 1.0, _EASY_PRIORITY)


def spend(priority: Floats, samples: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
    """Whom each sample goes to, in proportion to the priorities, and the inverse of that expected count.

    The draw is systematic, so no outage gets a whole sample more or less than its due.
    """
    order, due = rng.permutation(len(priority)), samples * priority / priority.sum()
    places = np.searchsorted(np.cumsum(due[order]), rng.random() + np.arange(samples))
    chosen = order[np.minimum(places, len(order) - 1)]
    return chosen, 1 / due[chosen]


def can_happen(study: Study, outages: Sequence[Contingency]) -> list[bool]:
    """Whether all that each outage loses is in service at the study's operating point."""
    closed, running = study.case.branches.in_service, study.case.generators.in_service
    return [
        all(closed[row - 1] for row in outage.branches) and all(running[row - 1] for row in outage.generators)
        for outage in outages
    ]
