"""From a solver's point to a verdict and a Solution, back in MW and $/MWh."""

import numpy as np

from gridshed_trainer.grid.injection import powers
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.lagrangian import kkt_error, residuals
from gridshed_trainer.ols.problem import Method, Solution
from gridshed_trainer.ols.program import PRICE_UNIT, RESERVE, SHED, VA, VM, Point, Program
from gridshed_trainer.ols.security import flow_mva

_BROKEN = 1e-6  # per unit, past a limit or out of balance
# An interior point with slack·multiplier = 1e-8 can leave both at 1e-4.
_BARRIER_TOLERANCE = 2e-4


def is_optimal(program: Program, point: Point) -> bool:
    """The KKT check for the result of an interior-point method."""
    at = residuals(program, point)
    balanced = np.abs(at.balance).max() < _BROKEN
    return bool(balanced and kkt_error(point, program.lower, program.upper, at) < _BARRIER_TOLERANCE)


def broken_limit(program: Program, point: Point) -> str:
    """The cause of infeasibility, if a limit had to give way."""
    x = point.x
    outside = np.maximum(program.lower - x, x - program.upper).max(axis=1) > _BROKEN
    if outside[RESERVE]:
        return "reserves and sheddable load cannot balance an island"
    flow = np.abs(powers(program.y, x[VA], x[VM])[1])
    if ((program.rate > 0) & (flow > program.rate + _BROKEN)).any():
        return "reserves and sheddable load cannot relieve an overloaded branch"
    if outside.any():
        return "reserves and sheddable load cannot bring a voltage within its limits"
    return ""


def solution(program: Program, point: Point, post: State, base_mva: float, method: Method) -> Solution:
    if cause := broken_limit(program, point):
        return infeasible(post, cause, method)
    x = np.minimum(np.maximum(point.x, program.lower), program.upper)
    flow = np.abs(powers(program.y, point.x[VA], point.x[VM])[1])
    alpha, beta = point.price * (PRICE_UNIT * program.live)
    return Solution(
        status="optimal",
        cost_per_hour=float(((program.curvature * x / 2 + program.slope) * x).sum()) * PRICE_UNIT * base_mva,
        reserve_mw=x[RESERVE] * base_mva,
        shed_mw=x[SHED] * base_mva,
        alpha=alpha,
        alpha_shed=alpha + program.mvar_per_mw * beta,
        vm_pu=x[VM] * post.energised,
        flow_mva=np.maximum(flow[: len(post.from_mva)], flow[len(post.from_mva) :]) * base_mva,
        method=method,
    )


def secure(post: State) -> Solution:
    reserve, shed, alpha, alpha_shed = np.zeros((4, len(post.vm_pu)))
    return Solution("secure", 0.0, reserve, shed, alpha, alpha_shed, post.vm_pu, flow_mva(post))


def infeasible(post: State, cause: str, method: Method) -> Solution:
    reserve, shed, alpha, alpha_shed, vm = np.full((5, len(post.vm_pu)), np.nan)
    flow = np.full(len(post.from_mva), np.nan)
    return Solution("infeasible", np.nan, reserve, shed, alpha, alpha_shed, vm, flow, cause, method)
