"""What happens to the grid in a time-domain trial, and how a trial can end early."""

from dataclasses import dataclass, field

from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError


@dataclass(frozen=True)
class Switching:
    """One step of a plant's script: elements close, a bus is faulted, and elements open.

    `closes` comes at `at_s`, and so does the fault. `opens` comes as the fault is cleared, or at once.

    So closing, faulting and opening the same line is a failed reclosure.
    """

    at_s: float
    opens: Contingency = field(default=Contingency())
    closes: Contingency = field(default=Contingency())
    fault_bus: int | None = None  # by index
    fault_s: float = 5 / 60

    def __post_init__(self) -> None:
        if not (self.at_s >= 0 and self.fault_s > 0):
            raise ValueError("a switching comes at 0 s or later, and a fault lasts longer than 0 s")
        if self.closes.generators:
            raise ValueError("a generator cannot be closed onto a running grid")

    @property
    def opens_at_s(self) -> float:
        return self.at_s if self.fault_bus is None else self.at_s + self.fault_s


class LostSynchronism(CollapseError):
    """A machine has slipped a pole, or the equations have no solution. The message has no figures."""
