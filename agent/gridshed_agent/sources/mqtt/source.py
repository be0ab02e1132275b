"""Measurements on MQTT topics, as JSON or as one number a topic."""

import math
import time
from collections import defaultdict
from functools import partial

from gridshed_agent.broker import MAX_MESSAGE_BYTES, BrokerLink, Subscription
from gridshed_agent.config.mqtt import MqttSettings, MqttSignal, path_steps
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Wiring
from gridshed_agent.sources.mqtt.payloads import Steps, json_numbers, plain_number
from gridshed_agent.sources.screening import Order, RateLimit, check_skew
from gridshed_agent.sources.source import Deliver, Frame, Source, SourceError

_ERROR_KINDS = ("connection", "retained", "oversized", "flood", "malformed", "stale", "out_of_order")


class MqttSource(Source):
    def __init__(self, wiring: Wiring, settings: MqttSettings, broker: Broker, deliver: Deliver) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings = settings
        signals = {name: settings.signals.get(name, MqttSignal()) for name in wiring.signals}
        self._factors = {name: settings.factor(name, signal) for name, signal in signals.items()}
        self._freshness = {name: settings.freshness(name) for name in signals}
        self._ts_path = path_steps(settings.ts_path) if settings.ts_path else None
        self._order = Order()
        topics: dict[str, dict[str, Steps]] = defaultdict(dict)
        for name, signal in signals.items():
            topics[str(signal.topic or settings.topic)][name] = signal.steps(name)
        # Each topic has its own limit, so a flood on one leaves the others alone.
        subscriptions = [
            Subscription(topic, partial(self._receive, paths, RateLimit())) for topic, paths in topics.items()
        ]
        self._link = BrokerLink(settings.broker or broker, self._link_changed, subscriptions)

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.stop()

    def _link_changed(self, fault: str | None) -> None:
        was_connected, self.connected = self.connected, fault is None
        if fault:
            self._fail("connection", fault)
            # Silence no longer means that such a value holds.
            held = [name for name, freshness in self._freshness.items() if freshness.on_change]
            if held and was_connected:
                self._deliver(Frame(time.monotonic(), dict.fromkeys(held, math.nan)))

    def _receive(self, paths: dict[str, Steps], limit: RateLimit, payload: bytes, retained: bool) -> None:
        now_s = time.monotonic()
        try:
            if retained:
                raise SourceError("retained", "dropped a retained message, which may be of any age")
            if len(payload) > MAX_MESSAGE_BYTES:
                raise SourceError("oversized", f"dropped a message of more than {MAX_MESSAGE_BYTES} bytes")
            limit.admit(now_s, len(payload))
            numbers = self._in_order(now_s, *self._parse(paths, payload))
        except SourceError as error:
            self._fail(error.kind, error.cause)
            return
        if numbers:
            self._emit(Frame(now_s, {name: number * self._factors[name] for name, number in numbers.items()}))

    def _parse(self, paths: dict[str, Steps], payload: bytes) -> tuple[dict[str, float], float | None]:
        try:
            if all(paths.values()):
                return json_numbers(payload, paths, self._ts_path, self._settings.ts_format)
            return dict.fromkeys(paths, plain_number(payload)), None
        except ValueError as error:
            raise SourceError("malformed", f"dropped a message: {error}") from None

    def _in_order(self, now_s: float, numbers: dict[str, float], ts: float | None) -> dict[str, float]:
        if ts is None:
            return numbers
        check_skew(ts, time.time(), self._settings.max_skew_s)
        newer = {
            name: number
            for name, number in numbers.items()
            if self._order.advances(name, ts, now_s, self._freshness[name].max_age_s)
        }
        if not newer:
            raise SourceError("out_of_order", "dropped a message whose ts is not later than the last")
        return newer
