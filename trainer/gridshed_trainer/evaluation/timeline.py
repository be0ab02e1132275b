"""One event through time: noisy frames go to the agents' event logic, and their setpoints move the grid."""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.phases import Phase
from gridshed_agent.core.signals import Floats
from gridshed_agent.daemon.status import Alarm
from gridshed_trainer.evaluation._lock_step import (
    AVERAGE_S,
    BEFORE_S,
    HORIZON_S,
    LATE_S,
    ROUNDING,
    Alarms,
    Orders,
    Rounds,
    margins_of,
)
from gridshed_trainer.evaluation.actuators import FRAMES_PER_S, LAG_DECAY, Actuators
from gridshed_trainer.evaluation.fleet import Agents, Fleet
from gridshed_trainer.evaluation.local.gliding import GlidingActuators
from gridshed_trainer.evaluation.metering import PMUS, Frames, Metering
from gridshed_trainer.evaluation.trials import NEEDLESS_MW, Result, Sample, action_cost
from gridshed_trainer.evaluation.variants import Faults
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.study.study import Study

TRACE_S = 0.5
_FRAMES, _AVERAGED = HORIZON_S * FRAMES_PER_S, AVERAGE_S * FRAMES_PER_S
# After this many frames an agent's state before is a full mean, as it is in service. A step that has not
# started an event by then is inside that mean, and never will.
_MEMORY_FRAMES = 20
# An overload that is left gets this long for an alarm that has to persist.
_ALARM_FRAMES = 40
_RESOLUTION = 0.1  # of the smallest trigger of a power
# A limit that ends this near, and is still this far from there, may yet set off a correction.
_NEAR, _CREEP = 0.015, 0.001


@dataclass(frozen=True)
class Disturbance:
    """The intact grid goes to `after`, at an even pace."""

    after: State
    duration_s: float = 0.0


class Course(NamedTuple):
    result: Result
    relief_s: float | None  # the end of the first average from which on all are within the limits
    alarms: int  # agents with an alarm at the end that tells of the event
    outside_range: int  # agents with that alarm before the event
    frames: int
    loading_pct: tuple[float, ...] = ()  # of the worst line, every TRACE_S, if it begins past a limit
    acted: frozenset[int] = frozenset()  # the buses that published a setpoint
    # Without the first, every mode of correction has this course. Without the second, prediction alone has.
    set_off: bool = False  # some agent followed a limit
    corrected: bool = False  # some round changed a setpoint
    with_dead: bool | None = None  # whether it is relieved with some agents dead, if that was tried


class Rig:
    """The meters and the agents of a fleet, for one event after another."""

    def __init__(self, fleet: Fleet, agents: Agents, shortcuts: bool = True) -> None:
        """Without `shortcuts`, a trial runs for the whole minute, and any movement gets a power flow."""
        self._meters, self._agents, self._shortcuts = fleet.meters, agents, shortcuts
        self._from_before = fleet.from_before
        self._wiring = fleet.wiring
        self._actuators = GlidingActuators if shortcuts and fleet.study.is_local else Actuators
        self._sites = {site.number: site for site, _ in fleet.all_agents}
        self._trigger = np.full(len(fleet.meters), np.inf)
        for site, decider in fleet.all_agents:
            self._trigger[site.span] = decider.trigger
        powers = [name.endswith("_mw") for site in fleet.meters.sites for name in site.signals]
        self._resolution_mw = _RESOLUTION * self._trigger[powers].min() if shortcuts else ROUNDING

    def with_agents(self, agents: Agents) -> "Rig":
        """The same meters."""
        other = copy(self)
        other._agents = agents
        return other

    def follow(
        self,
        study: Study,
        sample: Sample,
        rng: np.random.Generator,
        disturbance: Disturbance | None = None,
        faults: Faults | None = None,
        metering: Metering | None = None,
    ) -> Course:
        """The outage of `sample` at time 0, or a disturbance, which is followed only until load is shed."""
        sample, faults = replace(sample, from_before=self._from_before), faults or Faults()
        dead = faults.dead | {site.number for site in self._wiring.sites}.difference(self._sites)
        agents, frames = self._agents, Frames(self._wiring, metering or PMUS, FRAMES_PER_S, rng, dead)
        frames.show(sample.read(self._meters, sample.pre))
        before = self._arm(frames, whole=metering is not None)
        alarms = Alarms(agents)
        outside = sum(Alarm.OUTSIDE_RANGE in output.alarms for output in agents.outputs.values())

        true = sample.read(self._meters, sample.post)
        change = sample.read(self._meters, disturbance.after) - true if disturbance else 0.0
        ramp_frames = max(round(disturbance.duration_s * FRAMES_PER_S), 1) if disturbance else 1
        grid = self._actuators(study, sample, self._resolution_mw, faults.late_s)
        orders, margins = Orders(study, self._sites, faults), [margins_of(sample.post, study.limits)]
        stirred = ramp_frames - 1  # the last frame in which the agents had something new to see
        rounds = Rounds(agents, FRAMES_PER_S)
        late_frames = LATE_S * FRAMES_PER_S if metering else 0
        try:
            for frame in range(_FRAMES):
                if moved := grid.advance(frame):
                    true = sample.read(self._meters, grid.state)
                margins.append(margins_of(grid.state, study.limits) if moved else margins[-1])
                if moved or frame < ramp_frames:
                    frames.show(true + change * min((frame + 1) / ramp_frames, 1))
                if orders.take(agents.step((frame + before) / FRAMES_PER_S, frames.next())):
                    grid.order(frame, orders.reserve_mw.copy(), orders.shed_mw.copy())
                rounds.note(frame)
                if disturbance and grid.shed_mw.sum() > NEEDLESS_MW:
                    break
                if grid.pending or (moved and self._on_its_way(sample, grid, true)):
                    stirred = max(stirred, frame + 1)
                elif (
                    self._shortcuts
                    and rounds.are_over(frame, stirred)
                    and self._is_over(frame - stirred - late_frames, study, sample, grid, true, alarms)
                    and not (metering and metering.ambient and _is_near_a_rating(study, grid.goal))
                ):
                    break
            solved, goal = True, margins_of(grid.goal, study.limits)
        except CollapseError:
            solved, goal = False, margins[-1]
        seen = np.array(margins[1:] or margins)
        relief_s, worst = _judge(study, seen, goal) if solved else (None, np.nan)
        result = Result(
            solved,
            relief_s is not None,
            worst,
            float(grid.shed_mw.sum()),
            action_cost(study, sample, grid.reserve_mw, grid.shed_mw),
            float(np.abs(grid.reserve_mw).sum()),
        )
        trace = _trace(study, seen, goal) if solved and margins[0].min() < 0 else ()
        doings = frozenset(orders.published), rounds.set_off, rounds.corrected
        return Course(result, relief_s, alarms.agents(), outside, len(seen), trace, *doings)

    def _arm(self, frames: Frames, whole: bool) -> int:
        """Returns the number of frames. Unless `whole`, they end as soon as every live agent is armed."""
        agents = self._agents
        agents.restart()
        for count in range(1, BEFORE_S * FRAMES_PER_S + 1):
            agents.step((count - 1) / FRAMES_PER_S, readings := frames.next())
            live = (output for bus, output in agents.outputs.items() if bus in readings)
            if not whole and count >= _MEMORY_FRAMES and all(output.state == Phase.ARMED for output in live):
                break
        return count

    def _on_its_way(self, sample: Sample, grid: Actuators, true: Floats) -> bool:
        """Whether what the units have yet to do could start an event anywhere."""
        return bool((np.abs(sample.read(self._meters, grid.goal) - true) > self._trigger).any())

    def _is_over(
        self, calm_frames: int, study: Study, sample: Sample, grid: Actuators, true: Floats, alarms: Alarms
    ) -> bool:
        if calm_frames < _MEMORY_FRAMES or self._agents.busy:
            return False
        now, goal = (margins_of(state, study.limits) for state in (grid.state, grid.goal))
        if self._on_its_way(sample, grid, true) or ((goal < _NEAR) & (goal < now - _CREEP)).any():
            return False
        return calm_frames >= _ALARM_FRAMES or is_secure(grid.goal, study.limits) or alarms.agents() > 0


def _is_near_a_rating(study: Study, state: State) -> bool:
    """Ambient movement can then show a violation at any time."""
    return bool(margins_of(state, study.limits)[: len(study.case.branches)].min(initial=1) < _NEAR)


def _judge(study: Study, margins: Floats, goal: Floats) -> tuple[float | None, float]:
    """The time of relief, and the worst line at the end. `margins` is [frame, limit], and may end early."""
    decay = LAG_DECAY ** np.arange(1, _FRAMES - len(margins) + 1)[:, None]
    watched = np.minimum(margins.min(axis=0), goal) < 0
    if len(study.case.branches):
        watched[goal[: len(study.case.branches)].argmin()] = True
    margins, goal = margins[:, watched], goal[watched]
    sums = np.cumsum(np.vstack([0 * goal, margins, goal + (margins[-1] - goal) * decay]), axis=0)
    means = (sums[_AVERAGED:] - sums[:-_AVERAGED]) / _AVERAGED
    worst = float(1 - means[-1, : watched[: len(study.case.branches)].sum()].min(initial=1))
    broken = np.flatnonzero((means < -ROUNDING).any(axis=1))
    first = broken[-1] + 1 if len(broken) else 0
    return (float(first + _AVERAGED) / FRAMES_PER_S if first < len(means) else None), worst


def _trace(study: Study, margins: Floats, goal: Floats) -> tuple[float, ...]:
    """After the last frame that was run, the units go on to their setpoints."""
    frames = np.arange(0, _FRAMES, round(TRACE_S * FRAMES_PER_S))
    last = np.minimum(frames, len(margins) - 1)
    course = goal + (margins[last] - goal) * LAG_DECAY ** (frames - last)[:, None]
    return tuple((100 * (1 - course[:, : len(study.case.branches)].min(axis=1, initial=1))).round(1).tolist())
