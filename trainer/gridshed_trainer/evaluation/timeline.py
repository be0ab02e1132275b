"""One event through time: noisy frames go to the agents' event logic, and their setpoints move the grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag

from gridshed_agent.core.signals import Floats
from gridshed_agent.daemon.status import Alarm
from gridshed_agent.simulation import Output
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.evaluation.actuators import FRAMES_PER_S, LAG_DECAY, Actuators
from gridshed_trainer.evaluation.fleet import Agents, Fleet
from gridshed_trainer.evaluation.trials import NEEDLESS_MW, Result, Sample, action_cost
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import Study

HORIZON_S, AVERAGE_S = 60, 5
_FRAMES, _AVERAGED = HORIZON_S * FRAMES_PER_S, AVERAGE_S * FRAMES_PER_S
# After this many frames an agent's state before is a full mean, as it is in service. A step that has not
# started an event by then is inside that mean, and never will.
_MEMORY_FRAMES = 20
# An overload that is left gets this long for an alarm that has to persist.
_ALARM_FRAMES = 40
_RESOLUTION = 0.1  # of the smallest trigger of a power
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Disturbance:
    """The intact grid goes to `after`, at an even pace."""

    after: State
    duration_s: float = 0.0


class Course(NamedTuple):
    result: Result
    relief_s: float | None  # the end of the first average from which on all are within the limits
    alarms: int  # agents with an alarm at the end
    outside_range: int  # agents with that alarm before the event
    frames: int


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

    def follow(
        self, study: Study, sample: Sample, rng: np.random.Generator, disturbance: Disturbance | None = None
    ) -> Course:
        """The outage of `sample` at time 0, or a disturbance, which is followed only until load is shed."""
        sample = replace(sample, from_before=self._from_before)
        agents, gain = self._agents, 1 + self._gain_sigma * rng.standard_normal(len(self._floor))
        before, unaided = (sample.read(self._meters, state) for state in (sample.pre, sample.post))
        agents.restart()
        for frame in range(-_MEMORY_FRAMES, 0):
            self._show(frame, before, gain, rng)
        outside = sum(Alarm.OUTSIDE_RANGE in output.alarms for output in agents.outputs.values())

        change = sample.read(self._meters, disturbance.after) - unaided if disturbance else 0.0
        ramp_frames = max(round(disturbance.duration_s * FRAMES_PER_S), 1) if disturbance else 1
        grid, true = Actuators(study, sample, self._resolution_mw), unaided
        margins = [_margins(sample.post, study.limits)]
        stirred = ramp_frames - 1  # the last frame in which the agents had something new to see
        try:
            for frame in range(_FRAMES):
                if moved := grid.advance(frame):
                    true = sample.read(self._meters, grid.state)
                margins.append(_margins(grid.state, study.limits) if moved else margins[-1])
                changed = self._show(frame, true + change * min((frame + 1) / ramp_frames, 1), gain, rng)
                if any(output.shed_mw or output.reserve_mw for output in changed.values()):
                    self._order(study, grid, frame)
                if disturbance and grid.shed_mw.sum() > NEEDLESS_MW:
                    break
                if grid.shedding or (moved and self._on_its_way(sample, grid, true)):
                    stirred = max(stirred, frame + 1)
                elif self._shortcuts and self._is_over(frame - stirred, study, sample, grid, true):
                    break
            solved, goal = True, _margins(grid.goal, study.limits)
        except CollapseError:
            solved, goal = False, margins[-1]
        relief_s, worst = _judge(study, np.array(margins[1:] or margins), goal) if solved else (None, np.nan)
        result = Result(
            solved,
            relief_s is not None,
            worst,
            float(grid.shed_mw.sum()),
            action_cost(study, sample, grid.reserve_mw, grid.shed_mw),
            float(np.abs(grid.reserve_mw).sum()),
        )
        return Course(result, relief_s, self._alarmed(), outside, len(margins) - 1)

    def _show(self, frame: int, true: Floats, gain: Floats, rng: np.random.Generator) -> dict[int, Output]:
        """Every frame carries the whole noise of a snapshot."""
        sigma = np.sqrt(self._relative @ true**2 + self._floor)
        measured = true * gain + sigma * rng.standard_normal(len(true))
        readings = {bus: measured[site.span] for bus, site in self._sites.items()}
        return self._agents.step((frame + _MEMORY_FRAMES) / FRAMES_PER_S, readings)

    def _order(self, study: Study, grid: Actuators, frame: int) -> None:
        reserve_mw, shed_mw = np.zeros((2, len(study.case.buses)))
        for bus, output in self._agents.outputs.items():
            index = self._sites[bus].index
            reserve_mw[index], shed_mw[index] = output.reserve_mw, output.shed_mw
        grid.order(frame, reserve_mw, shed_mw)

    def _on_its_way(self, sample: Sample, grid: Actuators, true: Floats) -> bool:
        """Whether what the units have yet to do could start an event anywhere."""
        return bool((np.abs(sample.read(self._meters, grid.goal) - true) > self._trigger).any())

    def _is_over(self, calm_frames: int, study: Study, sample: Sample, grid: Actuators, true: Floats) -> bool:
        if calm_frames < _MEMORY_FRAMES or self._agents.busy or self._on_its_way(sample, grid, true):
            return False
        return calm_frames >= _ALARM_FRAMES or is_secure(grid.goal, study.limits) or self._alarmed() > 0

    def _alarmed(self) -> int:
        return sum(bool(output.alarms) for output in self._agents.outputs.values())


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
