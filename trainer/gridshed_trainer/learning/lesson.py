"""The released names of what `bus_data` holds."""

from typing import Any

from gridshed_trainer.learning.bus_data import (
    BusTrainingSet,
    Preprocessing,
    View,
    bus_training_set,
    padded_width,
    price_scale,
    scaling_for,
    view,
    without_padding,
)
from gridshed_trainer.learning.scaling import Scaling

__all__ = [
    "Lesson",
    "Senses",
    "View",
    "lesson",
    "padded_width",
    "price_scale",
    "scaling_for",
    "view",
    "without_padding",
]

Senses = Preprocessing


class Lesson(BusTrainingSet):
    def __new__(cls, pre: Any, step: Any, price: Any, senses: Preprocessing) -> "Lesson":
        return super().__new__(cls, pre, step, price, senses)

    @property
    def senses(self) -> Preprocessing:
        return self.preprocessing


def lesson(seen_by: View, scaling: Scaling, scale: float) -> Lesson:
    return Lesson(*bus_training_set(seen_by, scaling, scale))
