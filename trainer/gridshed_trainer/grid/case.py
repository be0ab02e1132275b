"""A grid case as plain arrays. Every row of the source file is kept, in order, in service or not."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Flags, Floats

Indices = NDArray[np.int64]
_Complexes = NDArray[np.complex128]
# What limits a unit to the output that is available at the time; empty for a unit that can rise to its Pmax.
Resource = Literal["wind", "solar", "hydro", ""]


# The metadata key of an array that most cases have only zeros in. A dataset depends on it in the others.
WHERE_GIVEN = "where_given"


def _fill_absent(owner: object, name: str, *shape: int) -> None:
    values = getattr(owner, name)
    if values.shape != shape and not values.any():
        object.__setattr__(owner, name, np.zeros(shape, values.dtype))


@dataclass(frozen=True)
class Buses:
    number: Indices  # as in the file; everywhere else a bus is its position in these arrays
    pd_mw: Floats
    qd_mvar: Floats
    gs_mw: Floats  # drawn at 1 pu
    bs_mvar: Floats  # injected at 1 pu
    vm_pu: Floats
    va_deg: Floats
    vmin_pu: Floats
    vmax_pu: Floats
    base_kv: Floats
    regulated: Flags  # type PV or reference in the file
    reference: Flags
    in_service: Flags  # False for an isolated bus, whose branches and units are then out of service too
    # P + jQ that DC converters, FACTS devices and motors draw. It is not load: nothing sheds or scales it.
    fixed_mva: _Complexes = field(
        default_factory=lambda: np.zeros(0, np.complex128), compare=False, metadata={WHERE_GIVEN: True}
    )
    # A swing bus whose units ignore their Q limits, because the file's own state does.
    q_unlimited: Flags = field(default_factory=lambda: np.zeros(0, np.bool_), compare=False)

    def __post_init__(self) -> None:
        _fill_absent(self, "fixed_mva", len(self))
        _fill_absent(self, "q_unlimited", len(self))

    def __len__(self) -> int:
        return len(self.number)


@dataclass(frozen=True)
class Branches:
    from_bus: Indices
    to_bus: Indices
    r_pu: Floats
    x_pu: Floats
    b_pu: Floats
    tap: Floats  # at the from end; 1 for a line
    shift_deg: Floats
    rate_mva: Floats  # 0 means unrated
    angle_min_deg: Floats  # -inf and inf where there is no limit
    angle_max_deg: Floats
    in_service: Flags
    # [branch, 2]: G + jB at 1 pu of the shunts that trip with a line, beyond its charging. The first is at
    # the bus of the lower number, so that they stay in place whichever way round a file lists the line.
    end_shunts_mva: _Complexes = field(
        default_factory=lambda: np.zeros(0, np.complex128), compare=False, metadata={WHERE_GIVEN: True}
    )

    def __post_init__(self) -> None:
        _fill_absent(self, "end_shunts_mva", len(self), 2)

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(frozen=True)
class PolynomialCost:
    coefficients: tuple[float, ...]  # $/h of the output in MW, highest power first


@dataclass(frozen=True)
class PiecewiseCost:
    points: tuple[tuple[float, float], ...]  # (MW, $/h), rising in MW, convex


@dataclass(frozen=True)
class Generators:
    bus: Indices
    pg_mw: Floats
    qg_mvar: Floats
    vset_pu: Floats
    pmin_mw: Floats
    pmax_mw: Floats  # finite
    qmin_mvar: Floats  # may be infinite
    qmax_mvar: Floats
    in_service: Flags
    cost: tuple[PolynomialCost | PiecewiseCost, ...] | None  # None if the file has no costs

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True)
class ElementId:
    """An element as its owner knows it. The three rows of a three-winding transformer share one."""

    buses: tuple[int, ...]  # by number
    id: str  # the circuit or the unit


@dataclass(frozen=True)
class IdleUnit:
    """The limits of a unit that is out of service, where the reader leaves zeros in its row."""

    row: int  # from 0
    pmin_mw: float
    pmax_mw: float
    qmin_mvar: float
    qmax_mvar: float


@dataclass(frozen=True)
class Case:
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    warnings: tuple[str, ...] = ()  # what the user should know about how the file was read
    # By row; empty if the format has no ids. They are only names, so a dataset does not depend on them.
    branch_ids: tuple[ElementId, ...] = field(default=(), compare=False)
    generator_ids: tuple[ElementId, ...] = field(default=(), compare=False)
    # By row, and empty if the file does not say. Only a study's operating points depend on them.
    bus_names: tuple[str, ...] = field(default=(), compare=False)
    bus_areas: tuple[int, ...] = field(default=(), compare=False)
    generator_names: tuple[str, ...] = field(default=(), compare=False)
    resources: tuple[Resource, ...] = field(default=(), compare=False)
    idle_units: tuple[IdleUnit, ...] = field(default=(), compare=False)
    # The emergency ratings by branch, 0 for unrated. Empty if the format has none.
    rate_b_mva: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    rate_c_mva: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    nominal_hz: float | None = field(default=None, compare=False)  # None if the file does not say
    # By branch: its ratings are currents, given as the MVA that they carry at 1 pu. Empty if none is.
    current_rated: Flags = field(default_factory=lambda: np.zeros(0, np.bool_), compare=False)

    @property
    def end_shunts_pu(self) -> _Complexes:
        """By branch end: the from ends, then the to ends."""
        branches, number = self.branches, self.buses.number
        low, high = branches.end_shunts_mva.T / self.base_mva
        rising = number[branches.from_bus] < number[branches.to_bus]
        return np.concatenate([np.where(rising, low, high), np.where(rising, high, low)])

    @property
    def fixed_feeders(self) -> dict[int, int]:
        """By bus position: the row under which its fixed injection is metered, after the last branch's."""
        at = np.flatnonzero((self.buses.fixed_mva != 0) & self.buses.in_service).tolist()
        return {bus: row for row, bus in enumerate(at, len(self.branches) + 1)}


@dataclass(frozen=True, order=True)
class Contingency:
    """The elements lost, by their row in the case, from 1."""

    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()

    def __str__(self) -> str:
        parts = [
            f"{one if len(rows) == 1 else many} {', '.join(map(str, rows))}"
            for one, many, rows in (
                ("branch", "branches", self.branches),
                ("generator", "generators", self.generators),
            )
            if rows
        ]
        return " and ".join(parts) or "no outage"
