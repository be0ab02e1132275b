"""Things that happen on an intact grid and call for no shed."""

from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.plan import DISTURBANCES as DISTURBANCES
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import DROOP, PowerFlow
from gridshed_trainer.grid.state import State

# An ordinary load step: a feeder or two switched at one bus, or every load moving together.
_BUS_STEP = 0.3
_SYSTEM_STEP = 0.02
_SYSTEM_STEP_SHARE = 0.1
_LOAD_RAMP = 0.03
_UNIT_RAMP = 0.05  # of Pmax
_FREQUENCY_STEP_HZ = (-0.3, 0.15)
# Of the governors' answer to a loss outside the case, the part that has come and leaves through the ties.
_EXPORTED = 0.5
_TAP_STEP = 0.0125
_BANK_SHARE = 0.1  # of the bus's load: the size of a bank that the case does not list


def disturbed(kind: Kind, flow: PowerFlow, state: State, rng: np.random.Generator, places: int = 1) -> State:
    """What `state`, a solution of `flow`, becomes. Raises CollapseError.

    A disturbance that is local happens at so many `places` at once.
    """
    if kind is Kind.FREQUENCY_STEP:
        return _outside_loss(flow, state, rng)
    changes = {Kind.LOAD_STEP: _load_step, Kind.RAMP: _ramp, Kind.SWITCHING: _switching}
    return changes[kind](flow, state, rng, places)


def load_step_factors(pd_mw: Floats, rng: np.random.Generator, places: int = 1) -> Floats:
    factors = np.ones(len(pd_mw))
    if rng.random() < _SYSTEM_STEP_SHARE or not pd_mw.any():
        return factors + rng.uniform(-_SYSTEM_STEP, _SYSTEM_STEP)
    for _ in range(places):
        bus = rng.choice(np.flatnonzero(pd_mw))
        factors[bus] = 1 + rng.uniform(-_BUS_STEP, _BUS_STEP)
    return factors


def _load_step(flow: PowerFlow, state: State, rng: np.random.Generator, places: int) -> State:
    factors = load_step_factors(state.pd_mw, rng, places)
    return flow.solve(state.pd_mw * factors, state.qd_mvar * factors, start=state)


def _ramp(flow: PowerFlow, state: State, rng: np.random.Generator, places: int) -> State:
    """A stretch of a ramp: of every load, with the units on their way after it, or of a few units."""
    network, factor = flow.network, 1.0
    moves = np.zeros(len(state.pd_mw))
    if rng.random() < 0.5:
        factor += rng.uniform(-_LOAD_RAMP, _LOAD_RAMP)
        moves += rng.random() * (factor - 1) * state.pd_mw.sum() * network.pmax_mw / network.pmax_mw.sum()
    else:
        ramping = rng.choice(np.flatnonzero(network.pmax_mw > 0), places * rng.integers(1, 4))
        moves[ramping] = rng.uniform(-_UNIT_RAMP, _UNIT_RAMP, len(ramping)) * network.pmax_mw[ramping]
    schedule = network.within_limits(network.schedule_mw + moves)
    return flow.solve(state.pd_mw * factor, state.qd_mvar * factor, schedule_mw=schedule, start=state)


def _outside_loss(flow: PowerFlow, state: State, rng: np.random.Generator) -> State:
    """The frequency steps. Half of the time the governors answer, and their power leaves at a few buses."""
    step_hz, after = rng.uniform(*_FREQUENCY_STEP_HZ) * rng.random(), state
    if rng.random() < 0.5:
        capacity_mw = flow.network.pmax_mw
        export_mw = -step_hz / (DROOP * flow.nominal_hz) * capacity_mw.sum() * rng.uniform(0, _EXPORTED)
        ties = rng.choice(len(capacity_mw), rng.integers(1, 5), p=_shares(capacity_mw))
        exported = np.bincount(ties, minlength=len(capacity_mw)) * export_mw / len(ties)
        after = flow.solve(state.pd_mw + exported, state.qd_mvar, start=state)
        # A tie is not load that the bus could shed. Its own meters see the net output of the bus.
        after = replace(after, pd_mw=state.pd_mw, pg_mw=after.pg_mw - exported)
    return replace(after, freq_hz=(state.freq_hz + step_hz) * state.energised)


def _shares(values: Floats) -> Floats:
    positive = np.maximum(values, 0.0)
    return np.asarray(positive / positive.sum())


def _switching(flow: PowerFlow, state: State, rng: np.random.Generator, places: int) -> State:
    return switched(flow, rng, places).solve(state.pd_mw, state.qd_mvar, start=state)


def switched(flow: PowerFlow, rng: np.random.Generator, places: int = 1) -> PowerFlow:
    """The same grid once a tap has moved or a shunt is switched."""
    network, case = flow.network, flow.network.case
    for _ in range(places):
        case = (_moved_tap(case, rng) if rng.random() < 0.5 else None) or _switched_shunt(case, rng)
    return PowerFlow(Network(case, network.dispatch, network.contingency), flow.nominal_hz)


def _moved_tap(case: Case, rng: np.random.Generator) -> Case | None:
    branches, base_kv = case.branches, case.buses.base_kv
    transforms = (branches.tap != 1) | (base_kv[branches.from_bus] != base_kv[branches.to_bus])
    if not len(candidates := np.flatnonzero(transforms & branches.in_service)):
        return None
    tap = branches.tap.copy()
    tap[rng.choice(candidates)] += _TAP_STEP * rng.choice((-2, -1, -0.5, 0.5, 1, 2))
    return replace(case, branches=replace(branches, tap=tap))


def _switched_shunt(case: Case, rng: np.random.Generator) -> Case:
    """One of the case's shunts goes out or is doubled, or a bank is switched at a load."""
    buses, bs_mvar = case.buses, case.buses.bs_mvar.copy()
    if bs_mvar.any() and rng.random() < 0.5:
        bs_mvar[rng.choice(np.flatnonzero(bs_mvar))] *= rng.choice((0.0, 2.0))
    else:
        bus = rng.choice(np.flatnonzero(buses.in_service))
        bs_mvar[bus] += rng.uniform(-1, 1) * _BANK_SHARE * max(buses.pd_mw[bus], case.base_mva)
    return replace(case, buses=replace(buses, bs_mvar=bs_mvar))
