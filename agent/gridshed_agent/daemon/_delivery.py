"""Whether the broker takes the setpoints. It has no I/O and no clock of its own.

MQTT 3.1.1 cannot report a refusal, so the agent listens for its own setpoints. Silence alone proves nothing,
because a login may be allowed to write and not to read. An MQTT 5 broker is then asked. With an older one,
silence counts only if the login is known to be served by such subscriptions.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum

# Both a time and a count, so that neither a burst nor a stalled agent looks like silence.
_DOUBT_S, _DOUBT_COUNT = 1.5, 3
_SILENCE_S, _SILENCE_COUNT = 6.0, 6
_ASK_EVERY_S, _ANSWER_S = 2.5, 8.0
# A broker may also answer a forbidden message by hanging up.
_BRIEF_S, _HANG_UPS = 4.0, 4
_REMEMBERED = 64


class Delivery(StrEnum):
    UNPROVEN = "unproven"
    ECHOED = "echoed"
    ACKNOWLEDGED = "acknowledged"
    DENIED = "denied"


@dataclass
class _Connection:
    opened_s: float
    sent: deque[bytes] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    unheard: int = 0
    unheard_since_s: float = math.inf
    echoed: bool = False
    subscribed: bool = False  # to the setpoints
    reads_status: bool = False
    asked_s: float = -math.inf
    awaited: bool = False
    acknowledged: bool = False
    refusal: str | None = None

    def silent(self, now_s: float, for_s: float, count: int) -> bool:
        return self.unheard >= count and now_s - self.unheard_since_s >= for_s


class DeliveryWatch:
    def __init__(self) -> None:
        self.cannot_ask = False  # the broker was found to speak no MQTT 5
        self._now: _Connection | None = None
        self._hang_ups, self._hung_up_s = 0, -math.inf

    def connected(self, now_s: float, in_doubt: bool = False) -> None:
        """A connection that was opened in order to ask does so at once."""
        self._now = _Connection(now_s)
        if in_doubt:
            self._now.unheard, self._now.unheard_since_s = _DOUBT_COUNT, now_s - _DOUBT_S

    def lost(self, now_s: float) -> None:
        if (ended := self._now) and ended.sent:
            at_once = now_s - ended.opened_s < _BRIEF_S and not (ended.echoed or ended.acknowledged)
            self._hang_ups, self._hung_up_s = self._hang_ups + 1 if at_once else 0, now_s
        self._now = None

    def sent(self, payload: bytes, now_s: float, asking: bool = False) -> None:
        if link := self._now:
            link.sent.append(payload)
            link.unheard, link.unheard_since_s = link.unheard + 1, min(link.unheard_since_s, now_s)
            if asking:
                link.asked_s, link.awaited = now_s, True

    def subscribed(self, granted: bool) -> None:
        if self._now:
            self._now.subscribed = granted

    def heard_status(self) -> None:
        if self._now:
            self._now.reads_status = True

    def heard(self, payload: bytes) -> None:
        """What others write on the topic proves nothing."""
        if (link := self._now) and payload in link.sent:
            link.unheard, link.unheard_since_s, link.echoed, link.refusal = 0, math.inf, True, None

    def answered(self, refusal: str | None) -> None:
        if link := self._now:
            link.awaited, link.acknowledged, link.refusal = False, refusal is None, refusal

    def should_ask(self, now_s: float) -> bool:
        link = self._now
        if not link or link.awaited or now_s - link.asked_s < _ASK_EVERY_S:
            return False
        return link.silent(now_s, _DOUBT_S, _DOUBT_COUNT)

    def verdict(self, now_s: float) -> tuple[Delivery, str]:
        """With the cause of a denial."""
        link = self._now
        if link and link.echoed and not link.silent(now_s, _DOUBT_S, _DOUBT_COUNT):
            return Delivery.ECHOED, ""
        if cause := self._denial(now_s):
            return Delivery.DENIED, cause
        return Delivery.ACKNOWLEDGED if link and link.acknowledged else Delivery.UNPROVEN, ""

    def _denial(self, now_s: float) -> str | None:
        if self._hang_ups >= _HANG_UPS and now_s - self._hung_up_s < _BRIEF_S:
            return "the broker hangs up after each"
        if not (link := self._now):
            return None
        if link.refusal:
            return f"the broker answers {link.refusal!r}"
        if link.awaited and now_s - link.asked_s > _ANSWER_S:
            return "the broker does not answer"
        may_read = link.echoed or (link.subscribed and link.reads_status)
        if self.cannot_ask and may_read and link.silent(now_s, _SILENCE_S, _SILENCE_COUNT):
            return "they do not come back to the agent's own subscription"
        return None
