"""What the trials on the steady-state grid and on a time-domain plant have in common."""

from collections.abc import Mapping

import numpy as np

from gridshed_agent.core.feeders import Feeder, open_for, total_mw
from gridshed_agent.core.rounds import CorrectionPlan, Why
from gridshed_agent.core.signals import Floats
from gridshed_agent.daemon.status import Alarm
from gridshed_agent.simulation import Output
from gridshed_trainer.data.meters import Site
from gridshed_trainer.evaluation.fleet import Agents
from gridshed_trainer.evaluation.variants import Faults
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import loading
from gridshed_trainer.study.study import Study

HORIZON_S, AVERAGE_S = 60, 5
BEFORE_S = 8  # of frames before the event, by which every agent has to be armed
LATE_S = 4  # a bus with slow meters, or under swings, may decide this much later than the others
ROUNDING = 1e-6
_TWO_ROUNDS_S = 2 * CorrectionPlan.round_s + 1


class Rounds:
    """What the agents' correction has done in one trial."""

    def __init__(self, agents: Agents, frames_per_s: int) -> None:
        self._agents, self._last_frame, self._two_rounds = agents, 0, _TWO_ROUNDS_S * frames_per_s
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
        idle = frame - max(stirred, self._last_frame) > self._two_rounds and not any(self._waiting.values())
        return idle or not self._agents.correcting


class Alarms:
    """Those that tell of the event. Make it in the last frame before."""

    def __init__(self, agents: Agents) -> None:
        self._agents = agents
        # Any outage can raise `outside_range`, and an alarm that stood before, as for a meter, says nothing.
        self._mute = {
            bus: {Alarm.OUTSIDE_RANGE, *output.alarms} - {Alarm.OVERLOAD, Alarm.VOLTAGE}
            for bus, output in agents.outputs.items()
        }

    def agents(self) -> int:
        outputs = self._agents.outputs
        return sum(not mute.issuperset(outputs[bus].alarms) for bus, mute in self._mute.items())


class Orders:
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


def margins_of(state: State, limits: Limits) -> Floats:
    """By how much each rating is kept, then each lower and each upper voltage limit."""
    vm = np.where(state.energised, state.vm_pu, (limits.vmin_pu + limits.vmax_pu) / 2)
    return np.concatenate([1 - loading(state, limits), vm - limits.vmin_pu, limits.vmax_pu - vm])
