"""The times that shape an event. All agents of a grid need the same settle, window, swing and guard."""

from dataclasses import asdict, dataclass

_LONGEST_S = 600.0


@dataclass(frozen=True)
class Timing:
    # The first three take 0.9 s, which leaves a frame and the network 0.1 s of the second allowed.
    settle_s: float = 0.3
    """The wait from the step to the start of the window."""
    window_s: float = 0.5
    """The length of the window in which the state after the event is measured."""
    guard_s: float = 0.1
    """The wait from the end of the window to the setpoint. It must cover the difference between agents in
    seeing the step, which is about the frame period of the slowest."""
    swing_s: float = 3.0
    """A window that is not flat, or that has a slow meter, stays open for this much longer. With 0, its mean
    is taken regardless."""
    confirm_s: float = 0.05
    """A step counts once a reading this much later repeats it, so one outlier starts nothing."""
    pre_s: float = 1.0
    """The state before the event is the mean over this long."""
    pre_gap_s: float = 0.5
    """That mean ends at least this long before the step."""
    action_s: float = 1.0
    """For this long after the guard time, the agent takes a small step for another agent's action."""
    own_action_s: float = 2.0
    """This takes the place of `action_s` if the agent itself acted, restored load or was reset."""
    dropout_s: float = 1.0
    """After this long without sound values, the agent forgets the state before and must arm again."""
    frozen_s: float = 1.0
    """A noisy signal that repeats its value for this long is frozen. 0 turns that check off."""

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            optional = name in ("swing_s", "frozen_s")
            if not (0 < value <= _LONGEST_S or (optional and value == 0)):
                lowest = "at least" if optional else "above"
                raise ValueError(f"{name} must be {lowest} 0 and at most {_LONGEST_S:g}, not {value:g}")
        if self.confirm_s > self.settle_s:
            raise ValueError("confirm_s must not be longer than settle_s")
