"""Agents in lock step, of which only those that see something run.

An agent that wakes is first given every frame and report that it slept through, so its state is that of one
that ran all along. One that sees a single clean step sleeps on if its network plainly takes it for harmless.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.exchange import REPORT_LIFE_S
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.reports import Report, limit_name
from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.daemon.status import Alarm
from gridshed_agent.simulation import Output, Simulation
from gridshed_trainer.evaluation.local.attention import Attention, may_answer
from gridshed_trainer.evaluation.metering import Frame

# At 10 frames a second and the default timing, an agent's state before is the mean of about these frames ago.
_OLDEST, _NEWEST = 19, 8
_ASLEEP = Output(0.0, 0.0, Phase.ARMED.value, ())
_RESTING = (Phase.ARMED, Phase.RECOVERING)
# Frames from the onset of a step: the last of its window, and the first with a whole state before again.
_DECIDED, _RECOVERED = 8, 40
_WINDOW = 6  # frames
_ANSWERS = 3  # a bus needs to hear one peer, and cannot tell more from several


class _Past(NamedTuple):
    ts: float
    measured: Floats
    reports: Sequence[Report]


class WakingSimulation(Simulation):
    """For the frames of PMUs on a grid without ambient movement, and for peers that lose no report.

    A sleeper's entry in `outputs` has its true setpoint. Its phase may be old, and so may `outside_range`
    after the first two seconds.
    """

    def __init__(
        self, attention: Attention, deciders: Iterable[Decider], *plans: Any, **options: Any
    ) -> None:
        self._attention, self._buses = attention, attention.buses.tolist()
        super().__init__(deciders, *plans, **options)

    def restart(self) -> None:
        super().restart()
        count = len(self._buses)
        self._past: list[_Past] = []
        self._awake: list[int] = []  # bus numbers
        self._next_frame = [0] * count
        self._due_s = np.full(count, math.inf)  # it runs from then on, whatever it sees
        self._listens_until_s = np.full(count, -math.inf)
        self._calm_from = np.zeros(count, np.int64)  # the frame from which a step is a clean one
        self._steps: dict[
            int, tuple[Flags, Floats]
        ] = {}  # by their frame of decision: who saw them, from what
        self._undecided = np.zeros(count, np.bool_)
        self._latched = np.zeros(count, np.bool_)
        self._prices: dict[str, tuple[float, Floats]] = {}  # by limit, with the largest factors reported
        self._talking: set[int] = set()  # the buses whose last report had an entry

    @property
    def busy(self) -> bool:
        return bool(self._steps) or any(self._agents[bus].controller.phase in IN_EVENT for bus in self._awake)

    @property
    def correcting(self) -> bool:
        """A high voltage does not count: it has no price, and a large grid always has some near the limit."""
        followed = (limit for bus in self._awake for limit in self._agents[bus].controller.watch.followed)
        return self._correction.mode != "off" and (bool(self._reports) or any(x.bound > 0 for x in followed))

    def step(self, ts: float, readings: Mapping[int, Mapping[str, float] | Floats]) -> dict[int, Output]:
        assert isinstance(readings, Frame)
        arriving = self._worth_hearing(self._begin_frame(ts))
        if not self._past:
            self._begin(readings)
        self._past.append(_Past(self._ts, readings.measured.copy(), arriving))
        awake = self._due_s <= ts
        self._look(awake)
        self._listen(awake, arriving)
        places = np.flatnonzero(awake & self._alive).tolist()
        for place in places:
            self._run(place)
        self._awake = [self._buses[place] for place in places]
        return self._changed

    def _begin(self, readings: Frame) -> None:
        self._alive = np.array([bus in readings for bus in self._buses], np.bool_)
        self.outputs.update((bus, _ASLEEP) for bus in self._buses if bus in readings)
        self._sum, self._level = np.zeros((2, len(readings.measured)))
        self._level_until = np.zeros(len(readings.measured), np.int64)  # till then it stands in for the mean

    def _look(self, awake: Flags) -> None:
        attention, past = self._attention, self._past
        frame, now = len(past) - 1, past[-1].measured
        if frame >= _NEWEST:
            self._sum += past[frame - _NEWEST].measured
        if frame > _OLDEST:
            self._sum -= past[frame - _OLDEST - 1].measured
            before = np.where(frame < self._level_until, self._level, self._sum / (_OLDEST - _NEWEST + 1))
            stirred = np.zeros(len(awake), np.bool_)
            stirred[attention.stirred(before, past[-2].measured, now)] = True
            stirred &= ~self._undecided
            if (clean := stirred & (self._calm_from <= frame)).any():
                self._steps[frame - 1 + _DECIDED] = clean, before
                self._undecided |= clean
            awake |= stirred & ~clean
            self._calm_from[stirred] = frame + _RECOVERED
            if frame in self._steps:
                self._decide(awake, *self._steps.pop(frame))
        else:
            awake[attention.outside_range(now)] = True
        awake[attention.near_a_limit(now)] = True

    def _decide(self, awake: Flags, seen: Flags, pre: Floats) -> None:
        """In the last frame of a step's window, which is before any setpoint for it is due."""
        attention, frames = self._attention, [one.measured for one in self._past[-_DECIDED - 1 :]]
        early, late, post = (np.mean(part, axis=0) for part in (frames[:3], frames[-3:], frames[-_WINDOW:]))
        moving = attention.moving(early, late)
        awake[moving[seen[moving]]] = True
        for place in np.flatnonzero(seen & ~awake & self._alive).tolist():
            span = attention.spans[place]
            awake[place] = may_answer(self._deciders[self._buses[place]], pre[span], post[span])
        # The step must not stir them again while it passes through the mean.
        signals = attention.signals_of(seen)
        self._level[signals], self._level_until[signals] = post[signals], len(self._past) + _OLDEST - _DECIDED
        self._undecided &= ~seen

    def _listen(self, awake: Flags, arriving: Sequence[Report]) -> None:
        attention, until_s = self._attention, self._ts + REPORT_LIFE_S
        risen = np.zeros(len(awake), np.bool_)
        heard = [(report.bus, violation) for report in arriving for violation in report.violations]
        for bus, violation in heard:
            answering = attention.answering(bus, violation)
            self._listens_until_s[answering[self._alive[answering]][:_ANSWERS]] = until_s
            name = limit_name(bus, violation.branch)
            price, factors = self._prices.get(name, (0.0, np.zeros((2, len(awake)))))
            if violation.price >= price and violation.price > 0:
                relief = violation.relief.dense(attention.buses)
                factors = np.maximum(factors, (np.abs(relief) * (violation.branch is not None), relief))
                self._prices[name] = violation.price, factors
                risen |= (relief != 0) & (violation.price > price)
        if heard:
            self._listens_until_s[attention.with_open_lines(self._past[-1].measured)] = until_s
        if risen.any():
            alpha = np.sum([price * factors for price, factors in self._prices.values()], axis=0)
            awake |= risen & (self._latched | attention.would_act(alpha))
        awake |= self._ts <= self._listens_until_s

    def _worth_hearing(self, reports: Sequence[Report]) -> list[Report]:
        """An empty report, after another such, says only that some peer is there. Two tell that to all."""
        kept, empty = [], 0
        for report in reports:
            talks = bool(report.violations or report.open_lines)
            if talks or report.bus in self._talking or (empty := empty + 1) <= 2:
                kept.append(report)
            (self._talking.add if talks else self._talking.discard)(report.bus)
        return kept

    def _run(self, place: int) -> None:
        bus, span, past = self._buses[place], self._attention.spans[place], self._past
        if (first := self._next_frame[place]) < len(past) - 1:
            rounds, reports = len(self.rounds), len(self._reports)
            for ts, measured, heard in past[first:-1]:
                self._step_agent(bus, ts, measured[span], heard)
            del self.rounds[rounds:], self._reports[reports:]
        self._step_agent(bus, past[-1].ts, past[-1].measured[span], past[-1].reports)
        self._next_frame[place], controller = len(past), self._agents[bus].controller
        restless = (
            controller.phase not in _RESTING
            or controller.watch.followed
            or controller.correction.has_business
            or self.outputs[bus].alarms not in ((), (Alarm.OUTSIDE_RANGE,))
        )
        self._due_s[place] = -math.inf if restless else controller.restoration.due_s
        self._latched[place] = controller.setpoint.latched
        if controller.phase is Phase.RECOVERING:
            self._calm_from[place] = len(past) + _RECOVERED
