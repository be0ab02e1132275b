"""The table that `rows` prints: every element, in the columns of a contingency list."""

from collections.abc import Iterator

from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.readers.element_ids import ROW_COLUMNS, element_rows
from gridshed_trainer.study._cells import id_cell, name_cell
from gridshed_trainer.study.labels import Labels

# The column of names that goes with each column of numbers.
NAME_COLUMNS = {
    "from_bus": "from_name",
    "to_bus": "to_name",
    "third_bus": "third_name",
    "generator_bus": "generator_bus_name",
    "generator": "generator_name",
}


def listing(case: Case) -> Iterator[list[object]]:
    """The headings, then the rows. The names come last, and only if the case has any."""
    labels = Labels(case)
    named = NAME_COLUMNS if labels.has_names else {}
    yield [*ROW_COLUMNS, *named.values()]
    for row in element_rows(case):
        cells = [row.get(column, "") for column in ROW_COLUMNS]
        cells = [id_cell(cell) if isinstance(cell, str) else cell for cell in cells]
        for column in named:
            name_of = labels.unit_name if column == "generator" else labels.bus_name
            cells.append(name_cell(name_of(number)) if isinstance(number := row.get(column), int) else "")
        yield cells
