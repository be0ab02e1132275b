"""The state beneath the movement in a long window.

A tapered mean copes with any number of modes, but not with a slow one or with a step. Where its parts
disagree, a fit of a few modes and steps is tried, and used if it explains the readings.
"""

from collections.abc import Sequence

import numpy as np

from gridshed_agent.core.movement import Triggers
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.swings import Trace, settled_steps, without_spikes
from gridshed_agent.core.taper import tapered_mean

_FEWEST_READINGS = 6  # with fewer, a meter has done the averaging itself
_POINTS = 36
# Shares of the step, all as lengths in triggers.
_AGREEMENT, _BACK, _ROUGH = 0.01, 0.2, 0.25
_SIZEABLE = 10.0  # triggers
# No swing or action takes one reading this far from the others: times the bus's step, plus triggers.
_WILD_TIMES, _WILD = 4.0, 30.0


def settled_level(
    traces: Sequence[Trace], noise: Floats, trigger: Floats, triggers: Triggers, acted_s: float
) -> Floats | None:
    """Each signal's step, or None if the readings do not tell. Times count from the onset."""

    def size(steps: Floats) -> float:
        """Of several rows, the median."""
        return float(np.median(np.linalg.norm(triggers.excess(steps), axis=-1)))

    if min(len(trace.steps) for trace in traces) < _FEWEST_READINGS:
        wild = _WILD_TIMES * size(np.array([np.median(trace.steps) for trace in traces])) + _WILD
        traces = _without_outliers(traces, trigger, wild)
        mean = np.array([trace.steps.mean() for trace in traces])
        last = np.array([trace.steps[trace.times_s >= trace.times_s[-1] - 0.9].mean() for trace in traces])
        return 0 * mean if size(last) < _BACK * size(mean) else mean
    times_s = np.linspace(min(t.times_s[0] for t in traces), max(t.times_s[-1] for t in traces), _POINTS)
    values = np.column_stack(
        [_resampled(t, limit, times_s) for t, limit in zip(traces, trigger, strict=True)]
    )
    level, part = tapered_mean(values), 2 * _POINTS // 3
    step, gap = size(level), size(tapered_mean(values[:part]) - tapered_mean(values[-part:]))
    # Under a small step the fit does no better than the mean, at a hundred times the cost.
    disagree = step > _SIZEABLE and gap > max(1.0, _AGREEMENT * step)
    if disagree and (fitted := settled_steps(traces, noise, trigger, acted_s)) is not None:
        return fitted
    # Swings are smooth. Readings that leap about are no swing, and their mean says nothing.
    leaps, bends = (size(np.diff(values, order, axis=0)) for order in (1, 2))
    return None if bends > max(leaps, _ROUGH * step, _SIZEABLE) else level


def _without_outliers(traces: Sequence[Trace], trigger: Floats, wild: float) -> list[Trace]:
    """`wild` is in triggers. Among few readings an outlier must stand alone, since a fault moves several."""
    kept = [Trace(t.times_s, without_spikes(t.steps, x)) for t, x in zip(traces, trigger, strict=True)]
    apart = [np.abs(t.steps - np.median(t.steps)) / x for t, x in zip(kept, trigger, strict=True)]
    if sum(np.count_nonzero(far > _WILD) for far in apart) != 1:
        return kept
    return [
        Trace(t.times_s, np.where(far > wild, np.median(t.steps), t.steps))
        for t, far in zip(kept, apart, strict=True)
    ]


def _resampled(trace: Trace, trigger: float, times_s: Floats) -> Floats:
    return np.asarray(np.interp(times_s, trace.times_s, without_spikes(trace.steps, trigger)))
