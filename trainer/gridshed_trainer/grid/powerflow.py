"""The AC power flow: Newton's method with a shared slack in each island, and P and Q limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.balancing import Units, share_pickup, switch_q_limits
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.injection import fill_jacobian, powers
from gridshed_trainer.grid.lu import Lu, sparse_lu
from gridshed_trainer.grid.network import Admittances, Network
from gridshed_trainer.grid.pattern import block_pattern
from gridshed_trainer.grid.state import CollapseError, Phasors, State

DROOP = 0.05

_TOLERANCE = 1e-9  # per unit of power, at every bus
_LOWEST_VM = 0.2  # an iterate below this is on its way to no operating point
_LARGEST_VA_STEP, _LARGEST_VM_STEP = 1.0, 0.2

_DIVERGES = "the power flow does not converge"
_UNCOVERED = "the units cannot cover the imbalance within their P limits"


class _Tactic(NamedTuple):
    switch_below: float  # Q limits are looked at once the mismatch is this small
    singly: bool
    steps: int
    keeps_q_limits: bool  # of the start


# The start's Q limits are a good guess, but can leave an island with no voltage to hold it. Switching early
# and all at once is quick, but can cycle or overshoot where one at a time does not.
_TACTICS = (_Tactic(5e-2, False, 30, True), _Tactic(5e-2, False, 30, False), _Tactic(1e-4, True, 300, False))
_STEPS_WITHOUT_SWITCH = 12


class _Iterate(NamedTuple):
    va: Floats
    vm: Floats
    pickup: Floats  # by island
    q_limit: NDArray[np.int8]
    pg: Floats
    qg: Floats
    at_end: Phasors


class PowerFlow:
    """Solves one network for many loads. A result depends on the arguments alone. Not thread-safe."""

    def __init__(self, network: Network, nominal_hz: float = 60.0) -> None:
        self.network, self.nominal_hz = network, nominal_hz
        pattern = block_pattern(network.admittances, 2)
        self._slots, self._values = pattern.slots, np.zeros(len(pattern.indices))
        self._lu: Lu = sparse_lu(pattern)
        self._dispatched = self._units(network.schedule_mw)
        self._capacity = np.bincount(network.island + 1, self._dispatched.weight)[1:]

    def solve(
        self, pd_mw: Floats, qd_mvar: Floats, *, schedule_mw: Floats | None = None, start: State | None = None
    ) -> State:
        """Raises CollapseError. `start` may be a state of another contingency of the same case."""
        network = self.network
        if not len(network.references):
            raise CollapseError("no generation is left")
        units = self._dispatched if schedule_mw is None else self._units(schedule_mw * network.energised)
        load = np.asarray((pd_mw + 1j * qd_mvar) * (network.energised / network.case.base_mva), np.complex128)
        for tactic in _TACTICS[start is None :]:
            at = self._start(start, tactic)
            if self._converge(units, load, at, tactic):
                return self._state(at, pd_mw, qd_mvar)
        demand = np.bincount(network.island + 1, load.real)[1:]
        raise CollapseError(_DIVERGES if (demand <= self._capacity).all() else _UNCOVERED)

    def linearised(self, state: State) -> Lu:
        """The factors of the Jacobian at a state, valid until the next call on this object."""
        network = self.network
        y, vm = network.admittances, np.where(network.energised, state.vm_pu, 1.0)
        _, at_end, cross = powers(y, state.va_rad, vm)
        held = network.regulated & (state.q_limit == 0)
        fill_jacobian(
            self._values, self._slots, y, vm, at_end, cross, held, network.energised, network.references
        )
        if not self._lu.factor(self._values):
            raise CollapseError("the state is at the point of voltage collapse")
        return self._lu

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

    def _start(self, start: State | None, tactic: _Tactic) -> _Iterate:
        network, buses = self.network, len(self.network.island)
        va, vm, q_limit = network.dispatch.va_rad.copy(), network.dispatch.vm_pu, np.zeros(buses, np.int8)
        if start is not None:
            va, vm = np.where(start.energised, start.va_rad, va), np.where(start.energised, start.vm_pu, vm)
            q_limit = start.q_limit * (network.regulated & tactic.keeps_q_limits)
        vm = np.where(network.regulated & (q_limit == 0), network.vset_pu, np.where(vm > _LOWEST_VM, vm, 1.0))
        pickup, at_end = np.zeros(len(network.references)), np.empty_like(network.admittances.own)
        return _Iterate(va, vm, pickup, q_limit, np.empty(buses), np.empty(buses), at_end)

    def _converge(self, units: Units, load: Phasors, at: _Iterate, tactic: _Tactic) -> bool:
        y, references = self.network.admittances, self.network.references
        sides = np.empty((2, 2 * len(load)))
        last_switch = 0
        for step in range(tactic.steps):
            mismatch, switched, covered = _linearise(
                y, units, references, load, at, tactic.switch_below, tactic.singly,
                self._slots, self._values, sides,
            )  # fmt: skip
            if switched:
                last_switch = step
            elif mismatch < _TOLERANCE:
                if not covered:
                    raise CollapseError(_UNCOVERED)
                return True
            stuck = step - last_switch > _STEPS_WITHOUT_SWITCH
            if stuck or not self._lu.factor(self._values, keep_pivots=step > 0):
                return False
            if not _advance(at, self._lu.solve(sides), units.island, references):
                return False
        return False

    def _state(self, at: _Iterate, pd_mw: Floats, qd_mvar: Floats) -> State:
        network = self.network
        live, base, branches = network.energised, network.case.base_mva, len(network.in_service)
        frequency = self.nominal_hz * (1 - DROOP * at.pickup / self._capacity)
        at_end = at.at_end * base
        return State(
            vm_pu=at.vm * live,
            va_rad=at.va * live,
            freq_hz=frequency[network.island] * live,
            pd_mw=pd_mw * live,
            qd_mvar=qd_mvar * live,
            pg_mw=at.pg * base,
            qg_mvar=at.qg * base,
            from_mva=at_end[:branches],
            to_mva=at_end[branches:],
            energised=live,
            q_limit=at.q_limit,
            lost_load_mw=float(np.maximum(pd_mw[~live & network.case.buses.in_service], 0.0).sum()),
        )


def carry_out(flow: PowerFlow, pre: State, post: State, reserve_mw: Floats, shed_mw: Floats) -> State:
    """The state once the agents have acted. A bus sheds at its own power factor, at most all its load."""
    network = flow.network
    load = np.maximum(post.pd_mw, 0.0)
    kept = 1 - np.clip(shed_mw, 0.0, load) / np.where(load > 0, load, 1.0)
    schedule = network.within_limits(network.surviving_output(pre) + reserve_mw)
    state = flow.solve(post.pd_mw * kept, post.qd_mvar * kept, schedule_mw=schedule, start=post)
    return replace(state, lost_load_mw=post.lost_load_mw)


@kernel
def _linearise(
    y: Admittances,
    units: Units,
    references: Indices,
    load: Phasors,
    at: _Iterate,
    switch_below: float,
    singly: bool,
    slots: Indices,
    values: Floats,
    sides: Floats,
) -> tuple[float, bool, bool]:
    """Fill in the Jacobian and two right-hand sides: the mismatch, and a unit pickup in every island."""
    at.pg[:], part, covered = share_pickup(units, at.pickup)
    sides[1, 0::2], sides[1, 1::2] = part, 0.0
    at_bus, at_end, cross = powers(y, at.va, at.vm)
    held = _fill_mismatch(units, at, at_bus + load, sides[0])
    mismatch = np.abs(sides[0]).max()
    switched = mismatch < switch_below and switch_q_limits(units, at.qg, at.vm, at.q_limit, singly)
    if switched:
        at_bus, at_end, cross = powers(y, at.va, at.vm)
        held = _fill_mismatch(units, at, at_bus + load, sides[0])
    at.at_end[:] = at_end
    if switched or not mismatch < _TOLERANCE:
        fill_jacobian(values, slots, y, at.vm, at_end, cross, held, units.island >= 0, references)
    return mismatch, switched, covered


@kernel
def _fill_mismatch(units: Units, at: _Iterate, needed: Phasors, mismatch: Floats) -> Flags:
    """Also sets the reactive outputs. Returns the buses whose voltage is held."""
    held: Flags = units.regulated & (at.q_limit == 0)
    for bus in range(len(needed)):
        limit = units.qmax[bus] if at.q_limit[bus] > 0 else units.qmin[bus]
        at.qg[bus] = needed[bus].imag if held[bus] else limit
        mismatch[2 * bus] = at.pg[bus] - needed[bus].real
        mismatch[2 * bus + 1] = at.qg[bus] - needed[bus].imag
    return held


@kernel
def _advance(at: _Iterate, solved: Floats, island: Indices, references: Indices) -> bool:
    """Step by solved[0] + pickup·solved[1], with the pickup that leaves each reference angle alone."""
    pickup = -solved[0][2 * references] / solved[1][2 * references]
    by_bus = np.where(island >= 0, pickup[island], 0.0)
    va = solved[0, 0::2] + by_bus * solved[1, 0::2]
    vm = solved[0, 1::2] + by_bus * solved[1, 1::2]
    length = 1 / max(1.0, np.abs(va).max() / _LARGEST_VA_STEP, np.abs(vm).max() / _LARGEST_VM_STEP)
    at.va[:] += length * va
    at.vm[:] += length * vm
    at.pickup[:] += length * pickup
    return bool((at.vm > _LOWEST_VM).all() and np.isfinite(at.va).all())
