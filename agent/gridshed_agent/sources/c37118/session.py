"""One conversation with a PMU, without I/O: bytes and times in; readings, faults and commands out."""

import math
from collections.abc import Iterator, Sequence

from gridshed_agent.config.c37118 import PmuSettings
from gridshed_agent.sources.c37118._clock import LeapWatch, leap_slack_s
from gridshed_agent.sources.c37118.configuration import parse_configuration
from gridshed_agent.sources.c37118.frames import Command, Damage, Envelope, Kind, Splitter
from gridshed_agent.sources.c37118.signals import SignalMap
from gridshed_agent.sources.screening import Order, RateLimit, check_skew
from gridshed_agent.sources.source import Frame, SourceError

# Shorter than the settling time, so that a change of scale under a standing flag is not measured as an event.
_ASK_EVERY_S = 0.25


class Session:
    """It asks for CFG-2 and nothing else, then for data: some PMUs never answer a request for a header."""

    def __init__(self, settings: PmuSettings, signals: Sequence[str], order: Order, datagrams: bool) -> None:
        self._settings, self._signals, self._order, self._datagrams = settings, signals, order, datagrams
        self._max_age_s = min(settings.freshness(signal).max_age_s for signal in signals)
        self._splitter, self._limit = Splitter(), RateLimit()
        self._leaps = LeapWatch()
        self._map: SignalMap | None = None
        self._changing: tuple[bool, ...] | None = None
        self._asked_s = -math.inf
        self._started = False
        self.heard_s = -math.inf  # when the PMU last sent what was expected of it

    def commands(self, now_s: float) -> list[Command]:
        """Those that are due."""
        due = []
        if self._map and not self._started:
            self._started = True
            due.append(Command.START)
        if (not self._map or any(self._changing or ())) and now_s - self._asked_s >= _ASK_EVERY_S:
            self._asked_s = now_s
            due.append(Command.SEND_CFG_2)
        return due

    def receive(self, data: bytes, now_s: float, wall_ts: float) -> Iterator[Frame | SourceError]:
        """Raises SourceError on a flood, after which the session is over."""
        self._limit.admit(now_s, len(data))
        for count, item in enumerate(self._splitter.feed(data)):
            if count:
                self._limit.admit(now_s, 0)
            try:
                yield from self._dispatch(item, now_s, wall_ts)
            except SourceError as error:
                yield error
        if self._datagrams and self._splitter.pending:
            self._splitter = Splitter()
            yield SourceError("malformed", "dropped a datagram that ends inside a frame")

    def _dispatch(
        self, item: Envelope | Damage, now_s: float, wall_ts: float
    ) -> Iterator[Frame | SourceError]:
        if isinstance(item, Damage):
            raise SourceError("malformed", item.cause)
        if item.stream_id != self._settings.stream_id:
            raise SourceError("foreign", f"dropped a frame of stream {item.stream_id}; check stream_id")
        if item.kind is Kind.DATA or not self._map:
            self.heard_s = now_s
        if item.kind is Kind.CFG_2:
            self._configure(item.body)
        elif item.kind is Kind.DATA:
            yield from self._data(item, now_s, wall_ts)

    def _configure(self, body: bytes) -> None:
        self._map = None
        try:
            configuration = parse_configuration(body)
        except ValueError as error:
            raise SourceError("malformed", f"dropped a CFG-2 frame: {error}") from None
        self._map = SignalMap(self._settings, self._signals, configuration)

    def _data(self, frame: Envelope, now_s: float, wall_ts: float) -> Iterator[Frame | SourceError]:
        if not self._map:
            raise SourceError("unconfigured", "dropping data until a usable CFG-2 frame comes")
        configuration = self._map.configuration
        if len(frame.body) != configuration.body_size:
            raise self._forget("the size of its data has changed")
        sample = self._map.sample(frame.body, frame.quality)
        # By the standard of 2005 the flag rises with the change; by that of 2011 it falls with it.
        before, self._changing = self._changing, sample.changing
        if sample.changing != before and (before is not None or any(sample.changing)):
            raise self._forget("it flags a change of configuration")
        ts = frame.second + frame.fraction / configuration.time_base
        self._check_time(ts, frame.quality, now_s, wall_ts)
        if sample.fault:
            yield sample.fault
        yield Frame(now_s, sample.values)

    def _check_time(self, ts: float, quality: int, now_s: float, wall_ts: float) -> None:
        if max_skew_s := self._settings.max_skew_s:
            check_skew(ts, wall_ts, max_skew_s + leap_slack_s(ts, quality))
        if self._leaps.begins_repeat(ts, quality, now_s):
            self._order.forget(None)
        if not self._order.advances(None, ts, now_s, self._max_age_s):
            raise SourceError("out_of_order", "dropped a frame whose time is not later than the last")
        self._leaps.note_used(ts, now_s)

    def _forget(self, why: str) -> SourceError:
        # Some PMUs stop sending when they are reconfigured, so the start is repeated too.
        self._map, self._started = None, False
        return SourceError("unconfigured", f"waiting for the PMU's new CFG-2 frame: {why}")
