"""The state after an event: one snapshot from the readings taken inside the window."""

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import Flags, Floats

# With more than this share of its readings missing or implausible, a signal is not trusted.
_BAD_SHARE = 0.25


class Window:
    """Each reading counts once, however often it is shown, so sources may run at different rates."""

    def __init__(self, decider: Decider, start_s: float) -> None:
        self._decider = decider
        self._counted_s = np.full(len(decider.names), np.nextafter(start_s, -np.inf))
        self._snapshots: list[Floats] = []
        self._fresh: list[Flags] = []

    def add(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        taken = now_s if taken_s is None else taken_s
        self._snapshots.append(snapshot.copy())
        self._fresh.append((taken > self._counted_s) | np.isnan(snapshot))
        self._counted_s = np.maximum(self._counted_s, taken)

    def post(self) -> Floats:
        """A signal with no reading is missing; one that is not trusted keeps a bad value, for the reason."""
        if not self._snapshots:
            return np.full(len(self._decider.names), np.nan)
        values, fresh = np.array(self._snapshots), np.array(self._fresh)
        sound = self._decider.plausible(values)
        columns = zip(values.T, (fresh & sound).T, (fresh & ~sound).T, strict=True)
        return np.array([_average(column[good], column[bad]) for column, good, bad in columns])


def _average(good: Floats, bad: Floats) -> float:
    if len(bad) > _BAD_SHARE * (len(good) + len(bad)):
        return float(bad[-1])
    if len(good) == 0:
        return np.nan
    # Without the two extremes, one outlier cannot move the mean.
    return float((np.sort(good)[1:-1] if len(good) > 2 else good).mean())
