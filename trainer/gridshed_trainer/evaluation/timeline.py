"""One event through time: noisy frames go to the agents' event logic, and their setpoints move the grid."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_matrix

from gridshed_agent.core.feeders import Feeder, open_for, total_mw
from gridshed_agent.core.rounds import CorrectionPlan, Why
from gridshed_agent.core.signals import Floats
from gridshed_agent.daemon.status import Alarm
from gridshed_agent.simulation import Output
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.evaluation.actuators import FRAMES_PER_S, LAG_DECAY, Actuators
from gridshed_trainer.evaluation.fleet import Agents, Fleet
from gridshed_trainer.evaluation.trials import NEEDLESS_MW, Result, Sample, action_cost
from gridshed_trainer.evaluation.variants import Faults
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import Study

HORIZON_S, AVERAGE_S, TRACE_S = 60, 5, 0.5
_FRAMES, _AVERAGED = HORIZON_S * FRAMES_PER_S, AVERAGE_S * FRAMES_PER_S
# After this many frames an agent's state before is a full mean, as it is in service. A step that has not
# started an event by then is inside that mean, and never will.
_MEMORY_FRAMES = 20
# An overload that is left gets this long for an alarm that has to persist.
_ALARM_FRAMES = 40
_TWO_ROUNDS = (2 * CorrectionPlan.round_s + 1) * FRAMES_PER_S
_RESOLUTION = 0.1  # of the smallest trigger of a power
# A limit that ends this near, and is still this far from there, may yet set off a correction.
_NEAR, _CREEP = 0.015, 0.001
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Disturbance:
    """The intact grid goes to `after`, at an even pace."""

    after: State
    duration_s: float = 0.0


class Course(NamedTuple):
    result: Result
    relief_s: float | None  # the end of the first average from which on all are within the limits
    alarms: int  # agents with an alarm at the end, other than `outside_range`, which any outage can raise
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
        errors = [instruments(site.signals, fleet.study.noise) for site in fleet.meters.sites]
        self._relative = block_diag([one.relative.T for one in errors], format="csr")
        self._floor = np.concatenate([one.floor for one in errors])
        self._gain_sigma = np.concatenate([one.gain for one in errors])
        self._sites = {site.number: site for site, _ in fleet.all_agents}
        self._trigger = np.full(len(fleet.meters), np.inf)
        for site, decider in fleet.all_agents:
            self._trigger[site.span] = decider.trigger
        powers = [name.endswith("_mw") for site in fleet.meters.sites for name in site.signals]
        self._resolution_mw = _RESOLUTION * self._trigger[powers].min() if shortcuts else _ROUNDING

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
    ) -> Course:
        """The outage of `sample` at time 0, or a disturbance, which is followed only until load is shed."""
        sample, faults = replace(sample, from_before=self._from_before), faults or Faults()
        agents, gain = self._agents, 1 + self._gain_sigma * rng.standard_normal(len(self._floor))
        alive = [site for bus, site in self._sites.items() if bus not in faults.dead]
        frames = _Frames(alive, self._relative, self._floor, gain, rng)
        frames.show(sample.read(self._meters, sample.pre))
        agents.restart()
        for frame in range(_MEMORY_FRAMES):
            agents.step(frame / FRAMES_PER_S, frames.next())
        outside = sum(Alarm.OUTSIDE_RANGE in output.alarms for output in agents.outputs.values())

        true = sample.read(self._meters, sample.post)
        change = sample.read(self._meters, disturbance.after) - true if disturbance else 0.0
        ramp_frames = max(round(disturbance.duration_s * FRAMES_PER_S), 1) if disturbance else 1
        grid = Actuators(study, sample, self._resolution_mw, faults.late_s)
        orders, margins = _Orders(study, self._sites, faults), [_margins(sample.post, study.limits)]
        stirred = ramp_frames - 1  # the last frame in which the agents had something new to see
        rounds = _Rounds(agents)
        try:
            for frame in range(_FRAMES):
                if moved := grid.advance(frame):
                    true = sample.read(self._meters, grid.state)
                margins.append(_margins(grid.state, study.limits) if moved else margins[-1])
                if moved or frame < ramp_frames:
                    frames.show(true + change * min((frame + 1) / ramp_frames, 1))
                if orders.take(agents.step((frame + _MEMORY_FRAMES) / FRAMES_PER_S, frames.next())):
                    grid.order(frame, orders.reserve_mw.copy(), orders.shed_mw.copy())
                rounds.note(frame)
                if disturbance and grid.shed_mw.sum() > NEEDLESS_MW:
                    break
                if grid.pending or (moved and self._on_its_way(sample, grid, true)):
                    stirred = max(stirred, frame + 1)
                elif (
                    self._shortcuts
                    and rounds.are_over(frame, stirred)
                    and self._is_over(frame - stirred, study, sample, grid, true)
                ):
                    break
            solved, goal = True, _margins(grid.goal, study.limits)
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
        return Course(result, relief_s, self._alarmed(), outside, len(seen), trace, *doings)

    def _on_its_way(self, sample: Sample, grid: Actuators, true: Floats) -> bool:
        """Whether what the units have yet to do could start an event anywhere."""
        return bool((np.abs(sample.read(self._meters, grid.goal) - true) > self._trigger).any())

    def _is_over(self, calm_frames: int, study: Study, sample: Sample, grid: Actuators, true: Floats) -> bool:
        if calm_frames < _MEMORY_FRAMES or self._agents.busy:
            return False
        now, goal = (_margins(state, study.limits) for state in (grid.state, grid.goal))
        if self._on_its_way(sample, grid, true) or ((goal < _NEAR) & (goal < now - _CREEP)).any():
            return False
        return calm_frames >= _ALARM_FRAMES or is_secure(grid.goal, study.limits) or self._alarmed() > 0

    def _alarmed(self) -> int:
        return sum(bool({*output.alarms} - {Alarm.OUTSIDE_RANGE}) for output in self._agents.outputs.values())


class _Rounds:
    """What the agents' correction has done in one trial."""

    def __init__(self, agents: Agents) -> None:
        self._agents, self._last_frame = agents, 0
        self._waiting: dict[int, bool] = {}
        self.set_off = self.corrected = False

    def note(self, frame: int) -> None:
        agents = self._agents
        self.set_off = self.set_off or agents.correcting
        if agents.rounds is None:
            self.corrected, self._last_frame = self.set_off, frame
        for bus, done in agents.rounds or ():
            self.corrected |= done.acted
            self._waiting[bus], self._last_frame = done.why is Why.WAITING, frame

    def are_over(self, frame: int, stirred: int) -> bool:
        """An agent that has let two rounds pass on a grid at rest, and waits for nothing, lets all pass."""
        idle = frame - max(stirred, self._last_frame) > _TWO_ROUNDS and not any(self._waiting.values())
        return idle or (frame - stirred >= _MEMORY_FRAMES and not self._agents.correcting)


class _Frames:
    """What the meters of the live agents give. Every frame carries the whole noise of a snapshot."""

    def __init__(
        self,
        sites: Sequence[Site],
        relative: csr_matrix,
        floor: Floats,
        gain: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._relative, self._floor, self._gain, self._rng = relative, floor, gain, rng
        self._measured = np.zeros(len(gain))
        self._readings = {site.number: self._measured[site.span] for site in sites}

    def show(self, true: Floats) -> None:
        self._mean, self._sigma = true * self._gain, np.sqrt(self._relative @ true**2 + self._floor)

    def next(self) -> dict[int, Floats]:
        """The arrays are overwritten by the next frame."""
        np.add(self._mean, self._sigma * self._rng.standard_normal(len(self._gain)), out=self._measured)
        return self._readings


class _Orders:
    """By bus, what the sites carry out of their agents' setpoints."""

    def __init__(self, study: Study, sites: Mapping[int, Site], faults: Faults) -> None:
        self._sites, self._faults = sites, faults
        self.reserve_mw, self.shed_mw = np.zeros((2, len(study.case.buses)))
        self.published: dict[int, tuple[float, float]] = {}
        self._opened: dict[int, tuple[Feeder, ...]] = {}

    def take(self, changed: Mapping[int, Output]) -> bool:
        """Whether there is something new to carry out."""
        new = False
        for bus, output in changed.items():
            if (output.reserve_mw, output.shed_mw) == self.published.get(bus, (0.0, 0.0)):
                continue
            self.published[bus] = reserve_mw, shed_mw = output.reserve_mw, output.shed_mw
            if bus in self._faults.failed:
                continue
            if limits := self._faults.feeders.get(bus):
                self._opened[bus] = open_for(shed_mw, self._opened.get(bus, ()), limits)
                shed_mw = total_mw(self._opened[bus])
            index, new = self._sites[bus].index, True
            self.reserve_mw[index], self.shed_mw[index] = reserve_mw, shed_mw
        return new


def _margins(state: State, limits: Limits) -> Floats:
    """By how much each rating is kept, then each lower and each upper voltage limit."""
    vm = np.where(state.energised, state.vm_pu, (limits.vmin_pu + limits.vmax_pu) / 2)
    return np.concatenate([1 - loading(state, limits), vm - limits.vmin_pu, limits.vmax_pu - vm])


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
    broken = np.flatnonzero((means < -_ROUNDING).any(axis=1))
    first = broken[-1] + 1 if len(broken) else 0
    return (float(first + _AVERAGED) / FRAMES_PER_S if first < len(means) else None), worst


def _trace(study: Study, margins: Floats, goal: Floats) -> tuple[float, ...]:
    """After the last frame that was run, the units go on to their setpoints."""
    frames = np.arange(0, _FRAMES, round(TRACE_S * FRAMES_PER_S))
    last = np.minimum(frames, len(margins) - 1)
    course = goal + (margins[last] - goal) * LAG_DECAY ** (frames - last)[:, None]
    return tuple((100 * (1 - course[:, : len(study.case.branches)].min(axis=1, initial=1))).round(1).tolist())
