"""Damped power swings, as a function of time.

They have the shape of an electromechanical mode, but come from no model of the machines.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import PD, PG, QD, Floats, branch_row
from gridshed_trainer.data.meters import Site

_RANGES = {"frequency_hz": (0.2, 2.0), "damping": (0.01, 0.9), "amplitude": (0.0, 2.0)}
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Swing:
    frequency_hz: float
    damping: float  # the ratio ζ
    amplitude: float  # the envelope at the step, as a share of the step

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value:g}")

    @property
    def decay_per_s(self) -> float:
        """σ = ζω / √(1 − ζ²)"""
        return self.damping * math.tau * self.frequency_hz / math.sqrt(1 - self.damping**2)

    @property
    def lasts_s(self) -> float:
        return -math.log(_NEGLIGIBLE) / self.decay_per_s

    def share(self, elapsed_s: float) -> float:
        """The distance from the settled value, as a share of the step: A e^(−σt) sin ωt."""
        if elapsed_s <= 0:
            return 0.0
        envelope = self.amplitude * math.exp(-self.decay_per_s * elapsed_s)
        return envelope * math.sin(math.tau * self.frequency_hz * elapsed_s)


def swinging_part(sites: Iterable[Site], before: Floats, after: Floats) -> Floats:
    """What swings of the step between two readings of `Meters`.

    Loads do not, nor does an open branch, a lost unit or a dead bus, which read 0. The other flows of
    a bus make up for them, so that its power balance holds throughout.
    """
    part = np.where(after == 0, 0.0, after - before)
    for site in sites:
        own, names = part[site.span], site.signals
        own[[name in (PD, QD) for name in names]] = 0
        flows = [i for i, name in enumerate(names) if branch_row(name)]
        _balance(own, flows[0::2], own[names.index(PG)] if PG in names else 0.0)
        if PG not in names:  # a unit supplies whatever reactive power the branches take
            _balance(own, flows[1::2], 0.0)
    return part


def _balance(values: Floats, flows: list[int], supply: float) -> None:
    sizes = np.abs(values[flows])
    if sizes.any():
        values[flows] += (supply - values[flows].sum()) * sizes / sizes.sum()
