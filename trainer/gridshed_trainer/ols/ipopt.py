"""A program on Ipopt, with exact derivatives. One model serves all contingencies and samples of a case."""

import threading
from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.ols.program import (
    FLOW_PENALTY,
    QG,
    RESERVE,
    RESERVE_PENALTY,
    SHED,
    VA,
    VM,
    VOLTAGE_PENALTY,
    Point,
    Program,
)
from gridshed_trainer.ols.symbolic import QUIET, coefficients, symbolic_powers

_COLD = QUIET | {
    "ipopt.tol": 1e-8,
    "ipopt.max_iter": 300,
    "ipopt.bound_relax_factor": 1e-10,
    "ipopt.mu_strategy": "adaptive",
    "ipopt.fixed_variable_treatment": "make_parameter",
}
_WARM = _COLD | {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_bound_frac": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_frac": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}

_LOCK = threading.Lock()  # the models are shared, and MUMPS is not thread-safe


def solve_ipopt(program: Program, start: Point) -> Point | None:
    """Warm if the start has prices. If the limits cannot all be kept, they give way at their penalties."""
    with _LOCK:
        if start.flow_price.max(initial=0.0) < 0.99 * FLOW_PENALTY:
            point = _solve(program, start, warm=bool(start.price.any()), elastic=False)
            if point is not None:
                return point
        return _solve(program, start, warm=False, elastic=True)


def _solve(program: Program, start: Point, *, warm: bool, elastic: bool) -> Point | None:
    y, buses, rated = program.y, len(program.live), program.rate > 0
    solver = _solver(buses, y.near.tobytes(), y.far.tobytes(), warm, elastic, len(program.current) > 0)
    scale = rated / np.where(rated, 2 * program.rate, 1.0)
    injection = program.injection - y.fixed if len(y.fixed) else program.injection
    balance = np.concatenate([injection.real, injection.imag])
    by_voltage = program.rate[: len(program.current)] * program.current / 2
    terms = (program.mvar_per_mw, scale, program.curvature.ravel(), program.slope.ravel(), by_voltage)
    slack = np.where(np.tile(program.live, 2), 0.0, np.inf)
    x = np.clip(start.x, program.lower, program.upper).ravel()
    lower, upper, bound_price = program.lower.ravel(), program.upper.ravel(), start.bound_price.ravel()
    if elastic:
        room = _room(program)
        x, lower, bound_price = (np.append(values, np.zeros_like(room)) for values in (x, lower, bound_price))
        upper = np.append(upper, room)
    result = solver(
        x0=x,
        lam_x0=bound_price,
        lam_g0=np.append(start.price, start.flow_price),
        p=np.concatenate([coefficients(y), *terms]),
        lbx=lower,
        ubx=upper,
        lbg=np.append(balance - slack, np.full(len(rated), -np.inf)),
        ubg=np.append(balance + slack, np.where(rated, program.rate / 2, np.inf)),
    )
    return _point(result, buses, elastic) if solver.stats()["success"] else None


def _room(program: Program) -> Floats:
    """Upper bounds on how far limits give way: V up, V down, r up, r down, and each flow."""
    movable = np.where(program.lower < program.upper, np.inf, 0.0)
    flows = np.where(program.rate > 0, np.inf, 0.0)
    return np.concatenate([movable[VM], movable[VM], movable[RESERVE], movable[RESERVE], flows])


def _point(result: dict[str, Any], buses: int, elastic: bool) -> Point:
    values, bound_price, prices = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
    x = values[: 5 * buses].reshape(5, buses)
    if elastic:
        give = values[5 * buses : 9 * buses].reshape(4, buses)
        x[VM] += give[0] - give[1]
        x[RESERVE] += give[2] - give[3]
    price, flow_price = prices[: 2 * buses].reshape(2, buses), prices[2 * buses :]
    return Point(x, price, bound_price[: 5 * buses].reshape(5, buses), flow_price)


@lru_cache(maxsize=8)
def _solver(buses: int, near: bytes, far: bytes, warm: bool, elastic: bool, currents: bool) -> Any:
    if warm:  # the derivatives are most of the time it takes to build a solver
        cold = _solver(buses, near, far, False, elastic, currents)
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        derivatives = {option: cold.get_function(name) for option, name in names.items()}
        return casadi.nlpsol("ols", "ipopt", cold.oracle(), _WARM | derivatives)
    return casadi.nlpsol("ols", "ipopt", _model(buses, near, far, elastic, currents), _COLD)


def _model(buses: int, near: bytes, far: bytes, elastic: bool, currents: bool) -> dict[str, Any]:
    near_bus, far_bus = np.frombuffer(near, np.int64), np.frombuffer(far, np.int64)
    ends = len(near_bus)
    sizes = [4 * ends + 2 * buses, buses, ends, 5 * buses, 5 * buses]
    y, mvar_per_mw, scale, curvature, slope = parameters = [casadi.SX.sym("p", size) for size in sizes]
    variables = casadi.SX.sym("x", 5 * buses)
    x, penalty, overflow = casadi.vertsplit(variables, buses), 0.0, 0.0
    if elastic:
        give, overflow = [casadi.SX.sym("give", buses) for _ in range(4)], casadi.SX.sym("overflow", ends)
        variables = casadi.vertcat(variables, *give, overflow)
        x = [x[VA], x[VM] + give[0] - give[1], x[RESERVE] + give[2] - give[3], x[SHED], x[QG]]
        penalty = FLOW_PENALTY * casadi.sum1(overflow) + casadi.sum1(
            VOLTAGE_PENALTY * (give[0] + give[1]) + RESERVE_PENALTY * (give[2] + give[3])
        )
    power = symbolic_powers(near_bus, far_bus, y, x[VA], x[VM])
    flow = scale * power.flow_squared - overflow
    if currents:
        parameters.append(by_voltage := casadi.SX.sym("p", ends))
        flow += by_voltage * (1 - x[VM][near_bus.tolist(), 0] ** 2)
    costly, actions = slice(RESERVE * buses, (SHED + 1) * buses), casadi.vertcat(x[RESERVE], x[SHED])
    return {
        "x": variables,
        "p": casadi.vertcat(*parameters),
        "f": casadi.dot(curvature[costly] * actions / 2 + slope[costly], actions) + penalty,
        "g": casadi.vertcat(
            power.p - x[RESERVE] - x[SHED],
            power.q - x[QG] - mvar_per_mw * x[SHED],
            flow,
        ),
    }
