"""What sources test before they believe data: its rate, its time, and the instrument's own voltage."""

import math
from collections.abc import Hashable

from gridshed_agent.core.signals import VM, plausible_range
from gridshed_agent.sources.source import SourceError

MAX_MESSAGES_PER_S = 1000
MAX_BYTES_PER_S = 4 * 2**20
# A sender whose clock was set back is heard again once its signals have been missing for this long. The
# agent has then seen the gap, and does not take the difference across it for a step.
_SEEN_MISSING_S = 0.5

_LOWEST_PU, _HIGHEST_PU = (bound.item() for bound in plausible_range([VM], nominal_hz=0))


def is_live(voltage_pu: float) -> bool:
    """An instrument that has lost its voltage, or is starting up, reports powers of zero."""
    return bool(_LOWEST_PU <= voltage_pu <= _HIGHEST_PU)


class RateLimit:
    """A token bucket that holds one second's allowance."""

    def __init__(self) -> None:
        self._free_s = -math.inf  # when what has passed will have been paid for

    def admit(self, now_s: float, size: int) -> None:
        free_s = max(self._free_s, now_s) + max(1 / MAX_MESSAGES_PER_S, size / MAX_BYTES_PER_S)
        if free_s > now_s + 1:
            limit = f"{MAX_MESSAGES_PER_S} messages or {MAX_BYTES_PER_S >> 20} MiB a second"
            raise SourceError("flood", f"dropping what comes past {limit}")
        self._free_s = free_s


class Order:
    """A sender's time only sorts out old data. Readings are timed by arrival, on the monotonic clock."""

    def __init__(self) -> None:
        self._newest: dict[Hashable, tuple[float, float]] = {}  # the sender's time, and when that arrived

    def forget(self, key: Hashable) -> None:
        """For a sender whose time is known to have stepped back."""
        self._newest.pop(key, None)

    def advances(self, key: Hashable, ts: float, now_s: float, max_age_s: float) -> bool:
        newest_ts, arrived_s = self._newest.get(key, (-math.inf, now_s))
        if ts > newest_ts or (ts < newest_ts and now_s - arrived_s > max_age_s + _SEEN_MISSING_S):
            self._newest[key] = ts, now_s
            return True
        return False

    def standing_s(self, key: Hashable, ts: float, now_s: float) -> float | None:
        """How long ago this time first came, if it is the newest."""
        newest_ts, arrived_s = self._newest.get(key, (-math.inf, now_s))
        return now_s - arrived_s if ts == newest_ts else None


def check_skew(ts: float, wall_ts: float, max_skew_s: float | None) -> None:
    if abs(skew_s := ts - wall_ts) > (max_skew_s or math.inf):
        raise SourceError("stale", f"dropped data whose time is {skew_s:+.3g} s from this host's clock")
