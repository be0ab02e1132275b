"""Measurements as JSON objects on an MQTT topic."""

import math
import time
from typing import Any

from gridshed_agent.broker import BrokerLink, Subscription
from gridshed_agent.config.mqtt import MqttSettings, MqttSignal
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Wiring
from gridshed_agent.json_values import parse_object, reading
from gridshed_agent.sources.source import Deliver, Frame, Source

MAX_MESSAGE_BYTES = 64 * 1024
MAX_MESSAGES_PER_S = 1000

_ERROR_KINDS = ("connection", "retained", "oversized", "flood", "malformed", "stale", "out_of_order")


class MqttSource(Source):
    def __init__(self, wiring: Wiring, settings: MqttSettings, broker: Broker, deliver: Deliver) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings = settings
        signals = {name: settings.signals.get(name, MqttSignal()) for name in wiring.signals}
        self._fields = [(name, signal.key or name, signal.scale) for name, signal in signals.items()]
        self._newest: dict[str, tuple[float, float]] = {}  # by signal: its `ts`, and when that arrived
        self._second, self._in_second = 0, 0
        subscription = Subscription(settings.topic, self._receive)
        self._link = BrokerLink(settings.broker or broker, self._link_changed, subscription)

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.stop()

    def _link_changed(self, fault: str | None) -> None:
        self.connected = fault is None
        if fault:
            self._fail("connection", fault)

    def _receive(self, payload: bytes, retained: bool) -> None:
        now_s = time.monotonic()
        if retained:
            self._fail("retained", "dropped a retained message, which may be of any age")
        elif len(payload) > MAX_MESSAGE_BYTES:
            self._fail("oversized", f"dropped a message of more than {MAX_MESSAGE_BYTES} bytes")
        elif self._flooded(now_s):
            self._fail("flood", f"dropping messages past {MAX_MESSAGES_PER_S} a second")
        else:
            try:
                self._accept(now_s, parse_object(payload))
            except ValueError as error:
                self._fail("malformed", f"dropped a message: {error}")

    def _flooded(self, now_s: float) -> bool:
        if int(now_s) != self._second:
            self._second, self._in_second = int(now_s), 0
        self._in_second += 1
        return self._in_second > MAX_MESSAGES_PER_S

    def _accept(self, now_s: float, message: dict[str, Any]) -> None:
        """`ts` only sorts out old messages. A reading is timed by its arrival, on the monotonic clock."""
        values = {
            name: reading(key, message[key]) * scale for name, key, scale in self._fields if key in message
        }
        if values and "ts" in message:
            ts = reading("ts", message["ts"])
            if not math.isfinite(ts):
                raise ValueError("ts must be a finite number")
            if abs(skew_s := ts - time.time()) > (self._settings.max_skew_s or math.inf):
                self._fail("stale", f"dropped a message whose ts is {skew_s:+.3g} s from this host's clock")
                return
            values = {name: value for name, value in values.items() if self._advances(name, ts, now_s)}
            if not values:
                self._fail("out_of_order", "dropped a message whose ts is not later than the last")
        if values:
            self._emit(Frame(now_s, values))

    def _advances(self, signal: str, ts: float, now_s: float) -> bool:
        newest_ts, arrived_s = self._newest.get(signal, (-math.inf, now_s))
        # A sender whose clock was set back is heard again once its last reading has expired.
        set_back = ts < newest_ts and now_s - arrived_s > self._settings.freshness(signal).max_age_s
        if ts > newest_ts or set_back:
            self._newest[signal] = ts, now_s
            return True
        return False
