"""The state after an event: one snapshot from the readings taken inside the window."""

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.movement import Triggers, triggers_of
from gridshed_agent.core.settling import settled_level
from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.core.swings import Trace, is_flat, noise_of

# With more than this share of its readings missing or implausible, a signal is not trusted.
_BAD_SHARE = 0.25
_SILENT_PAUSES = 1.6  # a signal has fallen silent after this many of its longest pauses
# Ambient movement is smooth, so it bends a window more than noise of the same size would.
_MOVEMENT_AS_NOISE = 1.5
_USUAL_READINGS = 15


class Window:
    """Each reading counts once, however often it is shown, so sources may run at different rates."""

    def __init__(self, decider: Decider, start_s: float | Floats, triggers: Triggers | None = None) -> None:
        """`start_s` may be given by signal."""
        self._decider, self._triggers = decider, triggers or triggers_of(decider)
        self._start_s = np.full(len(decider.names), np.nextafter(start_s, -np.inf))
        self._snapshots: list[Floats] = []
        self._taken_s: list[Floats | float] = []
        self._sorted_out: tuple[Floats, Floats, Flags, Flags] | None = None

    def add(self, now_s: float, snapshot: Floats, taken_s: Floats | None) -> None:
        self._snapshots.append(snapshot.copy())
        self._taken_s.append(now_s if taken_s is None else taken_s)
        self._sorted_out = None

    def post(self, since_s: float | Floats = -np.inf) -> Floats:
        """A signal that has been silent since then, and for longer than it usually is, is missing.

        An untrusted one keeps a bad value, for the reason.
        """
        if not self._snapshots:
            return np.full(len(self._decider.names), np.nan)
        values, times_s, good, bad = self._sorted()
        if good.all():
            means = _trimmed_mean(values)
        else:
            means = np.array([_average(row[g], row[b]) for row, g, b in zip(values, good, bad, strict=True)])
        pause_s = np.diff(times_s, prepend=self._start_s[:, None]).max(axis=1)
        return np.where(times_s[:, -1] + _SILENT_PAUSES * pause_s >= since_s, means, np.nan)

    def first_and_last(self) -> tuple[Floats, Floats]:
        """Each signal's sound readings; NaN if it has none."""
        if not self._snapshots:
            return self.post(), self.post()
        values, _, good, _ = self._sorted()
        ends = [
            (row[kept][0], row[kept][-1]) if kept.any() else (np.nan,) * 2
            for row, kept in zip(values, good, strict=True)
        ]
        first, last = np.array(ends).T
        return first, last

    def awaits_a_reading(self) -> bool:
        """Whether some signal has had none yet, although all are sound."""
        if not self._snapshots:
            return True
        values, _, good, _ = self._sorted()
        return bool(self._decider.plausible(values[:, -1]).all() and not good.any(axis=1).all())

    def is_flat(self, pre: Floats) -> bool:
        """Only for a window whose `post` is plausible, as is `settled`."""
        values, triggers = self._sorted()[0], self._triggers
        if triggers.has_pattern:
            middle = np.nanmedian(values, axis=1)
            values = (middle + triggers.remainder(np.nan_to_num(values.T - middle, posinf=0, neginf=0))).T
        traces = self._traces(values, pre, 0.0)
        return is_flat(traces, self._noise(pre, traces))

    def settled(self, pre: Floats, onset_s: float, acted_s: float) -> Floats | None:
        """The state that a swing decays to, without what other agents did from `acted_s` on."""
        traces = self._traces(self._sorted()[0], pre, onset_s)
        trigger, noise = self._decider.trigger, self._noise(pre, traces)
        steps = settled_level(traces, noise, trigger, self._triggers, acted_s - onset_s)
        return None if steps is None else pre + steps

    def _noise(self, pre: Floats, traces: list[Trace]) -> Floats:
        """With the part of the ambient movement that is each signal's own, and that of the changed flows."""
        names, trigger, triggers = self._decider.names, self._decider.trigger, self._triggers
        noise = noise_of(names, trigger, traces)
        own = triggers.own_sigma(trigger)
        if not triggers.has_pattern and not own.any():
            return noise
        powers = np.array([name.endswith(("_mw", "_mvar")) for name in names])
        share = np.linalg.norm(triggers.pattern_sigma[powers]) / (np.linalg.norm(pre[powers]) or 1.0)
        step = max(
            abs(float(trace.steps.mean())) * is_power for trace, is_power in zip(traces, powers, strict=True)
        )
        moving = np.hypot(own, min(share, 0.02) * step * powers)
        readings = np.array([max(len(trace.steps), _USUAL_READINGS / 2) for trace in traces])
        return np.asarray(np.hypot(noise, _MOVEMENT_AS_NOISE * moving * np.sqrt(readings / _USUAL_READINGS)))

    def _sorted(self) -> tuple[Floats, Floats, Flags, Flags]:
        """Each [signal, snapshot]: values, times, and which are new and sound, and new and unsound."""
        if self._sorted_out is None:
            values = np.array(self._snapshots)
            times_s = np.empty((1 + len(values), len(self._start_s)))
            for row, taken_s in enumerate((self._start_s, *self._taken_s)):
                times_s[row] = taken_s
            times_s = np.maximum.accumulate(times_s)
            fresh, sound = (times_s[1:] > times_s[:-1]) | np.isnan(values), self._decider.plausible(values)
            self._sorted_out = values.T, times_s[1:].T, (fresh & sound).T, (fresh & ~sound).T
        return self._sorted_out

    def _traces(self, values: Floats, pre: Floats, onset_s: float) -> list[Trace]:
        _, times_s, good, _ = self._sorted()
        rows = zip(times_s - onset_s, values - pre[:, None], good, strict=True)
        return [Trace(at_s[kept], steps[kept]) for at_s, steps, kept in rows]


def _trimmed_mean(values: Floats) -> Floats:
    """Along the last axis. Without the two extremes, one outlier cannot move the mean."""
    mean: Floats = (np.sort(values)[..., 1:-1] if values.shape[-1] > 2 else values).mean(axis=-1)
    return mean


def _average(good: Floats, bad: Floats) -> float:
    if len(bad) > _BAD_SHARE * (len(good) + len(bad)):
        return float(bad[-1])
    return float(_trimmed_mean(good)) if len(good) else np.nan
