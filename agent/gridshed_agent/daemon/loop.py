"""The control loop. It alone changes the agent's state; other threads only post to its inbox."""

import logging
import math
import queue
import time
from contextlib import ExitStack

from gridshed_agent.config.site import Site
from gridshed_agent.core.controller import Controller, Event, Memory
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.readings import Readings
from gridshed_agent.daemon.metrics import Metrics
from gridshed_agent.daemon.publisher import Command, Publisher
from gridshed_agent.daemon.status import Alarm, Outcome, Status
from gridshed_agent.daemon.store import Store
from gridshed_agent.daemon.systemd import Notifier
from gridshed_agent.sources.factory import make_sources
from gridshed_agent.sources.source import Frame

_log = logging.getLogger(__name__)

# Without data the loop still wakes this often, to notice readings that have aged.
_IDLE_S = 0.1
_MAX_WAITING = 4096
_NOT_ARMED_ALARM_S = 30.0
_SLOW_ALARM_S = 10.0
# Connections get this long after the start before their absence is an alarm.
_GRACE_S = 2.0
_STARTING = (Alarm.MISSING_SIGNAL, Alarm.SOURCE_DOWN, Alarm.BROKER_DOWN)


class Agent:
    def __init__(self, site: Site) -> None:
        config, bus = site.config, site.model.card.bus
        self.site = site
        self.dropped = 0
        self._inbox: queue.SimpleQueue[tuple[float, Frame | Command | None]] = queue.SimpleQueue()
        self._stopping = False
        self._now_s = self._started_s = self._watching_s = time.monotonic()
        self._slow_s = -math.inf
        self._store = Store(config.state_dir, bus, config.mode)
        # With the state lost, adding to an unknown shed could pass the bounds: nothing is decided.
        self._lost = self._store.memory is None
        limit_mw = math.inf if config.max_shed_mw is None else config.max_shed_mw
        memory = self._store.memory or Memory(blocked=True)
        self._controller = Controller(site.model.decider, config.timing, memory, limit_mw)
        self._last_event: Outcome | None = None
        self._notifier = Notifier()
        self.readings = Readings(site.freshness())
        self.sources = make_sources(site, self._post)
        self.publisher = Publisher(config, bus, self._store.next_seq, self._post)
        self.status = self._status(frozenset())
        self._metrics = Metrics(self)

    def run(self) -> None:
        with ExitStack() as running:
            running.callback(self._store.close)
            if self.site.config.metrics:
                self._metrics.serve(self.site.config.metrics)
            self._save()
            card, held = self.site.model.card, self.status.state
            _log.info("bus %d of %s, model %s; %s", card.bus, card.study, self.status.model, held)
            self.publisher.start()
            running.callback(self.publisher.stop)
            for source in self.sources:
                source.start()
                running.callback(source.stop)
            self._notifier.send(f"READY=1\nSTATUS={self.status.state}")
            # A decision already taken goes out before the agent stops.
            while not self._stopping or self._controller.phase is Phase.GUARDING:
                self._cycle(*self._wait())
            self._notifier.send("STOPPING=1")

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True
        self._post(None)

    def _post(self, item: Frame | Command | None) -> None:
        if isinstance(item, Frame) and self._inbox.qsize() >= _MAX_WAITING:
            self.dropped += 1
        else:
            self._inbox.put((time.monotonic(), item))

    def _wait(self) -> tuple[float, Frame | Command | None]:
        """Items carry the time at which they were posted, so a late loop still reads them rightly."""
        due_s = min(self._controller.deadline_s, self.publisher.deadline_s, self._notifier.deadline_s)
        try:
            return self._inbox.get(timeout=min(max(due_s - time.monotonic(), 0), _IDLE_S))
        except queue.Empty:
            return time.monotonic(), None

    def _cycle(self, posted_s: float, item: Frame | Command | None) -> None:
        now_s = self._now_s = max(self._now_s, posted_s)
        if isinstance(item, Frame):
            self._read(item)
        elif item:
            self._obey(item)
        due_s = self._controller.deadline_s
        event = self._controller.step(now_s, self.readings.snapshot(now_s), self.readings.taken_s(now_s))
        if event:
            onset_ts = time.time() - (time.monotonic() - event.onset_s)
            self._last_event = Outcome(event.id, onset_ts, event.decision.reason)
        # Stored before it is sent: a restart must never take back what was published.
        self._save()
        before, self.status = self.status, self._status(self._alarms())
        self.publisher.publish(self.status, now_s)
        if event:
            self._metrics.count_event(event.decision.reason, time.monotonic() - min(due_s, now_s))
            _log_event(event)
        if self.status != before:
            self._announce(before)
        self._notifier.feed_watchdog(time.monotonic())

    def _read(self, frame: Frame) -> None:
        # A signal that can miss the window would leave an event undecided: say so beforehand.
        if self.readings.longest_pause_s(frame.taken_s, frame.values) > self.site.config.timing.window_s:
            self._slow_s = self._now_s
        self.readings.update(frame.taken_s, frame.values)

    def _obey(self, command: Command) -> None:
        _log.info("command: %s", command)
        if command is Command.RESET:
            self._controller.reset(self._now_s)
            if self._lost:
                self._lost = False
                _log.info("the setpoint is now zero; the agent stays blocked until it is armed")
        elif command is Command.BLOCK:
            self._controller.block()
        elif self._lost:
            _log.warning("cannot arm while the setpoint is unknown: reset first")
        else:
            self._controller.arm()

    def _save(self) -> None:
        if not self._lost:
            self._store.save(self._controller.memory, self._now_s)

    def _status(self, alarms: frozenset[Alarm]) -> Status:
        setpoint = None if self._lost else self._controller.setpoint
        return Status(self._controller.phase, setpoint, alarms, self._last_event, self.site.model.sha256)

    def _alarms(self) -> frozenset[Alarm]:
        now_s, phase = self._now_s, self._controller.phase
        if phase in IN_EVENT or phase in (Phase.ARMED, Phase.BLOCKED):
            self._watching_s = now_s
        conditions = {
            Alarm.SLOW_SIGNAL: now_s - self._slow_s < _SLOW_ALARM_S,
            Alarm.NOT_ARMED: now_s - self._watching_s > _NOT_ARMED_ALARM_S,
            Alarm.SOURCE_DOWN: not all(source.is_up(now_s) for source in self.sources),
            Alarm.BROKER_DOWN: self.publisher.fault is not None,
            Alarm.MODEL_EXPIRED: time.time() > (self.site.model.card.valid_until or math.inf),
            Alarm.STATE_LOST: self._lost,
            Alarm.STATE_NOT_SAVED: self._store.failing,
        }
        doubts = (Alarm(reason) for reason in self._controller.doubts(now_s))
        alarms = frozenset((*doubts, *(alarm for alarm, raised in conditions.items() if raised)))
        return alarms.difference(_STARTING) if now_s - self._started_s < _GRACE_S else alarms

    def _announce(self, before: Status) -> None:
        status = self.status
        for alarm in sorted(status.alarms - before.alarms):
            _log.warning("alarm raised: %s%s", alarm, self._signals_behind(alarm))
        for alarm in sorted(before.alarms - status.alarms):
            _log.info("alarm cleared: %s", alarm)
        if status.phase is not before.phase and status.phase not in IN_EVENT:
            _log.info("phase: %s", status.phase)
        alarms = f"; alarms: {', '.join(sorted(status.alarms))}" if status.alarms else ""
        self._notifier.send(f"STATUS={status.state}{alarms}")

    def _signals_behind(self, alarm: Alarm) -> str:
        if alarm not in (Alarm.MISSING_SIGNAL, Alarm.IMPLAUSIBLE_SIGNAL):
            return ""
        decider, snapshot = self._controller.decider, self.readings.snapshot(self._now_s)
        signals = zip(decider.names, decider.plausible(snapshot), strict=True)
        names = [name for name, sound in signals if not sound]
        return f" ({', '.join(names)})" if names else ""


def _log_event(event: Event) -> None:
    reason, held = event.decision.reason, event.setpoint
    _log.log(
        logging.WARNING if reason.is_doubt else logging.INFO,
        "event %d: %s; shed %.3f MW, reserve %.3f MW, alpha %.2f $/MWh",
        *(event.id, reason, held.shed_mw, held.reserve_mw, held.alpha),
    )
