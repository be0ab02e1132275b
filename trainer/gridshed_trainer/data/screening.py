"""Quick power flows that tell the outages that need thought from the ones that plainly do not."""

from collections.abc import Sequence

import numpy as np

from gridshed_trainer.data.sampling import LoadSampler, stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import Study

# An outage is harmless if, with no action, the worst line stays under this and voltages stay in range.
HARMLESS_LOADING = 0.97

_PILOT_SAMPLES = 24
_FELT_LOADING = 0.005
_NEAR_LIMIT_PU = 0.005


def is_harmless(state: State, limits: Limits) -> bool:
    return is_secure(state, limits) and bool(loading(state, limits).max(initial=0) < HARMLESS_LOADING)


class Screen:
    def __init__(self, study: Study) -> None:
        self._study = study
        sampler, intact = LoadSampler(study), study.power_flow()
        self._intact, rng = intact, stream(study.settings.seed, "pilot")
        self._pilots = [study.nominal]
        for _ in range(_PILOT_SAMPLES):
            try:
                self._pilots.append(intact.solve(*sampler.loads(sampler.factors(rng)), start=study.nominal))
            except CollapseError:
                continue

    def at_nominal_load(self, contingency: Contingency) -> State | None:
        """The state after the outage, or None if the grid splits or collapses."""
        flow, nominal = self._study.power_flow(contingency), self._study.nominal
        if flow.network.splits:
            return None
        try:
            return flow.solve(nominal.pd_mw, nominal.qd_mvar, start=nominal)
        except CollapseError:
            return None

    def is_hard(self, contingency: Contingency) -> bool:
        return bool(self.hard_among([contingency]))

    def hard_among(self, outages: Sequence[Contingency]) -> set[Contingency]:
        """Those that, in any pilot sample, push a line or a voltage near or past its limit."""
        limits = self._study.limits
        hard: set[Contingency] = set()
        for pre in self._pilots:
            left, before = [outage for outage in outages if outage not in hard], loading(pre, limits)
            for outage, post in zip(left, self._intact.after_each(left, pre), strict=True):
                if post is None:
                    continue
                after = loading(post, limits)
                pushed = (after >= HARMLESS_LOADING) & (after - before > _FELT_LOADING)
                vm = post.vm_pu[post.energised]
                room = np.minimum(vm - limits.vmin_pu, limits.vmax_pu - vm).min(initial=np.inf)
                if pushed.any() or room < _NEAR_LIMIT_PU:
                    hard.add(outage)
        return hard
