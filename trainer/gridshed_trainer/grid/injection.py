"""Power at branch ends and buses, and its first derivatives, in polar form and per unit."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid._elimination import Places
from gridshed_trainer.grid._phasors import phasors
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.network import Admittances
from gridshed_trainer.grid.state import Phasors

# Added to ∂P/∂θ at each island's reference bus. It makes the Jacobian regular, and changes no step that
# leaves the reference angle alone. It is also the weight of a row that holds a voltage.
GROUNDING = 100.0


@kernel
def powers(y: Admittances, va: Floats, vm: Floats) -> tuple[Phasors, Phasors, Phasors]:
    """What leaves each bus, with its fixed injection; what leaves each branch end, and its cross term.

    S = conj(own)·V_near² + C, with the cross term C = conj(mutual)·V_near·V_far·e^(j(θ_near − θ_far)).
    """
    near_bus, far_bus, own, mutual, shunt, fixed = y
    voltage, at_bus = phasors(va, vm), np.empty_like(shunt)
    for bus in range(len(vm)):
        at_bus[bus] = _scaled(np.conj(shunt[bus]), vm[bus] ** 2)
    for bus in range(len(fixed)):
        at_bus[bus] += fixed[bus]
    at_end, cross = np.empty_like(own), np.empty_like(own)
    branches = len(near_bus) // 2
    for end in range(branches):
        near, far, other = np.uint64(near_bus[end]), np.uint64(far_bus[end]), np.uint64(branches + end)
        product = voltage[near] * np.conj(voltage[far])
        across, back = product * np.conj(mutual[end]), np.conj(product * mutual[other])
        leaving = _scaled(np.conj(own[end]), vm[near] ** 2) + across
        returning = _scaled(np.conj(own[other]), vm[far] ** 2) + back
        at_end[end], cross[end], at_end[other], cross[other] = leaving, across, returning, back
        at_bus[near] += leaving
        at_bus[far] += returning
    return at_bus, at_end, cross


@kernel
def _scaled(value: complex, factor: float) -> complex:
    """Numba would make the factor complex, and take four products."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def end_gradient(
    at_end: complex, cross: complex, vm_near: float, vm_far: float
) -> tuple[complex, complex, complex, complex]:
    """∂S by θ_near, V_near, θ_far and V_far."""
    turned = complex(-cross.imag, cross.real)
    return turned, _scaled(at_end + at_end - cross, 1 / vm_near), -turned, _scaled(cross, 1 / vm_far)


@kernel
def fill_jacobian(
    values: Floats,
    slots: Indices | Places,
    y: Admittances,
    vm: Floats,
    at_end: Phasors,
    cross: Phasors,
    held: Flags,
    island: Indices,
    references: Indices,
) -> None:
    """∂(P, Q)/∂(θ, V) in 2×2 blocks. Where the voltage is held, the Q row says ΔV = 0 instead."""
    buses, near_bus, far_bus = len(vm), y.near, y.far
    values.fill(0.0)
    for end in range(len(near_bus)):
        near, far, between = np.uint64(near_bus[end]), np.uint64(far_bus[end]), np.uint64(buses + end)
        by_va, by_vm, by_far_va, by_far_vm = end_gradient(at_end[end], cross[end], vm[near], vm[far])
        values[slots[near, 0, 0]] += by_va.real
        values[slots[near, 0, 1]] += by_vm.real
        values[slots[between, 0, 0]] += by_far_va.real
        values[slots[between, 0, 1]] += by_far_vm.real
        if not held[near]:
            values[slots[near, 1, 0]] += by_va.imag
            values[slots[near, 1, 1]] += by_vm.imag
            values[slots[between, 1, 0]] += by_far_va.imag
            values[slots[between, 1, 1]] += by_far_vm.imag
    for bus in range(buses):
        values[slots[bus, 0, 1]] += 2 * y.shunt[bus].real * vm[bus]
        if held[bus] or island[bus] < 0:
            values[slots[bus, 1, 1]] = GROUNDING
        else:
            values[slots[bus, 1, 1]] -= 2 * y.shunt[bus].imag * vm[bus]
        if island[bus] < 0:
            values[slots[bus, 0, 0]] = 1.0
    for bus in references:
        values[slots[bus, 0, 0]] += GROUNDING
