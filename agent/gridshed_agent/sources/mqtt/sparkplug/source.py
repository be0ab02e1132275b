"""Listens to one Sparkplug B node or device, and asks the node for its birth when that is needed."""

import math
import threading
import time
from collections.abc import Iterator

from gridshed_agent.broker import BrokerLink, WildcardSubscription
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Wiring
from gridshed_agent.config.sparkplug import SparkplugSettings, SparkplugSignal
from gridshed_agent.sources.mqtt.sparkplug._payload import rebirth_request
from gridshed_agent.sources.mqtt.sparkplug._session import VERBS, Session
from gridshed_agent.sources.screening import RateLimit
from gridshed_agent.sources.source import Deliver, Finding, Frame, Source, SourceError

_ERROR_KINDS = (
    *("connection", "retained", "oversized", "flood", "malformed", "stale", "out_of_order"),
    *("gap", "offline", "unconfigured", "bad_map", "bad_status"),
)
_TICK_S = 0.2
# A rebirth goes to every host of the node. The pauses between requests double while they do not help.
_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 10.0


class SparkplugSource(Source):
    """Its timer and the broker's thread take turns under one lock."""

    def __init__(self, wiring: Wiring, settings: SparkplugSettings, broker: Broker, deliver: Deliver) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings = settings
        signals = {name: settings.signals.get(name, SparkplugSignal()) for name in wiring.signals}
        self._wiring = [
            (name, one.metric or name, settings.factor(name, one)) for name, one in signals.items()
        ]
        metrics = (metric for _, metric, _ in self._wiring)
        self._session = Session(metrics, settings.device, settings.max_skew_s, self._fail)
        self._limit = RateLimit()
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._subscribed = self._was_whole = False
        self._known: set[str] = set()  # the signals that have a value
        self._heard_s = self._asked_s = -math.inf
        self._ask_pause_s = 0.0
        # The messages of all its devices share one sequence, so all are heard.
        subscription = WildcardSubscription(settings.topic("+") + "/#", self._receive)
        self._link = BrokerLink(settings.broker or broker, self._link_changed, [subscription])

    def start(self) -> None:
        self._link.start()
        threading.Thread(target=self._keep_time, name=self.name, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        self._link.stop()

    def findings(self) -> Iterator[Finding]:
        yield from super().findings()
        settings = self._settings
        if self._subscribed and self._heard_s == -math.inf:
            yield Finding("warning", f"nothing came on {settings.topic('+')}/#; check group and node")
        elif self._subscribed and self._session.wants_birth and not self._was_whole:
            allow = f"the broker must let the agent publish to {settings.topic('NCMD')}"
            cure = allow if settings.rebirth else "set `rebirth: true`, or restart the node"
            yield Finding(
                "warning", f"no usable birth came, so values that do not change are unknown: {cure}"
            )

    def _link_changed(self, fault: str | None) -> None:
        with self._lock:
            self._subscribed, self._ask_pause_s = fault is None, 0.0
            if fault:
                self._fail("connection", fault)
                self._session.start_afresh()
            self._follow_up(time.monotonic())

    def _keep_time(self) -> None:
        while not self._stopping.wait(_TICK_S):
            with self._lock:
                now_s, session = time.monotonic(), self._session
                if now_s >= session.device_due_s:
                    session.expire()
                # Only its answer tells a node with nothing to report from one that hangs.
                quiet = now_s - self._heard_s > self._strictest.max_age_s / 2
                if quiet and self._known and not session.is_dead:
                    session.wants_birth = True
                self._follow_up(now_s)

    def _receive(self, topic: str, content: bytes, retained: bool) -> None:
        verb, _node, *devices = topic.split("/")[2:]
        if verb not in VERBS or len(devices) != verb.startswith("D"):
            return
        with self._lock:
            now_s = time.monotonic()
            try:
                if retained:
                    raise SourceError("retained", "dropped a retained message, which may be of any age")
                self._limit.admit(now_s, len(content))
            except SourceError as error:
                self._fail(error.kind, error.cause)
                if not retained:
                    self._session.start_afresh()
                    self._follow_up(now_s)
                return
            self._heard_s = now_s
            renewed = self._session.receive(verb, next(iter(devices), None), content, now_s, time.time())
            # Any message in sequence shows that what it does not mention still holds.
            self._follow_up(now_s, renewed or now_s - self._frame_s > _TICK_S)

    def _follow_up(self, now_s: float, renewed: bool = False) -> None:
        held = self._session.values
        values = {name: held[metric] * factor for name, metric, factor in self._wiring}
        known = {name for name, value in values.items() if not math.isnan(value)}
        lost = dict.fromkeys(self._known - known, math.nan)
        self.connected = bool(known)
        if known and renewed:
            self._emit(Frame(now_s, {name: values[name] for name in known} | lost))
        elif lost:
            self._deliver(Frame(now_s, lost))
        self._known = known
        if not self._session.wants_birth:
            if len(known) == len(values):
                self._ask_pause_s = _PAUSE_S
                if not self._was_whole:  # joining after the birth is no fault
                    self._was_whole = True
                    self._forgive("unconfigured", "malformed")
        elif self._settings.rebirth and self._subscribed and now_s >= self._asked_s + self._ask_pause_s:
            self._asked_s = now_s
            self._ask_pause_s = min(max(2 * self._ask_pause_s, _PAUSE_S), _LONGEST_PAUSE_S)
            self._link.publish(self._settings.topic("NCMD"), rebirth_request(time.time()))
