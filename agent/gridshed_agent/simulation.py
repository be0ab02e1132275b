"""Many agents in lock step on the caller's clock, with the daemon's event logic and alarms, and no I/O."""

import math
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from gridshed_agent.core.card import GRAPH_OUTPUTS
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.phases import IN_EVENT
from gridshed_agent.core.readings import USUAL_FRESHNESS, Readings
from gridshed_agent.core.reports import Report
from gridshed_agent.core.restoration import RestorePlan
from gridshed_agent.core.rounds import CorrectionPlan, Mode, Round
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.daemon.alarms import AlarmTimers, event_logic_alarms, has_slow_signal
from gridshed_agent.daemon.status import OFFLINE, Alarm, state_of

# A deadline this close to a frame falls on it, so that the rounding of the caller's clock decides nothing.
_SAME_TIME_S = 1e-5
_DOUBTS = frozenset((Alarm.UNFAMILIAR, Alarm.UNSETTLED, Alarm.MISSED_STEP))
_MARKED = _DOUBTS | {Alarm.OUTSIDE_RANGE, Alarm.OVERLOAD, Alarm.VOLTAGE, Alarm.PEER_EXCESSIVE}


@dataclass(frozen=True)
class Output:
    """What one agent publishes."""

    shed_mw: float
    reserve_mw: float
    state: str
    alarms: tuple[str, ...]  # sorted


_NOT_STARTED = Output(0.0, 0.0, OFFLINE, ())


class Simulation:
    """Many agents in lock step on the caller's clock, with no I/O.

    An agent starts with its first readings. If they stop, it keeps its setpoint and adds nothing.
    """

    def __init__(
        self,
        deciders: Iterable[Decider],
        timing: Timing | None = None,
        plan: RestorePlan | None = None,
        correction: CorrectionPlan | Mode = "own",
        limits: Mapping[int, SiteLimits] | None = None,
        networks: bool = True,
        loss: float = 0.0,
        seed: int = 0,
    ) -> None:
        """`limits` is by bus. Without `networks`, no event is acted on, and only the correction acts.

        Each peer misses each report with the chance `loss`. The draws run on through a restart.
        """
        if not 0 <= loss <= 1:
            raise ValueError(f"loss must be from 0 to 1, not {loss:g}")
        self._correction = CorrectionPlan(correction) if isinstance(correction, str) else correction
        self._limits, self._loss, self._random = limits or {}, loss, random.Random(seed)
        self._timing, self._plan = timing or Timing(), plan
        self._deciders: dict[int, Decider] = {}
        for decider in sorted(deciders, key=lambda decider: decider.card.bus):
            if decider.card.bus in self._deciders:
                raise ValueError(f"two models are of bus {decider.card.bus}")
            self._deciders[decider.card.bus] = decider if networks else _without_network(decider)
        self.restart()

    def restart(self) -> None:
        """Every agent starts afresh, and the clock may start anywhere."""
        self.outputs: dict[int, Output] = dict.fromkeys(self._deciders, _NOT_STARTED)
        self._agents: dict[int, _Agent] = {}
        self._ts = -math.inf
        self._reports: list[Report] = []  # sent in the last frame
        self._changed: dict[int, Output] = {}  # in the last frame
        self.rounds: list[tuple[int, Round]] = []  # of the last frame, each with its bus

    @property
    def busy(self) -> bool:
        """Whether some agent is inside an event: from the frame that confirms its step to its setpoint."""
        return any(agent.controller.phase in IN_EVENT for agent in self._agents.values())

    @property
    def correcting(self) -> bool:
        """Whether some agent follows a limit that is violated or nearly so, and a round may yet come."""
        followed = (agent.controller.watch.followed for agent in self._agents.values())
        return self._correction.mode != "off" and (bool(self._reports) or any(followed))

    def step(self, ts: float, readings: Mapping[int, Mapping[str, float] | Floats]) -> dict[int, Output]:
        """One frame. Returns the outputs that changed, and raises ValueError if time runs back.

        A bus's readings are values by signal, or a whole snapshot in its model's order, which is not kept.
        """
        arriving = self._begin_frame(ts)
        for bus in self._deciders:
            self._step_agent(bus, self._ts, readings.get(bus), arriving)
        return self._changed

    def _begin_frame(self, ts: float) -> list[Report]:
        """Returns the reports that arrive in it."""
        if not math.isfinite(ts):
            raise ValueError(f"ts must be a finite number, not {ts}")
        if ts < self._ts:
            raise ValueError(f"time runs back, from ts {self._ts} to {ts}; restart first to begin a new run")
        self._ts = float(ts)
        self._changed, arriving, self._reports, self.rounds = {}, self._reports, [], []
        return arriving

    def _step_agent(
        self, bus: int, ts: float, values: Mapping[str, float] | Floats | None, arriving: Iterable[Report]
    ) -> None:
        if (agent := self._agents.get(bus)) is None:
            if values is None or not len(values):
                return
            agent = self._agents[bus] = _Agent(self._controller(self._deciders[bus]), ts)
        controller = agent.controller
        for report in arriving if values is not None else ():
            if not self._loss or self._random.random() >= self._loss:
                controller.hear(ts, report)
        if (output := agent.step(ts, values)) and output != self.outputs[bus]:
            self._changed[bus] = self.outputs[bus] = output
        if controller.rounds:
            self.rounds += ((bus, done) for done in controller.take_rounds())
        if controller.correction.exchange.outgoing and (sent := controller.take_report()):
            self._reports.append(sent)

    def _controller(self, decider: Decider) -> Controller:
        limits = self._limits.get(decider.card.bus)
        return Controller(decider, self._timing, None, limits, self._plan, self._correction)


def _without_network(decider: Decider) -> Decider:
    card = replace(decider.card, gate_min=1.0, novelty_max=1.0)
    return Decider(card, lambda rows: [0 * rows[:, 0]] * len(GRAPH_OUTPUTS))


class _Agent:
    def __init__(self, controller: Controller, now_s: float) -> None:
        self.controller = controller
        self._names = controller.decider.names
        self._readings = Readings(dict.fromkeys(self._names, USUAL_FRESHNESS))
        self._readings.watch_for_freezing(controller.decider.card.signals, controller.timing.frozen_s)
        self._timers = AlarmTimers(now_s, wall_clock=False)
        self._now_s = now_s
        self._at_rest = False  # armed, and with no alarm but those that `_marks` shows
        self._in_doubt = False
        self._marked: tuple[object, ...] = ()

    def step(self, ts: float, values: Mapping[str, float] | Floats | None) -> Output | None:
        """None if the output cannot have changed."""
        controller, readings = self.controller, self._readings
        # As in the daemon, a deadline between two frames is a step of its own.
        while (due_s := controller.deadline_s) < ts - _SAME_TIME_S:
            controller.step(due_s, readings.snapshot(due_s), readings.taken_s(due_s))
        now_s = self._now_s = max(self._now_s, ts, due_s if due_s <= ts + _SAME_TIME_S else ts)
        at_rest = self._at_rest and now_s < controller.restoration.due_s
        if (snapshot := self._read(now_s, values)) is None:
            controller.step(now_s, readings.snapshot(now_s), readings.taken_s(now_s))
        else:
            controller.step(now_s, snapshot)
        if has_slow_signal(controller, readings):
            self._timers.saw_slow_signal(now_s)
            at_rest = False
        if at_rest and controller.quiet and not controller.rounds and self._marked == self._marks(now_s):
            self._timers.saw_watching(now_s)
            return None
        return self._output(now_s)

    def _marks(self, now_s: float) -> tuple[object, ...]:
        """The alarms that a quiet frame can raise or clear."""
        controller, watch = self.controller, self.controller.watch
        doubts = self._in_doubt and controller.doubts(now_s)
        refused = bool(controller.correction.exchange.refused)
        return controller.trained_range.outside, watch.overload, watch.voltage, refused, doubts

    def _read(self, now_s: float, values: Mapping[str, float] | Floats | None) -> Floats | None:
        """Returns the snapshot if every signal was read just now, which spares working out their ages."""
        if values is None:
            return None
        if isinstance(values, Mapping):
            try:
                row = [values[name] for name in self._names]
            except KeyError:
                self._readings.update(now_s, values)
                return None
        elif values.shape == (len(self._names),):
            row = values.tolist()
        else:
            bus = self.controller.decider.card.bus
            raise ValueError(f"bus {bus} has {len(self._names)} signals, and its snapshot is {values.shape}")
        return self._readings.update_all(now_s, row)

    def _output(self, now_s: float) -> Output:
        controller = self.controller
        raised = event_logic_alarms(controller, self._readings, now_s)
        alarms = self._timers.with_timed(raised, controller.phase, now_s)
        self._at_rest = controller.quiet and alarms.union(raised) <= _MARKED
        if self._at_rest:
            self._in_doubt = not alarms.isdisjoint(_DOUBTS)
            self._marked = self._marks(now_s)
        held = controller.setpoint
        names = tuple(sorted(alarm.value for alarm in alarms))
        return Output(held.shed_mw, held.reserve_mw, state_of(controller.phase, held), names)
