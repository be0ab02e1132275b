"""What to call a bus, a branch or a unit in front of a person."""

from collections import Counter
from functools import cached_property

from gridshed_trainer.grid.case import Case, ElementId
from gridshed_trainer.grid.readers.element_ids import branch_ids, generator_ids


class Labels:
    """Buses go by number, and branches and units by row from 1. A name is empty if the case gives none."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._bus_names = dict(zip(case.buses.number.tolist(), map(_one_line, case.bus_names), strict=False))
        self.has_names = any(self._bus_names.values()) or any(case.generator_names)

    def bus_name(self, number: int) -> str:
        return self._bus_names.get(number, "")

    def unit_name(self, row: int) -> str:
        return _one_line(self._case.generator_names[row - 1]) if self._case.generator_names else ""

    def bus(self, number: int) -> str:
        """`2 (BRAVO)`, or `2`."""
        return f"{number} ({name})" if (name := self.bus_name(number)) else str(number)

    def branch(self, row: int) -> str:
        """`ALPHA to BRAVO, circuit 2`"""
        buses = self._branches[row - 1].buses
        text = " to ".join(map(self._place, buses)) + self.circuit(row)
        if len(buses) == 3:
            near = self._case.buses.number[self._case.branches.from_bus[row - 1]]
            text += f", the winding at {self._place(int(near))}"
        return text

    def circuit(self, row: int) -> str:
        """`, circuit 2`, or nothing for a lone branch in a format without ids."""
        element = self._branches[row - 1]
        matters = self._case.branch_ids or self._parallels[frozenset(element.buses)] > 1
        return f", circuit {_one_line(element.id)}" if matters else ""

    def unit(self, row: int) -> str:
        """`Coal 1`, or `ALPHA unit 1`."""
        element = self._units[row - 1]
        return self.unit_name(row) or f"{self._place(element.buses[0])} unit {_one_line(element.id)}"

    def at_bus(self, number: int) -> dict[str, str]:
        """For the card of this bus's model; see `ModelCard.names`."""
        if not self.has_names:
            return {}
        case = self._case
        numbers, branches, units = case.buses.number, case.branches, case.generators
        own = ((numbers[units.bus] == number) & units.in_service).nonzero()[0] + 1
        names = {"bus": self.bus_name(number), "units": ", ".join(map(self.unit, own.tolist()))}
        for near, far in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
            for row in (((numbers[near] == number) & branches.in_service).nonzero()[0] + 1).tolist():
                name = self.bus_name(int(numbers[far[row - 1]]))
                names[f"branch_{row}"] = name + self.circuit(row) if name else self.branch(row)
        return {key: name for key, name in names.items() if name}

    def _place(self, number: int) -> str:
        """A name that several buses share, or that could pass for a number, comes with the bus's number."""
        name = self.bus_name(number)
        if name and self._namesakes[name.casefold()] == 1 and any(map(str.isalpha, name)):
            return name
        return f"bus {self.bus(number)}"

    @cached_property
    def _branches(self) -> tuple[ElementId, ...]:
        return branch_ids(self._case)

    @cached_property
    def _units(self) -> tuple[ElementId, ...]:
        return generator_ids(self._case)

    @cached_property
    def _parallels(self) -> Counter[frozenset[int]]:
        return Counter(frozenset(element.buses) for element in self._branches)

    @cached_property
    def _namesakes(self) -> Counter[str]:
        return Counter(name.casefold() for name in self._bus_names.values())


def _one_line(name: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in name).split())
