"""AC optimal load shedding for the samples of one contingency."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols._guess import linearised_optimum
from gridshed_trainer.ols.interior import solve_interior
from gridshed_trainer.ols.ipopt import solve_ipopt
from gridshed_trainer.ols.kkt import KktSystem
from gridshed_trainer.ols.newton import solve_newton
from gridshed_trainer.ols.outcome import broken_limit, infeasible, is_optimal, secure, solution
from gridshed_trainer.ols.problem import Formulation, Limits, Prices, Solution
from gridshed_trainer.ols.program import RESERVE, Formulator, Point, Program
from gridshed_trainer.ols.regulation import Regulation, on_pieces, regulation_for, settle
from gridshed_trainer.ols.security import out_of_band, overloaded

# A solve's effort is bounded by counts, so that its result does not depend on the machine.
_FACTORISATIONS = 800  # for all rounds of the interior-point method from one start
_LARGEST_FOR_IPOPT = 1000  # buses. On 2,000 it takes minutes over a sample that the fast path gives up.
_UNSOLVED = "the solver did not converge"


class _Start(NamedTuple):
    point: Point
    piece: Indices  # of each unit's voltage control


class Solver:
    """`limits` decide whether a state needs action. The action then aims `margin` (a share of each rating)
    and `voltage_margin_pu` inside them. A solution never depends on earlier calls. Not thread-safe.

    An `anchored` solver starts every sample from the optimum at nominal load. That pays only over many.
    """

    def __init__(
        self,
        network: Network,
        prices: Prices,
        limits: Limits,
        formulation: Formulation,
        margin: float | Floats = 0.0,
        voltage_margin_pu: float = 0.0,
        *,
        anchored: bool = False,
    ) -> None:
        self._anchored = anchored
        self.network, self.limits = network, limits
        self._formulator = Formulator(network, prices, limits, formulation, margin, voltage_margin_pu)
        self._deployable = formulation == "deployable"
        self._holds = network.regulated & self._deployable
        self.prices, self._margins = prices, (margin, voltage_margin_pu)
        self.formulation: Formulation = formulation
        self._others: dict[Network, Solver] = {}

    def on(self, network: Network) -> "Solver":
        """A solver with the same prices, limits and margins for a part of the grid, made once for each."""
        if network is self.network:
            return self
        if network not in self._others:
            self._others[network] = Solver(
                network, self.prices, self.limits, self.formulation, *self._margins, anchored=self._anchored
            )
        return self._others[network]

    def solve(self, pre: State, post: State) -> Solution:
        """By the fast path, and on a small grid by Ipopt if that gives no verdict."""
        if (found := self.solve_fast(pre, post)) is not None:
            return found
        return infeasible(post, _UNSOLVED, "newton") if self._large else self.solve_ipopt(pre, post)

    def solve_fast(self, pre: State, post: State) -> Solution | None:
        """By the fast path alone. None where that gives no verdict."""
        live = self._insecure_islands(post)
        if not live.any():
            return secure(post)
        program = self._formulator.program(pre, post, live)
        found = self._from_anchor(program) or self._from_no_action(program, post)
        if found is None:
            return None
        return solution(program, found.point, post, self.network.case.base_mva, "newton")

    def solve_ipopt(self, pre: State, post: State, warm: bool = False) -> Solution:
        """On Ipopt alone: from the state after the event, or if `warm` from the solution at nominal load."""
        live = self._insecure_islands(post)
        if not live.any():
            return secure(post)
        program = self._formulator.program(pre, post, live)
        return self._by_ipopt(program, (self._anchor if warm else None) or self._no_action(post), post)

    def solve_unsettled(self, pre: State, guess: State, ceiling_mw: Floats) -> Solution:
        """Where no power flow exists without action. `guess` holds the loads, the outputs that the governors
        reach, and voltages to start from. No bus's output ends above its ceiling.
        """
        network, base = self.network, self.network.case.base_mva
        program = self._formulator.program(pre, guess, network.energised)
        room = (ceiling_mw - network.starting_output(pre, guess)) / base
        program.upper[RESERVE] = np.clip(room, program.lower[RESERVE], program.upper[RESERVE])
        start = self._no_action(guess)
        found = self._by_interior(program, start)
        if found is None or broken_limit(program, found.point):
            # The start is no power flow, so a verdict of infeasible deserves a second opinion.
            second = self._by_ipopt(program, start, guess)
            if found is None or second.status == "optimal":
                return second
        return solution(program, found.point, guess, base, "newton")

    def _by_ipopt(self, program: Program, start: _Start, post: State) -> Solution:
        units = self._regulation(program, start.piece)
        point = settle(solve_ipopt, program, units, start.point)
        if point is None or not (
            broken_limit(program, point) or is_optimal(on_pieces(program, units), point)
        ):
            return infeasible(post, _UNSOLVED, "ipopt")
        return solution(program, point, post, self.network.case.base_mva, "ipopt")

    def _from_anchor(self, program: Program) -> _Start | None:
        if not self._anchored or self._anchor is None:
            return None
        if not self._deployable:
            return self._by_interior(program, self._anchor)
        return self._by_newton(program, self._regulation(program, self._anchor.piece), self._anchor.point)

    def _from_no_action(self, program: Program, post: State) -> _Start | None:
        start = self._no_action(post)
        if self._deployable:
            units = self._regulation(program, start.piece)
            guess = linearised_optimum(self.network, program, units, start.point)
            if guess is not None and (found := self._by_newton(program, units, guess)):
                return found
        return self._by_interior(program, start)

    def _by_newton(self, program: Program, units: Regulation, start: Point) -> _Start | None:
        # With V and q free of cost, a wrong guess of the active set leaves nothing to bound a step.
        point = solve_newton(self._system, program, units, start) if self._deployable else None
        return None if point is None else _Start(point, units.piece)

    def _by_interior(self, program: Program, start: _Start) -> _Start | None:
        """An optimum, or the point that shows that there is none."""
        units = self._regulation(program, start.piece)
        last = self._system.factorisations + _FACTORISATIONS
        solve = partial(solve_interior, self._system, last_factorisation=last)
        point = settle(solve, program, units, start.point, stops_early=self._large)
        if point is None:
            return None
        found, settled = _Start(point, units.piece.copy()), on_pieces(program, units)
        if broken_limit(program, point):
            return found
        return self._by_newton(program, units, point) or (found if is_optimal(settled, point) else None)

    @property
    def _large(self) -> bool:
        return len(self.network.island) > _LARGEST_FOR_IPOPT

    @cached_property
    def _system(self) -> KktSystem:
        return KktSystem(self.network.admittances)

    @cached_property
    def _anchor(self) -> _Start | None:
        """The optimum at nominal load, also where that state is secure. None if there is none."""
        network, buses = self.network, self.network.case.buses
        try:
            pre = PowerFlow(Network(network.case, network.dispatch)).solve(buses.pd_mw, buses.qd_mvar)
            post = PowerFlow(network).solve(buses.pd_mw, buses.qd_mvar, start=pre)
        except CollapseError:
            return None
        live = self._insecure_islands(post)
        if not live.any():
            live = network.island == np.bincount(network.island[network.energised]).argmax()
        program = self._formulator.program(pre, post, live)
        found = self._from_no_action(program, post)
        return None if found is None or broken_limit(program, found.point) else found

    def _no_action(self, post: State) -> _Start:
        return _Start(self._formulator.start(post), post.q_limit.astype(np.int64))

    def _regulation(self, program: Program, piece: Indices) -> Regulation:
        return regulation_for(program, self._holds, self.network.vset_pu, piece)

    def _insecure_islands(self, post: State) -> Flags:
        """By bus. An island within the limits needs no action, whatever happens in the others."""
        network = self.network
        insecure = np.zeros(len(network.references) + 1, np.bool_)  # the last stands for de-energised
        insecure[network.island[out_of_band(post, self.limits)]] = True
        insecure[network.island[network.case.branches.from_bus[overloaded(post, self.limits)]]] = True
        return insecure[network.island]
