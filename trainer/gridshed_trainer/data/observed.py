"""What the agents read after an event, which is seldom the steady state that the label belongs to."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.events import Event
from gridshed_trainer.data.machines import draw_injections
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.grid.powerflow import DROOP, PowerFlow, carry_out
from gridshed_trainer.grid.short_term import ShortTermFlow
from gridshed_trainer.grid.state import CollapseError, State

_SHORT_TERM_SHARE = 0.5
_FAULT_SHARE = 0.5  # of those outages
# The frequency is on its way to a nadir: its step is a multiple of the droop's, with noise up to this σ.
_FREQUENCY_GAIN, _FREQUENCY_NOISE_HZ = (0.4, 2.2), 0.03
_OUTSIDE_SHARE, _OUTSIDE_HZ = 0.1, 0.1  # a step of frequency that has nothing to do with the event
# A bus with slow meters reads a grid in which the others have done these shares of their actions.
_SLOW_SHARE, _SHED_DONE, _RESERVE_DONE = (0.0, 0.25), (0.6, 1.0), (0.1, 0.3)

# From the reserves and sheds that have been carried out, to the state.
_Response = Callable[[Floats, Floats], State]


def observed(
    kind: Kind, event: Event, contingency: Contingency, meters: Meters, rng: np.random.Generator
) -> Floats:
    """Every signal after the event, as `meters.read` orders them, without instrument errors.

    A quiet period stays as it is, since the triggers come from it.
    """
    flow, state, solution = event.flow, event.post, event.solution
    if kind is Kind.QUIET or flow is None:
        return meters.read(state)

    def steady(reserve_mw: Floats, shed_mw: Floats) -> State:
        return carry_out(flow, event.pre, event.post, reserve_mw, shed_mw)

    respond: _Response = steady
    if kind is Kind.PASSING_FAULT or rng.random() < _SHORT_TERM_SHARE:
        faulted = kind is Kind.PASSING_FAULT or (kind is Kind.OUTAGE and rng.random() < _FAULT_SHARE)
        fault_bus = _fault_bus(flow.network.case, contingency, rng) if faulted else None
        with suppress(CollapseError):  # the steady state then stands for it
            state, respond = _short_term(kind, event, flow, fault_bus, rng)
    outside_hz = rng.uniform(-_OUTSIDE_HZ, _OUTSIDE_HZ) * (rng.random() < _OUTSIDE_SHARE)

    def read(state: State) -> Floats:
        return meters.read(replace(state, freq_hz=state.freq_hz + outside_hz * state.energised))

    values = read(state)
    if solution and solution.status == "optimal":
        slow = rng.random(len(state.pd_mw)) < rng.uniform(*_SLOW_SHARE)
        reserve_mw = rng.uniform(*_RESERVE_DONE) * solution.reserve_mw * ~slow
        with suppress(CollapseError):
            later = read(respond(reserve_mw, rng.uniform(*_SHED_DONE) * solution.shed_mw * ~slow))
            values = np.where(slow[meters.bus_of], later, values)
    return values


def _fault_bus(case: Case, contingency: Contingency, rng: np.random.Generator) -> int:
    """An end of what is lost; any bus if nothing is."""
    ends = [
        end[row - 1] for row in contingency.branches for end in (case.branches.from_bus, case.branches.to_bus)
    ]
    ends += [case.generators.bus[row - 1] for row in contingency.generators]
    return int(rng.choice(ends or np.flatnonzero(case.buses.in_service)))


def _short_term(
    kind: Kind, event: Event, steady: PowerFlow, fault_bus: int | None, rng: np.random.Generator
) -> tuple[State, _Response]:
    network, pre, post = steady.network, event.pre, event.post
    flow = ShortTermFlow(network)
    output_mw = network.surviving_output(pre) if kind is Kind.OUTAGE else pre.pg_mw * network.energised
    given = draw_injections(flow, pre, post, output_mw, fault_bus, rng)
    gain, noise_hz = rng.uniform(*_FREQUENCY_GAIN), rng.normal(0, _FREQUENCY_NOISE_HZ * rng.random())
    capacity_mw = np.bincount(network.island + 1, np.maximum(network.pmax_mw, 0.0))[1:]

    def with_frequency(state: State) -> State:
        more_mw = np.bincount(network.island + 1, state.pg_mw - post.pg_mw)[1:]
        droop_hz = post.freq_hz - (DROOP * steady.nominal_hz * more_mw / capacity_mw)[network.island]
        moved_hz = (gain - 1) * (droop_hz - pre.freq_hz) * pre.energised + noise_hz
        return replace(state, freq_hz=(droop_hz + moved_hz) * state.energised)

    first = flow.solve(given, post)

    def respond(reserve_mw: Floats, shed_mw: Floats) -> State:
        kept = 1 - shed_mw / np.where(post.pd_mw > 0, post.pd_mw, np.inf)
        acted = replace(
            given, pd_mw=given.pd_mw * kept, qd_mvar=given.qd_mvar * kept, pg_mw=given.pg_mw + reserve_mw
        )
        return with_frequency(flow.solve(acted, first))

    return with_frequency(first), respond
