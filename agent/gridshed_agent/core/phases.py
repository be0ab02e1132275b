"""The phases of an event, and every transition between them.

Invariants:
- Only ARMED leads to an event, and an event is decided once, on leaving MEASURING or SWINGING.
- The setpoint rises at the end of GUARDING, or by a round of correction, which abandons an undecided event.
- Only a reset or a stage of restoration lowers the shed.
- ARMED is reached from a steady state, or from a window that matched the state before.
- A cause that the table does not list for a phase leaves that phase as it is.
"""

from enum import StrEnum


class Phase(StrEnum):
    WAITING = "waiting"  # for a snapshot with every signal present and plausible
    ARMING = "arming"  # learning the state before
    ARMED = "armed"
    SETTLING = "settling"
    MEASURING = "measuring"
    SWINGING = "swinging"  # the window was not flat, and stays open
    GUARDING = "guarding"  # decided; other agents may still be measuring
    RECOVERING = "recovering"  # the agents' actions are moving the grid
    BLOCKED = "blocked"


class Cause(StrEnum):
    DATA = "data"
    DROPOUT = "dropout"
    STEADY = "steady"
    STEP = "step"
    SETTLED = "settled"
    NOT_FLAT = "not_flat"
    NO_EVENT = "no_event"
    DECIDED = "decided"
    GUARD_OVER = "guard_over"
    RELEASE = "release"  # a reset, or a stage of restoration
    CORRECTED = "corrected"  # a round has moved the setpoint
    BLOCK = "block"
    ARM = "arm"


IN_EVENT = frozenset({Phase.SETTLING, Phase.MEASURING, Phase.SWINGING, Phase.GUARDING})

TRANSITIONS: dict[tuple[Phase, Cause], Phase] = {
    (Phase.WAITING, Cause.DATA): Phase.ARMING,
    (Phase.ARMING, Cause.STEADY): Phase.ARMED,
    (Phase.ARMING, Cause.DROPOUT): Phase.WAITING,
    (Phase.ARMED, Cause.STEP): Phase.SETTLING,
    (Phase.ARMED, Cause.DROPOUT): Phase.WAITING,
    (Phase.SETTLING, Cause.SETTLED): Phase.MEASURING,
    (Phase.MEASURING, Cause.NO_EVENT): Phase.ARMED,
    (Phase.MEASURING, Cause.DECIDED): Phase.GUARDING,
    (Phase.MEASURING, Cause.NOT_FLAT): Phase.SWINGING,
    (Phase.SWINGING, Cause.DECIDED): Phase.GUARDING,
    (Phase.GUARDING, Cause.GUARD_OVER): Phase.RECOVERING,
    (Phase.RECOVERING, Cause.STEADY): Phase.ARMED,
    (Phase.RECOVERING, Cause.DROPOUT): Phase.WAITING,
    (Phase.BLOCKED, Cause.ARM): Phase.WAITING,
    **{(phase, Cause.RELEASE): Phase.RECOVERING for phase in (Phase.ARMED, *IN_EVENT)},
    **{(phase, Cause.CORRECTED): Phase.RECOVERING for phase in (Phase.ARMED, *IN_EVENT - {Phase.GUARDING})},
    **{(phase, Cause.BLOCK): Phase.BLOCKED for phase in Phase},
}
