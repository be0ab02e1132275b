"""The active-set Newton method: a few steps from the solution of a neighbouring sample."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.ols._block_ldl import factor_symmetric, solve_symmetric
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
_FIRMNESS = 8.0  # a rating's weight, in prices for each per unit of the residual
_STIFFNESS = 1e4  # stands in for the curvature of V and q, which have none, when a price meets a distance


def solve_newton(system: KktSystem, program: Program, units: Regulation, start: Point) -> Point | None:
    """A local minimum that passes the KKT check, or None. Leaves `units` on their last pieces."""
    point = start.copy()
    return point if _converge(program, units, point, system.work) and system.is_convex() else None


@kernel
def _converge(program: Program, units: Regulation, point: Point, work: Work) -> bool:
    weight = Terms(np.zeros(point.x.shape), np.zeros(len(point.flow_price)))
    shift = Terms(np.zeros(point.x.shape), np.zeros(len(point.flow_price)))
    last_error = 0.0
    for step in range(_STEPS + 1):
        at, error, changes = _choose_active(program, units, point, weight, shift, step > 0)
        if step > 0 and error < _TOLERANCE:
            return True
        if changes > 0 or not error < min(_REUSE_BELOW, last_error / 10):
            _soften(point, at, weight.flow)
            assemble(program, point, at, weight, 0.0, work)
            factor_symmetric(work.plan, work.values, work.rotation, work.inverse_pivots)
        _shift_flows(point.flow_price, at.excess, weight.flow, shift.flow)
        side, last_error = right_side(program, at, shift, work), error
        solve_symmetric(work.plan, work.values, work.rotation, work.inverse_pivots, side)
        if not _advance(point, weight, shift, *expand(program, at, shift, work, side)):
            break
    return False


@kernel
def _choose_active(
    program: Program, units: Regulation, point: Point, weight: Terms, shift: Terms, stepped: bool
) -> tuple[Residuals, float, int]:
    """A limit is active if it is broken or its multiplier pushes. Returns the KKT error and what changed."""
    changes = moved = move_units(program, units, point, 1) if stepped else 0
    lower, upper = piece_bounds(program, units)
    at = residuals(program, point)
    x, _, bound_price, flow_price = point
    (bound_weight, flow_weight), bound_shift = weight, shift.bound
    curvature, rate, excess = program.curvature, program.rate, at.excess
    for row in range(len(x)):
        for bus in range(x.shape[1]):
            value, price, low, high = x[row, bus], bound_price[row, bus], lower[row, bus], upper[row, bus]
            # For r and s, clipping this is the closed-form rule.
            wanted = value + price / (curvature[row, bus] if RESERVE <= row <= SHED else _STIFFNESS)
            active = (low == high) | (wanted < low) | (wanted > high)
            changes += active != (bound_weight[row, bus] > 0)
            bound_weight[row, bus] = BOUND_WEIGHT * active
            bound_shift[row, bus] = BOUND_WEIGHT * (value - min(max(wanted, low), high)) if active else -price
    for end in range(len(excess)):
        active = (rate[end] > 0) & (flow_price[end] + excess[end] > 0)
        changes += active != (flow_weight[end] > 0)
        flow_weight[end] = (flow_weight[end] or FLOW_WEIGHT) if active else 0.0
    return at, np.inf if moved else kkt_error(point, lower, upper, at), changes


@kernel
def _soften(point: Point, at: Residuals, flow_weight: Floats) -> None:
    """Weigh the active ratings in inverse proportion to the residual, as stabilised SQP does.

    The two ends of a line, or two parallel lines, are nearly one constraint. If both had to hold exactly
    from far away, the step would be huge. With a soft weight, the multiplier of one turns negative instead.
    """
    price, balance, excess, residual, dearest = point.price, at.balance, at.excess, 1e-12, 1.0
    for bus in range(price.shape[1]):
        residual = max(residual, max(abs(balance[0, bus]), abs(balance[1, bus])))
        dearest = max(dearest, abs(price[0, bus]))
    for end in range(len(excess)):
        if flow_weight[end] > 0:
            residual = max(residual, abs(excess[end]))
    firm = min(_FIRMNESS * dearest / residual, FLOW_WEIGHT)
    for end in range(len(excess)):
        flow_weight[end] = firm if flow_weight[end] > 0 else 0.0


@kernel
def _shift_flows(flow_price: Floats, excess: Floats, flow_weight: Floats, flow_shift: Floats) -> None:
    for end in range(len(excess)):
        flow_shift[end] = flow_weight[end] * excess[end] if flow_weight[end] > 0 else -flow_price[end]


@kernel
def _advance(point: Point, weight: Terms, shift: Terms, x: Floats, price: Floats, excess: Floats) -> bool:
    values, prices, bound_price, flow_price = point
    (bound_weight, flow_weight), (bound_shift, flow_shift) = weight, shift
    for row in range(len(x)):
        for bus in range(x.shape[1]):
            values[row, bus] += x[row, bus]
            bound_price[row, bus] += bound_shift[row, bus] + bound_weight[row, bus] * x[row, bus]
    sound = True
    for k in range(2):
        for bus in range(x.shape[1]):
            prices[k, bus] += price[k, bus]
            sound &= (abs(x[k, bus]) < _LARGEST_STEP) & (abs(prices[k, bus]) < _LARGEST_PRICE)
    for end in range(len(excess)):
        flow_price[end] += flow_shift[end] + flow_weight[end] * excess[end]
    return sound
