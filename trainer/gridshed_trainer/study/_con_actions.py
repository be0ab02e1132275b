"""The branches and generators that one action of a .con file takes out."""

from collections import defaultdict
from functools import cached_property

from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study._con_syntax import Statement
from gridshed_trainer.study.elements import Elements
from gridshed_trainer.study.lookup import Lookup

OPEN = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS )?(\S+)"
_CIRCUIT = r"(?: (?:CIRCUITS?|CIRCUT|CKT|ID) (\S+))?"
ENDS = rf"(?:FROM |AT )?{_BUS} TO {_BUS}(?: TO {_BUS})?{_CIRCUIT}"
_BRANCH = "(?:BRANCH|LINE|TRANSFORMER|XFMR)"
_UNIT = "(?:MACHINE|UNIT|GENERATOR|GEN)"


class UnsupportedError(Exception):
    """Sound, as far as is known, but not something that an outage here can do."""


class Actions:
    def __init__(self, lookup: Lookup) -> None:
        self._lookup, self._case = lookup, lookup.case

    def lost(self, action: Statement) -> Contingency:
        """In service or not. Raises ValueError for a faulty action, or UnsupportedError."""
        lookup = self._lookup
        if words := action.match(rf"{OPEN} (?:{_BRANCH} |(?=FROM )){ENDS}"):
            return Contingency(tuple(self.branch(words)))
        if words := action.match(rf"{OPEN} THREEWINDING {ENDS}"):
            return self._winding("1", words)
        if words := action.match(rf"{OPEN} WND ([123]) {ENDS}"):
            return self._winding(words[0], words[1:])
        if words := action.match(rf"{OPEN} {_UNIT}(?: (\S+))? (?:FROM|AT) {_BUS}(?: DISPATCH)?"):
            return Contingency((), tuple(_find(lookup.generators, [self._bus(words[1])], words[0])))
        if words := action.match(rf"{OPEN} BUS (\S+)(?: DISPATCH)?"):
            branches, units = self._at_bus
            bus = self._bus(words[0])
            return Contingency(tuple(branches[bus]), tuple(units[bus]))
        if action.match(rf"{OPEN} (?:{_BRANCH}|THREEWINDING)(?: .*)?") is not None:
            raise ValueError("expected the form OPEN BRANCH FROM BUS i TO BUS j [TO BUS k] [CIRCUIT id]")
        if action.match(rf"{OPEN} {_UNIT}(?: .*)?") is not None:
            raise ValueError("expected the form REMOVE MACHINE id FROM BUS i")
        raise UnsupportedError("only the opening of branches, machines and buses can be carried out")

    def branch(self, words: list[str]) -> list[int]:
        """From the groups of ENDS. PSS/E gives a two-winding transformer a third bus of 0."""
        *ends, circuit = words
        buses = [self._bus(end) for end in (ends[:2] if ends[2] in ("", "0") else ends)]
        if circuit.startswith("&") and circuit.upper() not in self._lookup.branches.at(buses):
            raise UnsupportedError("a multi-section line must be opened section by section")
        return _find(self._lookup.branches, buses, circuit)

    def _winding(self, which: str, words: list[str]) -> Contingency:
        if words[2] in ("", "0"):
            raise ValueError("a winding is named by all three buses of its transformer")
        rows, bus = self.branch(words), self._bus(words[int(which) - 1])
        near = self._case.buses.number[self._case.branches.from_bus]
        return Contingency(tuple(row for row in rows if near[row - 1] == bus))

    def _bus(self, word: str) -> int:
        (bus,) = self._lookup.bus(word)
        if not self._lookup.has_bus(bus):
            raise ValueError(f"bus {bus} is not in {self._case.name}")
        return bus

    @cached_property
    def _at_bus(self) -> tuple[dict[int, list[int]], dict[int, list[int]]]:
        """The rows in service, of branches and of generators."""
        case = self._case
        branches: dict[int, list[int]] = defaultdict(list)
        units: dict[int, list[int]] = defaultdict(list)
        for found, ends, in_service in (
            (branches, case.branches.from_bus, case.branches.in_service),
            (branches, case.branches.to_bus, case.branches.in_service),
            (units, case.generators.bus, case.generators.in_service),
        ):
            for row in in_service.nonzero()[0].tolist():
                found[int(case.buses.number[ends[row]])].append(row + 1)
        return branches, units


def _find(elements: Elements, buses: list[int], typed: str) -> list[int]:
    """As in PSS/E, an id that is left out is 1."""
    return elements.find(buses, typed or ("1" if "1" in elements.at(buses) else ""))
