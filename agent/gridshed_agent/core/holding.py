"""The latch through time: the setpoint in force, the outage behind it, and its restoration."""

from dataclasses import dataclass, replace

from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.latch import Setpoint, keep_share
from gridshed_agent.core.outage import Outage, after_acting, retraces
from gridshed_agent.core.prediction import Event
from gridshed_agent.core.relief import ReliefTimer
from gridshed_agent.core.restoration import Restoration
from gridshed_agent.core.signals import PD, Floats

# A violation this soon after a stage is put down to it.
_BLAMED_S = 60.0
_KEPT_STEPS = 8


@dataclass(frozen=True)
class _Stage:
    at_s: float
    setpoint: Setpoint  # before it
    outage: Outage | None


class Holding:
    """Only `reset` and `restore_stage` lower the shed."""

    def __init__(self, setpoint: Setpoint, outage: Outage | None, restoration: Restoration) -> None:
        self.setpoint, self.outage, self.restoration = setpoint, outage, restoration
        self.relief = ReliefTimer(restoration.plan.relief_s)
        self._steps: list[Floats] = []  # of the events behind the latch
        self._stage: _Stage | None = None

    def outage_after(self, event: Event, decider: Decider) -> Outage | None:
        outage, pre, post = self.outage, event.pre, event.post
        if event.decision.reason is Reason.ACT:
            return after_acting(outage, decider, pre, post)
        if outage is None:
            return None
        if event.unsettled or not decider.plausible(post).all() or self._is_own_shed(event, decider):
            return outage if outage.undone else outage.before_relief(decider, pre)
        if not outage.relieved and any(retraces(decider, post - pre, step) for step in self._steps):
            outage = outage.after_relief(decider, pre)
        outage = outage.after_step(decider, pre, post)
        # Other agents may act on an event that asks nothing of this one.
        return outage if outage.undone else outage.before_relief(decider, post)

    def take_event(self, now_s: float, event: Event, decider: Decider) -> None:
        self.setpoint, self.outage = event.setpoint, self.outage_after(event, decider)
        self.relief.expect(now_s)
        if decider.plausible(event.post).all():
            self.relief.state = event.post
        if event.decision.reason is Reason.ACT:
            self._stage, self._steps = None, [*self._steps[-_KEPT_STEPS:], event.post - event.pre]
            self.restoration.hold(event.onset_s)
        elif event.decision.reason.is_doubt:
            self.restoration.stop("an event that could not be decided")

    def take_correction(
        self, now_s: float, setpoint: Setpoint, cause: Event | None, decider: Decider
    ) -> None:
        """`cause` is the event that the correction follows, if this bus saw one."""
        if not self.setpoint.latched and cause and decider.plausible(cause.post).all():
            self.outage = after_acting(None, decider, cause.pre, cause.post)
        self.outage = self.outage and replace(self.outage, undone=False)
        self.setpoint, self._stage = setpoint, None
        self.restoration.hold(now_s)
        self._expect_relief(now_s, decider)

    def measure_relief(self, now_s: float, decider: Decider, present: Floats, violated: bool) -> None:
        """From `relief.due_s` on, with a steady state. While a limit is `violated`, rounds may follow."""
        if violated and self.outage and not self.outage.undone:
            self._expect_relief(now_s, decider)
        if self.relief.is_over(now_s, decider, present) and self.outage and not self.outage.relieved:
            self.outage = self.outage.after_relief(decider, present)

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

    def _expect_relief(self, now_s: float, decider: Decider) -> None:
        self.relief.expect(now_s)
        if self.outage and self.relief.state is not None:
            self.outage = self.outage.before_relief(decider, self.relief.state)

    def _is_own_shed(self, event: Event, decider: Decider) -> bool:
        """However late it comes, a fall of this bus's load is no line coming back."""
        if not self.setpoint.shed_mw or PD not in decider.names:
            return False
        place = decider.names.index(PD)
        return bool(event.pre[place] - event.post[place] > decider.trigger[place])

    def _lower(self, setpoint: Setpoint) -> None:
        self.setpoint = setpoint
        if not setpoint.latched:
            self.outage, self._steps = None, []
            self.restoration.end()
