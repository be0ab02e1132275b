"""A primal-dual interior-point method on the same KKT matrix. It needs no guess of the active set.

Each inequality c ≤ 0 becomes c + room − give = 0, with room·z = μ and give·(penalty − z) = μ. So a limit
that cannot be kept gives way at its penalty, and an infeasible sample converges like any other.
"""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.ols.kkt import BOUND_WEIGHT, FLOW_WEIGHT, KktSystem, Terms
from gridshed_trainer.ols.lagrangian import Residuals, residuals
from gridshed_trainer.ols.program import FLOW_PENALTY, RESERVE_PENALTY, VM, VOLTAGE_PENALTY, Point, Program

_STEPS = 80
_FINAL_MU = 1e-10
_TOLERANCE = 1e-7
_COLD_MU, _WARM_MU = 1e-1, 1e-4
_BOUND_PENALTIES = np.array([1e8, VOLTAGE_PENALTY, RESERVE_PENALTY, 1e8, 1e8])
_LARGEST_VM_STEP = 0.1


class _Inequalities(NamedTuple):
    """The bounds, then the flow limits."""

    variable: Indices  # of a bound, in the flattened x
    sign: Floats  # +1 for an upper bound
    limit: Floats
    ends: Indices
    fixed: Indices  # variables whose bounds coincide
    penalty: Floats


class _Barrier(NamedTuple):
    """By inequality."""

    z: Floats
    room: Floats
    give: Floats


class _Linearisation(NamedTuple):
    at: Residuals
    c: Floats  # by inequality
    stiffness: Floats  # Δz for each Δc
    weight: Terms  # the same, by variable and branch end
    error: float
    mu: float


def solve_interior(system: KktSystem, program: Program, start: Point) -> Point | None:
    """Warm if the start has prices. None if it does not converge."""
    point, limits = start.copy(), _inequalities(program)
    mu = _WARM_MU if start.price.any() else _COLD_MU
    barrier = _first_barrier(limits, point, _constraints(limits, point, residuals(program, point)), mu)
    damping: float | None = 0.0
    for _ in range(_STEPS):
        here = _linearise(program, limits, point, barrier)
        if here.error < _TOLERANCE and here.mu < 2 * _FINAL_MU:
            return point
        if damping is None or not np.isfinite(here.error):
            return None
        damping = _factor_convex(system, program, point, here, damping)
        # Mehrotra's predictor aims at μ = 0. How far it gets sets the aim of the corrector.
        aim = np.zeros((2, len(here.c)))
        for corrector in (False, True):
            drift, shift = _shift(program, limits, point, barrier, here, aim)
            x, price, excess = system.step(program, here.at, shift)
            direction = _direction(limits, barrier, here.stiffness, drift, aim, x, excess)
            if corrector:
                _advance(limits, point, barrier, direction, shift, x, price)
            else:
                aim = _corrected_aim(limits, barrier, direction, here.mu)
    return None


def _factor_convex(
    system: KktSystem, program: Program, point: Point, here: _Linearisation, last_damping: float
) -> float | None:
    """Damp until the step heads for a minimum. The damping is proximal: it does not move the solution."""
    damping = last_damping / 5 if last_damping > 1e-6 else 0.0
    while damping < 1e9:
        system.factor(program, point, here.at, here.weight, damping)
        if system.is_convex():
            return damping
        damping = max(8 * damping, 1e-3)
    return None


def _inequalities(program: Program) -> _Inequalities:
    lower, upper = program.lower.ravel(), program.upper.ravel()
    free = upper - lower > 1e-9
    below, above = np.flatnonzero(free & np.isfinite(lower)), np.flatnonzero(free & np.isfinite(upper))
    variable, ends = np.append(below, above), np.flatnonzero(program.rate > 0)
    return _Inequalities(
        variable=variable,
        sign=np.repeat([-1.0, 1.0], [len(below), len(above)]),
        limit=np.append(lower[below], upper[above]),
        ends=ends,
        fixed=np.flatnonzero(~free),
        penalty=np.append(_BOUND_PENALTIES[variable // len(program.live)], np.full(len(ends), FLOW_PENALTY)),
    )


@kernel
def _gather(limits: _Inequalities, by_variable: Floats, by_end: Floats) -> Floats:
    return np.concatenate((limits.sign * by_variable.ravel()[limits.variable], by_end[limits.ends]))


@kernel
def _scatter(limits: _Inequalities, point: Point, values: Floats, signed: bool) -> Terms:
    bound, flow = np.zeros(point.x.size), np.zeros_like(point.flow_price)
    for k, variable in enumerate(limits.variable):
        bound[variable] += values[k] * (limits.sign[k] if signed else 1.0)
    for k, end in enumerate(limits.ends):
        flow[end] = values[len(limits.variable) + k]
    return Terms(bound.reshape(point.x.shape), flow)


@kernel
def _constraints(limits: _Inequalities, point: Point, at: Residuals) -> Floats:
    c = _gather(limits, point.x, at.excess)
    c[: len(limits.sign)] -= limits.sign * limits.limit
    return c


def _first_barrier(limits: _Inequalities, point: Point, c: Floats, mu: float) -> _Barrier:
    """The start's slacks and multipliers, moved away from zero until each product is at least μ."""
    z = np.clip(_gather(limits, point.bound_price, point.flow_price), 0.0, 0.99 * limits.penalty)
    room = np.maximum(np.where(z > 0.9 * limits.penalty, 0.0, np.abs(c)), mu / np.maximum(z, np.sqrt(mu)))
    z = np.maximum(z, mu / room)
    return _Barrier(
        z, room, np.maximum(mu / (limits.penalty - z), np.where(z > 0.9 * limits.penalty, c, 0.0))
    )


@kernel
def _linearise(program: Program, limits: _Inequalities, point: Point, barrier: _Barrier) -> _Linearisation:
    z, room, give = barrier
    prices = _scatter(limits, point, z, True)
    prices.bound.ravel()[limits.fixed] = point.bound_price.ravel()[limits.fixed]
    point.bound_price[:], point.flow_price[:] = prices
    at = residuals(program, point)
    c = _constraints(limits, point, at)
    compliance = room / z + give / (limits.penalty - z)
    compliance[: len(limits.sign)] += 1 / BOUND_WEIGHT
    compliance[len(limits.sign) :] += 1 / FLOW_WEIGHT
    weight = _scatter(limits, point, 1 / compliance, False)
    weight.bound.ravel()[limits.fixed] = BOUND_WEIGHT
    stationarity = np.abs(at.stationarity).max() / (100 * max(1.0, np.abs(point.price).max()))
    error = max(stationarity, np.abs(at.balance).max(), np.abs(c + room - give).max())
    mu = (room * z + give * (limits.penalty - z)).mean() / 2
    return _Linearisation(at, c, 1 / compliance, weight, error, mu)


@kernel
def _shift(
    program: Program,
    limits: _Inequalities,
    point: Point,
    barrier: _Barrier,
    here: _Linearisation,
    aim: Floats,
) -> tuple[Floats, Terms]:
    """Δz at Δc = 0, if room·z is to become aim[0] and give·(penalty − z) aim[1]."""
    drift = here.stiffness * (here.c + aim[0] / barrier.z - aim[1] / (limits.penalty - barrier.z))
    shift = _scatter(limits, point, drift, True)
    x, lower, bound = point.x.ravel(), program.lower.ravel(), shift.bound.ravel()
    for variable in limits.fixed:
        bound[variable] = BOUND_WEIGHT * (x[variable] - lower[variable])
    return drift, shift


@kernel
def _direction(
    limits: _Inequalities,
    barrier: _Barrier,
    stiffness: Floats,
    drift: Floats,
    aim: Floats,
    x: Floats,
    excess: Floats,
) -> _Barrier:
    z, room, give = barrier
    dz = drift + stiffness * _gather(limits, x, excess)
    return _Barrier(dz, (aim[0] - room * dz) / z - room, (aim[1] + give * dz) / (limits.penalty - z) - give)


@kernel
def _lengths(
    limits: _Inequalities, barrier: _Barrier, direction: _Barrier, share: float
) -> tuple[float, float]:
    """The longest primal and dual steps, up to 1, that use that share of the way to the boundary."""
    primal = dual = share
    for k in range(len(barrier.z)):
        primal = max(primal, -direction.room[k] / barrier.room[k], -direction.give[k] / barrier.give[k])
        dual = max(dual, -direction.z[k] / barrier.z[k], direction.z[k] / (limits.penalty[k] - barrier.z[k]))
    return share / primal, share / dual


@kernel
def _corrected_aim(limits: _Inequalities, barrier: _Barrier, direction: _Barrier, mu: float) -> Floats:
    primal, dual = _lengths(limits, barrier, direction, 1.0)
    z = barrier.z + dual * direction.z
    room, give = barrier.room + primal * direction.room, barrier.give + primal * direction.give
    reached = (room * z + give * (limits.penalty - z)).mean() / 2
    target = max(mu * min(max((reached / mu) ** 2, 1e-2), 0.5), _FINAL_MU)
    aim = np.empty((2, len(z)))
    aim[0] = target - primal * dual * direction.room * direction.z
    aim[1] = target + primal * dual * direction.give * direction.z
    return aim


@kernel
def _advance(
    limits: _Inequalities,
    point: Point,
    barrier: _Barrier,
    direction: _Barrier,
    shift: Terms,
    x: Floats,
    price: Floats,
) -> None:
    primal, dual = _lengths(limits, barrier, direction, 0.995)
    primal = min(primal, _LARGEST_VM_STEP / np.abs(x[VM]).max())
    point.x[:] += primal * x
    barrier.room[:] += primal * direction.room
    barrier.give[:] += primal * direction.give
    point.price[:] += dual * price
    point.bound_price[:] += dual * (shift.bound + BOUND_WEIGHT * x)  # kept for the fixed variables only
    barrier.z[:] += dual * direction.z
