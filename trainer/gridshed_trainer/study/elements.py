"""Branches and generators by their buses and their circuit or unit."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gridshed_agent.core.signals import Flags
from gridshed_agent.files.spelling import quoted
from gridshed_trainer.grid.case import Case, ElementId
from gridshed_trainer.grid.readers.element_ids import branch_ids, generator_ids


@dataclass(frozen=True, eq=False)
class Elements:
    """Those of one kind. Buses go by number, in any order, and rows count from 1."""

    kind: str
    id_word: str
    ids: Sequence[ElementId]
    in_service: Flags

    @classmethod
    def branches(cls, case: Case) -> "Elements":
        return cls("branch", "circuit", branch_ids(case), case.branches.in_service)

    @classmethod
    def generators(cls, case: Case) -> "Elements":
        return cls("generator", "unit", generator_ids(case), case.generators.in_service)

    def at(self, buses: Sequence[int]) -> dict[str, list[int]]:
        """By id, the rows: one, or those of a three-winding transformer."""
        return self._by_buses.get(tuple(sorted(buses)), {})

    def find(self, buses: Sequence[int], typed: str) -> list[int]:
        """The id may be empty where there is only one. Raises ValueError."""
        where = f"at bus {buses[0]}" if len(buses) == 1 else f"between buses {' and '.join(map(str, buses))}"
        if not (there := self.at(buses)):
            raise ValueError(f"the case has no {self.kind} {where}")
        if not typed and len(there) == 1:
            return next(iter(there.values()))
        if plain_id(typed) not in there:
            word = self.id_word
            cause = f"there is no {word} {quoted(typed)}" if typed else f"give the {word}: there are several"
            raise ValueError(f"{cause} {where}; choose from {', '.join(there)}")
        return there[plain_id(typed)]

    def live(self, rows: Sequence[int]) -> list[int]:
        return [row for row in rows if self.in_service[row - 1]]

    @cached_property
    def _by_buses(self) -> dict[tuple[int, ...], dict[str, list[int]]]:
        found: dict[tuple[int, ...], dict[str, list[int]]] = defaultdict(dict)
        for row, element in enumerate(self.ids, 1):
            found[tuple(sorted(element.buses))].setdefault(plain_id(element.id), []).append(row)
        return found


def plain_id(text: str) -> str:
    """`'1 '` as PSS/E quotes it, and `1.0` as a spreadsheet may save it, are both 1."""
    return re.sub(r"(?<=\d)[.,]0+$", "", text.strip("'\" ").upper())
