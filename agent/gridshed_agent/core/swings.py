"""Whether the signals in a window still move, and if they do, where they will settle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.modes import Shape, find_shape, level_at
from gridshed_agent.core.signals import Floats

# A trigger is at least five σ of the difference of two readings.
SIGMAS_IN_TRIGGER = 5 * math.sqrt(2)
# The noise of a power reading grows with the power, by about this share of the step.
_NOISE_SHARE = 0.001
_MOST_NOISE = 3.0  # times what the trigger allows for
_PARTS = 4
# With two degrees of freedom, noise passes χ² with probability e^(−χ²/2): 3e-7 and 2e-5.
_CHI2_EACH, _CHI2_TOGETHER = 30.0, 22.0
_WEIGHT_CAP = 50.0
# A fit is used if its standard error is within the trigger, or within this share of the step.
_TOLERANCE_SHARE = 0.02
_BACK_SHARE = 0.1
# Bounds the work of a fit: faster readings are averaged in runs.
_MOST_READINGS = 130


@dataclass(frozen=True)
class Trace:
    """The sound readings of one signal."""

    times_s: Floats  # from the onset
    steps: Floats  # from the state before


def noise_of(names: Sequence[str], trigger: Floats, traces: Sequence[Trace]) -> Floats:
    """σ of one reading of each signal, after the step."""
    is_power = np.array([name.endswith(("_mw", "_mvar")) for name in names])
    largest_mva = np.max(np.abs([trace.steps.mean() for trace in traces]) * is_power)
    noise: Floats = np.hypot(trigger / SIGMAS_IN_TRIGGER, _NOISE_SHARE * largest_mva * is_power)
    return noise


def is_flat(traces: Sequence[Trace], noise: Floats) -> bool:
    """Whether noise explains each signal's quarters, slope and bend, and those of all signals together.

    The bend is all that shows of a slow swing whose crest falls in the window.
    """
    scaled = [trace.steps / sigma for trace, sigma in zip(traces, noise, strict=True)]
    # Second differences show the noise, with variance 6σ², and little of a swing.
    seen = sorted(math.sqrt(np.mean(np.diff(steps, 2) ** 2) / 6) for steps in scaled if len(steps) >= 10)
    noisier = min(max(1.2 * seen[len(seen) // 2], 1.0), _MOST_NOISE) if seen else 1.0
    if any(_spread(steps) > SIGMAS_IN_TRIGGER * noisier for steps in scaled):
        return False
    trends = np.array([_slope_and_bend(without_spikes(s, SIGMAS_IN_TRIGGER)) for s in scaled]) / noisier
    # A swing moves each signal roughly as the step did. The cap is for an open line, which does not swing.
    weights = np.clip([steps.mean() for steps in scaled], -_WEIGHT_CAP, _WEIGHT_CAP)
    together = weights @ trends / max(float(np.linalg.norm(weights)), 1.0)
    return bool((trends**2).sum(axis=1).max() <= _CHI2_EACH and together @ together <= _CHI2_TOGETHER)


def settled_steps(traces: Sequence[Trace], noise: Floats, trigger: Floats, acted_s: float) -> Floats | None:
    """Each signal's step once the swing has died away, or None if the readings do not tell.

    Steps after `acted_s` are left out. They are put down to agents that saw no swing, and have acted.
    """
    traces = [
        _thinned(t.times_s, without_spikes(t.steps, limit)) for t, limit in zip(traces, trigger, strict=True)
    ]
    moving = np.array(
        [
            _spread(t.steps / sigma, 4 * _PARTS) > SIGMAS_IN_TRIGGER
            for t, sigma in zip(traces, noise, strict=True)
        ]
    )
    shape = _common_shape([(traces[i], noise[i]) for i in np.flatnonzero(moving)])
    levels = [
        _levels(shape, trace, acted_s, bool(moves)) for trace, moves in zip(traces, moving, strict=True)
    ]
    steps, errors, last = np.array(levels).T
    if not np.all(errors <= np.maximum(trigger, _TOLERANCE_SHARE * np.abs(steps))):
        return None
    # A bus that is back in the state before has seen the line reclose, and needs nothing.
    is_back = np.all(np.abs(last) <= np.maximum(trigger, _BACK_SHARE * np.abs(steps)))
    return np.zeros_like(trigger) if is_back else np.asarray(steps)


def _median_of_three(values: Floats) -> Floats:
    before, middle, after = values[:-2], values[1:-1], values[2:]
    return np.clip(middle, np.minimum(before, after), np.maximum(before, after))


def _spread(values: Floats, parts: int = _PARTS) -> float:
    """The range of the parts' means, times the root of a part's length. One outlier does not count."""
    values = _median_of_three(values) if len(values) > _PARTS else values
    parts = min(parts, len(values))
    edges = np.arange(parts + 1) * len(values) // parts
    means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    return float(np.ptp(means)) * math.sqrt(len(values) // parts)


def _slope_and_bend(values: Floats) -> tuple[float, float]:
    """The parts along a line and a parabola of unit length, so that each has the noise of one reading."""
    line = np.arange(len(values)) - (len(values) - 1) / 2
    parabola = line**2 - np.mean(line**2)
    slope, bend = (float(values @ shape) / (math.sqrt(shape @ shape) or 1.0) for shape in (line, parabola))
    return slope, bend


def without_spikes(steps: Floats, trigger: float) -> Floats:
    if len(steps) <= 2 * _PARTS:
        return steps
    middle = _median_of_three(steps)
    expected = np.concatenate((middle[:1], middle, middle[-1:]))
    usual_change = np.sort(np.abs(np.diff(steps)))[(len(steps) - 1) * 4 // 5]
    return np.where(np.abs(steps - expected) > trigger + 5 * usual_change, expected, steps)


def _thinned(times_s: Floats, steps: Floats) -> Trace:
    run = math.ceil(len(steps) / _MOST_READINGS)
    whole = len(steps) // run * run
    return Trace(*(part[:whole].reshape(-1, run).mean(axis=1) for part in (times_s, steps)))


def _common_shape(moving: Sequence[tuple[Trace, float]]) -> Shape:
    """From the signals that are read most often; slower sources then only give their amplitudes."""
    if not moving:
        return Shape()
    times_s = max((trace.times_s for trace, _ in moving), key=len)
    columns = [trace.steps / sigma for trace, sigma in moving if np.array_equal(trace.times_s, times_s)]
    return find_shape(times_s, np.column_stack(columns))


def _levels(shape: Shape, trace: Trace, acted_s: float, moves: bool) -> tuple[float, float, float]:
    """The level before the other agents acted, its standard error, and the level at the end."""
    level, error = level_at(shape, trace.times_s, trace.steps, acted_s)
    if math.isnan(level) and not moves:  # too slow for the fit, and in no need of it
        return float(trace.steps.mean()), 0.0, float(trace.steps.mean())
    return level, error, level_at(shape, trace.times_s, trace.steps, math.inf)[0]
