"""Which commands an agent obeys. It has no I/O and no clock of its own.

A bridge resends a retained command without the retain flag, and delivers a queued one late. Only the
payload's `ts` and `event_id` tell such a command from a new one.
"""

import math
from collections import deque
from dataclasses import dataclass
from enum import StrEnum

from gridshed_agent.core.latch import Setpoint
from gridshed_agent.json_values import parse_object

_MAX_BYTES = 1024
_MAX_PER_S = 20
_MAX_AHEAD_S = 5.0


class Command(StrEnum):
    ARM = "arm"
    BLOCK = "block"
    RESET = "reset"
    RESTORE = "restore"
    FORCE_RESTORE = "force_restore"

    @property
    def releases(self) -> bool:
        return self not in (Command.ARM, Command.BLOCK)


class Why(StrEnum):
    """The reasons to ignore a command."""

    RETAINED = "retained"
    FLOOD = "flood"
    MALFORMED = "malformed"
    INCOMPLETE = "incomplete"
    OLD = "old"
    FUTURE = "future"
    DUPLICATE = "duplicate"
    REPLAYED = "replayed"
    OTHER_EVENT = "other_event"


class OrderError(Exception):
    """A command that is ignored."""

    def __init__(self, why: Why, cause: str) -> None:
        super().__init__(why, cause)
        self.why, self.cause = why, cause


@dataclass(frozen=True)
class Order:
    """A command, and what its sender said about it."""

    command: Command
    ts: float | None = None
    names_event: bool = False
    event_id: int | None = None  # as in the setpoint: None says that nothing is latched
    sent_s: float = math.inf  # `ts` on the monotonic clock

    @property
    def bare(self) -> bool:
        return self.ts is None and not self.names_event


def parse_order(payload: bytes, now_s: float, now_ts: float) -> Order:
    """The bare word, or `{"command": word, "ts": …, "event_id": …}`. Raises OrderError."""
    if len(payload) > _MAX_BYTES:
        raise OrderError(Why.MALFORMED, f"it has more than {_MAX_BYTES} bytes")
    text = payload.strip()
    try:
        given = parse_object(text) if text.startswith(b"{") else {"command": text.decode(errors="replace")}
    except ValueError as error:
        raise OrderError(Why.MALFORMED, f"it is {error}") from None
    word, ts, event_id = map(given.get, ("command", "ts", "event_id"))
    if word not in list(Command):
        raise OrderError(Why.MALFORMED, f"expected one of {', '.join(Command)}")
    if ts is not None and not (isinstance(ts, float) and math.isfinite(ts)):
        raise OrderError(Why.MALFORMED, "ts must be a number of Unix seconds")
    if event_id is not None and not (isinstance(event_id, float) and event_id.is_integer()):
        raise OrderError(Why.MALFORMED, "event_id must be a whole number or null")
    command = Command(str(word))
    names_event = event_id is not None or ("event_id" in given and command.releases)
    sent_s = math.inf if ts is None else now_s + (ts - now_ts)
    return Order(command, ts, names_event, None if event_id is None else int(event_id), sent_s)


class OrderScreen:
    """Judges a command by its time and by those before it."""

    def __init__(self, strict: bool, max_age_s: float, started_s: float) -> None:
        self._strict, self._max_age_s, self._started_s = strict, max_age_s, started_s
        self._admitted_s = deque[float](maxlen=_MAX_PER_S)
        self._newest_ts = self._forget_s = -math.inf
        # All with the newest time: a sender that counts whole seconds gives two commands the same.
        self._newest: set[tuple[Command, bool, int | None]] = set()

    def admit(self, order: Order, now_s: float) -> None:
        """Raises OrderError."""
        if self._strict and (order.ts is None or (order.command.releases and not order.names_event)):
            needs = "ts and event_id" if order.command.releases else "ts"
            cause = f"with strict_commands it needs {needs}; send it with `gridshed-agent command`"
            raise OrderError(Why.INCOMPLETE, cause)
        # Each command may cost a write to the disk, which a flood must not put in the way of an event.
        if len(self._admitted_s) == _MAX_PER_S and now_s - self._admitted_s[0] < 1:
            raise OrderError(Why.FLOOD, f"more than {_MAX_PER_S} came in a second")
        if order.ts is not None:
            self._check_age(order.sent_s, now_s)
            self._check_order(order, order.ts, now_s)
        self._admitted_s.append(now_s)

    def _check_age(self, sent_s: float, now_s: float) -> None:
        if (age_s := now_s - sent_s) > self._max_age_s:
            raise OrderError(
                Why.OLD, f"it is {age_s:.4g} s old, and max_command_age_s is {self._max_age_s:g}"
            )
        if -age_s > _MAX_AHEAD_S:
            raise OrderError(Why.FUTURE, f"its ts is {-age_s:.4g} s ahead of this host's clock")
        if sent_s < self._started_s:
            raise OrderError(Why.OLD, "it dates from before this agent's start, and may have been obeyed")

    def _check_order(self, order: Order, ts: float, now_s: float) -> None:
        # By then its age refuses any repeat, and a clock that was set back must not lock the sender out.
        if ts > self._newest_ts or now_s > self._forget_s:
            self._newest_ts, self._newest = ts, set()
            self._forget_s = order.sent_s + self._max_age_s
        if ts < self._newest_ts:
            raise OrderError(Why.REPLAYED, "a later command has already come")
        if (content := (order.command, order.names_event, order.event_id)) in self._newest:
            raise OrderError(Why.DUPLICATE, "it has already come")
        self._newest.add(content)


class LatchScreen:
    """Judges a command by the setpoint: its sender must have been able to know what it releases."""

    def __init__(self, held: Setpoint) -> None:
        self._held, self._raised_s = held, -math.inf

    def follow(self, held: Setpoint, now_s: float) -> None:
        before, self._held = self._held, held
        grew = held.shed_mw > before.shed_mw or abs(held.reserve_mw) > abs(before.reserve_mw)
        if held.latched and (grew or held.event_id != before.event_id):
            self._raised_s = now_s

    def admit(self, order: Order) -> None:
        """Raises OrderError."""
        if order.names_event:
            if order.event_id != self._held.event_id:
                named, held = _event(order.event_id), _event(self._held.event_id)
                raise OrderError(Why.OTHER_EVENT, f"it names {named}, and {held} is latched")
        elif order.command.releases and order.sent_s < self._raised_s:
            raise OrderError(Why.OLD, "it was sent before the setpoint last rose")


def _event(event_id: int | None) -> str:
    return "no event" if event_id is None else f"event {event_id:.16g}"
