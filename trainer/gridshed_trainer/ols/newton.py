"""The active-set Newton method: a few steps from the solution of a neighbouring sample."""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.ols.kkt import (
    BOUND_WEIGHT,
    FLOW_WEIGHT,
    KktSystem,
    Terms,
    Work,
    assemble,
    expand,
    right_side,
)
from gridshed_trainer.ols.lagrangian import Residuals, kkt_error, residuals
from gridshed_trainer.ols.program import RESERVE, SHED, Point, Program
from gridshed_trainer.ols.regulation import Regulation, move_units, piece_bounds

_TOLERANCE = 1e-8
_STEPS = 24
_REUSE_BELOW = 1e-3  # with the same active set and an error this small, the last factors do as well as new
_LARGEST_STEP, _LARGEST_PRICE = 1.0, 1e5  # past these, the active set is hopelessly wrong
_STIFFNESS = 1e4  # stands in for the curvature of V and q, which have none, when a price meets a distance


class _Solve(NamedTuple):
    """The arrays of one solve. All but the program's change in place from step to step."""

    program: Program
    units: Regulation
    point: Point
    weight: Terms
    shift: Terms
    work: Work


class _Step(NamedTuple):
    """The linear system that is to be solved next."""

    at: Residuals
    side: Floats
    error: float  # of the KKT conditions at the present point; NaN if the method has failed
    assembled: bool  # a new matrix waits to be factorised


def solve_newton(system: KktSystem, program: Program, units: Regulation, start: Point) -> Point | None:
    """A local minimum that passes the KKT check, or None. Leaves `units` on their last pieces."""
    point = start.copy()
    weight, shift = (Terms(np.zeros(point.x.shape), np.zeros(len(point.flow_price))) for _ in range(2))
    solve = _Solve(program, units, point, weight, shift, system.work)
    step = _prepare(solve, np.inf, False)
    for _ in range(_STEPS):
        if step.assembled:
            system.factor_assembled()
        step = _follow(solve, step, system.solve(step.side))
        if not step.error >= _TOLERANCE:
            break
    return point if step.error < _TOLERANCE and system.is_convex() else None


@kernel
def _follow(solve: _Solve, step: _Step, solved: Floats) -> _Step:
    """All between two linear solves, in one call: on a small grid a call costs as much as a solve."""
    program, _, point, weight, shift, work = solve
    if not _advance(point, weight, shift, *expand(program, step.at, shift, work, solved)):
        return _Step(step.at, step.side, np.nan, False)
    return _prepare(solve, step.error, True)


@kernel
def _prepare(solve: _Solve, last_error: float, stepped: bool) -> _Step:
    program, units, point, weight, shift, work = solve
    at, error, changes = _choose_active(program, units, point, weight, shift, stepped)
    done = stepped and error < _TOLERANCE
    stale = not done and (changes > 0 or not error < min(_REUSE_BELOW, last_error / 10))
    if stale:
        assemble(program, point, at, weight, 0.0, work)
    return _Step(at, right_side(program, at, shift, work), error, stale)


@kernel
def _choose_active(
    program: Program, units: Regulation, point: Point, weight: Terms, shift: Terms, stepped: bool
) -> tuple[Residuals, float, int]:
    """A limit is active if it is broken or its multiplier pushes. Returns the KKT error and what changed."""
    changes = moved = move_units(program, units, point, 1) if stepped else 0
    lower, upper = piece_bounds(program, units)
    at = residuals(program, point)
    for row in range(5):
        for bus in range(len(program.live)):
            value, price = point.x[row, bus], point.bound_price[row, bus]
            low, high = lower[row, bus], upper[row, bus]
            # For r and s, clipping this is the closed-form rule.
            wanted = value + price / (program.curvature[row, bus] if row in (RESERVE, SHED) else _STIFFNESS)
            active = low == high or not low <= wanted <= high
            changes += active != (weight.bound[row, bus] > 0)
            weight.bound[row, bus] = BOUND_WEIGHT * active
            shift.bound[row, bus] = BOUND_WEIGHT * (value - min(max(wanted, low), high)) if active else -price
    for end in range(len(at.excess)):
        price = point.flow_price[end]
        active = program.rate[end] > 0 and price + at.excess[end] > 0
        changes += active != (weight.flow[end] > 0)
        weight.flow[end] = FLOW_WEIGHT * active
        shift.flow[end] = FLOW_WEIGHT * at.excess[end] if active else -price
    return at, np.inf if moved else kkt_error(point, lower, upper, at), changes


@kernel
def _advance(point: Point, weight: Terms, shift: Terms, x: Floats, price: Floats, excess: Floats) -> bool:
    for bus in range(x.shape[1]):
        for row in range(5):
            point.x[row, bus] += x[row, bus]
            point.bound_price[row, bus] += shift.bound[row, bus] + weight.bound[row, bus] * x[row, bus]
        for k in range(2):
            point.price[k, bus] += price[k, bus]
            if not (abs(x[k, bus]) < _LARGEST_STEP and abs(point.price[k, bus]) < _LARGEST_PRICE):
                return False
    for end in range(len(excess)):
        point.flow_price[end] += shift.flow[end] + weight.flow[end] * excess[end]
    return True
