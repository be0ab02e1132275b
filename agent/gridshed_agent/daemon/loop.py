"""The control loop. It alone changes the agent's state; other threads only post to its inbox."""

import logging
import math
import queue
import time
from contextlib import ExitStack
from dataclasses import replace

from gridshed_agent.config.site import ModelFile, Site
from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.controller import Controller, Event, Memory
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.readings import Readings
from gridshed_agent.core.rounds import Round
from gridshed_agent.daemon._orders import LatchScreen, Order, OrderError
from gridshed_agent.daemon.alarms import AlarmTimers, event_logic_alarms, has_slow_signal
from gridshed_agent.daemon.history import Input
from gridshed_agent.daemon.metrics import Metrics
from gridshed_agent.daemon.publisher import Command, Publisher
from gridshed_agent.daemon.records import Recorder
from gridshed_agent.daemon.status import Alarm, EventSummary, Status
from gridshed_agent.daemon.store import Store
from gridshed_agent.daemon.systemd import Notifier
from gridshed_agent.daemon.updates import Updater
from gridshed_agent.daemon.wording import describe_correction, describe_round
from gridshed_agent.peers.link import PeerLink
from gridshed_agent.sources.factory import make_sources
from gridshed_agent.sources.source import Frame, Source

_log = logging.getLogger(__name__)

_Item = Frame | Command | Order | ModelFile | None

# With data or without, the loop looks at its alarms and at the age of its readings this often, and less
# often while the frames show nothing.
_REVIEW_S, _QUIET_REVIEW_S = 0.1, 0.5
# It wakes this long before the guard ends, so that the setpoint is ready when it is due.
_LEAD_S = 0.002
_MAX_WAITING = 4096


class Agent:
    def __init__(self, site: Site) -> None:
        config, bus = site.config, site.model.card.bus
        self.site = site
        self.dropped = 0
        self._inbox: queue.SimpleQueue[tuple[float, _Item]] = queue.SimpleQueue()
        self._stopping = False
        self._now_s = self._reviewed_s = time.monotonic()
        self._timers = AlarmTimers(self._now_s)
        self._store = Store(config.state_dir, bus, config.mode)
        # With the state lost, adding to an unknown shed could pass the bounds: nothing is decided.
        self._lost = self._store.memory is None
        memory = self._store.memory or Memory(blocked=True)
        self._controller = Controller(
            site.model.decider,
            config.timing,
            memory,
            config.limits,
            config.restore,
            config.correction_plan,
            periods_s=site.renewal_periods_s(),
        )
        self._inputs: list[Input] = []  # since the last step, for the records
        self._orders: list[Order] = []  # not yet judged
        self._latch_screen = LatchScreen(memory.setpoint)
        self._last_event: EventSummary | None = None
        self._next_model: ModelFile | None = None
        self._notifier = Notifier()
        self._recorder = Recorder(site)
        self.updater = Updater(site, self._post, lambda: self._controller.phase in IN_EVENT)
        self.readings = Readings(site.freshness())
        self.readings.watch_for_freezing(site.model.card.signals, config.timing.frozen_s)
        self.sources = make_sources(site, self._post)
        self.publisher = Publisher(config, bus, self._store.next_seq, self._post)
        peers = config.peers_in_use
        self._peers = PeerLink(site, peers, lambda: self._post(None)) if peers else None
        self.status = self._status(frozenset())
        self._metrics = Metrics(self, self._peers)

    def run(self) -> None:
        with ExitStack() as running:
            running.callback(self._store.close)
            if self.site.config.metrics:
                self._metrics.serve(self.site.config.metrics)
            self._save()
            card, held = self.site.model.card, self.status.state
            _log.info("bus %d of %s, model %s; %s", card.bus, card.study, self.status.model, held)
            _log_model(card, self._controller)
            parts: list[Recorder | Publisher | Updater | PeerLink | Source] = [
                self._recorder,
                self.publisher,
                self.updater,
                *filter(None, [self._peers]),
            ]
            for part in (*parts, *self.sources):
                part.start()
                running.callback(part.stop)
            self._notifier.send(f"READY=1\nSTATUS={self.status.state}")
            # An event is seen to its end before the agent stops: nobody would decide it afterwards.
            while not self._stopping or self._controller.phase in IN_EVENT:
                self._cycle(*self._wait())
            self._notifier.send("STOPPING=1")

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True
        self._post(None)

    def _post(self, item: _Item) -> None:
        if isinstance(item, Frame) and self._inbox.qsize() >= _MAX_WAITING:
            self.dropped += 1
        else:
            self._inbox.put((time.monotonic(), item))

    def _wait(self) -> tuple[float, _Item]:
        """Items carry the time at which they were posted, so a late loop still reads them rightly."""
        controller = self._controller
        event_due_s = controller.deadline_s - (_LEAD_S if controller.pending else 0)
        due_s = min(event_due_s, self.publisher.deadline_s, self._notifier.deadline_s)
        try:
            return self._inbox.get(timeout=min(max(due_s - time.monotonic(), 0), _REVIEW_S))
        except queue.Empty:
            now_s = time.monotonic()
            return max(now_s, controller.deadline_s) if now_s >= event_due_s else now_s, None

    def _cycle(self, posted_s: float, item: _Item) -> None:
        now_s = self._now_s = max(self._now_s, posted_s)
        controller, due_s = self._controller, self._controller.deadline_s
        self._take(item)
        ordered = bool(self._orders) and self._judge_orders()
        self._hear_peers()
        seen = (now_s, self.readings.snapshot(now_s), self.readings.taken_s(now_s))
        event = controller.step(*seen)
        rounds = controller.take_rounds() if controller.rounds else []
        if event:
            onset_ts = time.time() - (time.monotonic() - event.onset_s)
            self._last_event = EventSummary(event.id, onset_ts, event.decision.reason)
        # Most frames change nothing, and then cost no more than the step above.
        changed = controller.phase is not self.status.phase or ordered or not isinstance(item, Frame)
        review_s = self._reviewed_s + (_QUIET_REVIEW_S if controller.quiet else _REVIEW_S)
        if event or rounds or changed or now_s >= min(review_s, self.publisher.deadline_s):
            self._review(event, min(due_s, now_s))
        for done in rounds:
            self._metrics.count_round(done.why)
            _log_round(done)
        if self._peers:
            self._peers.send(controller.take_report(), now_s)
        self._recorder.observe(self.site, controller, seen, event, rounds, tuple(self._inputs))
        self._inputs.clear()
        self._notifier.feed_watchdog(time.monotonic())

    def _review(self, event: Event | None, due_s: float) -> None:
        self._reviewed_s = self._now_s
        # Stored before it is sent: a restart must never take back what was published.
        self._save()
        self._latch_screen.follow(self._controller.setpoint, self._now_s)
        before, self.status = self.status, self._status(self._alarms())
        self.publisher.publish(self.status, self._now_s)
        self._metrics.note_limits(self._controller)
        if event:
            self._metrics.count_event(event.decision.reason, max(self.publisher.handed_over_s - due_s, 0))
            _log_event(event)
        if self.status != before:
            self._announce(before)

    def _take(self, item: _Item) -> None:
        if isinstance(item, Frame):
            self._read(item)
        elif isinstance(item, ModelFile):
            self._next_model = item
        elif isinstance(item, Order):
            self._orders.append(item)
        elif item:
            self._obey(item)
        if self._next_model and self._controller.use(self._next_model.model.decider):
            self.site, self._next_model = replace(self.site, file=self._next_model), None
            _log.info("now using model %s of %s", self.site.model.sha256, self.site.model.card.study)
            _log_model(self.site.model.card, self._controller)
            if self._peers:
                self._peers.use(self.site.model.card)

    def _hear_peers(self) -> None:
        for report in self._peers.take(time.monotonic()) if self._peers else ():
            self._controller.hear(self._now_s, report)
            self._inputs.append(report)

    def _read(self, frame: Frame) -> None:
        self.readings.update(frame.taken_s, frame.values)
        if has_slow_signal(self._controller, self.readings):
            self._timers.saw_slow_signal(self._now_s)

    def _judge_orders(self) -> bool:
        """A reset waits for the end of an event: its sender cannot have known what that will shed."""
        orders, self._orders = self._orders, []
        for order in orders:
            if order.command is Command.RESET and self._controller.phase in IN_EVENT:
                self._orders.append(order)
                continue
            self._latch_screen.follow(self._controller.setpoint, self._now_s)
            try:
                self._latch_screen.admit(order)
            except OrderError as error:
                self.publisher.desk.ignore(order, error)
            else:
                self.publisher.desk.settle(order, self._obey(order.command))
        return len(self._orders) < len(orders)

    def _obey(self, command: Command) -> str | None:
        """Returns the reason, if it cannot."""
        _log.info("command: %s", command)
        refusal = None
        if command is Command.RESET:
            self._controller.reset(self._now_s)
            self._inputs.append("reset")
            if self._lost:
                self._lost = False
                _log.info("the setpoint is now zero; the agent stays blocked until it is armed")
        elif command is Command.BLOCK:
            self._controller.block()
            self._inputs.append("block")
        elif self._lost:
            refusal = f"cannot {command} while the setpoint is unknown: reset first"
        elif command is Command.ARM:
            self._controller.arm()
            self._inputs.append("arm")
        elif self._controller.phase is Phase.BLOCKED:
            refusal = "cannot restore while blocked: arm first, or reset"
        else:
            self._controller.restore(self._now_s, force=command is Command.FORCE_RESTORE)
        if refusal:
            _log.warning("%s", refusal)
        return refusal

    def _save(self) -> None:
        if not self._lost:
            self._store.save(self._controller.memory, self._now_s)

    def _status(self, alarms: frozenset[Alarm]) -> Status:
        controller, sha256 = self._controller, self.site.model.sha256
        setpoint = None if self._lost else controller.setpoint
        return Status(
            controller.phase, setpoint, controller.restoration.progress, alarms, self._last_event, sha256
        )

    def _alarms(self) -> frozenset[Alarm]:
        now_s, controller, config = self._now_s, self._controller, self.site.config
        conditions = (
            (Alarm.SOURCE_DOWN, not all(source.is_up(now_s) for source in self.sources)),
            (Alarm.BROKER_DOWN, self.publisher.fault is not None),
            (Alarm.SETPOINT_DENIED, self.publisher.denial),
            (Alarm.MODEL_EXPIRED, time.time() > (self.site.model.card.valid_until or math.inf)),
            (Alarm.MODEL_REJECTED, self.updater.rejected),
            (Alarm.STATE_LOST, self._lost),
            (Alarm.STATE_NOT_SAVED, self._store.failing),
            (Alarm.RECORD_NOT_SAVED, self._recorder.failing),
            (Alarm.PEERS_DOWN, self._peers and self._peers.outage(now_s)),
            (Alarm.PEER_REJECTED, self._peers and self._peers.rejecting(now_s)),
            (
                Alarm.SHORTFALL,
                config.feeders and controller.setpoint.shortfall_mw > config.feeder_tolerance_mw,
            ),
        )
        raised = event_logic_alarms(controller, self.readings, now_s)
        raised += (alarm for alarm, applies in conditions if applies)
        return self._timers.with_timed(raised, controller.phase, now_s)

    def _announce(self, before: Status) -> None:
        status = self.status
        for alarm in sorted(status.alarms - before.alarms):
            detail = self._detail(alarm)
            _log.warning("alarm raised: %s%s", alarm, detail and f" ({detail})")
        for alarm in sorted(before.alarms - status.alarms):
            _log.info("alarm cleared: %s", alarm)
        if status.phase is not before.phase and status.phase not in IN_EVENT:
            _log.info("phase: %s", status.phase)
        if (held := status.setpoint) and held != before.setpoint and status.last_event == before.last_event:
            _log.info("setpoint now: shed %.3f MW, reserve %.3f MW", held.shed_mw, held.reserve_mw)
        alarms = f"; alarms: {', '.join(sorted(status.alarms))}" if status.alarms else ""
        self._notifier.send(f"STATUS={status.state}{alarms}")

    def _detail(self, alarm: Alarm) -> str:
        if alarm is Alarm.RESTORATION_STOPPED:
            return self._controller.restoration.cause
        if alarm is Alarm.SETPOINT_DENIED:
            return self.publisher.denial or ""
        if alarm is Alarm.OUTSIDE_RANGE:
            return self._controller.trained_range.cause
        if alarm in (Alarm.OVERLOAD, Alarm.VOLTAGE):
            return self._controller.watch.cause(alarm)
        if alarm is Alarm.PEER_EXCESSIVE:
            return ", ".join(f"bus {bus}" for bus in sorted(self._controller.correction.refused))
        if alarm is Alarm.PEER_REJECTED and self._peers:
            return self._peers.last_rejection
        if alarm is Alarm.PEERS_DOWN and self._peers:
            return self._peers.outage(self._now_s) or ""
        if alarm is Alarm.FROZEN_SIGNAL:
            return ", ".join(sorted(self.readings.frozen))
        if alarm not in (Alarm.MISSING_SIGNAL, Alarm.IMPLAUSIBLE_SIGNAL):
            return ""
        decider, snapshot = self._controller.decider, self.readings.snapshot(self._now_s)
        signals = zip(decider.names, decider.plausible(snapshot), strict=True)
        return ", ".join(name for name, sound in signals if not sound)


def _log_model(card: ModelCard, controller: Controller) -> None:
    if card.trained_for:
        _log.info("the model was trained for %s", card.trained_for)
    _log.info("correction: %s", describe_correction(card, controller.correction.plan))


def _log_round(done: Round) -> None:
    _log.log(logging.WARNING if done.acted else logging.INFO, "round: %s", describe_round(done))


def _log_event(event: Event) -> None:
    reason, held = event.decision.reason, event.setpoint
    _log.log(
        logging.WARNING if reason.is_doubt else logging.INFO,
        "event %d: %s%s; shed %.3f MW, reserve %.3f MW, alpha %.2f $/MWh",
        *(
            event.id,
            reason,
            " after the long window" * event.swinging,
            held.shed_mw,
            held.reserve_mw,
            held.alpha,
        ),
    )
