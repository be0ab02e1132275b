"""The simulated grid and its instruments, with no I/O and no clock of its own."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError, JobError
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.study.study import Study, outage_fault
from gridshed_trainer.testbed.swings import Swing, swinging_part


class Action(NamedTuple):
    shed_mw: float = 0.0
    reserve_mw: float = 0.0


class Plant:
    """The grid at one operating point. It loses one given outage, and carries out the agents' actions."""

    moves = False  # whether `state` changes between a switching and an action

    def __init__(self, study: Study, outage: Contingency, swing: Swing | None = None, seed: int = 0) -> None:
        if cause := outage_fault(study.case, outage):
            raise InputError(cause + (study.point_name and f" at {study.point_name}"), study.path)
        self.study, self.outage, self._swing = study, outage, swing
        self._meters = Meters(study.grid, watching=True)
        self.all_sites = {site.number: site for site in self._meters.sites}  # with those that only watch
        self.sites = {bus: site for bus, site in self.all_sites.items() if site not in self._meters.watching}
        self.from_before = False  # whether reserves count as models of format 1 mean them
        self.tripped = False
        self.actions: dict[int, Action] = {}  # by bus number
        self.state = pre = study.nominal
        self._intact_flow, self.outage_flow = study.power_flow(), study.power_flow(outage)
        try:
            self.unaided = self.outage_flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)
        except CollapseError as error:
            raise JobError(f"the grid collapses on the loss of {outage}: {error}") from None
        self._settled = self._meters.read(pre)
        self._steps: list[tuple[float, Floats]] = []  # those that still swing, each with its time
        self._rng = stream(seed, "testbed")
        self._errors = {bus: instruments(site.signals, study.noise) for bus, site in self.all_sites.items()}
        self._gains = {
            bus: 1 + errors.gain * self._rng.standard_normal(len(errors.gain))
            for bus, errors in self._errors.items()
        }

    def switch(self, now_s: float, tripped: bool) -> None:
        self.tripped = tripped
        self._solve(now_s)

    def act(self, now_s: float, actions: Mapping[int, Action]) -> None:
        """Each action replaces that bus's last."""
        self.actions.update(actions)
        self._solve(now_s)

    def true_values(self, now_s: float) -> Floats:
        """In the order of `Meters.read`."""
        if (swing := self._swing) is None:
            return self._settled
        return sum((swing.share(now_s - at_s) * step for at_s, step in self._steps), self._settled)

    def measure(self, bus: int, true_values: Floats) -> Floats:
        """One frame of a bus, with its instruments' constant gain errors and fresh noise."""
        true = true_values[self.all_sites[bus].span]
        noise: Floats = self._errors[bus].sigma(true) * self._rng.standard_normal(len(true))
        return np.asarray(true * self._gains[bus] + noise)

    def state_under(self, actions: Mapping[int, Action]) -> State:
        """Once these, and no others, are carried out in full."""
        pre = self.study.nominal
        flow, post = (self.outage_flow, self.unaided) if self.tripped else (self._intact_flow, pre)
        shed_mw, reserve_mw = self._by_index(actions)
        try:
            acts = shed_mw.any() or reserve_mw.any()
            return carry_out(flow, pre, post, reserve_mw, shed_mw, self.from_before) if acts else post
        except CollapseError as error:
            raise JobError(f"the grid collapses under the agents' setpoints: {error}") from None

    def _by_index(self, actions: Mapping[int, Action]) -> tuple[Floats, Floats]:
        shed_mw, reserve_mw = np.zeros((2, len(self.study.case.buses)))
        for bus, action in actions.items():
            shed_mw[self.all_sites[bus].index], reserve_mw[self.all_sites[bus].index] = action
        return shed_mw, reserve_mw

    def _solve(self, now_s: float) -> None:
        self.state = self.state_under(self.actions)
        before, self._settled = self._settled, self._meters.read(self.state)
        if swing := self._swing:
            live = self._settled != 0
            self._steps = [(at_s, step * live) for at_s, step in self._steps if now_s - at_s < swing.lasts_s]
            self._steps.append((now_s, swinging_part(self._meters.sites, before, self._settled)))
