"""Frozen data: a signal that carried an instrument's noise, and now repeats its last value exactly.

A value that never had noise is not suspect, nor one that a step led to, such as the 0 of an open line.
"""

import math
from collections import deque
from itertools import pairwise

_CHANGES = 24
# Noise turns round at two changes in three, and a ramp or a swing hardly ever.
_LEAST_TURNS = 8
# A coarse instrument flickers between a few values, and may then rest on one of them.
_LEAST_VALUES = 8
# Of the trigger. Less than this is the rounding of a simulator's solver, and no instrument's noise.
_LEAST_NOISE = 1e-4
# A meter that is polled faster than it measures repeats itself too, but only for so long.
_LONGER_THAN_USUAL = 5.0


class FreezeWatch:
    """For one signal. A change larger than `step` is not noise."""

    def __init__(self, step: float, frozen_s: float) -> None:
        self._step, self._frozen_s = step, frozen_s
        self._changes: deque[tuple[float, float]] = deque(maxlen=_CHANGES)  # when, and to what
        self._value = math.nan
        self._limit_s: float | None = None

    def is_frozen(self, taken_s: float, value: float) -> bool:
        """Call it with every reading."""
        if math.isnan(value):
            return False
        if value != self._value:
            if abs(value - self._value) > self._step:
                self._changes.clear()
            self._changes.append((taken_s, value))
            self._value, self._limit_s = value, None
            return False
        held_s = taken_s - self._changes[-1][0]
        if held_s <= self._frozen_s:
            return False
        if self._limit_s is None:
            self._limit_s = self._longest_rest_s()
        return held_s > self._limit_s

    def _longest_rest_s(self) -> float:
        times_s, values = zip(*self._changes, strict=True)
        changes = (after - before for before, after in pairwise(values))
        rises = [change > 0 for change in changes if abs(change) > _LEAST_NOISE * self._step]
        turns = sum(first != second for first, second in pairwise(rises))
        # Many meters show a small power as exactly 0.
        if (
            len(values) < _CHANGES
            or turns < _LEAST_TURNS
            or len(set(values)) < _LEAST_VALUES
            or not values[-1]
        ):
            return math.inf
        return _LONGER_THAN_USUAL * float(max(after - before for before, after in pairwise(times_s)))
