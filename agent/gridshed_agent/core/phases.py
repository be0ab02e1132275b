"""The phases of an event, and every transition between them.

Invariants:
- Only ARMED and RECOVERING lead to an event, and it is decided once, on leaving MEASURING or SWINGING.
- The setpoint rises at the end of GUARDING, or by a round of correction, which abandons an undecided event.
- Only a reset or a stage of restoration lowers the shed.
- ARMED is reached once a step would show: against a steady state, or as a jump in signals that move.
- A cause that the table does not list for a phase leaves that phase as it is.
"""

from enum import StrEnum


class Phase(StrEnum):
    WAITING = "waiting"  # for a snapshot with every signal present and plausible
    ARMING = "arming"  # learning the state before
    ARMED = "armed"
    SETTLING = "settling"
    MEASURING = "measuring"
    SWINGING = "swinging"  # the window was not flat, or lacks a slow meter's reading, and stays open
    GUARDING = "guarding"  # decided; other agents may still be measuring
    RECOVERING = "recovering"  # the agents' actions are moving the grid
    BLOCKED = "blocked"


class Cause(StrEnum):
    DATA = "data"
    DROPOUT = "dropout"
    STEADY = "steady"
    SMOOTH = "smooth"  # the signals move, but a jump would stand out
    STEP = "step"
    SETTLED = "settled"
    NOT_FLAT = "not_flat"
    JUMP = "jump"  # a further step, which starts the window anew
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
    (Phase.ARMING, Cause.SMOOTH): Phase.ARMED,
    (Phase.ARMED, Cause.STEP): Phase.SETTLING,
    (Phase.ARMED, Cause.DROPOUT): Phase.WAITING,
    (Phase.SETTLING, Cause.SETTLED): Phase.MEASURING,
    (Phase.MEASURING, Cause.NO_EVENT): Phase.ARMED,
    (Phase.MEASURING, Cause.DECIDED): Phase.GUARDING,
    (Phase.MEASURING, Cause.NOT_FLAT): Phase.SWINGING,
    (Phase.SWINGING, Cause.JUMP): Phase.MEASURING,
    (Phase.SWINGING, Cause.DECIDED): Phase.GUARDING,
    (Phase.GUARDING, Cause.GUARD_OVER): Phase.RECOVERING,
    (Phase.RECOVERING, Cause.STEADY): Phase.ARMED,
    (Phase.RECOVERING, Cause.SMOOTH): Phase.ARMED,
    (Phase.RECOVERING, Cause.STEP): Phase.SETTLING,
    (Phase.RECOVERING, Cause.DROPOUT): Phase.WAITING,
    (Phase.BLOCKED, Cause.ARM): Phase.WAITING,
    **{(phase, Cause.RELEASE): Phase.RECOVERING for phase in (Phase.ARMED, *IN_EVENT)},
    **{(phase, Cause.CORRECTED): Phase.RECOVERING for phase in (Phase.ARMED, *IN_EVENT - {Phase.GUARDING})},
    **{(phase, Cause.BLOCK): Phase.BLOCKED for phase in Phase},
}
