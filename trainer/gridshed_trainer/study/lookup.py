"""From what a user typed, a number or a name, to a bus, a branch or a generator of the case."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice, product

from gridshed_agent.files._scalars import read_int
from gridshed_agent.files.spelling import quoted, suggestion
from gridshed_trainer.grid.case import Case
from gridshed_trainer.study.elements import Elements, plain_id
from gridshed_trainer.study.labels import Labels

AS_NAME = "name:"  # before a name that looks like a number

_log = logging.getLogger(__name__)
_LONGEST = 200
_MOST_LISTED, _MOST_READINGS = 6, 10_000
_RAW_NAME_WIDTH = 12  # in PSS/E's extended name, the kV follow at once
_KV = re.compile(r"\d{1,4}(\.\d*)?|\.\d+")
_BETWEEN_ENDS = re.compile(r" to | ?[-\N{EN DASH}] ?")
_BEFORE_ID = re.compile(r",? (?:circuit|ckt|unit) | ?[-:#_] ?| ")
_ROW_RANGE = re.compile(r"\d+( to | ?[-\N{EN DASH}] ?)\d+")

Found = tuple[int, ...]  # one bus or row, or the rows of a three-winding transformer
Find = Callable[[int | str, int | None], Found]


class Lookup:
    """A number that the case has is always that number. One that fits nothing comes back for the caller to
    refuse in its own terms; an unknown or ambiguous name raises ValueError.

    `number` is what the text stands for, where the caller knows a further spelling of numbers.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.labels = case, Labels(case)
        self._kv = dict(zip(case.buses.number.tolist(), case.buses.base_kv.tolist(), strict=True))
        self._buses = _by_name((self.labels.bus_name(number), number) for number in self._kv)
        rows = range(1, len(case.generators) + 1)
        self._units = _by_name((self.labels.unit_name(row), row) for row in rows)
        self._warned: set[str] = set()

    @cached_property
    def branches(self) -> Elements:
        return Elements.branches(self.case)

    @cached_property
    def generators(self) -> Elements:
        return Elements.generators(self.case)

    def has_bus(self, number: int) -> bool:
        return number in self._kv

    def bus(self, typed: int | str, number: int | None = None) -> Found:
        def describe(bus: int) -> str:
            return f"bus {bus}" + (f" ({self._kv[bus]:g} kV)" if self._kv[bus] else "")

        def named(key: str) -> list[Found]:
            return [(bus,) for bus in self._named_buses(key)]

        def hint(text: str) -> str:
            names = filter(None, map(self.labels.bus_name, self._kv))
            return suggestion(text, names) if self._buses else ", which names no bus"

        return self._one("bus", typed, number, self._kv, self._buses, named, describe, hint)

    def branch(self, typed: int | str, number: int | None = None) -> Found:
        def describe(row: int) -> str:
            return f"branch {row} ({self.labels.branch(row)})"

        def hint(text: str) -> str:
            example = f", or write it like {self.labels.branch(1)!r}" if len(self.case.branches) else ""
            return f"; give its row from `gridshed-trainer rows`{example}"

        rows = range(1, len(self.case.branches) + 1)
        return self._one("branch", typed, number, rows, {}, self._named_branches, describe, hint)

    def generator(self, typed: int | str, number: int | None = None) -> Found:
        def describe(row: int) -> str:
            return f"generator {row} ({self.labels.unit(row)})"

        def hint(text: str) -> str:
            return suggestion(text, map(self.labels.unit, rows)) or "; `gridshed-trainer rows` lists them"

        rows = range(1, len(self.case.generators) + 1)
        return self._one("generator", typed, number, rows, self._units, self._named_units, describe, hint)

    def _one(
        self,
        kind: str,
        typed: int | str,
        number: int | None,
        numbers: Container[int],
        names: dict[str, list[int]],
        named: Callable[[str], list[Found]],
        describe: Callable[[int], str],
        hint: Callable[[str], str],
    ) -> Found:
        text = str(typed).strip()
        key = _key(text).removeprefix(AS_NAME).strip()
        with suppress(ValueError):
            number = read_int(text) if number is None else number
        if number is not None and number in numbers:
            if number not in names.get(key, (number,)) and kind not in self._warned:
                self._warned.add(kind)
                other = f"{describe(names[key][0])}, which has this name, write {AS_NAME}{text}"
                _log.warning("warning: %s is taken as %s %d; for %s", text, kind, number, other)
            return (number,)
        found = sorted(set(named(key))) if len(key) <= _LONGEST else []
        if len(found) > 1:
            more = f" or {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
            choices = " or ".join(describe(one[0]) for one in found[:_MOST_LISTED])
            raise ValueError(f"{quoted(text)} is ambiguous: it may be {choices}{more}; give the number")
        if found:
            return found[0]
        if number is not None:
            return (number,)
        unknown = f"{quoted(text)} is not a whole number, nor the name of a {kind} of {self.case.name}"
        raise ValueError(f"unknown {kind}: {unknown}{hint(text)}")

    def _named_buses(self, key: str) -> list[int]:
        """`alpha`, `alpha 230 kv`, or `bus 7` with or without its name in brackets."""
        if key in self._buses:
            return self._buses[key]
        if (match := re.fullmatch(r"bus (\d{1,18})(?: \((.*)\))?", key)) and int(match[1]) in self._kv:
            fits = match[2] is None or int(match[1]) in self._buses.get(match[2], ())
            return [int(match[1])] if fits else []
        key = key.removesuffix("kv").rstrip()
        return [
            bus
            for name, kv in (key.rpartition(" ")[::2], (key[:_RAW_NAME_WIDTH], key[_RAW_NAME_WIDTH:]))
            if _KV.fullmatch(kv)
            for bus in self._buses.get(name, ())
            if abs(self._kv[bus] - float(kv)) < 0.05
        ]

    def _places(self, key: str) -> list[int]:
        return [int(key)] if key.isdecimal() and int(key) in self._kv else self._named_buses(key)

    def _named_branches(self, key: str) -> list[Found]:
        if _ROW_RANGE.fullmatch(key):  # it may as well mean a range of rows
            return []
        return _matches(self.branches, key, lambda ends: self._ends(ends, 3))

    def _ends(self, key: str, most: int) -> Iterator[tuple[int, ...]]:
        """Every way to read the text as up to so many buses. A name may itself hold a dash."""
        yield from ((bus,) for bus in self._places(key))
        for gap in _BETWEEN_ENDS.finditer(key) if most > 1 else ():
            if first := self._places(key[: gap.start()]):
                rests = self._ends(key[gap.end() :], most - 1)
                yield from ((bus, *rest) for rest, bus in product(rests, first))

    def _named_units(self, key: str) -> list[Found]:
        if key in self._units:
            return [(row,) for row in self._units[key]]
        if key.isdecimal() and key not in self._buses:  # a row, and never a bus's number
            return []
        return _matches(self.generators, key, lambda place: self._ends(place, 1))


def _matches(elements: Elements, key: str, read: Callable[[str], Iterable[Sequence[int]]]) -> list[Found]:
    """The text as buses alone, or as buses and an id. What is in service comes before what is not."""
    with_id = ((key[: gap.start()], key[gap.end() :]) for gap in _BEFORE_ID.finditer(key))
    found = [
        rows
        for place, typed in ((key, ""), *(pair for pair in with_id if pair[1]))
        for buses in islice(read(place), _MOST_READINGS)
        for name, rows in elements.at(buses).items()
        if not typed or name == plain_id(typed)
    ]
    return [tuple(live) for rows in found if (live := elements.live(rows))] or list(map(tuple, found))


def _by_name(names: Iterable[tuple[str, int]]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for name, number in names:
        if name:
            groups[_key(name)].append(number)
    return dict(groups)


def _key(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
