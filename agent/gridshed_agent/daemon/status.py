"""What an agent says about itself, on MQTT and in its metrics."""

from dataclasses import dataclass
from enum import StrEnum

from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.phases import Phase
from gridshed_agent.core.restoration import Progress

LATCHED, UNKNOWN, OFFLINE = "latched", "unknown", "offline"
STATES = (*(phase.value for phase in Phase), LATCHED, UNKNOWN)


class Alarm(StrEnum):
    MISSING_SIGNAL = "missing_signal"
    IMPLAUSIBLE_SIGNAL = "implausible_signal"
    UNFAMILIAR = "unfamiliar"
    UNSETTLED = "unsettled"
    MISSED_STEP = "missed_step"
    FROZEN_SIGNAL = "frozen_signal"
    SLOW_SIGNAL = "slow_signal"
    NOT_ARMED = "not_armed"
    SOURCE_DOWN = "source_down"
    BROKER_DOWN = "broker_down"
    SETPOINT_DENIED = "setpoint_denied"
    MODEL_EXPIRED = "model_expired"
    MODEL_REJECTED = "model_rejected"
    STATE_LOST = "state_lost"
    STATE_NOT_SAVED = "state_not_saved"
    RECORD_NOT_SAVED = "record_not_saved"
    CLOCK_STEP = "clock_step"
    SHORTFALL = "shortfall"
    RESTORATION_STOPPED = "restoration_stopped"
    OUTSIDE_RANGE = "outside_range"
    OVERLOAD = "overload"
    VOLTAGE = "voltage"
    PEERS_DOWN = "peers_down"
    PEER_REJECTED = "peer_rejected"
    PEER_EXCESSIVE = "peer_excessive"


@dataclass(frozen=True)
class EventSummary:
    """How an event ended."""

    id: int
    ts: float  # its onset, in Unix seconds
    reason: str


@dataclass(frozen=True)
class Status:
    phase: Phase
    setpoint: Setpoint | None  # None if the state file was unreadable
    restoration: Progress
    alarms: frozenset[Alarm]
    last_event: EventSummary | None
    model: str  # its SHA-256

    @property
    def state(self) -> str:
        return UNKNOWN if self.setpoint is None else state_of(self.phase, self.setpoint)


def state_of(phase: Phase, setpoint: Setpoint) -> str:
    return LATCHED if setpoint.latched and phase is not Phase.BLOCKED else phase.value


Outcome = EventSummary  # the released name
