"""The operating point before any event: an AC optimal power flow, or the case file's own."""

from itertools import pairwise
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, PiecewiseCost, PolynomialCost
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import Dispatch
from gridshed_trainer.ols.symbolic import QUIET, Expression, coefficients, incidence, symbolic_powers

_OPTIONS = QUIET | {"ipopt.tol": 1e-8, "ipopt.max_iter": 500, "ipopt.bound_relax_factor": 1e-10}


class DispatchError(Exception):
    """There is no optimal dispatch. The message is the cause."""


class _Bounded(NamedTuple):
    """Variables or constraints."""

    value: Expression
    lower: ArrayLike
    upper: ArrayLike


def case_dispatch(case: Case) -> Dispatch:
    """The file's outputs and setpoints. A unit at a bus that is not regulated injects its fixed Q."""
    units, buses = case.generators, case.buses
    vm = buses.vm_pu.copy()
    holding = units.in_service & buses.regulated[units.bus]
    vm[units.bus[holding]] = units.vset_pu[holding]  # where the units of a bus disagree, the last one wins
    return Dispatch(
        pg_mw=np.where(units.in_service, units.pg_mw, 0.0),
        vset_pu=vm[units.bus],
        vm_pu=vm,
        va_rad=np.radians(buses.va_deg),
        cost_per_hour=None,
        fixed_mvar=np.where(buses.regulated[units.bus], np.nan, units.qg_mvar),
    )


def optimal_dispatch(case: Case, line_share: float = 0.95, voltage_margin_pu: float = 0.01) -> Dispatch:
    """The cheapest dispatch at nominal load, with that share of each rating and that voltage margin."""
    units, base, buses = case.generators, case.base_mva, len(case.buses)
    if units.cost is None:
        raise DispatchError("the case has no generator costs")
    network = Network(case, case_dispatch(case))
    if not network.running.any():
        raise DispatchError("the case has no generation in service that can serve a load")
    on = np.flatnonzero(network.running)
    va, vm = casadi.SX.sym("va", buses), casadi.SX.sym("vm", buses)
    pg, qg = casadi.SX.sym("pg", len(on)), casadi.SX.sym("qg", len(on))
    cost, epigraphs, segments = _cost([units.cost[unit] for unit in on], pg * base)

    swing = np.where(network.energised, np.inf, 0.0)
    swing[network.references] = 0.0
    variables = [
        _Bounded(va, -swing, swing),
        _Bounded(vm, *_voltage_band(network, voltage_margin_pu)),
        _Bounded(pg, units.pmin_mw[on] / base, units.pmax_mw[on] / base),
        _Bounded(qg, units.qmin_mvar[on] / base, units.qmax_mvar[on] / base),
        *epigraphs,
    ]
    x, cost_per_hour = _minimise(
        cost, variables, _grid_limits(network, va, vm, pg, qg, line_share) + segments
    )
    pg_mw, vm_pu = np.zeros(len(units)), x[buses : 2 * buses]
    pg_mw[on] = np.clip(x[2 * buses : 2 * buses + len(on)] * base, units.pmin_mw[on], units.pmax_mw[on])
    return Dispatch(pg_mw, vm_pu[units.bus], vm_pu, x[:buses], cost_per_hour)


def _voltage_band(network: Network, margin_pu: float) -> tuple[Floats, Floats]:
    """A band narrower than twice the margin shrinks to its middle."""
    buses, live = network.case.buses, network.energised
    margin = np.minimum(margin_pu, (buses.vmax_pu - buses.vmin_pu) / 2)
    lower = np.where(live, buses.vmin_pu + margin, 1.0)
    return lower, np.where(live, np.maximum(buses.vmax_pu - margin, lower), 1.0)


def _grid_limits(
    network: Network, va: Expression, vm: Expression, pg: Expression, qg: Expression, line_share: float
) -> list[_Bounded]:
    case, y = network.case, network.admittances
    buses, branches, base = case.buses, case.branches, case.base_mva
    power = symbolic_powers(y.near, y.far, casadi.DM(coefficients(y)), va, vm)
    gather = incidence(case.generators.bus[network.running], len(buses))
    live = np.flatnonzero(network.energised).tolist()
    rate = np.tile(branches.rate_mva * network.in_service, 2) / base
    rated = np.flatnonzero(rate > 0).tolist()
    bounded = np.isfinite(branches.angle_min_deg) | np.isfinite(branches.angle_max_deg)
    angled = np.flatnonzero(bounded & network.in_service)
    return [
        _Bounded((gather @ pg - power.p - buses.pd_mw / base)[live, 0], 0.0, 0.0),
        _Bounded((gather @ qg - power.q - buses.qd_mvar / base)[live, 0], 0.0, 0.0),
        _Bounded(power.flow_squared[rated, 0], -np.inf, (line_share * rate[rated]) ** 2),
        _Bounded(
            va[branches.from_bus[angled].tolist(), 0] - va[branches.to_bus[angled].tolist(), 0],
            np.radians(branches.angle_min_deg[angled]),
            np.radians(branches.angle_max_deg[angled]),
        ),
    ]


def _cost(
    costs: list[PolynomialCost | PiecewiseCost], pg_mw: Expression
) -> tuple[Expression, list[_Bounded], list[_Bounded]]:
    """The total in $/h. A piecewise cost is a variable, in k$/h, that lies above each of its segments."""
    total, epigraphs, segments = casadi.SX(0), [], []
    for unit, cost in enumerate(costs):
        if isinstance(cost, PolynomialCost):
            value = casadi.SX(0)
            for coefficient in cost.coefficients:
                value = value * pg_mw[unit] + coefficient
            total += value
            continue
        height = casadi.SX.sym("cost")
        epigraphs.append(_Bounded(height, -np.inf, np.inf))
        total += 1e3 * height
        for (p0, c0), (p1, c1) in pairwise(cost.points):
            line = c0 + (c1 - c0) / (p1 - p0) * (pg_mw[unit] - p0)
            segments.append(_Bounded(height - line / 1e3, 0.0, np.inf))
    return total, epigraphs, segments


def _minimise(cost: Expression, variables: list[_Bounded], limits: list[_Bounded]) -> tuple[Floats, float]:
    x, lower, upper = _stack(variables)
    g, g_lower, g_upper = _stack(limits)
    if (lower > upper).any() or (g_lower > g_upper).any():
        raise DispatchError("a lower limit of the case lies above its upper limit")
    finite = np.isfinite(lower) & np.isfinite(upper)
    start = np.clip(0.0, lower, upper)
    start[finite] = (lower[finite] + upper[finite]) / 2
    solver = casadi.nlpsol("dispatch", "ipopt", {"x": x, "f": cost, "g": casadi.densify(g)}, _OPTIONS)
    result = solver(x0=start, lbx=lower, ubx=upper, lbg=g_lower, ubg=g_upper)
    if not solver.stats()["success"]:
        status = solver.stats()["return_status"].replace("_", " ").lower()
        raise DispatchError(f"no dispatch was found that serves the load within the limits (Ipopt: {status})")
    return result["x"].full().ravel(), float(result["f"])


def _stack(parts: list[_Bounded]) -> tuple[Expression, Floats, Floats]:
    return (
        casadi.vertcat(*(part.value for part in parts)),
        np.concatenate([np.broadcast_to(part.lower, part.value.numel()) for part in parts]),
        np.concatenate([np.broadcast_to(part.upper, part.value.numel()) for part in parts]),
    )
