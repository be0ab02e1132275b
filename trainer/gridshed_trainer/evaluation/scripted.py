"""A script of switchings, played on a plant in lock step with the agents and judged on its true signals."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from gridshed_agent.core.rounds import Mode
from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_agent.simulation import Simulation
from gridshed_trainer.dynamics.script import Switching
from gridshed_trainer.evaluation._lock_step import (
    AVERAGE_S,
    BEFORE_S,
    HORIZON_S,
    ROUNDING,
    Alarms,
    Orders,
    Rounds,
    margins_of,
)
from gridshed_trainer.evaluation._plants import Plant, Recordings, SteadyPlant
from gridshed_trainer.evaluation.actuators import FRAMES_PER_S
from gridshed_trainer.evaluation.fleet import Agents, Fleet
from gridshed_trainer.evaluation.metering import PMUS, Frames, Metering, Wiring
from gridshed_trainer.evaluation.runs import Occurrence
from gridshed_trainer.evaluation.trials import NO_ACTION, sample_stream
from gridshed_trainer.evaluation.variants import Faults, Variant
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.study.settings import TrialMode
from gridshed_trainer.study.study import Study

TRACE_S = 0.1
START_S = 0.1  # of a script's first event, on the plant's clock
_PMU_FRAMES_PER_S = 30
# What moved by d from one average to the next has at most this many d to go, if its time constant is 15 s.
_DRIFTS = 3
_STILL = 0.001  # a swing of a margin that is smaller than this may grow, as rounding does
_AMBIENT_ROOM = 0.015  # ambient movement can show a violation on a line this near its rating


@dataclass(frozen=True)
class Script:
    switchings: tuple[Switching, ...]  # in order; the times of a run count from the last
    step_hz: float = 0.0  # a step of the wider grid's frequency, at START_S

    @property
    def trip_s(self) -> float:
        return self.switchings[-1].opens_at_s


@dataclass(frozen=True)
class Conditions:
    plant: Literal["steady", "andes"] = "andes"
    dyr: Path | None = None  # None for typical machines, drawn anew for each trial
    metering: Metering = PMUS
    shortcuts: bool = True  # without them, every mode is simulated for the whole minute

    @property
    def frames_per_s(self) -> int:
        return FRAMES_PER_S if self.plant == "steady" else _PMU_FRAMES_PER_S


class Trace(NamedTuple):
    """From the trip on."""

    loading_pct: tuple[float, ...]  # of the worst line, every TRACE_S
    freq_hz: tuple[float, ...]  # the median of the buses, likewise
    setpoints: tuple[tuple[float, float, float], ...]  # when, all shed, and all reserve up and down alike


class Run(NamedTuple):
    lost: str | None  # why the plant could not go on, such as lost synchronism
    relief_s: float | None  # the end of the first average from which on all are within the limits
    loading: float  # of the worst line, over the last average
    shed_mw: float
    alarms: int  # agents with an alarm at the end that tells of the event
    ended_s: float
    trace: Trace
    set_off: bool = False  # as for a Course
    corrected: bool = False

    @property
    def relieved(self) -> bool:
        return self.relief_s is not None

    @property
    def first_setpoint_s(self) -> float | None:
        return self.trace.setpoints[0][0] if self.trace.setpoints else None


Runs = dict[TrialMode, Run]


def play(
    fleet: Fleet, event: Occurrence, script: Script, conditions: Conditions, modes: Collection[TrialMode]
) -> Runs:
    """Every mode has the same machines, meters and noise. The outage of `event` counts only for their draw.

    If the grid is lost after an action, there is also a run with no action, to show whose fault that is.
    """
    trial = _Trial(fleet, event, script, conditions)
    runs: Runs = {}
    for mode in ("own", "peers", "off"):
        if mode not in modes:
            continue
        own = runs.get("own") if conditions.shortcuts else None
        runs[mode] = (
            own if own and not (own.set_off if mode == "peers" else own.corrected) else trial.run(mode)
        )
    lost_s = [run.ended_s for run in runs.values() if run.lost and run.trace.setpoints]
    if NO_ACTION in modes or lost_s:
        runs["no_action"] = trial.run(None, least_s=max(lost_s, default=0.0) + AVERAGE_S * bool(lost_s))
    return runs


class _Trial:
    def __init__(self, fleet: Fleet, event: Occurrence, script: Script, conditions: Conditions) -> None:
        self._fleet, self._event, self._script, self._conditions = fleet, event, script, conditions
        self._sample = replace(event.sample, from_before=fleet.from_before)
        self._wiring, self._rate = Wiring(fleet.meters, fleet.study.noise), conditions.frames_per_s
        self._recordings = Recordings(self._new_plant)

    def _new_plant(self) -> Plant:
        event, switchings = self._event, self._script.switchings
        if self._conditions.plant == "steady":
            return SteadyPlant(event.study, self._sample, switchings)
        from gridshed_trainer.dynamics.plant import TimeDomainPlant  # ANDES is optional

        rng = sample_stream(event.study, f"machines of {event.name}", event.draw)
        try:
            return TimeDomainPlant(
                event.study, event.sample.pre, switchings, rng, self._conditions.dyr, self._rate
            )
        except InputError as error:  # the data passed `check_dynamics`, so only this point is beyond them
            raise CollapseError(error.cause) from None

    def run(self, mode: Mode | None, least_s: float = 0.0) -> Run:
        """With no mode, there are no agents."""
        if mode is None:
            return self._follow(Simulation(()), least_s)
        with self._fleet.in_lock_step(Variant(mode, metering=self._conditions.metering)) as agents:
            return self._follow(agents, least_s)

    def _follow(self, agents: Agents, least_s: float) -> Run:
        study, script, rate = self._event.study, self._script, self._rate
        frames = self._armed(agents)
        orders = Orders(study, {site.number: site for site in self._wiring.sites}, Faults())
        plant, alarms, rounds = self._recordings.plant(), Alarms(agents), Rounds(agents, rate)
        trip = int(script.trip_s * rate + ROUNDING)
        log, stirred, lost = _Log(study, rate), trip, None
        for frame in range(1, trip + HORIZON_S * rate + 1):
            try:
                state = plant.step()
            except CollapseError as error:
                lost = str(error)
                break
            sample = self._sample
            if frame / rate >= START_S:
                sample = replace(sample, offset_hz=sample.offset_hz + script.step_hz)
            frames.show(sample.read(self._fleet.meters, state))
            if orders.take(agents.step(BEFORE_S + frame / rate, frames.next())):
                plant.order(orders.reserve_mw.copy(), orders.shed_mw.copy())
                log.note_orders((frame - trip) / rate, orders)
                stirred = max(frame, trip)
            rounds.note(frame)
            if frame <= trip:
                continue
            log.note(state, sample.offset_hz)
            may_end = self._conditions.shortcuts and frame - trip >= least_s * rate and frame % rate == 0
            if may_end and self._is_over(agents, log, frame - stirred) and rounds.are_over(frame, stirred):
                break
        return Run(
            lost,
            None if lost else log.relief_s(),
            log.loading(),
            float(orders.shed_mw.sum()),
            alarms.agents(),
            (frame - trip) / rate,
            log.trace(),
            rounds.set_off,
            rounds.corrected,
        )

    def _armed(self, agents: Agents) -> Frames:
        """The plant rests until its first switching, so the time before needs no plant."""
        event = self._event
        noise = sample_stream(event.study, f"frames of {event.name}", event.draw)
        frames = Frames(self._wiring, self._conditions.metering, self._rate, noise)
        frames.show(self._sample.read(self._fleet.meters, self._sample.pre))
        for frame in range(BEFORE_S * self._rate + 1):
            agents.step(frame / self._rate, frames.next())
        return frames

    def _is_over(self, agents: Agents, log: "_Log", calm_frames: int) -> bool:
        """Two averages without an order also leave a slow bus the time to decide."""
        if calm_frames < 2 * AVERAGE_S * self._rate or agents.busy:
            return False
        lowest, highest = log.outlook()
        if not agents.outputs:  # no one is left to act, so a violation that will last settles it too
            return bool(lowest.min() > 0 or highest.min() < 0)
        lines = lowest[: len(self._event.study.case.branches)]
        room = _AMBIENT_ROOM if self._conditions.metering.ambient else 0.0
        return bool(lowest.min() > 0 and lines.min(initial=1) > room)


class _Log:
    """The true grid, in every frame after the trip."""

    def __init__(self, study: Study, frames_per_s: int) -> None:
        self._limits, self._lines = study.limits, len(study.case.branches)
        self._rate, self._averaged = frames_per_s, AVERAGE_S * frames_per_s
        self._margins: list[Floats] = []
        self._freq_hz: list[float] = []
        self._setpoints: list[tuple[float, float, float]] = []

    def note(self, state: State, offset_hz: float) -> None:
        self._margins.append(margins_of(state, self._limits))
        self._freq_hz.append(float(np.median(state.freq_hz[state.energised])) + offset_hz)

    def note_orders(self, at_s: float, orders: Orders) -> None:
        totals_mw = float(orders.shed_mw.sum()), float(np.abs(orders.reserve_mw).sum())
        self._setpoints.append((round(at_s, 3), round(totals_mw[0], 2), round(totals_mw[1], 2)))

    def outlook(self) -> tuple[Floats, Floats]:
        """The lowest and the highest that each margin can yet be, from its drift and its swing."""
        before, last = np.array(self._margins[-2 * self._averaged :]).reshape(2, self._averaged, -1)
        swing, earlier = np.ptp(last, axis=0), np.ptp(before, axis=0)
        # A swing that grows is taken to go on growing at that pace for the rest of the minute.
        growth = np.where(swing > _STILL, np.maximum(swing / np.maximum(earlier, _STILL), 1), 1)
        grown = swing * (growth ** (max(HORIZON_S - len(self._margins) / self._rate, 0) / AVERAGE_S) - 1)
        drift = _DRIFTS * (last.mean(axis=0) - before.mean(axis=0))
        return last.min(axis=0) + np.minimum(drift, 0) - grown, last.max(axis=0) + np.maximum(
            drift, 0
        ) + grown

    def relief_s(self) -> float | None:
        sums = np.cumsum([0 * self._margins[0], *self._margins], axis=0)
        means = (sums[self._averaged :] - sums[: -self._averaged]) / self._averaged
        broken = np.flatnonzero((means < -ROUNDING).any(axis=1))
        first = int(broken[-1]) + 1 if len(broken) else 0
        return round((first + self._averaged) / self._rate, 3) if first < len(means) else None

    def loading(self) -> float:
        last = self._margins[-self._averaged :]
        return float(1 - np.mean(last, axis=0)[: self._lines].min(initial=1)) if last else 0.0

    def trace(self) -> Trace:
        stride = round(TRACE_S * self._rate)
        margins, freq_hz = self._margins[stride - 1 :: stride], self._freq_hz[stride - 1 :: stride]
        return Trace(
            tuple(round(100 * float(1 - one[: self._lines].min(initial=1)), 1) for one in margins),
            tuple(round(one, 4) for one in freq_hz),
            tuple(self._setpoints),
        )
