"""From a solver's point to a verdict and a Solution, back in MW and $/MWh."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.injection import powers
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.lagrangian import kkt_error, residuals
from gridshed_trainer.ols.problem import Method, Solution
from gridshed_trainer.ols.program import (
    FLOW_PENALTY,
    PRICE_UNIT,
    RESERVE,
    RESERVE_PENALTY,
    SHED,
    VA,
    VM,
    VOLTAGE_PENALTY,
    Point,
    Program,
)
from gridshed_trainer.ols.security import flow_mva

_BROKEN = 1e-6  # per unit, past a limit or out of balance
# An interior point with slack·multiplier = 1e-8 can leave both at 1e-4.
_BARRIER_TOLERANCE = 2e-4
# Of several that apply, the last is given.
_VOLTAGE, _FLOW, _BALANCE = 1, 2, 3
_CAUSES = (
    "",
    "reserves and sheddable load cannot bring a voltage within its limits",
    "reserves and sheddable load cannot relieve an overloaded branch",
    "reserves and sheddable load cannot balance an island",
)


def is_optimal(program: Program, point: Point) -> bool:
    """The KKT check for the result of an interior-point method."""
    at = residuals(program, point)
    balanced = np.abs(at.balance).max() < _BROKEN
    return bool(balanced and kkt_error(point, program.lower, program.upper, at) < _BARRIER_TOLERANCE)


def broken_limit(program: Program, point: Point) -> str:
    """The cause of infeasibility, if a limit had to give way."""
    return _CAUSES[_inspect(program, point)[0]]


def breach(program: Program, point: Point) -> float:
    """What the limits that gave way cost at their penalties. 0 if none did."""
    voltage, reserve = np.abs(point.x - np.clip(point.x, program.lower, program.upper))[[VM, RESERVE]]
    given_way = (
        (residuals(program, point).excess, FLOW_PENALTY),
        (voltage, VOLTAGE_PENALTY),
        (reserve, RESERVE_PENALTY),
    )
    return float(sum(penalty * by[by > 2 * _BROKEN].sum() for by, penalty in given_way))


def solution(program: Program, point: Point, post: State, base_mva: float, method: Method) -> Solution:
    cause, x, cost, flow = _inspect(program, point)
    if cause:
        return infeasible(post, _CAUSES[cause], method)
    alpha, beta = point.price * (PRICE_UNIT * program.live)
    return Solution(
        status="optimal",
        cost_per_hour=cost * PRICE_UNIT * base_mva,
        reserve_mw=x[RESERVE] * base_mva,
        shed_mw=x[SHED] * base_mva,
        alpha=alpha,
        alpha_shed=alpha + program.mvar_per_mw * beta,
        vm_pu=x[VM] * post.energised,
        flow_mva=flow * base_mva,
        method=method,
        rating_price=PRICE_UNIT * float(point.flow_price.reshape(2, -1).sum(axis=0).max(initial=0)),
    )


@kernel
def _inspect(program: Program, point: Point) -> tuple[int, Floats, float, Floats]:
    """An index into _CAUSES; x within its bounds, and its cost; the larger flow of each branch."""
    x, cause, cost = point.x.copy(), 0, 0.0
    for row in range(5):
        for bus in range(x.shape[1]):
            value = min(max(x[row, bus], program.lower[row, bus]), program.upper[row, bus])
            if abs(value - x[row, bus]) > _BROKEN:
                cause = max(cause, _BALANCE if row == RESERVE else _VOLTAGE)
            x[row, bus] = value
            cost += (program.curvature[row, bus] * value / 2 + program.slope[row, bus]) * value
    at_end = powers(program.y, point.x[VA], point.x[VM])[1]
    flow = np.zeros(len(at_end) // 2)
    for end in range(len(at_end)):
        size, branch = np.sqrt(at_end[end].real ** 2 + at_end[end].imag ** 2), end % len(flow)
        if len(program.current) > 0 and program.current[end]:
            size /= point.x[VM, program.y.near[end]]
        flow[branch] = max(flow[branch], size)
        if 0 < program.rate[end] < size - _BROKEN:
            cause = max(cause, _FLOW)
    return cause, x, cost, flow


def secure(post: State) -> Solution:
    reserve, shed, alpha, alpha_shed = np.zeros((4, len(post.vm_pu)))
    return Solution("secure", 0.0, reserve, shed, alpha, alpha_shed, post.vm_pu, flow_mva(post))


def infeasible(post: State, cause: str, method: Method) -> Solution:
    reserve, shed, alpha, alpha_shed, vm = np.full((5, len(post.vm_pu)), np.nan)
    flow = np.full(len(post.from_mva), np.nan)
    return Solution("infeasible", np.nan, reserve, shed, alpha, alpha_shed, vm, flow, cause, method)
