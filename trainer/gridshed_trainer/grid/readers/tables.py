"""What a parser hands over: unchecked tables in MATPOWER's columns, each row with its place in the file."""

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import ElementId, IdleUnit, Resource

# The columns that are read, by the names in a case file's headings. Later ones are ignored.
COLUMNS = {
    "bus": ("bus_i", "type", "Pd", "Qd", "Gs", "Bs", "area", "Vm", "Va", "baseKV", "zone", "Vmax", "Vmin"),
    "generator": ("bus", "Pg", "Qg", "Qmax", "Qmin", "Vg", "mBase", "status", "Pmax", "Pmin"),
    "branch": (
        "fbus", "tbus", "r", "x", "b", "rateA", "rateB", "rateC", "ratio", "angle", "status",
        "angmin", "angmax",
    ),
    "cost": ("model", "startup", "shutdown", "n"),
    "DC line": ("fbus", "tbus", "status", "Pf", "Pt", "Qf", "Qt"),
}  # fmt: skip
_IDS = {
    "bus": "bus {0:.15g}",
    "generator": "generator {row} (at bus {0:.15g})",
    "branch": "branch {row} (bus {0:.15g} to {1:.15g})",
    "cost": "cost of generator {row}",
    "DC line": "DC line {row} (bus {0:.15g} to {1:.15g})",
}


@dataclass(frozen=True)
class Table:
    component: str  # a key of COLUMNS
    values: Floats  # a row for each element, with at least the component's COLUMNS
    file: Path
    lines: tuple[int, ...] = ()  # of each row; empty for a binary file

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, COLUMNS[self.component].index(column)].copy()

    def refuse(self, row: int, cause: str) -> NoReturn:
        element = _IDS[self.component].format(*self.values[row], row=row + 1)
        raise InputError(f"{element}: {cause}", self.file, self.lines[row] if self.lines else None)

    def refuse_where(self, bad: Flags, cause: str) -> None:
        """Refuse the first bad row, if any. `cause` may name its values, as in "Pmin is {Pmin}"."""
        rows = np.flatnonzero(bad)
        if len(rows):
            cells = zip(COLUMNS[self.component], self.values[rows[0]], strict=False)
            cause = cause.format_map({column: f"{value:.15g}" for column, value in cells})
            self.refuse(int(rows[0]), cause + (f" (and {len(rows) - 1} more rows)" if len(rows) > 1 else ""))

    def require_numbers(self, finite: tuple[str, ...], unbounded: tuple[str, ...] = ()) -> None:
        for column in finite:
            self.refuse_where(~np.isfinite(self[column]), f"{column} is {{{column}}}, not a finite number")
        for column in unbounded:
            self.refuse_where(np.isnan(self[column]), f"{column} is NaN, not a number")


@dataclass(frozen=True)
class Injection:
    """One terminal of a device that is taken to draw a fixed power."""

    device: str  # as a message names it
    bus: int  # by number
    drawn_mva: complex
    line: int | None = None
    settles: bool = False  # the power is an estimate, which a solved state in the file can improve
    scheduled: bool = True  # False if not even its MW are known


@dataclass(frozen=True)
class CaseTables:
    base_mva: float  # finite and above 0
    bus: Table
    generator: Table
    branch: Table
    cost: Table | None = None
    dc_line: Table | None = None
    warnings: tuple[str, ...] = ()
    dispatchable_loads: bool = False  # whether a generator with Pmin < 0 = Pmax means one
    branch_ids: tuple[ElementId, ...] = ()
    generator_ids: tuple[ElementId, ...] = ()
    bus_names: tuple[str, ...] = ()
    generator_names: tuple[str, ...] = ()
    resources: tuple[Resource, ...] = ()
    idle_units: tuple[IdleUnit, ...] = ()
    nominal_hz: float | None = None
    injections: tuple[Injection, ...] = ()
    end_shunts_mva: tuple[tuple[complex, complex], ...] = ()  # by branch, as in `Branches`
    current_rated: tuple[bool, ...] = ()  # by branch
    free_swing: bool = False  # whether the format's own power flow ignores the Q limits of a swing bus
