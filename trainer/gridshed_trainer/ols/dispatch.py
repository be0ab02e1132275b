"""The operating point before any event: an AC optimal power flow, or the case file's own."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import casadi
import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, PiecewiseCost, PolynomialCost
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import Dispatch, State
from gridshed_trainer.ols._dispatch_program import (
    Stretches,
    cost_stretches,
    dispatch_at,
    dispatch_program,
    dispatch_start,
)
from gridshed_trainer.ols.interior import solve_interior
from gridshed_trainer.ols.kkt import KktSystem
from gridshed_trainer.ols.outcome import broken_limit, is_optimal
from gridshed_trainer.ols.symbolic import QUIET, Expression, coefficients, incidence, symbolic_powers

_OPTIONS = QUIET | {"ipopt.tol": 1e-8, "ipopt.max_iter": 500, "ipopt.bound_relax_factor": 1e-10}

_Bounds = tuple[Floats, Floats]  # lower and upper

# In a redispatch, 0.01 pu at one bus counts like 10 MW at a unit of 100 MW.
_VOLTAGE_WEIGHT = 100.0
_SAG_WEIGHT = 1000.0  # for a voltage below its aim, which any outage would push further down


class _Objective(NamedTuple):
    value: Expression
    variables: list[Expression]  # beside the grid's own
    not_negative: list[Expression]
    parameters: Expression


class _Model(NamedTuple):
    solver: Any
    heights: int  # variables and constraints that piecewise costs add
    segments: int


class DispatchError(Exception):
    """There is no optimal dispatch. The message is the cause."""


class CapacityError(DispatchError):
    """The load is outside what the units can give. `cause` has no figures, so causes can be counted."""

    def __init__(self, cause: str, figures: str) -> None:
        super().__init__(cause, figures)
        self.cause, self.figures = cause, figures

    def __str__(self) -> str:
        return f"{self.cause}: {self.figures}"


def capacity_error(network: Network) -> CapacityError | None:
    """For the first island whose load is below its units' minimum outputs, or above their maximum."""
    buses, islands = network.case.buses, len(network.references)
    drawn_mw = buses.pd_mw + buses.fixed_mva.real
    for island, reference in enumerate(network.references):
        load, least, most = (
            mw[network.island == island].sum() for mw in (drawn_mw, network.pmin_mw, network.pmax_mw)
        )
        if not least <= load <= most:
            side, limit, name = ("below", least, "Pmin") if load < least else ("above", most, "Pmax")
            where = f" in the island of bus {buses.number[reference]}" * (islands > 1)
            cause = f"the load is {side} the total {name} of the units in service"
            return CapacityError(cause, f"{load:.6g} MW of load and {limit:.6g} MW of {name}{where}")
    return None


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
    return Dispatcher(case, line_share, voltage_margin_pu).dispatch(case)


class Dispatcher:
    """The AC optimal power flow of a case, set up once for many loads, offers and elements out."""

    _options, _needs_costs = _OPTIONS, True

    def __init__(self, case: Case, line_share: float, voltage_margin_pu: float) -> None:
        self._network = network = Network(case, case_dispatch(case))
        self._line_share, self._voltage_margin_pu = line_share, voltage_margin_pu
        self._on = np.flatnonzero(network.running)
        self._live = np.flatnonzero(network.energised)
        branches = case.branches
        self._rated = np.flatnonzero(np.tile(branches.rate_mva * network.in_service, 2) > 0)
        bounded = np.isfinite(branches.angle_min_deg) | np.isfinite(branches.angle_max_deg)
        self._angled = np.flatnonzero(bounded & network.in_service)
        if self._needs_costs and case.generators.cost is None:
            raise DispatchError("the case has no generator costs")
        if not network.running.any():
            raise DispatchError("the case has no generation in service that can serve a load")

    @cached_property
    def _stretches(self) -> Stretches | None:
        return cost_stretches(self._network.case, self._on)

    @cached_property
    def _model(self) -> _Model:
        """Built only when it is needed, since that takes as long as a hundred dispatches without it."""
        network, on = self._network, self._on
        case, y = network.case, network.admittances
        units, branches, buses = case.generators, case.branches, len(case.buses)
        va, vm = casadi.SX.sym("va", buses), casadi.SX.sym("vm", buses)
        pg, qg = (casadi.SX.sym(name, len(on)) for name in ("pg", "qg"))
        admittances = casadi.SX.sym("y", len(coefficients(y)))
        cost, heights, segments, terms = self._objective(case, pg, vm)
        power = symbolic_powers(y.near, y.far, admittances, va, vm)
        gather, flow_squared = incidence(units.bus[on], buses), power.flow_squared
        if len(network.current_at):
            flow_squared /= casadi.vertcat(1, vm)[(network.current_at + 1).tolist(), 0] ** 2
        limits = casadi.vertcat(
            (gather @ pg - power.p)[self._live.tolist(), 0],
            (gather @ qg - power.q)[self._live.tolist(), 0],
            flow_squared[self._rated.tolist(), 0],
            va[branches.from_bus[self._angled].tolist(), 0] - va[branches.to_bus[self._angled].tolist(), 0],
            *segments,
        )
        problem = {
            "x": casadi.vertcat(va, vm, pg, qg, *heights),
            "p": casadi.vertcat(admittances, terms),
            "f": cost,
            "g": casadi.densify(limits),
        }
        return _Model(casadi.nlpsol("dispatch", "ipopt", problem, self._options), len(heights), len(segments))

    def dispatch(self, case: Case, offers: Floats | None = None) -> Dispatch:
        """`case` may have other loads and fewer elements in service, but no other islands.

        `offers` scale each unit's cost. Ipopt takes what the interior-point method does not settle.
        """
        network = Network(case, case_dispatch(case))
        weights = np.where(network.running, 1.0 if offers is None else offers, 0.0)
        return self._by_interior(network, weights) or self.dispatch_ipopt(case, offers)

    def dispatch_ipopt(self, case: Case, offers: Floats | None = None) -> Dispatch:
        """The same on Ipopt alone."""
        network = Network(case, case_dispatch(case))
        return self._solve(
            network, np.where(network.running, 1.0 if offers is None else offers, 0.0)[self._on]
        )

    def _by_interior(self, network: Network, weights: Floats) -> Dispatch | None:
        """It leaves the angle limits out, since they seldom bind, and checks them at the end."""
        units, branches, stretches = network.case.generators, network.case.branches, self._stretches
        crossed = (units.pmin_mw > units.pmax_mw) | (units.qmin_mvar > units.qmax_mvar)
        if (
            stretches is None
            or crossed[network.running].any()
            or (network.island != self._network.island).any()
        ):
            return None
        band = _voltage_band(self._network, self._voltage_margin_pu)
        program = dispatch_program(
            network, stretches, weights, self._line_share, band, self._network.references
        )
        point = solve_interior(
            KktSystem(program.y, stretches.rows), program, dispatch_start(network, program)
        )
        if point is None or broken_limit(program, point) or not is_optimal(program, point):
            return None
        found = dispatch_at(network, stretches, weights, point)
        across = np.degrees(found.va_rad[branches.from_bus] - found.va_rad[branches.to_bus])
        beyond = (across < branches.angle_min_deg) | (across > branches.angle_max_deg)
        return None if beyond[network.in_service].any() else found

    def _objective(self, case: Case, pg: Expression, vm: Expression) -> _Objective:
        costs = case.generators.cost
        assert costs is not None
        offers = casadi.SX.sym("offers", len(self._on))
        return _Objective(*_cost([costs[unit] for unit in self._on], pg * case.base_mva, offers), offers)

    def _solve(self, network: Network, terms: Floats, guess: Floats | None = None) -> Dispatch:
        """`terms` are the objective's parameters, and `guess` starts the leading variables."""
        case = network.case
        units, buses, on = case.generators, len(case.buses), self._on
        lower, upper = _stack(self._variable_bounds(network))
        g_lower, g_upper = _stack(self._limit_bounds(network))
        if (lower > upper).any() or (g_lower > g_upper).any():
            raise DispatchError("a lower limit of the case lies above its upper limit")
        finite = np.isfinite(lower) & np.isfinite(upper)
        start = np.clip(0.0, lower, upper)
        start[finite] = (lower[finite] + upper[finite]) / 2
        if guess is not None:
            start[: len(guess)] = guess
        parameters = np.append(coefficients(network.admittances), terms)
        result = self._model.solver(x0=start, p=parameters, lbx=lower, ubx=upper, lbg=g_lower, ubg=g_upper)
        if not self._model.solver.stats()["success"]:
            status = self._model.solver.stats()["return_status"].replace("_", " ").lower()
            raise capacity_error(network) or DispatchError(
                f"no dispatch was found that serves the load within the limits (Ipopt: {status})"
            )
        x, pg_mw = result["x"].full().ravel(), np.zeros(len(units))
        pg_mw[on] = np.clip(x[2 * buses :][: len(on)] * case.base_mva, units.pmin_mw[on], units.pmax_mw[on])
        vm_pu = x[buses : 2 * buses]
        return Dispatch(pg_mw * network.running, vm_pu[units.bus], vm_pu, x[:buses], float(result["f"]))

    def _variable_bounds(self, network: Network) -> list[_Bounds]:
        units, base, on = network.case.generators, network.case.base_mva, self._on
        swing = np.where(self._network.energised, np.inf, 0.0)
        swing[self._network.references] = 0.0
        pmin, pmax, qmin, qmax = (
            np.where(network.running, limit, 0.0)[on] / base
            for limit in (units.pmin_mw, units.pmax_mw, units.qmin_mvar, units.qmax_mvar)
        )
        free = np.full(self._model.heights, np.inf)
        band = _voltage_band(self._network, self._voltage_margin_pu)
        return [(-swing, swing), band, (pmin, pmax), (qmin, qmax), (-free, free)]

    def _limit_bounds(self, network: Network) -> list[_Bounds]:
        case, angled = network.case, self._angled
        drawn = case.buses.pd_mw + case.buses.fixed_mva.real, case.buses.qd_mvar + case.buses.fixed_mva.imag
        pd, qd = (load[self._live] / case.base_mva for load in drawn)
        rate = self._line_share * np.tile(case.branches.rate_mva, 2)[self._rated] / case.base_mva
        least = np.where(network.in_service, np.radians(case.branches.angle_min_deg), -np.inf)[angled]
        most = np.where(network.in_service, np.radians(case.branches.angle_max_deg), np.inf)[angled]
        above = np.zeros(self._model.segments), np.full(self._model.segments, np.inf)
        return [(pd, pd), (qd, qd), (np.full(len(rate), -np.inf), rate**2), (least, most), above]


class Redispatcher(Dispatcher):
    """The least change of outputs and voltages, in the sense of least squares, that holds the limits."""

    _options = _OPTIONS | {"ipopt.mu_init": 1e-3, "ipopt.tol": 1e-6, "ipopt.max_iter": 100}  # it starts near
    _needs_costs = False

    def redispatch(self, case: Case, dispatch: Dispatch, state: State, aim_pu: Floats) -> Dispatch:
        """`state` is the power flow of `dispatch`. Voltages are kept near `aim_pu`."""
        units, on, base = case.generators, self._on, case.base_mva
        if (fixed := dispatch.fixed_mvar) is not None:
            qmin, qmax = (np.where(np.isnan(fixed), q, fixed) for q in (units.qmin_mvar, units.qmax_mvar))
            case = replace(case, generators=replace(units, qmin_mvar=qmin, qmax_mvar=qmax))
        pg, weights = dispatch.pg_mw[on] / base, base / np.maximum(units.pmax_mw[on], 1.0)
        vm = np.where(state.energised, state.vm_pu, 1.0)
        va = state.va_rad - state.va_rad[self._network.references][self._network.island]
        holds = np.where(vm < aim_pu, _SAG_WEIGHT, _VOLTAGE_WEIGHT)
        terms, guess = np.concatenate([pg, weights, aim_pu, holds]), np.concatenate([va, vm, pg])
        moved = self._solve(Network(case, dispatch), terms, guess)
        return replace(moved, cost_per_hour=None, fixed_mvar=fixed)

    def _objective(self, case: Case, pg: Expression, vm: Expression) -> _Objective:
        pg_before, weights = (casadi.SX.sym(name, len(self._on)) for name in ("pg_before", "weights"))
        vm_aim, holds = (casadi.SX.sym(name, len(case.buses)) for name in ("vm_aim", "holds"))
        value = casadi.dot(weights, (pg - pg_before) ** 2) + casadi.dot(holds, (vm - vm_aim) ** 2)
        return _Objective(value, [], [], casadi.vertcat(pg_before, weights, vm_aim, holds))


def _voltage_band(network: Network, margin_pu: float) -> tuple[Floats, Floats]:
    """A band narrower than twice the margin shrinks to its middle."""
    buses, live = network.case.buses, network.energised
    margin = np.minimum(margin_pu, (buses.vmax_pu - buses.vmin_pu) / 2)
    lower = np.where(live, buses.vmin_pu + margin, 1.0)
    return lower, np.where(live, np.maximum(buses.vmax_pu - margin, lower), 1.0)


def _cost(
    costs: list[PolynomialCost | PiecewiseCost], pg_mw: Expression, weights: Expression
) -> tuple[Expression, list[Expression], list[Expression]]:
    """The total in $/h, further variables, and what must not be negative.

    A piecewise cost is a variable, in k$/h, that lies above each of its segments.
    """
    total, heights, segments = casadi.SX(0), [], []
    for unit, cost in enumerate(costs):
        if isinstance(cost, PolynomialCost):
            value = casadi.SX(0)
            for coefficient in cost.coefficients:
                value = value * pg_mw[unit] + coefficient
            total += weights[unit] * value
            continue
        heights.append(height := casadi.SX.sym("cost"))
        total += 1e3 * height
        for (p0, c0), (p1, c1) in pairwise(cost.points):
            line = c0 + (c1 - c0) / (p1 - p0) * (pg_mw[unit] - p0)
            segments.append(height - weights[unit] * line / 1e3)
    return total, heights, segments


def _stack(bounds: list[_Bounds]) -> _Bounds:
    lower, upper = zip(*bounds, strict=True)
    return np.concatenate(lower), np.concatenate(upper)
