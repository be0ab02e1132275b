"""Simulates one sample of a scenario: the state before, the state after, and the optimal response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.sampling import LoadSampler
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Solution
from gridshed_trainer.ols.solver import Solver
from gridshed_trainer.study.study import Study

# An ordinary load step: a feeder or two switched at one bus, or every load moving together.
_BUS_STEP = 0.3
_SYSTEM_STEP = 0.02
_SYSTEM_STEP_SHARE = 0.1


class SampleError(Exception):
    """The sample has no label. The message is the cause."""


@dataclass(frozen=True)
class Event:
    pre: State
    post: State
    solution: Solution | None = None  # None where the label is "no action" by definition


class Simulator:
    """For one contingency. The same random stream gives the same event, whatever ran before."""

    def __init__(self, study: Study, contingency: Contingency, margin: float | None = None) -> None:
        self._study, self._margin = study, margin
        self._sampler = LoadSampler(study)
        self._intact = study.power_flow()
        self.flow = study.power_flow(contingency)

    @cached_property
    def solver(self) -> Solver:
        return self._study.solver(self.flow.network, self._margin)

    def event(self, kind: Kind, rng: np.random.Generator) -> Event:
        if kind in (Kind.QUIET, Kind.LOAD_STEP):
            return Event(*self.states(rng, load_step=kind is Kind.LOAD_STEP))
        pre, post = self.states(rng)
        solution = self.solver.solve(pre, post)
        if solution.status == "infeasible":
            raise SampleError(f"infeasible: {solution.cause}")
        if kind is Kind.OUTAGE:
            return Event(pre, post, solution)
        try:
            if solution.status == "secure":
                return Event(post, post if kind is Kind.ACTION else pre)
            relieved = carry_out(self.flow, pre, post, solution.reserve_mw, solution.shed_mw)
            if kind is Kind.ACTION:
                return Event(post, relieved)
            # A line may be reclosed before the agents have acted, or after.
            if rng.random() < 0.5:
                return Event(post, pre)
            return Event(relieved, carry_out(self._intact, pre, pre, solution.reserve_mw, solution.shed_mw))
        except CollapseError as error:
            raise SampleError(f"collapse after the response: {error}") from None

    def states(self, rng: np.random.Generator, load_step: bool = False) -> tuple[State, State]:
        """Before and after the contingency."""
        before = self._sampler.factors(rng)
        after = self._sampler.drifted(before, rng)
        if load_step:
            after *= self._load_step(rng)
        try:
            pre = self._intact.solve(*self._sampler.loads(before), start=self._study.nominal)
        except CollapseError as error:
            raise SampleError(f"collapse before the event: {error}") from None
        try:
            return pre, self.flow.solve(*self._sampler.loads(after), start=self._start or pre)
        except CollapseError as error:
            raise SampleError(f"collapse: {error}") from None

    @cached_property
    def _start(self) -> State | None:
        nominal = self._study.nominal
        try:
            return self.flow.solve(nominal.pd_mw, nominal.qd_mvar, start=nominal)
        except CollapseError:
            return None

    def _load_step(self, rng: np.random.Generator) -> Floats:
        pd_mw = self._study.case.buses.pd_mw
        factors = np.ones(len(pd_mw))
        if rng.random() < _SYSTEM_STEP_SHARE or not pd_mw.any():
            return factors + rng.uniform(-_SYSTEM_STEP, _SYSTEM_STEP)
        factors[rng.choice(np.flatnonzero(pd_mw))] += rng.uniform(-_BUS_STEP, _BUS_STEP)
        return factors
