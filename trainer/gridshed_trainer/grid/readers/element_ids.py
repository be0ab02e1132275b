"""What each branch row and generator row is called outside gridshed: its buses and its circuit or unit."""

from collections import Counter
from collections.abc import Iterable, Iterator

from gridshed_trainer.grid.case import Case, ElementId

BRANCH_COLUMNS = ("branch", "from_bus", "to_bus", "third_bus", "circuit")
GENERATOR_COLUMNS = ("generator", "generator_bus", "unit")
ROW_COLUMNS = (*BRANCH_COLUMNS, *GENERATOR_COLUMNS, "comment")


def branch_ids(case: Case) -> tuple[ElementId, ...]:
    number, branches = case.buses.number, case.branches
    ends = zip(number[branches.from_bus].tolist(), number[branches.to_bus].tolist(), strict=True)
    return case.branch_ids or _numbered(ends)


def generator_ids(case: Case) -> tuple[ElementId, ...]:
    return case.generator_ids or _numbered((bus,) for bus in case.buses.number[case.generators.bus].tolist())


def _numbered(elements: Iterable[tuple[int, ...]]) -> tuple[ElementId, ...]:
    """For a format without ids: 1, 2, ... among the elements at the same buses, in the file's order."""
    seen: Counter[frozenset[int]] = Counter()
    ids = []
    for buses in elements:
        seen[frozenset(buses)] += 1
        ids.append(ElementId(buses, str(seen[frozenset(buses)])))
    return tuple(ids)


def element_rows(case: Case) -> Iterator[dict[str, object]]:
    """Every element under ROW_COLUMNS, which are also those of a contingency table."""
    for (*columns, id_column), ids, in_service in (
        (BRANCH_COLUMNS, branch_ids(case), case.branches.in_service),
        (GENERATOR_COLUMNS, generator_ids(case), case.generators.in_service),
    ):
        for row, (element, live) in enumerate(zip(ids, in_service, strict=True), 1):
            place = dict(zip(columns, (row, *element.buses), strict=False))
            yield {**place, id_column: element.id, "comment": "" if live else "out of service"}
