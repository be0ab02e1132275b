"""The times that shape an event. All agents of a grid need the same settle, window, swing and guard."""

from dataclasses import asdict, dataclass

_LONGEST_S = 600.0


@dataclass(frozen=True)
class Timing:
    # These three take 0.9 s, which leaves a frame and the network 0.1 s of the second allowed.
    settle_s: float = 0.3
    window_s: float = 0.5
    guard_s: float = 0.1
    swing_s: float = 3.0  # a window that is not flat stays open for this much longer; 0 never
    confirm_s: float = 0.05  # a step counts once a reading this much later repeats it
    pre_s: float = 1.0  # the state before is the mean over this long,
    pre_gap_s: float = 0.5  # ending at least this long before the step
    action_s: float = 1.0  # after the guard, steps are put down to the agents for this long,
    own_action_s: float = 2.0  # or for this long if this agent acted
    dropout_s: float = 1.0  # the state before is forgotten after this long without a sound snapshot
    frozen_s: float = 1.0  # a noisy signal that repeats itself for this long is frozen; 0 never

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            optional = name in ("swing_s", "frozen_s")
            if not (0 < value <= _LONGEST_S or (optional and value == 0)):
                lowest = "at least" if optional else "above"
                raise ValueError(f"{name} must be {lowest} 0 and at most {_LONGEST_S:g}, not {value:g}")
        if self.confirm_s > self.settle_s:
            raise ValueError("confirm_s must not be longer than settle_s")
