"""How the latest events began: kept for their records, and played back in a replay."""

import math
from collections import deque
from dataclasses import dataclass

from gridshed_agent.core._site import SiteSignals
from gridshed_agent.core.signals import Floats

_KEPT = 16
_ROUNDING_S = 1e-5  # of the times in a record


@dataclass(frozen=True)
class Beginning:
    """How an event began. It rests on more of the past than a record holds."""

    at_s: float  # the step that confirmed it
    onset_s: float
    pre: Floats
    known: SiteSignals


class Beginnings:
    def __init__(self, known: SiteSignals) -> None:
        self.latest: deque[Beginning] = deque(maxlen=_KEPT)
        # Of the first event since the signals last rested: its onset, and what was known of the site.
        self.since_rest = (-math.inf, known)
        # In a replay these events begin as they did, and no other begins before the last of them.
        self.to_repeat: deque[Beginning] = deque()

    @property
    def onset_s(self) -> float:
        """Of the latest event."""
        return self.latest[-1].onset_s if self.latest else -math.inf

    def repeat_is_due(self, now_s: float) -> bool:
        return bool(self.to_repeat) and now_s >= self.to_repeat[0].at_s - _ROUNDING_S
