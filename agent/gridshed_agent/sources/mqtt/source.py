"""Measurements on MQTT topics: JSON objects, lists of tags, or one number a topic."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from gridshed_agent.broker import MAX_MESSAGE_BYTES, BrokerLink, Subscription
from gridshed_agent.config.mqtt import MqttSettings, MqttSignal, path_steps
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Wiring
from gridshed_agent.json_values import parse_json
from gridshed_agent.sources.mqtt._tags import TagReader
from gridshed_agent.sources.mqtt._times import Times
from gridshed_agent.sources.mqtt.payloads import (
    ABSENT,
    Steps,
    follow,
    json_numbers,
    json_seconds,
    numbers_at,
    plain_number,
)
from gridshed_agent.sources.screening import RateLimit
from gridshed_agent.sources.source import Deliver, Finding, Frame, Source, SourceError

_ERROR_KINDS = (
    *("connection", "retained", "oversized", "flood", "malformed"),
    *("stale", "out_of_order", "bad_status"),
)

_Numbers = dict[str, float]
_Reader = Callable[[float, bytes], _Numbers]  # from the time of arrival and the payload


class MqttSource(Source):
    def __init__(self, wiring: Wiring, settings: MqttSettings, broker: Broker, deliver: Deliver) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings = settings
        signals = {name: settings.signals.get(name, MqttSignal()) for name in wiring.signals}
        self._factors = {name: settings.factor(name, signal) for name, signal in signals.items()}
        self._freshness = {name: settings.freshness(name) for name in signals}
        self._ts_path = path_steps(settings.ts_path) if settings.ts_path else None
        max_ages_s = {name: freshness.max_age_s for name, freshness in self._freshness.items()}
        self._times = Times(max_ages_s, settings.max_skew_s, partial(self._forgive, "out_of_order"))
        self._tag_readers: list[TagReader] = []
        self._without_signals = 0  # messages
        topics: dict[str, dict[str, MqttSignal]] = defaultdict(dict)
        for name, signal in signals.items():
            topics[str(signal.topic or settings.topic)][name] = signal
        # Each topic has its own limit, so a flood on one leaves the others alone.
        subscriptions = [
            Subscription(topic, partial(self._receive, self._reader(carried), RateLimit()))
            for topic, carried in topics.items()
        ]
        self._link = BrokerLink(settings.broker or broker, self._link_changed, subscriptions)

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.stop()

    def findings(self) -> Iterator[Finding]:
        yield from super().findings()
        if self.frames or self._without_signals:
            yield from (Finding("warning", text) for tags in self._tag_readers for text in tags.unseen())
        if self._without_signals and not self.frames and not self._tag_readers:
            yield Finding("warning", "messages came, but none held a signal; see key, path and tags")

    def _reader(self, signals: dict[str, MqttSignal]) -> _Reader:
        settings = self._settings
        ids = {name: tag for name in signals if (tag := settings.tag_of(name))}
        paths = {name: signal.steps(name) for name, signal in signals.items() if name not in ids}
        if ids and settings.tags:
            self._tag_readers.append(tags := TagReader(settings.tags, ids, settings.ts_format))
            return partial(self._read_tags, tags, paths)
        if all(paths.values()):
            return partial(self._read_object, paths)
        return lambda _now_s, payload: dict.fromkeys(paths, plain_number(payload))

    def _link_changed(self, fault: str | None) -> None:
        was_connected, self.connected = self.connected, fault is None
        if fault:
            self._fail("connection", fault)
            # Silence no longer means that such a value holds.
            held = [name for name, freshness in self._freshness.items() if freshness.on_change]
            if held and was_connected:
                self._deliver(Frame(time.monotonic(), dict.fromkeys(held, math.nan)))

    def _receive(self, read: _Reader, limit: RateLimit, payload: bytes, retained: bool) -> None:
        now_s = time.monotonic()
        try:
            if retained:
                raise SourceError("retained", "dropped a retained message, which may be of any age")
            if len(payload) > MAX_MESSAGE_BYTES:
                raise SourceError("oversized", f"dropped a message of more than {MAX_MESSAGE_BYTES} bytes")
            limit.admit(now_s, len(payload))
            numbers = read(now_s, payload)
        except SourceError as error:
            self._fail(error.kind, error.cause)
            return
        except ValueError as error:
            self._fail("malformed", f"dropped a message: {error}")
            return
        if numbers:
            self._emit(Frame(now_s, {name: number * self._factors[name] for name, number in numbers.items()}))
        else:
            self._without_signals += 1

    def _read_object(self, paths: dict[str, Steps], now_s: float, payload: bytes) -> _Numbers:
        numbers, ts = json_numbers(payload, paths, self._ts_path, self._settings.ts_format)
        return numbers if ts is None else self._times.newer(now_s, numbers, ts)

    def _read_tags(self, tags: TagReader, paths: dict[str, Steps], now_s: float, payload: bytes) -> _Numbers:
        message = parse_json(payload)
        if not isinstance(message, dict | list):
            raise ValueError("not a JSON object or list")
        readings, beside = tags.read(message), numbers_at(message, paths)
        sent = follow(message, self._ts_path) if self._ts_path and (readings or beside) else ABSENT
        message_ts = None if sent is ABSENT else json_seconds(sent, self._settings.ts_format)
        by_time: dict[float | None, _Numbers] = {message_ts: beside} if beside else {}
        for each in readings:
            by_time.setdefault(message_ts if each.ts is None else each.ts, {})[each.signal] = each.number
        numbers, errors = by_time.pop(None, {}), []
        for ts, together in by_time.items():
            try:
                numbers |= self._times.newer(now_s, together, ts or 0.0)
            except SourceError as error:
                errors.append(error)
        errors += (SourceError("bad_status", each.refusal) for each in readings if each.refusal)
        if errors and not numbers:
            raise errors[0]
        if errors:
            self._fail(errors[0].kind, errors[0].cause)
        return numbers
