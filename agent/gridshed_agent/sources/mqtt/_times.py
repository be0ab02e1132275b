"""Sorts out MQTT readings by the time that their sender gave them."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping

from gridshed_agent.sources._leaps import allowed_skew_s
from gridshed_agent.sources.mqtt._step_back import StepBack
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
        self._steps: dict[str, StepBack] = defaultdict(StepBack)
        self._latest: dict[str, float] = {}

    def newer(self, now_s: float, numbers: dict[str, float], ts: float) -> dict[str, float]:
        """Raises SourceError if there are none."""
        wall_ts = time.time()
        max_skew_s = allowed_skew_s(self._max_skew_s, wall_ts)
        try:
            check_skew(ts, wall_ts, max_skew_s)
        except SourceError as error:
            self._allow_for_rounding(ts, wall_ts, max_skew_s or 0, error)
        newer = {name: number for name, number in numbers.items() if self._is_new(name, number, ts, now_s)}
        self._latest |= numbers
        if not newer:
            raise SourceError("out_of_order", _REPEATED)
        return newer

    def _is_new(self, name: str, number: float, ts: float, now_s: float) -> bool:
        order, step, max_age_s = self._order, self._steps[name], self._max_ages_s[name]
        if not (order.advances(name, ts, now_s, max_age_s) or self._within_tick(name, number, ts, now_s)):
            if not step.is_proven(ts, now_s):
                return False
            order.forget(name)
            order.advances(name, ts, now_s, max_age_s)
        step.note_used(ts)
        return True

    def _allow_for_rounding(self, ts: float, wall_ts: float, max_skew_s: float, error: SourceError) -> None:
        if not 0 < wall_ts - ts <= max_skew_s + round_tick_s(ts):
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
