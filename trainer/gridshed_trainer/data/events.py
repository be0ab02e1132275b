"""Simulates one sample of a scenario: the state before, the state after, and the optimal response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.disturbances import disturbed, load_step_factors, switched
from gridshed_trainer.data.plan import DISTURBANCES, RESPONSES, Kind
from gridshed_trainer.data.sampling import LoadSampler
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import PowerFlow, carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Solution
from gridshed_trainer.ols.security import loading, out_of_band
from gridshed_trainer.ols.solver import Solver
from gridshed_trainer.study.study import Study

# Draws of the loads at an operating point, until one is within the limits before the outage.
_REDRAWS = 6
_LEFT_OUT = "left out: a line or a voltage is at its limit before the outage"


class SampleError(Exception):
    """The sample has no label. The message is the cause."""


@dataclass(frozen=True)
class Event:
    pre: State
    post: State
    solution: Solution | None = None  # None where the label is "no action" by definition
    flow: PowerFlow | None = None  # that `post` belongs to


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
        """An island that has no steady state is left to its relays, and the others are solved."""
        pre, loads = self._drawn(rng, load_step=kind is Kind.LOAD_STEP)
        try:
            flow, post = self.flow.solve_surviving(*loads, start=self._start or pre)
        except CollapseError as error:
            raise SampleError(f"collapse: {error}") from None
        if kind in (Kind.QUIET, Kind.LOAD_STEP, Kind.PASSING_FAULT):
            return Event(pre, post, flow=flow)
        if kind in DISTURBANCES:
            try:
                if kind is Kind.SWITCHING:
                    flow = switched(flow, rng)
                    return Event(pre, flow.solve(post.pd_mw, post.qd_mvar, start=post), flow=flow)
                return Event(pre, disturbed(kind, flow, post, rng), flow=flow)
            except CollapseError as error:
                raise SampleError(f"collapse: {error}") from None
        solution = self.solver.on(flow.network).solve(pre, post)
        if solution.status == "infeasible" and self._study.points and self._margin is None:
            # Over a range, many overloads can be cured only just. Without a label they would be unfamiliar.
            solution = self._study.solver(flow.network, 0.0).solve(pre, post)
        if solution.status == "infeasible":
            raise SampleError(f"infeasible: {solution.cause}")
        if kind is Kind.OUTAGE:
            return Event(pre, post, solution, flow)
        try:
            if solution.status == "secure" and kind in RESPONSES:
                return Event(post, post, flow=flow)
            if solution.status == "secure":
                return Event(post, pre, flow=self._intact)
            if kind is Kind.LAG:
                start, end = (
                    carry_out(flow, pre, post, share * solution.reserve_mw, solution.shed_mw)
                    for share in np.sort(rng.random(2))
                )
                return Event(start, end, flow=flow)
            relieved = carry_out(flow, pre, post, solution.reserve_mw, solution.shed_mw)
            if kind is Kind.ACTION:
                return Event(post, relieved, flow=flow)
            # A line may be reclosed before the agents have acted, or after.
            if rng.random() < 0.5:
                return Event(post, pre, flow=self._intact)
            reclosed = carry_out(self._intact, pre, pre, solution.reserve_mw, solution.shed_mw)
            return Event(relieved, reclosed, flow=self._intact)
        except CollapseError as error:
            raise SampleError(f"collapse after the response: {error}") from None

    def states(self, rng: np.random.Generator, load_step: bool = False) -> tuple[State, State]:
        """Before and after the contingency."""
        pre, loads = self._drawn(rng, load_step)
        try:
            return pre, self.flow.solve(*loads, start=self._start or pre)
        except CollapseError as error:
            raise SampleError(f"collapse: {error}") from None

    def _drawn(self, rng: np.random.Generator, load_step: bool) -> tuple[State, tuple[Floats, Floats]]:
        """The state before, and the loads at the second snapshot."""
        before, pre = self._before(rng)
        after = self._sampler.drifted(before, rng)
        if load_step:
            after *= load_step_factors(self._study.case.buses.pd_mw, rng)
        return pre, self._sampler.loads(after)

    def _before(self, rng: np.random.Generator) -> tuple[Floats, State]:
        study = self._study
        for _ in range(_REDRAWS):
            factors = self._sampler.factors(rng)
            try:
                pre = self._intact.solve(*self._sampler.loads(factors), start=study.nominal)
            except CollapseError as error:
                raise SampleError(f"collapse before the event: {error}") from None
            points = study.settings.operating_points
            if points is None or (
                loading(pre, study.limits_before).max(initial=0) <= points.max_loading
                and not out_of_band(pre, study.limits).any()
            ):
                return factors, pre
        raise SampleError(_LEFT_OUT)

    @cached_property
    def _start(self) -> State | None:
        """It pays only where an outage has many samples at one operating point."""
        if self._study.points:
            return None
        nominal = self._study.nominal
        try:
            return self.flow.solve(nominal.pd_mw, nominal.qd_mvar, start=nominal)
        except CollapseError:
            return None
