"""The alarms that the daemon shares with the simulation: those of the event logic, and those on a timer."""

import logging
import math
import time
from collections.abc import Iterable

from gridshed_agent.core.cadence import LONGEST_PERIOD_S
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.readings import Readings
from gridshed_agent.core.restoration import Progress
from gridshed_agent.daemon.status import Alarm

_log = logging.getLogger(__name__)

_NOT_ARMED_S = 30.0
_SLOW_SIGNAL_S = 10.0
_CLOCK_STEP_S, _CLOCK_ALARM_S = 1.0, 60.0
# Connections get this long after the start before their absence is an alarm.
_GRACE_S = 2.0
_STARTING = (Alarm.MISSING_SIGNAL, Alarm.SOURCE_DOWN, Alarm.BROKER_DOWN, Alarm.PEERS_DOWN)


def event_logic_alarms(controller: Controller, readings: Readings, now_s: float) -> list[Alarm]:
    conditions = (
        (Alarm.FROZEN_SIGNAL, readings.frozen),
        (Alarm.OUTSIDE_RANGE, controller.trained_range.outside),
        (Alarm.RESTORATION_STOPPED, controller.restoration.progress is Progress.STOPPED),
        (Alarm.OVERLOAD, controller.watch.overload),
        (Alarm.VOLTAGE, controller.watch.voltage),
        (Alarm.PEER_EXCESSIVE, controller.correction.refused),
    )
    return [*map(Alarm, controller.doubts(now_s)), *(alarm for alarm, applies in conditions if applies)]


def has_slow_signal(controller: Controller, readings: Readings) -> bool:
    """Since the last call. Such a signal would leave an event undecided, which is said beforehand."""
    return max(readings.take_longest_pause_s(), controller.slowest_period_s) > LONGEST_PERIOD_S


class AlarmTimers:
    """For the alarms that wait before they are raised, or outlast their cause."""

    def __init__(self, now_s: float, wall_clock: bool = True) -> None:
        self._wall_clock = wall_clock
        self._started_s = self._watching_s = now_s
        self._slow_s = self._stepped_s = -math.inf
        self._epoch_s = time.time() - time.monotonic()

    def saw_slow_signal(self, now_s: float) -> None:
        self._slow_s = now_s

    def saw_watching(self, now_s: float) -> None:
        self._watching_s = now_s

    def with_timed(self, raised: Iterable[Alarm], phase: Phase, now_s: float) -> frozenset[Alarm]:
        if phase in IN_EVENT or phase in (Phase.ARMED, Phase.BLOCKED):
            self.saw_watching(now_s)
        if self._wall_clock:
            self._watch_clock(now_s)
        timed = (
            (Alarm.SLOW_SIGNAL, now_s - self._slow_s < _SLOW_SIGNAL_S),
            (Alarm.NOT_ARMED, now_s - self._watching_s > _NOT_ARMED_S),
            (Alarm.CLOCK_STEP, now_s - self._stepped_s < _CLOCK_ALARM_S),
        )
        alarms = frozenset((*raised, *(alarm for alarm, applies in timed if applies)))
        return alarms.difference(_STARTING) if now_s - self._started_s < _GRACE_S else alarms

    def _watch_clock(self, now_s: float) -> None:
        """The agent times nothing by the wall clock, but `ts` and `valid_until` come from it."""
        epoch_s = time.time() - time.monotonic()
        if abs(step_s := epoch_s - self._epoch_s) > _CLOCK_STEP_S:
            _log.warning("the wall clock stepped by %+.1f s", step_s)
            self._stepped_s = now_s
        self._epoch_s = epoch_s
