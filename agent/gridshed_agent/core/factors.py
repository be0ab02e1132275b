"""What a model knows of the rest of the grid: how its limits answer other buses, and what those offer."""

import json
import math
import operator
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Floats

MAX_FACTORS = 256


@dataclass(frozen=True)
class Factors:
    """A sparse row: MW of effect for each MW more that a bus injects, with the governors as the slack."""

    buses: tuple[int, ...]  # rising
    values: tuple[float, ...]  # from -1 to 1

    def __post_init__(self) -> None:
        if not len(self.buses) == len(self.values) <= MAX_FACTORS:
            raise ValueError(f"factors need one value for each of at most {MAX_FACTORS} buses")
        _require_rising(self.buses, "factors")
        values = self.values
        # A sum shows a NaN, which `min` and `max` may pass over.
        if values and not (
            {*map(type, values)} <= {int, float}
            and -1 <= min(values) <= max(values) <= 1
            and math.isfinite(sum(values))
        ):
            raise ValueError("a factor is not a number from -1 to 1")

    @cached_property
    def _by_bus(self) -> dict[int, float]:
        return dict(zip(self.buses, self.values, strict=True))

    def at(self, bus: int) -> float:
        return self._by_bus.get(bus, 0.0)

    def dense(self, buses: NDArray[np.int64]) -> Floats:
        """In the order of `buses`, which rise. Factors of other buses are left out."""
        own = np.array(self.buses, dtype=np.int64)
        places = np.minimum(np.searchsorted(buses, own), len(buses) - 1)
        known, row = buses[places] == own, np.zeros(len(buses))
        row[places[known]] = np.array(self.values)[known]
        return row

    @classmethod
    def largest(cls, buses: NDArray[np.int64], row: Floats) -> "Factors":
        """The inverse of `dense`, to three decimals, without the smallest factors if there are too many."""
        row = np.clip(row, -1, 1).round(3)
        kept = np.sort(np.argsort(-np.abs(row), kind="stable")[:MAX_FACTORS])
        kept = kept[row[kept] != 0]
        return cls(tuple(buses[kept].tolist()), tuple(row[kept].tolist()))


@dataclass(frozen=True)
class Circuit:
    """A branch's π model from one end, on a base of 1 MVA. Its rating holds at the far end too."""

    branch: int  # its row in the case
    r: float
    x: float
    b: float
    ratio: float = 1.0  # of a transformer at this end

    def __post_init__(self) -> None:
        figures = self.r, self.x, self.b, self.ratio
        if not all(type(x) in (int, float) and math.isfinite(x) for x in figures) or self.ratio <= 0:
            raise ValueError("a circuit needs finite numbers, and a ratio above 0")

    def far_mva(self, p_mw: float, q_mvar: float, vm_pu: float) -> float:
        near = (vm_pu / self.ratio) ** 2
        q_mvar += self.b / 2 * near
        current = (p_mw**2 + q_mvar**2) / near  # all three are squares
        far = near - 2 * (self.r * p_mw + self.x * q_mvar) + (self.r**2 + self.x**2) * current
        return math.hypot(p_mw - self.r * current, q_mvar - self.x * current + self.b / 2 * far)


@dataclass(frozen=True)
class Sensitivity:
    """Of the power that leaves this bus on a branch, or of this bus's voltage to a shed."""

    branch: int | None  # its row in the case; None for the voltage
    factors: Factors
    scale: float = 1.0  # for the voltage, the pu per MW that a factor of 1 stands for

    def __post_init__(self) -> None:
        if type(self.scale) not in (int, float) or not 0 < self.scale < math.inf:
            raise ValueError("the scale of a sensitivity is not a positive number")


@dataclass(frozen=True)
class OfferTable:
    """What each bus of the grid typically gives at a price: the rule, with slopes in MW per $/MWh."""

    buses: tuple[int, ...]  # rising
    reserve_slope: tuple[float, ...]
    down_mw: tuple[float, ...]
    up_mw: tuple[float, ...]
    shed_slope: tuple[float, ...]
    shed_price: tuple[float, ...]  # at which the shed begins
    shed_mw: tuple[float, ...]

    def __post_init__(self) -> None:
        _require_rising(self.buses, "offers")
        if not self.buses or any(len(column) != len(self.buses) for column in self._columns()):
            raise ValueError("the offers do not have one entry for each bus")
        if not all(type(x) in (int, float) and 0 <= x < math.inf for c in self._columns() for x in c):
            raise ValueError("an offer is not a finite number of at least 0")

    def _columns(self) -> tuple[tuple[float, ...], ...]:
        return self.reserve_slope, self.down_mw, self.up_mw, self.shed_slope, self.shed_price, self.shed_mw

    @cached_property
    def numbers(self) -> NDArray[np.int64]:
        return np.array(self.buses, dtype=np.int64)

    @cached_property
    def known(self) -> frozenset[int]:
        return frozenset(self.buses)

    @cached_property
    def array(self) -> Floats:
        """[column, bus], in the order of the fields."""
        return np.array(self._columns(), dtype=np.float64)

    @cached_property
    def text(self) -> str:
        """As JSON. It is most of a card on a large grid, and the same on all of them."""
        return json.dumps({one.name: getattr(self, one.name) for one in fields(self)}, allow_nan=False)


def read_sensitivity(fields: Any) -> Sensitivity:
    factors = Factors(**{key: tuple(values) for key, values in dict(fields["factors"]).items()})
    return Sensitivity(**(fields | {"factors": factors}))


def read_offers(fields: Any) -> OfferTable | None:
    if fields is None or isinstance(fields, OfferTable):
        return fields
    return _shared_table(**{k: tuple(v) for k, v in dict(fields).items()})


@lru_cache(maxsize=1)
def _shared_table(**columns: Any) -> OfferTable:
    """All models of a study carry the same table, and a process that opens thousands keeps it once."""
    return OfferTable(**columns)


def _require_rising(buses: tuple[int, ...], owner: str) -> None:
    if buses and not (
        {*map(type, buses)} == {int}
        and all(map(operator.lt, buses, buses[1:]))
        and 0 <= buses[0] <= buses[-1] < 2**53
    ):
        raise ValueError(f"the buses of the {owner} are not whole numbers in rising order")
