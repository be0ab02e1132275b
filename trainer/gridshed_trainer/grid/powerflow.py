"""The AC power flow: Newton's method with a shared slack in each island, and P and Q limits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid._block_lu import BlockLu
from gridshed_trainer.grid._flow_newton import FAILED, LOWEST_VM, UNCOVERED, Iterate, Tactic, converge
from gridshed_trainer.grid._sweep import converge_each
from gridshed_trainer.grid.balancing import Units
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.injection import fill_jacobian, powers
from gridshed_trainer.grid.lu import Lu
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import CollapseError, ImbalanceError, Phasors, State

DROOP = 0.05

_DIVERGES = "the power flow does not converge"
_UNCOVERED = "the units cannot cover the imbalance within their P limits"

# The start's Q limits are a good guess, but can leave an island with no voltage to hold it. Switching early
# and all at once is quick, but can cycle or overshoot where one at a time does not.
_TACTICS = (Tactic(5e-2, False, 30, True), Tactic(5e-2, False, 30, False), Tactic(1e-4, True, 300, False))
_SWEPT_BUSES = 10_000  # times outages, in one compiled call: their states then stay in the processor's cache


class PowerFlow:
    """Solves one network for many loads. A result depends on the arguments alone. Not thread-safe."""

    def __init__(self, network: Network, nominal_hz: float = 60.0) -> None:
        self.network, self.nominal_hz = network, nominal_hz
        self._lu = BlockLu(network.admittances)
        self._dispatched = self._units(network.schedule_mw)
        self._capacity = np.bincount(network.island + 1, self._dispatched.weight)[1:]
        self._has_dark_buses = not network.energised.all()
        self._parts: dict[tuple[int, ...], PowerFlow] = {}

    def solve(
        self, pd_mw: Floats, qd_mvar: Floats, *, schedule_mw: Floats | None = None, start: State | None = None
    ) -> State:
        """Raises CollapseError. `start` may be a state of another contingency of the same case."""
        network = self.network
        if not len(network.references):
            raise CollapseError(network.why_dark)
        units = self._dispatched if schedule_mw is None else self._units(schedule_mw * network.energised)
        load = self._load(pd_mw, qd_mvar)
        for tactic in _TACTICS[start is None :]:
            at = self._start(start, tactic)
            at_end = self._converge(units, load, at, tactic)
            if at_end is not None:
                return self._state(at, at_end, pd_mw, qd_mvar)
        drawn = load + network.case.buses.fixed_mva / network.case.base_mva
        demand = np.bincount(network.island + 1, drawn.real)[1:]
        raise CollapseError(_DIVERGES if (demand <= self._capacity).all() else _UNCOVERED)

    def solve_surviving(
        self, pd_mw: Floats, qd_mvar: Floats, *, start: State | None = None
    ) -> "tuple[PowerFlow, State]":
        """As `solve`, but an island with no steady state is de-energised, and its load counts as lost.

        The state belongs to the power flow that comes with it, which is this one if no island failed.
        Raises CollapseError if every island fails.
        """
        try:
            return self, self.solve(pd_mw, qd_mvar, start=start)
        except CollapseError:
            islands = range(len(self.network.references))
            if len(islands) < 2:
                raise
            surviving = tuple(k for k in islands if self.only((k,))._has_solution(pd_mw, qd_mvar, start))
            if not surviving:
                raise
        flow = self.only(surviving)
        return flow, flow.solve(pd_mw, qd_mvar, start=start)

    def after_each(self, outages: Sequence[Contingency], pre: State) -> Iterator[State | None]:
        """The state after each outage at the loads of `pre`, or None where it has no power flow.

        This must be the intact grid's power flow. The states are those that each outage's own would find.
        """
        network, count = self.network, max(_SWEPT_BUSES // len(pre.pd_mw), 1)
        if network.contingency != Contingency():
            raise ValueError(f"outages are swept from the intact grid, not after {network.contingency}")
        for start in range(0, len(outages), count):
            block = outages[start : start + count]
            single = [c.branches[0] - 1 if len(c.branches) == 1 and not c.generators else -1 for c in block]
            swept = self._swept([branch for branch in single if network.stays_whole(branch)], pre)
            for outage, branch in zip(block, single, strict=True):
                yield swept.get(branch) or self._after(outage, pre)

    def only(self, islands: tuple[int, ...]) -> "PowerFlow":
        """The power flow of these islands, with the others de-energised. The same object at each call."""
        if len(islands) == len(self.network.references):
            return self
        if islands not in self._parts:
            self._parts[islands] = PowerFlow(self.network.only(islands), self.nominal_hz)
        return self._parts[islands]

    def linearised(self, state: State) -> Lu:
        """The factors of the Jacobian at a state, valid until the next call on this object."""
        network = self.network
        y, vm = network.admittances, np.where(network.energised, state.vm_pu, 1.0)
        _, at_end, cross = powers(y, state.va_rad, vm)
        held = network.regulated & (state.q_limit == 0)
        lu = self._lu
        fill_jacobian(
            lu.values, lu.plan.slots, y, vm, at_end, cross, held, network.island, network.references
        )
        if not lu.factor(lu.values):
            raise CollapseError("the state is at the point of voltage collapse")
        return self._lu

    def _after(self, outage: Contingency, pre: State) -> State | None:
        flow = PowerFlow(Network(self.network.case, self.network.dispatch, outage), self.nominal_hz)
        try:
            return flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)
        except CollapseError:
            return None

    def _swept(self, branches: list[int], pre: State) -> dict[int, State]:
        """By branch, for those whose loss the first tactic solves. They share the arrays of the loads."""
        if not branches:
            return {}
        network, lu, tactic = self.network, self._lu, _TACTICS[0]
        at = Iterate._make(part[None].repeat(len(branches), 0) for part in self._start(pre, tactic))
        solved, at_ends = converge_each(
            network.admittances, self._dispatched, network.references, self._load(pre.pd_mw, pre.qd_mvar),
            at, tactic, lu.plan, lu.values, np.array(branches),
        )  # fmt: skip
        s = self._state(at, at_ends, pre.pd_mw, pre.qd_mvar)
        rows = (s.vm_pu, s.va_rad, s.freq_hz, s.pg_mw, s.qg_mvar, s.from_mva, s.to_mva, s.q_limit)
        return {
            branch: State(
                vm, va, hz, s.pd_mw, s.qd_mvar, pg, qg, leaving, arriving, s.energised, q_limit,
                s.lost_load_mw, s.fixed_mva, s.current_at,
            )
            for branch, sound, vm, va, hz, pg, qg, leaving, arriving, q_limit
            in zip(branches, solved, *rows, strict=True)
            if sound
        }  # fmt: skip

    def _load(self, pd_mw: Floats, qd_mvar: Floats) -> Phasors:
        network = self.network
        return np.asarray((pd_mw + 1j * qd_mvar) * (network.energised / network.case.base_mva), np.complex128)

    def _has_solution(self, pd_mw: Floats, qd_mvar: Floats, start: State | None) -> bool:
        try:
            self.solve(pd_mw, qd_mvar, start=start)
        except CollapseError:
            return False
        return True

    def _units(self, schedule_mw: Floats) -> Units:
        network, base = self.network, self.network.case.base_mva
        return Units(
            island=network.island,
            schedule=schedule_mw / base,
            pmin=np.minimum(network.pmin_mw, schedule_mw) / base,
            pmax=np.maximum(network.pmax_mw, schedule_mw) / base,
            weight=np.maximum(network.pmax_mw, 0.0) / base,
            regulated=network.regulated,
            vset=network.vset_pu,
            qmin=network.qmin_mvar / base,
            qmax=network.qmax_mvar / base,
        )

    def _start(self, start: State | None, tactic: Tactic) -> Iterate:
        network, buses = self.network, len(self.network.island)
        va, vm, q_limit = network.dispatch.va_rad.copy(), network.dispatch.vm_pu, np.zeros(buses, np.int8)
        if start is not None:
            va, vm = np.where(start.energised, start.va_rad, va), np.where(start.energised, start.vm_pu, vm)
            q_limit = start.q_limit * (network.regulated & tactic.keeps_q_limits)
        vm = np.where(network.regulated & (q_limit == 0), network.vset_pu, np.where(vm > LOWEST_VM, vm, 1.0))
        return Iterate(va, vm, np.zeros(len(network.references)), q_limit, np.zeros(buses), np.zeros(buses))

    def _converge(self, units: Units, load: Phasors, at: Iterate, tactic: Tactic) -> Phasors | None:
        """The power at each branch end, or None if the iteration fails."""
        network, lu = self.network, self._lu
        end, at_end = converge(
            network.admittances, units, network.references, load, at, tactic, lu.plan, lu.values
        )
        if end == UNCOVERED:
            beyond = at.pg - np.clip(at.pg, units.pmin, units.pmax)
            raise ImbalanceError(_UNCOVERED, float(beyond.sum()) * network.case.base_mva)
        return None if end == FAILED else at_end

    def _state(self, at: Iterate, at_end: Phasors, pd_mw: Floats, qd_mvar: Floats) -> State:
        """Takes over the arrays of `at` and `at_end`. They may have a row for each of many outages."""
        network = self.network
        live, base, branches = network.energised, network.case.base_mva, len(network.in_service)
        frequency = self.nominal_hz * (1 - DROOP * at.pickup / self._capacity)
        vm, va, freq_hz, pg, qg = at.vm, at.va, frequency.take(network.island, -1), at.pg, at.qg
        if self._has_dark_buses:
            vm, va, freq_hz = vm * live, va * live, freq_hz * live
        for power in (pg, qg, at_end.view(np.float64)):
            power *= base
        return State(
            vm_pu=vm,
            va_rad=va,
            freq_hz=freq_hz,
            pd_mw=pd_mw * live,
            qd_mvar=qd_mvar * live,
            pg_mw=pg,
            qg_mvar=qg,
            from_mva=at_end[..., :branches],
            to_mva=at_end[..., branches:],
            energised=live,
            q_limit=at.q_limit,
            lost_load_mw=network.lost_load_mw(pd_mw) if self._has_dark_buses else 0.0,
            fixed_mva=network.fixed_mva,
            current_at=network.current_at,
        )


def carry_out(
    flow: PowerFlow, pre: State, post: State, reserve_mw: Floats, shed_mw: Floats, from_before: bool = False
) -> State:
    """The state once the agents have acted. A bus sheds at its own power factor, at most all its load.

    With `from_before`, reserves count from the output before the event, as models of format 1 mean them.
    """
    network = flow.network
    load = np.maximum(post.pd_mw, 0.0)
    kept = 1 - np.clip(shed_mw, 0.0, load) / np.where(load > 0, load, 1.0)
    start_mw = network.surviving_output(pre) if from_before else network.starting_output(pre, post)
    schedule = network.within_limits(start_mw + reserve_mw)
    state = flow.solve(post.pd_mw * kept, post.qd_mvar * kept, schedule_mw=schedule, start=post)
    if network.upsets_balance and not from_before:
        # The schedule holds the governors' pickup, which lasts only while the frequency stays off nominal.
        state = replace(state, freq_hz=state.freq_hz + (post.freq_hz - flow.nominal_hz) * state.energised)
    return replace(state, lost_load_mw=post.lost_load_mw)
