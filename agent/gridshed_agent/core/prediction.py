"""Prediction: the network's decision on a step, and the alarm that a doubtful one leaves."""

from dataclasses import dataclass

from gridshed_agent.core.decision import Decider, Decision, Reason
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.latch import Setpoint, add_decision
from gridshed_agent.core.measuring import Step
from gridshed_agent.core.signals import Floats

# An event that could not be decided stays an alarm for this long, unless it is reset.
DOUBT_ALARM_S = 900.0
UNSETTLED = "unsettled"


@dataclass(frozen=True)
class Event:
    id: int
    onset_s: float
    pre: Floats
    post: Floats
    decision: Decision
    held: Setpoint  # in force before this event
    setpoint: Setpoint  # in force after this event
    swinging: bool = False  # the window stayed open, for a swing or for a slow meter
    unsettled: bool = False  # and its readings gave no level, so the reason is `unfamiliar`


class Predictor:
    def __init__(self, events: int) -> None:
        self.events = events  # the last id given
        self.decided: Event | None = None  # the latest
        self.doubt_until: dict[str, float] = {}  # by reason

    def next_id(self) -> int:
        self.events += 1
        return self.events

    def decide(self, step: Step, decider: Decider, held: Setpoint, limits: SiteLimits) -> Event:
        event_id, snapshots, raised = self.next_id(), (step.pre, step.post), held
        if step.unsettled or step.ambient:
            decision = Decision(0.0, 0.0, 0.0, 0.0, Reason.NO_EVENT if step.ambient else Reason.UNFAMILIAR)
        else:
            decision = decider.decide(*snapshots)
        if decision.reason is Reason.ACT:
            raised = add_decision(held, event_id, decision, snapshots, decider.card, limits)
        self.decided = Event(
            event_id, step.onset_s, *snapshots, decision, held, raised, step.swinging, step.unsettled
        )
        return self.decided

    def end_event(self, now_s: float, event: Event) -> None:
        if (reason := event.decision.reason).is_doubt:
            self.doubt_until[UNSETTLED if event.unsettled else reason] = now_s + DOUBT_ALARM_S
