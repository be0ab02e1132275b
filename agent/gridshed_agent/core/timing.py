"""The times that shape an event. All agents of a grid need the same settle, window and guard."""

from dataclasses import asdict, dataclass

_LONGEST_S = 600.0


@dataclass(frozen=True)
class Timing:
    # These three take 0.9 s, which leaves a frame and the network 0.1 s of the second allowed.
    settle_s: float = 0.3
    window_s: float = 0.5
    guard_s: float = 0.1
    confirm_s: float = 0.05  # a step counts once a reading this much later repeats it
    pre_s: float = 1.0  # the state before is the mean over this long,
    pre_gap_s: float = 0.5  # ending at least this long before the step
    action_s: float = 1.0  # after the guard, steps are put down to the agents for this long,
    own_action_s: float = 2.0  # or for this long if this agent acted
    dropout_s: float = 1.0  # the state before is forgotten after this long without a sound snapshot

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not 0 < value <= _LONGEST_S:
                raise ValueError(f"{name} must be above 0 and at most {_LONGEST_S:g}, not {value:g}")
        if self.confirm_s > self.settle_s:
            raise ValueError("confirm_s must not be longer than settle_s")
