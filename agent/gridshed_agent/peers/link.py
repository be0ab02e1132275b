"""The connection to the peers. It has a socket and a thread of its own, so a flood holds up no setpoint."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable

from gridshed_agent.broker import BrokerLink, WildcardSubscription
from gridshed_agent.config.peers import PeerSettings
from gridshed_agent.config.site import Site
from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.reports import Report
from gridshed_agent.peers.message import MessageError, Verdict, seal, sender_of
from gridshed_agent.peers.screening import MAX_AGE_S, Screen

_log = logging.getLogger(__name__)

_MISSED_HEARTBEATS = 3.5
_ALARM_S = _LOG_EVERY_S = 60.0
_TICK_TS = 1e-6


def topics_heard(settings: PeerSettings, mode: str) -> str:
    """Advice must never make anyone shed, but it may draw on what active agents report."""
    return f"{settings.topic}/{'active' if mode == 'active' else '+'}/+"


class PeerLink:
    """Reports wait for the control loop's next step. The network thread calls `wake` if the link changes."""

    def __init__(self, site: Site, settings: PeerSettings, wake: Callable[[], None]) -> None:
        self._settings, self._wake, self._card = settings, wake, site.model.card
        self._key, mode = site.peer_keys[0], site.config.mode
        self._screen = Screen(site.peer_keys, sender_of(self._card, mode), time.time())
        self.fault: str | None = "not connected yet"
        self.verdicts = Counter(dict.fromkeys(Verdict, 0))
        self.sent = 0
        self.last_rejection = ""
        self._lock = threading.Lock()
        # The newest report of each bus. A report states all that holds, so nothing piles up.
        self._waiting: dict[int, tuple[float, Report]] = {}
        self._heard_s: dict[int, float] = {}
        self._silence_s = _MISSED_HEARTBEATS * settings.heartbeat_s
        self._last_heard_s = time.monotonic()
        self._rejected_s = self._heartbeat_s = self._sent_ts = -math.inf
        self._logged_s: dict[Verdict, float] = {}
        broker, topics = settings.broker or site.config.mqtt, topics_heard(settings, mode)
        self._link = BrokerLink(broker, self._link_changed, [WildcardSubscription(topics, self._receive)])

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.stop()

    def use(self, card: ModelCard) -> None:
        self._card, self._screen.own = card, sender_of(card, self._screen.own.mode)

    def take(self, now_s: float) -> list[Report]:
        """The reports that have come since the last call, but none that has grown old here."""
        if not self._waiting:
            return []
        with self._lock:
            waiting, self._waiting = self._waiting, {}
        return [report for until_s, report in waiting.values() if now_s <= until_s]

    def send(self, report: Report | None, now_s: float) -> None:
        """With no report, a heartbeat if one is due. Nothing is kept for later while the link is down."""
        if (report is None and now_s < self._heartbeat_s) or self.fault or not self._card.corrects:
            return
        self._heartbeat_s = now_s + self._settings.heartbeat_s
        ts, own = time.time(), self._screen.own
        # Each must be later than the last, also after a small step back of the clock.
        self._sent_ts = self._sent_ts + _TICK_TS if 0 <= self._sent_ts - ts < MAX_AGE_S else ts
        self._link.publish(
            f"{self._settings.topic}/{own.subtopic}", seal(self._key, own, self._sent_ts, report)
        )
        self.sent += 1

    def outage(self, now_s: float) -> str | None:
        """Why this agent is on its own, if it is. A dead bridge shows only as silence."""
        if not self._card.corrects:
            return "the model cannot correct"
        silent = now_s - self._last_heard_s > self._silence_s
        return self.fault or (f"no peer was heard for {self._silence_s:g} s" if silent else None)

    def rejecting(self, now_s: float) -> bool:
        return now_s - self._rejected_s < _ALARM_S

    def peers_heard(self, now_s: float) -> int:
        with self._lock:
            return sum(now_s - heard_s <= self._silence_s for heard_s in self._heard_s.values())

    def _link_changed(self, fault: str | None) -> None:
        if fault is None:
            self._heartbeat_s = -math.inf
            _log.info("connected to the peers' broker, on %s", self._settings.topic)
        elif fault != self.fault:
            _log.warning("peers: %s", fault)
        self.fault = fault
        self._wake()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if not self._card.corrects:
            return
        now_s = time.monotonic()
        try:
            sender, report = self._screen.admit(topic, payload, retained, now_s, time.time())
        except MessageError as error:
            self._drop(topic, error, now_s)
            return
        if sender.bus == self._card.bus:
            return
        self.verdicts[Verdict.ACCEPTED] += 1
        with self._lock:
            self._last_heard_s = self._heard_s[sender.bus] = now_s
            if report:
                self._waiting[sender.bus] = now_s + MAX_AGE_S, report

    def _drop(self, topic: str, error: MessageError, now_s: float) -> None:
        """Each is counted, and one of each kind a minute is logged."""
        verdict = error.verdict
        self.verdicts[verdict] += 1
        if not verdict.is_fault:
            return
        self.last_rejection, self._rejected_s = verdict.value, now_s
        if now_s - self._logged_s.get(verdict, -math.inf) >= _LOG_EVERY_S:
            self._logged_s[verdict] = now_s
            _log.warning("peers: dropped a message on %r as %s: %s", topic[:100], verdict, error.cause)
