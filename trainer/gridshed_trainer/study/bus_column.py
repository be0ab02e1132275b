"""The `bus` column that the study's tables share."""

from collections.abc import Hashable, Iterable

import numpy as np

from gridshed_agent.files.tables import Table
from gridshed_trainer.grid.case import Case, Indices

BUS_ALIASES = dict.fromkeys(("bus_number", "bus_no", "bus_id", "bus_i"), "bus")
# Columns for people, which any of these tables may have.
REMARKS = ("bus_name", "comment", "comments", "note", "notes", "remark", "remarks", "description")


def bus_positions(table: Table, case: Case) -> Indices:
    positions = {number: index for index, number in enumerate(case.buses.number.tolist())}
    numbers = table.whole_numbers("bus")
    for row, number in enumerate(numbers):
        if number not in positions:
            raise table.error(f"bus {number} is not in {case.name}", row, "bus")
    return np.array([positions[number] for number in numbers], dtype=np.int64)


def refuse_duplicates(table: Table, keys: Iterable[Hashable], what: str) -> None:
    first: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if first.setdefault(key, row) != row:
            raise table.error(f"duplicate {what}, first given on line {table.lines[first[key]]}", row)
