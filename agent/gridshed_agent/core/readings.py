"""The latest reading of each signal, from any source, and the snapshot that they make.

A pause is the time between two readings, whatever their values, and sets how old a reading may get. A period,
which `Cadence` learns, is the time between changes of the value: a meter that is polled often has short
pauses and may still have a long period.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridshed_agent.core.cadence import LONGEST_PERIOD_S
from gridshed_agent.core.card import Signal
from gridshed_agent.core.frozen import FreezeWatch
from gridshed_agent.core.signals import Floats

_PAUSES_IN_AGE = 2.5


@dataclass(frozen=True)
class Freshness:
    max_age_s: float
    on_change: bool = False  # the source is silent while the value holds
    # A signal that comes more slowly may get older, in proportion.
    follows_pauses: bool = field(default=False, compare=False)

    def allowed_s(self, pause_s: float) -> float:
        """The maximum age of a signal that usually pauses for this long."""
        return max(self.max_age_s, _PAUSES_IN_AGE * min(pause_s, LONGEST_PERIOD_S) * self.follows_pauses)


# Of a source with default settings. An age of the user's own does not follow the pauses.
USUAL_FRESHNESS = Freshness(1.0, follows_pauses=True)


class Readings:
    """Arrays are in the order of the mapping given."""

    def __init__(self, signals: Mapping[str, Freshness]) -> None:
        self._index = {name: index for index, name in enumerate(signals)}
        self._max_age_s = np.array([signal.max_age_s for signal in signals.values()], float)
        self._on_change = np.array([signal.on_change for signal in signals.values()])
        self._values = np.full(len(signals), np.nan)
        self._taken_s = np.full(len(signals), -np.inf)
        self._freshness = list(signals.values())
        self._short_s = min((1.0, *(one.max_age_s for one in self._freshness))) / _PAUSES_IN_AGE
        self._long_pauses_s: dict[int, float] = {}  # the last pause, where it was not short
        self._longest_s = 0.0
        self._watches: dict[str, FreezeWatch] = {}
        self.frozen: set[str] = set()

    def watch_for_freezing(self, signals: Iterable[Signal], frozen_s: float) -> None:
        """From now on, a frozen signal is missing. One that is sent on change may repeat itself."""
        watched = (signal for signal in signals if frozen_s and not self._on_change[self._index[signal.name]])
        self._watches = {signal.name: FreezeWatch(signal.trigger, frozen_s) for signal in watched}

    def update(self, taken_s: float, values: Mapping[str, float]) -> None:
        """NaN says that the device has no value. Unknown names and older readings are ignored."""
        for name, value in values.items():
            index = self._index.get(name)
            if index is not None and (pause_s := taken_s - self._taken_s.item(index)) >= 0:
                if pause_s > self._short_s or (pause_s and index in self._long_pauses_s):
                    self._allow_for_pause(index, pause_s)
                if (watch := self._watches.get(name)) and watch.is_frozen(taken_s, value):
                    self.frozen.add(name)
                    value = np.nan
                else:
                    self.frozen.discard(name)
                self._values[index], self._taken_s[index] = value, taken_s

    def update_all(self, taken_s: float, values: Sequence[float]) -> Floats:
        """`update` with a new reading of every signal, in order. The snapshot returned is not a copy."""
        self._values[:] = values
        if self._long_pauses_s or taken_s - self._taken_s.item(0) > self._short_s:
            for index, pause_s in enumerate((taken_s - self._taken_s).tolist()):
                self._allow_for_pause(index, pause_s)
        self._taken_s.fill(taken_s)
        self.frozen.clear()
        for name, watch in self._watches.items():
            if watch.is_frozen(taken_s, values[index := self._index[name]]):
                self.frozen.add(name)
                self._values[index] = np.nan
        return self._values

    def _allow_for_pause(self, index: int, pause_s: float) -> None:
        """One long pause is a dropout. It takes two in a row to show that the signal is slow."""
        usual_s = min(pause_s, self._long_pauses_s.pop(index, 0.0))
        self._max_age_s[index] = self._freshness[index].allowed_s(usual_s if usual_s < math.inf else 0.0)
        if pause_s > self._short_s:
            self._long_pauses_s[index] = pause_s
            if pause_s < math.inf and not self._on_change[index]:
                self._longest_s = max(self._longest_s, pause_s)

    def take_longest_pause_s(self) -> float:
        """Since the last call, among those that `longest_pause_s` counts; 0 if all were short."""
        longest_s, self._longest_s = self._longest_s, 0.0
        return longest_s

    def longest_pause_s(self, taken_s: float, names: Iterable[str]) -> float:
        """Before `update`: how long these signals went unread, leaving out first and on-change readings."""
        known = (self._index[name] for name in names if name in self._index)
        earlier = (float(self._taken_s[index]) for index in known if not self._on_change[index])
        return taken_s - min((time_s for time_s in earlier if time_s > -np.inf), default=taken_s)

    def ages_s(self, now_s: float) -> Floats:
        """Infinite for a signal that was never read."""
        ages_s: Floats = now_s - self._taken_s
        return ages_s

    def snapshot(self, now_s: float) -> Floats:
        """NaN for a signal past its maximum age."""
        return np.where(self.ages_s(now_s) <= self._max_age_s, self._values, np.nan)

    def taken_s(self, now_s: float) -> Floats:
        """The last moment at which each value is known to have held."""
        return np.where(self._on_change, now_s, self._taken_s)
