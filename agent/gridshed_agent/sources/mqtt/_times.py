"""Sorts out MQTT readings by the time that their sender gave them."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping

from gridshed_agent.sources.mqtt._ticks import Ticks, round_tick_s
from gridshed_agent.sources.screening import Order, check_skew
from gridshed_agent.sources.source import SourceError

_STALE = (
    "set both clocks; for a clock that ticks less than once a second, raise max_skew_s or set ts_path: null"
)
_REPEATED = (
    "dropped a message whose ts is not later than the last; if it is neither a copy nor late, "
    "send a finer time or set ts_path: null"
)


class Times:
    def __init__(
        self, max_ages_s: Mapping[str, float], max_skew_s: float | None, on_learning: Callable[[], None]
    ) -> None:
        """`on_learning` is called when a signal's repeated times prove to be those of a coarse clock."""
        self._max_ages_s, self._max_skew_s, self._on_learning = max_ages_s, max_skew_s, on_learning
        self._order = Order()
        self._ticks: dict[str, Ticks] = defaultdict(Ticks)
        self._latest: dict[str, float] = {}

    def newer(self, now_s: float, numbers: dict[str, float], ts: float) -> dict[str, float]:
        """Raises SourceError if there are none."""
        try:
            check_skew(ts, time.time(), self._max_skew_s)
        except SourceError as error:
            self._allow_for_rounding(ts, error)
        advances, max_ages_s = self._order.advances, self._max_ages_s
        newer = {
            name: number
            for name, number in numbers.items()
            if advances(name, ts, now_s, max_ages_s[name]) or self._within_tick(name, number, ts, now_s)
        }
        self._latest |= numbers
        if not newer:
            raise SourceError("out_of_order", _REPEATED)
        return newer

    def _allow_for_rounding(self, ts: float, error: SourceError) -> None:
        wall_ts = time.time()
        if not 0 < wall_ts - ts <= (self._max_skew_s or 0) + round_tick_s(ts):
            in_ms = abs(ts / 1000 - wall_ts) < 86400
            raise SourceError(error.kind, f"{error.cause}; {'set ts_format: unix_ms' if in_ms else _STALE}")

    def _within_tick(self, name: str, number: float, ts: float, now_s: float) -> bool:
        if (standing_s := self._order.standing_s(name, ts, now_s)) is None:
            return False
        ticks = self._ticks[name]
        known_s = ticks.learnt_s
        admitted = ticks.admits(ts, standing_s, abs(number - self._latest.get(name, number)) > 0)
        if ticks.learnt_s and not known_s:
            self._on_learning()
        return admitted
