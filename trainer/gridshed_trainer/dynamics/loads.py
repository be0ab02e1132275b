"""How loads follow the voltage."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.compiled import kernel

# Below this share of its first voltage, a load or an inverter turns into an impedance, as in a fault.
_KNEE = 0.7


def drawn_exponents(rng: np.random.Generator) -> tuple[float, float]:
    """Of P and of Q: 0 is constant power, and 2 constant impedance. Q follows at least as much as P."""
    of_p = rng.uniform(0, 2)
    return of_p, rng.uniform(of_p, 2)


@kernel
def following(ratio: Floats, exponent: float) -> tuple[Floats, Floats]:
    """(V/V₀)^exponent down to the knee and ∝ V² below it, and the derivative by V/V₀."""
    share, slope = np.empty(len(ratio)), np.empty(len(ratio))
    for bus in range(len(ratio)):
        if ratio[bus] >= _KNEE:
            share[bus] = ratio[bus] ** exponent
            slope[bus] = exponent * share[bus] / ratio[bus]
        else:
            share[bus] = _KNEE ** (exponent - 2) * ratio[bus] ** 2
            slope[bus] = 2 * _KNEE ** (exponent - 2) * ratio[bus]
    return share, slope


class Demand:
    """All that a bus draws beside its branches, shunts and machines. By bus, in per unit at `vm_pu`."""

    def __init__(self, vm_pu: Floats, exponents: tuple[float, float]) -> None:
        self._vm_pu, self._exponents = np.where(vm_pu > 0, vm_pu, 1.0), exponents
        self.load = np.zeros((2, len(vm_pu)))  # P and Q
        self.injected = np.zeros((2, len(vm_pu)))  # by units that are no machines
        self.fault = np.zeros(len(vm_pu))  # 1/X

    def served(self, vm_pu: Floats) -> Floats:
        """The loads' P and Q."""
        ratio = vm_pu / self._vm_pu
        return self.load * [following(ratio, exponent)[0] for exponent in self._exponents]

    def held(self, vm_pu: Floats) -> Floats:
        """The share of `injected` that flows at these voltages."""
        return following(vm_pu / self._vm_pu, 0.0)[0]

    def drawn(self, vm_pu: Floats) -> tuple[Floats, Floats]:
        """P and Q, and their derivatives by the voltage."""
        return _drawn(vm_pu, self._vm_pu, *self._exponents, self.load, self.injected, self.fault)


@kernel
def _drawn(
    vm: Floats, vm0: Floats, of_p: float, of_q: float, load: Floats, injected: Floats, fault: Floats
) -> tuple[Floats, Floats]:
    ratio, power, slope = np.empty(len(vm)), np.empty(load.shape), np.empty(load.shape)
    for bus in range(len(vm)):
        ratio[bus] = vm[bus] / vm0[bus]
    held, held_slope = following(ratio, 0.0)
    for k in range(2):
        share, share_slope = following(ratio, of_q if k else of_p)
        for bus in range(len(vm)):
            power[k, bus] = load[k, bus] * share[bus] - injected[k, bus] * held[bus]
            slope[k, bus] = (load[k, bus] * share_slope[bus] - injected[k, bus] * held_slope[bus]) / vm0[bus]
            power[k, bus] += k * fault[bus] * vm[bus] ** 2
            slope[k, bus] += k * 2 * fault[bus] * vm[bus]
    return power, slope
