"""AC optimal load shedding for the samples of one contingency."""

from functools import cached_property

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.injection import powers
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.ipopt import solve_ipopt
from gridshed_trainer.ols.problem import Formulation, Limits, Method, Prices, Solution
from gridshed_trainer.ols.program import PRICE_UNIT, RESERVE, SHED, VA, VM, Formulator, Point, Program
from gridshed_trainer.ols.regulation import Regulation, regulation_for, settle
from gridshed_trainer.ols.security import flow_mva, out_of_band, overloaded

_BROKEN = 1e-6  # per unit past a limit


class Solver:
    """`limits` decide whether a state needs action. The action then aims `margin` (a share of each rating)
    and `voltage_margin_pu` inside them. A solution never depends on earlier calls. Not thread-safe.
    """

    def __init__(
        self,
        network: Network,
        prices: Prices,
        limits: Limits,
        formulation: Formulation,
        margin: float | Floats = 0.0,
        voltage_margin_pu: float = 0.0,
    ) -> None:
        self.network, self.limits = network, limits
        self._formulator = Formulator(network, prices, limits, formulation, margin, voltage_margin_pu)
        self._holds = network.regulated & (formulation == "deployable")

    def solve(self, pre: State, post: State) -> Solution:
        return self.solve_ipopt(pre, post)

    def solve_ipopt(self, pre: State, post: State, warm: bool = False) -> Solution:
        """On Ipopt alone: from the state after the event, or if `warm` from the solution at nominal load."""
        live = self._insecure_islands(post)
        if not live.any():
            return _secure(post)
        program = self._formulator.program(pre, post, live)
        anchor = self._anchor if warm else None
        start, piece = anchor or (self._formulator.start(post), post.q_limit.astype(np.int64))
        point = settle(solve_ipopt, program, self._regulation(program, piece), start)
        return self._solution(program, post, point, "ipopt")

    @cached_property
    def _anchor(self) -> tuple[Point, Indices] | None:
        network, buses = self.network, self.network.case.buses
        try:
            pre = PowerFlow(Network(network.case, network.dispatch)).solve(buses.pd_mw, buses.qd_mvar)
            post = PowerFlow(network).solve(buses.pd_mw, buses.qd_mvar, start=pre)
        except CollapseError:
            return None
        program = self._formulator.program(pre, post, network.energised)
        units = self._regulation(program, post.q_limit.astype(np.int64))
        point = settle(solve_ipopt, program, units, self._formulator.start(post))
        return None if point is None else (point, units.piece)

    def _regulation(self, program: Program, piece: Indices) -> Regulation:
        return regulation_for(program, self._holds, self.network.vset_pu, piece)

    def _insecure_islands(self, post: State) -> Flags:
        """By bus. An island within the limits needs no action, whatever happens in the others."""
        network = self.network
        insecure = np.zeros(len(network.references) + 1, np.bool_)  # the last stands for de-energised
        insecure[network.island[out_of_band(post, self.limits)]] = True
        insecure[network.island[network.case.branches.from_bus[overloaded(post, self.limits)]]] = True
        return insecure[network.island]

    def _solution(self, program: Program, post: State, point: Point | None, method: Method) -> Solution:
        if point is None:
            return _infeasible(post, "the solver found no point within the limits", method)
        base, x, live = self.network.case.base_mva, point.x, program.live
        flow = np.abs(powers(program.y, x[VA], x[VM])[1])
        if cause := _broken_limit(program, x, flow):
            return _infeasible(post, cause, method)
        x = np.minimum(np.maximum(x, program.lower), program.upper)
        alpha, beta = point.price * (PRICE_UNIT * live)
        return Solution(
            status="optimal",
            cost_per_hour=float(((program.curvature * x / 2 + program.slope) * x).sum()) * PRICE_UNIT * base,
            reserve_mw=x[RESERVE] * base,
            shed_mw=x[SHED] * base,
            alpha=alpha,
            alpha_shed=alpha + program.mvar_per_mw * beta,
            vm_pu=x[VM] * post.energised,
            flow_mva=flow.reshape(2, -1).max(axis=0) * base,
            method=method,
        )


def _broken_limit(program: Program, x: Floats, flow: Floats) -> str:
    outside = np.maximum(program.lower - x, x - program.upper).max(axis=1) > _BROKEN
    if outside[RESERVE]:
        return "reserves and sheddable load cannot balance an island"
    if ((program.rate > 0) & (flow > program.rate + _BROKEN)).any():
        return "reserves and sheddable load cannot relieve an overloaded branch"
    if outside.any():
        return "reserves and sheddable load cannot bring a voltage within its limits"
    return ""


def _secure(post: State) -> Solution:
    reserve, shed, alpha, alpha_shed = np.zeros((4, len(post.vm_pu)))
    return Solution("secure", 0.0, reserve, shed, alpha, alpha_shed, post.vm_pu, flow_mva(post))


def _infeasible(post: State, cause: str, method: Method) -> Solution:
    reserve, shed, alpha, alpha_shed, vm = np.full((5, len(post.vm_pu)), np.nan)
    flow = np.full(len(post.from_mva), np.nan)
    return Solution("infeasible", np.nan, reserve, shed, alpha, alpha_shed, vm, flow, cause, method)
