"""The state after an event: one snapshot from the readings taken inside the window."""

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.core.swings import Trace, is_flat, noise_of, settled_steps

# With more than this share of its readings missing or implausible, a signal is not trusted.
_BAD_SHARE = 0.25


class Window:
    """Each reading counts once, however often it is shown, so sources may run at different rates."""

    def __init__(self, decider: Decider, start_s: float) -> None:
        self._decider = decider
        self._counted_s = np.full(len(decider.names), np.nextafter(start_s, -np.inf))
        self._snapshots: list[Floats] = []
        self._times_s: list[Floats] = []
        self._fresh: list[Flags] = []

    def add(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        taken = now_s if taken_s is None else taken_s
        self._snapshots.append(snapshot.copy())
        self._fresh.append((taken > self._counted_s) | np.isnan(snapshot))
        self._counted_s = np.maximum(self._counted_s, taken)
        self._times_s.append(self._counted_s)

    def post(self, since_s: float = -np.inf) -> Floats:
        """A signal unread since then is missing; an untrusted one keeps a bad value, for the reason."""
        if not self._snapshots:
            return np.full(len(self._decider.names), np.nan)
        values, good, bad = self._sorted()
        means = [_average(row[g], row[b]) for row, g, b in zip(values, good, bad, strict=True)]
        return np.where(self._counted_s >= since_s, means, np.nan)

    def is_flat(self, pre: Floats) -> bool:
        """Only for a window whose `post` is plausible, as is `settled`."""
        traces = self._traces(pre, 0.0)
        return is_flat(traces, noise_of(self._decider.names, self._decider.trigger, traces))

    def settled(self, pre: Floats, onset_s: float, acted_s: float) -> Floats | None:
        """The state that a swing decays to, without what other agents did from `acted_s` on."""
        traces, trigger = self._traces(pre, onset_s), self._decider.trigger
        noise = noise_of(self._decider.names, trigger, traces)
        steps = settled_steps(traces, noise, trigger, acted_s - onset_s)
        return None if steps is None else pre + steps

    def _sorted(self) -> tuple[Floats, Flags, Flags]:
        """Each [signal, snapshot]: the values, and which are new and sound, and new and unsound."""
        values, fresh = np.array(self._snapshots), np.array(self._fresh)
        sound = self._decider.plausible(values)
        return values.T, (fresh & sound).T, (fresh & ~sound).T

    def _traces(self, pre: Floats, onset_s: float) -> list[Trace]:
        values, good, _ = self._sorted()
        rows = zip(np.array(self._times_s).T - onset_s, values - pre[:, None], good, strict=True)
        return [Trace(times_s[kept], steps[kept]) for times_s, steps, kept in rows]


def _average(good: Floats, bad: Floats) -> float:
    if len(bad) > _BAD_SHARE * (len(good) + len(bad)):
        return float(bad[-1])
    if len(good) == 0:
        return np.nan
    # Without the two extremes, one outlier cannot move the mean.
    return float((np.sort(good)[1:-1] if len(good) > 2 else good).mean())
