"""The latch through time: the setpoint in force, the outage behind it, and its restoration."""

import math
from dataclasses import dataclass, replace

from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.latch import Setpoint, keep_share
from gridshed_agent.core.outage import Outage, after_acting
from gridshed_agent.core.prediction import Event
from gridshed_agent.core.restoration import Progress, Restoration
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing

# A violation this soon after a stage is put down to it.
_BLAMED_S = 60.0


@dataclass(frozen=True)
class _Stage:
    at_s: float
    setpoint: Setpoint  # before it
    outage: Outage | None


class Holding:
    """Only `reset` and `restore_stage` lower the shed."""

    def __init__(
        self, setpoint: Setpoint, outage: Outage | None, restoration: Restoration, timing: Timing
    ) -> None:
        self.setpoint, self.outage, self.restoration, self._timing = setpoint, outage, restoration, timing
        self.relieved_s = -math.inf if outage and not outage.relieved else math.inf
        self._stage: _Stage | None = None

    def outage_after(self, event: Event, decider: Decider) -> Outage | None:
        if event.decision.reason is Reason.ACT:
            return after_acting(self.outage, decider, event.pre, event.post)
        if self.outage and decider.plausible(event.post).all() and not event.unsettled:
            return self.outage.after_step(decider, event.pre, event.post)
        return self.outage

    def take_event(self, now_s: float, event: Event, decider: Decider) -> None:
        self.setpoint, self.outage = event.setpoint, self.outage_after(event, decider)
        if event.decision.reason is Reason.ACT:
            self._stage = None
            self.restoration.hold(event.onset_s)
            # By then the agents that waited out a swing have acted too.
            self.relieved_s = now_s + self._timing.swing_s * (not event.swinging) + self._timing.own_action_s
        elif event.decision.reason.is_doubt and self.restoration.progress is Progress.RUNNING:
            self.restoration.stop("an event that could not be decided")

    def take_correction(
        self, now_s: float, setpoint: Setpoint, cause: Event | None, decider: Decider
    ) -> None:
        """`cause` is the event that the correction follows, if this bus saw one."""
        if not self.setpoint.latched and cause and decider.plausible(cause.post).all():
            self.outage = after_acting(None, decider, cause.pre, cause.post)
        self.setpoint, self._stage = setpoint, None
        self.restoration.hold(now_s)
        self.relieved_s = now_s + self._timing.swing_s + self._timing.own_action_s

    def measure_relief(self, decider: Decider, present: Floats) -> None:
        """From `relieved_s` on, with a steady state."""
        if self.outage:
            self.outage, self.relieved_s = self.outage.after_relief(decider, present), math.inf

    def restore_stage(self, now_s: float, decider: Decider, present: Floats | None) -> bool:
        """At `restoration.due_s`. Returns whether the setpoint fell."""
        if (share := self.restoration.stage(now_s, decider, self.outage, present)) >= 1:
            return False
        self._stage = _Stage(now_s, self.setpoint, self.outage)
        self.outage = self.outage and replace(self.outage, share=self.outage.share * share)
        self._lower(keep_share(self.setpoint, share))
        return True

    def before_stage(self, now_s: float) -> Setpoint | None:
        """The setpoint before the last stage, if that was recent and nothing has changed it since."""
        return self._stage.setpoint if self._stage and now_s - self._stage.at_s <= _BLAMED_S else None

    def undo_stage(self, now_s: float) -> None:
        if self._stage:
            self.setpoint, self.outage, self._stage = self._stage.setpoint, self._stage.outage, None
            self.restoration.halt("a stage broke a limit")
            self.restoration.hold(now_s)

    def reset(self) -> None:
        self._stage = None
        self._lower(Setpoint())

    def _lower(self, setpoint: Setpoint) -> None:
        self.setpoint = setpoint
        if not setpoint.latched:
            self.outage = None
            self.restoration.end()
