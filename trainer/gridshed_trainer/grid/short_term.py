"""The power flow a few seconds after an event, with the swings averaged out.

Loads follow their voltage, a unit holds a voltage behind a reactance, and no unit has reached a limit yet:

    P_load = pd·(V/V₀)^a        P_units = pg + share·pickup
    Q_load = qd·(V/V₀)^b        Q_units = qg − stiffness·(V − V₀)
"""

from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid._block_lu import BlockLu
from gridshed_trainer.grid.injection import fill_jacobian, powers
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import CollapseError, Phasors, State

_TOLERANCE = 1e-5  # per unit of power, far below any meter's noise
_STEPS = 12
_LOWEST_VM = 0.2


@dataclass(frozen=True)
class Injections:
    """By bus. The powers are those at the voltage `vm_pu`."""

    vm_pu: Floats
    pd_mw: Floats
    qd_mvar: Floats
    p_exponent: Floats
    q_exponent: Floats
    pg_mw: Floats
    qg_mvar: Floats
    share: Floats  # of its island's imbalance, in any unit
    stiffness_mvar: Floats  # for each pu that the voltage falls


class ShortTermFlow:
    """Newton's method, with a shared slack in each island. Not thread-safe."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._lu = BlockLu(network.admittances)
        self._slots, self._values = self._lu.plan.slots, self._lu.values

    def solve(self, given: Injections, start: State) -> State:
        """`start` is a state of this network, and lends the result its frequency. Raises CollapseError."""
        network = self.network
        live, base, angles = network.energised, network.case.base_mva, 2 * network.references
        va, vm, pickup = start.va_rad.copy(), np.where(live, start.vm_pu, 1.0), np.zeros(len(live))
        for _ in range(_STEPS):
            at_bus, at_end, cross = powers(network.admittances, va, vm)
            ratio = vm / given.vm_pu
            pd, qd = given.pd_mw * ratio**given.p_exponent, given.qd_mvar * ratio**given.q_exponent
            pg = given.pg_mw + given.share * pickup
            qg = given.qg_mvar - given.stiffness_mvar * (vm - given.vm_pu)
            mismatch = ((pg - pd + 1j * (qg - qd)) / base - at_bus) * live
            if np.abs(mismatch).max() < _TOLERANCE:
                from_mva, to_mva = at_end.reshape(2, -1) * base
                return replace(
                    start,
                    vm_pu=vm * live,
                    va_rad=va * live,
                    pd_mw=pd * live,
                    qd_mvar=qd * live,
                    pg_mw=pg * live,
                    qg_mvar=qg * live,
                    from_mva=from_mva,
                    to_mva=to_mva,
                    q_limit=np.zeros_like(start.q_limit),
                )
            by_vm = (given.p_exponent * pd + 1j * given.q_exponent * qd) / vm + 1j * given.stiffness_mvar
            self._factor(vm, at_end, cross, by_vm)
            sides = np.array((mismatch, given.share * live / base)).view(np.float64)
            step, by_pickup = self._lu.solve(sides)
            # Each island's pickup is the one that leaves its reference angle alone.
            more = (-step[angles] / by_pickup[angles])[network.island] * live
            step += np.repeat(more, 2) * by_pickup
            va, vm, pickup = va + step[0::2], vm + step[1::2], pickup + more
            if not vm.min() > _LOWEST_VM:
                break
        raise CollapseError("the short-term power flow does not converge")

    def dip(self, state: State, bus: int, stiffness_mvar: Floats) -> Floats:
        """How far each voltage falls in a fault at `bus`, as a share of the fall there, to first order."""
        vm = np.where(self.network.energised, state.vm_pu, 1.0)
        _, at_end, cross = powers(self.network.admittances, state.va_rad, vm)
        self._factor(vm, at_end, cross, np.asarray(1j * stiffness_mvar, np.complex128))
        drawn = np.zeros((1, 2 * len(vm)))
        drawn[0, 2 * bus + 1] = 1.0
        fall = self._lu.solve(drawn)[0, 1::2]
        return np.asarray(np.clip(fall / fall[bus], 0.0, 1.0))

    def _factor(self, vm: Floats, at_end: Phasors, cross: Phasors, by_vm: Phasors) -> None:
        """`by_vm` is what more each bus draws for each pu of its voltage, in MW and Mvar."""
        network, buses = self.network, len(vm)
        y, held = network.admittances, np.zeros(buses, np.bool_)
        fill_jacobian(
            self._values, self._slots, y, vm, at_end, cross, held, network.island, network.references
        )
        own = by_vm * network.energised / network.case.base_mva
        self._values[self._slots[:buses, 0, 1]] += own.real
        self._values[self._slots[:buses, 1, 1]] += own.imag
        if not self._lu.factor(self._values):
            raise CollapseError("the short-term power flow is at the point of voltage collapse")
