"""The movement of a grid at rest: from a PMU's recording, from noise of its spectrum, or synthetic."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from gridshed_agent.core.signals import Floats
from gridshed_agent.files.tables import read_table

_COLUMNS = ("t_s", "p_mw", "q_mvar", "vm_pu", "freq_hz")
_SHORTEST_S = 10.0
# Noise repeats after this many of the recording's cycles, so that the buses rarely share a stretch.
_CYCLES = 8

# Standard deviations over 170 quiet seconds of a 345 kV line, at 30 frames a second: those of
# "Version 1/Sample Format A.csv" in ALSETLab/Ambient-Mode-Estimator (Maxime Baudette, MIT licence).
# Each row has one frame's noise, the change between the means of successive seconds, and the whole.
_SIGMAS = (
    (0.0012, 0.0038, 0.0059),  # P ÷ |S|
    (0.00003, 0.0001, 0.0002),  # voltage, pu
    (0.0001, 0.0016, 0.018),  # frequency, Hz
)
_SYNTHETIC_FRAMES_PER_S, _SYNTHETIC_S = 30, 1200


@dataclass(frozen=True, eq=False)
class Ambient:
    """`cycle` is [frame, (ΔP ÷ |S|, Δvoltage in pu, Δfrequency in Hz)], and its end joins its start."""

    cycle: Floats
    frames_per_s: float
    fresh: bool = False  # every trial gets new noise of this spectrum, and not the cycle itself

    def scaled(self, size: float) -> "Ambient":
        return replace(self, cycle=size * self.cycle)

    def as_noise(self) -> "Ambient":
        return replace(self, fresh=True)

    def draw(self, rng: np.random.Generator) -> Floats:
        """The cycle of one trial."""
        if not self.fresh:
            return self.cycle
        spectrum = np.repeat(np.fft.rfft(self.cycle, axis=0), _CYCLES, axis=0)[_CYCLES // 2 :]
        # One factor for all three channels keeps the correlation between them.
        factors = rng.standard_normal((len(spectrum), 2)) @ np.array([1, 1j]) * np.sqrt(_CYCLES / 2)
        return np.fft.irfft(spectrum * factors[:, None], _CYCLES * len(self.cycle), axis=0)


def read_ambient(path: Path) -> Ambient:
    """A line's quiet record, forwards and then backwards. Raises InputError."""
    table = read_table(path, _COLUMNS)
    t_s, p_mw, q_mvar, vm_pu, freq_hz = (np.array(table.numbers(column)) for column in _COLUMNS)
    if t_s[-1] - t_s[0] < _SHORTEST_S:
        raise table.error(f"the recording must last at least {_SHORTEST_S:g} s", column="t_s")
    steps_s = np.diff(t_s)
    if len(uneven := np.flatnonzero(np.abs(steps_s - np.median(steps_s)) >= np.median(steps_s) / 2)):
        raise table.error("the frames must be evenly spaced, with no gap", int(uneven[0]) + 1, "t_s")
    if not (flow_mva := np.hypot(p_mw, q_mvar).mean()):
        raise table.error("the line carries no power", column="p_mw")
    record = np.column_stack([p_mw / flow_mva, vm_pu, freq_hz])
    cycle = np.vstack([record, record[-2:0:-1]])
    return Ambient(cycle - cycle.mean(axis=0), float(1 / steps_s.mean()))


@cache
def synthetic_ambient() -> Ambient:
    """In each channel, white noise and a first-order process that together have the three `_SIGMAS`."""
    frames, rng = _SYNTHETIC_FRAMES_PER_S * _SYNTHETIC_S, np.random.default_rng(0)
    hz = np.arange(1, frames // 2 + 1) / _SYNTHETIC_S
    variances = np.column_stack([_variances(hz, *sigmas) for sigmas in _SIGMAS])
    spectrum = frames * np.sqrt(variances / 2) * np.exp(2j * np.pi * rng.random(variances.shape))
    return Ambient(np.fft.irfft(np.vstack([np.zeros(3), spectrum]), frames, axis=0), _SYNTHETIC_FRAMES_PER_S)


def _variances(hz: Floats, frame: float, second: float, whole: float) -> Floats:
    """At each frequency. The time constant is the one that gives the change from second to second."""
    # |H|² of a mean over 1 s, times that of a difference over 1 s
    change = (2 * np.sinc(hz) * np.sin(np.pi * hz)) ** 2

    def variances(memory_s: float) -> Floats:
        slow = 1 / (1 + (2 * np.pi * hz * memory_s) ** 2)
        return np.asarray(frame**2 / len(hz) + (whole**2 - frame**2) * slow / slow.sum())

    return variances(brentq(lambda memory_s: variances(memory_s) @ change - second**2, 0.5, _SYNTHETIC_S))
