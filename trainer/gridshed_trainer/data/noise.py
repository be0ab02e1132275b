"""Instrument errors. Plain arithmetic, so that NumPy and JAX arrays both pass through."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.signals import FREQ, PD, QD, VM, Floats, branch_p, branch_q, branch_row
from gridshed_trainer.study.settings import Noise


class Instruments(NamedTuple):
    """The errors of one site's signals. The variance of a snapshot x is x² @ relative + floor."""

    relative: Any
    floor: Any
    drift: Any  # variance added between the snapshots
    gain: Any  # σ of the constant gain error

    def sigma(self, snapshot: Any) -> Any:
        return _root(snapshot**2 @ self.relative + self.floor)

    def measure(self, pre: Any, step: Any, draws: Any) -> tuple[Any, Any]:
        """The state before and the step as measured, given three standard normal draws for each value."""
        gain = 1 + self.gain * draws[0]
        before = self.sigma(pre) * draws[1]
        after = _root((pre + step) ** 2 @ self.relative + self.floor + self.drift) * draws[2]
        return pre * gain + before, step * gain + after - before

    def snapshots(
        self, pre: Floats, step: Floats, rng: np.random.Generator, scale: float = 1.0
    ) -> tuple[Floats, Floats]:
        """The two snapshots as measured, with every error multiplied by `scale`."""
        pre, step = self.measure(pre, step, scale * rng.standard_normal((3, *pre.shape)))
        return pre, pre + step


def instruments(signals: Sequence[str], noise: Noise) -> Instruments:
    size = len(signals)
    relative, floor, drift = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    gain = np.full(size, noise.gain)
    for i, name in enumerate(signals):
        if name == FREQ:
            floor[i], drift[i], gain[i] = noise.frequency_hz**2, noise.frequency_drift_hz**2, 0.0
        elif name == VM:
            floor[i] = noise.voltage_pu**2
        else:
            floor[i] = noise.power_mva**2
            relative[[signals.index(part) for part in _apparent_power(name)], i] = noise.power_share**2
    return Instruments(relative, floor, drift, gain)


def _apparent_power(name: str) -> tuple[str, ...]:
    """The signals whose squares add up to |S|² at the same instrument."""
    if row := branch_row(name):
        return branch_p(row), branch_q(row)
    return (PD, QD) if name in (PD, QD) else (name,)


def _root(values: Any) -> Any:
    return values.__array_namespace__().sqrt(values)
