"""The `bus` column that the study's tables share."""

from collections.abc import Hashable, Iterable

import numpy as np

from gridshed_agent.files.tables import Table
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.study._cells import found_in
from gridshed_trainer.study.lookup import Lookup

BUS_ALIASES = dict.fromkeys(("bus_number", "bus_no", "bus_id", "bus_i"), "bus")
# Columns for people, which any of these tables may have.
REMARKS = ("bus_name", "comment", "comments", "note", "notes", "remark", "remarks", "description")


def bus_positions(table: Table, case: Case) -> Indices:
    """By number or by name. `bus_name` counts only in a table that has no `bus`."""
    column = "bus_name" if "bus" not in table and "bus_name" in table else "bus"
    if column not in table:
        raise table.error("no column 'bus'")
    positions = {number: index for index, number in enumerate(case.buses.number.tolist())}
    cells = found_in(table, column, Lookup(case).bus)
    for row, cell in enumerate(cells):
        if not cell or cell[0] not in positions:
            raise table.error(
                f"bus {cell[0]} is not in {case.name}" if cell else "the cell is empty", row, column
            )
    return np.array([positions[number] for (number,) in cells], dtype=np.int64)


def refuse_duplicates(table: Table, keys: Iterable[Hashable], what: str) -> None:
    first: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if first.setdefault(key, row) != row:
            raise table.error(f"duplicate {what}, first given on line {table.lines[first[key]]}", row)
