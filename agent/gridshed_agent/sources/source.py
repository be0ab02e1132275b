"""The interface of a source."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from gridshed_agent.config.site import Wiring

_log = logging.getLogger(__name__)

_LOG_EVERY_S = 60.0
_FORGETTING = 0.97  # a frame; a slow source may send a few dozen in one burst
# Of a source's frames, or of its time. One that gets every message twice loses half, and still works.
WARNING_SHARE, FAULT_SHARE = 0.05, 0.6
_FEWEST_LOSSES = 3  # for a fault; fewer may belong to the start


@dataclass(frozen=True)
class Frame:
    """Values read together, in the signals' own units. NaN is a value that the device does not have."""

    taken_s: float  # on the monotonic clock
    values: Mapping[str, float]


Deliver = Callable[[Frame], None]


class SourceError(Exception):
    """Data that was not used. `kind` is the label under which it is counted."""

    def __init__(self, kind: str, cause: str) -> None:
        super().__init__(kind, cause)
        self.kind, self.cause = kind, cause


@dataclass(frozen=True)
class Finding:
    """Something that `check` says of a source. A fault makes it fail."""

    level: Literal["note", "warning", "fault"]
    text: str


class Source(ABC):
    """Only the source's own thread writes its counters."""

    def __init__(self, wiring: Wiring, deliver: Deliver, error_kinds: tuple[str, ...]) -> None:
        self.name = wiring.name
        self.frames = 0
        self.errors = Counter(dict.fromkeys(error_kinds, 0))
        self.last_error: str | None = None
        self.connected = False
        self._deliver = deliver
        self._strictest = min(map(wiring.settings.freshness, wiring.signals), key=lambda one: one.max_age_s)
        self._frame_s, self._pause_s = -math.inf, 0.0  # the longest of late
        self._logged_s: dict[str, float] = {}
        self._causes: dict[str, str] = {}  # the last of each kind
        self._forgiven: Counter[str] = Counter()

    @abstractmethod
    def start(self) -> None:
        """Returns at once, and keeps trying to reach the device."""

    @abstractmethod
    def stop(self) -> None: ...

    def is_up(self, now_s: float) -> bool:
        return self.connected and now_s - self._frame_s <= self._strictest.allowed_s(self._pause_s)

    def findings(self) -> Iterator[Finding]:
        """From all that the source has seen since it started."""
        losses = self.errors - self._forgiven
        del losses["retained"]  # the broker's memory, and nothing that the sender has just sent
        lost = losses.total()
        if self.frames and (share := lost / (lost + self.frames)) > WARNING_SHARE:
            ((kind, _),) = losses.most_common(1)
            text = (
                f"{lost} of {lost + self.frames} frames were lost, most as {kind}: {self._causes.get(kind)}"
            )
            yield Finding("fault" if share > FAULT_SHARE and lost >= _FEWEST_LOSSES else "warning", text)

    def _forgive(self, *kinds: str) -> None:
        """The source has adapted to the cause of these errors, or of all. Only the metrics keep them."""
        for kind in kinds or self.errors:
            self._forgiven[kind] = self.errors[kind]
            if self.last_error == self._causes.get(kind):
                self.last_error = None

    def _emit(self, frame: Frame) -> None:
        self.frames += 1
        pause_s = frame.taken_s - self._frame_s if self.frames > 1 else 0.0
        self._frame_s, self._pause_s = frame.taken_s, max(pause_s, _FORGETTING * self._pause_s)
        self._deliver(frame)

    def _fail(self, kind: str, cause: str) -> None:
        """Every error is counted, and one of each kind a minute is logged."""
        self.last_error = self._causes[kind] = cause
        self.errors[kind] += 1
        now_s = time.monotonic()
        if now_s - self._logged_s.get(kind, -math.inf) >= _LOG_EVERY_S:
            self._logged_s[kind] = now_s
            _log.warning("source %s: %s", self.name, cause)
