"""One operating point, and what every source of them offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import Dispatch
from gridshed_trainer.ols.dispatch import CapacityError, DispatchError

FEWEST_GROUPS = 3  # one each to train, calibrate and test on


class PointError(Exception):
    """An operating point cannot be used. `cause` has no figures, so causes can be counted."""

    def __init__(self, point: str, cause: str) -> None:
        super().__init__(point, cause)
        self.point, self.cause = point, cause

    def __str__(self) -> str:
        return f"{self.point}: {self.cause}"

    @classmethod
    def of_dispatch(cls, point: str, error: DispatchError) -> "PointError":
        if isinstance(error, CapacityError):
            return cls(f"{point}, {error.figures}", error.cause)
        return cls(point, str(error))


@dataclass(frozen=True)
class OperatingPoint:
    name: str  # enough to find it in the user's files
    case: Case  # the study's rows, with this point's loads and its elements in service
    dispatch: Dispatch
    changes: tuple[str, ...] = ()  # what was done to a recorded point to make it usable; no figures


class Points(Protocol):
    """Numbered from 0. A point depends on its number alone, and the source can be sent to a worker."""

    @property
    def description(self) -> str:
        """The range in words, to follow "The figures hold for"."""

    @property
    def count(self) -> int | None:
        """None if there is no end to them."""

    @property
    def content(self) -> tuple[object, ...]:
        """All that the points depend on, beside the study's case: arrays, numbers and dataclasses."""

    def group(self, index: int) -> int:
        """The points of a group, such as a day, are too alike to train on some and test on others."""

    def point(self, index: int) -> OperatingPoint:
        """Raises PointError."""

    def varied(self, index: int, rng: np.random.Generator) -> OperatingPoint:
        """A point like this one, to train on, that owes nothing to any other. Raises PointError."""

    def find(self, name: str) -> int:
        """The number of the point that a user names. Raises ValueError with the cause."""
