"""Power at branch ends and buses, and its first derivatives, in polar form and per unit."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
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
    voltage, at_bus = np.empty_like(y.shunt), np.empty_like(y.shunt)
    for bus in range(len(vm)):
        voltage[bus] = complex(vm[bus] * np.cos(va[bus]), vm[bus] * np.sin(va[bus]))
        at_bus[bus] = np.conj(y.shunt[bus]) * vm[bus] ** 2
    for bus in range(len(y.fixed)):
        at_bus[bus] += y.fixed[bus]
    at_end, cross = np.empty_like(y.own), np.empty_like(y.own)
    for end in range(len(y.near)):
        near = y.near[end]
        cross[end] = voltage[near] * np.conj(y.mutual[end] * voltage[y.far[end]])
        at_end[end] = np.conj(y.own[end]) * vm[near] ** 2 + cross[end]
        at_bus[near] += at_end[end]
    return at_bus, at_end, cross


@kernel
def end_gradient(
    at_end: complex, cross: complex, vm_near: float, vm_far: float
) -> tuple[complex, complex, complex, complex]:
    """∂S by θ_near, V_near, θ_far and V_far."""
    return 1j * cross, (2 * at_end - cross) * (1 / vm_near), -1j * cross, cross * (1 / vm_far)


@kernel
def fill_jacobian(
    values: Floats,
    slots: Indices,
    y: Admittances,
    vm: Floats,
    at_end: Phasors,
    cross: Phasors,
    held: Flags,
    island: Indices,
    references: Indices,
) -> None:
    """∂(P, Q)/∂(θ, V) in 2×2 blocks. Where the voltage is held, the Q row says ΔV = 0 instead."""
    buses = len(vm)
    values.fill(0.0)
    for end in range(len(y.near)):
        near = y.near[end]
        gradient = end_gradient(at_end[end], cross[end], vm[near], vm[y.far[end]])
        for k in range(4):
            block = near if k < 2 else buses + end
            values[slots[block, 0, k % 2]] += gradient[k].real
            if not held[near]:
                values[slots[block, 1, k % 2]] += gradient[k].imag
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
