"""The outages that a .con file asks for with SINGLE, in areas, voltage levels or a .sub file's subsystems."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from gridshed_agent.core.signals import Flags
from gridshed_agent.files.spelling import quoted, suggestion
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study._con_actions import UnsupportedError
from gridshed_trainer.study._con_syntax import Statement, read_blocks
from gridshed_trainer.study.lookup import Lookup

_SINGLE = r"SINGLE (?:(?:BRANCH|LINE|UNIT|MACHINE|GENERATOR) IN|TIE FROM) .+"
_NUMBER = r"(?:\d{1,9}(?:\.\d*)?|\.\d+)"
_SELECTOR = re.compile(
    rf"(?:IN )?(?:(BUS|AREA|KV) ({_NUMBER})|(BUSES|AREAS|KVRANGE) ({_NUMBER}) ({_NUMBER})) "
)
_KNOWN = "buses can be chosen only by BUS or by AREA, and by KV"


class Sets:
    def __init__(self, path: Path, lookup: Lookup) -> None:
        self._path, self._lookup, self._case = path, lookup, lookup.case
        self._chosen: dict[str, Flags] = {}

    def outages(self, statement: Statement) -> list[Contingency]:
        """Of the elements in service. Raises ValueError or UnsupportedError."""
        if statement.match(_SINGLE) is None:
            raise UnsupportedError("of the automatic lists, only SINGLE BRANCH, MACHINE and TIE are known")
        _, kind, _, where = statement.shape.split(" ", 3)
        named = statement.match(r"SINGLE \S+ \S+ (?:SUB)?SYSTEM (\S+)")
        inside = set(self._case.buses.number[self._subsystem(named[0]) if named else self._buses([where])])
        of_branches = kind in ("BRANCH", "LINE", "TIE")
        elements = self._lookup.branches if of_branches else self._lookup.generators
        groups = []
        for element in dict.fromkeys(elements.ids):
            within = {bus in inside for bus in element.buses}
            if within == ({True, False} if kind == "TIE" else {True}):
                groups.append(tuple(elements.live(elements.find(element.buses, element.id))))
        return [Contingency(rows) if of_branches else Contingency((), rows) for rows in groups if rows]

    def _subsystem(self, name: str) -> Flags:
        if name.upper() not in self._subsystems:
            hint = suggestion(name, self._subsystems)
            raise ValueError(f"the .sub file beside the list has no subsystem {quoted(name)}{hint}")
        if name.upper() not in self._chosen:
            self._chosen[name.upper()] = self._buses([s.shape for s in self._subsystems[name.upper()].body])
        return self._chosen[name.upper()]

    @cached_property
    def _subsystems(self) -> dict[str, Statement]:
        beside = [path for end in (".sub", ".SUB") if (path := self._path.with_suffix(end)).is_file()]
        if not beside:
            wanted = self._path.with_suffix(".sub").name
            raise UnsupportedError(
                f"it needs {wanted} beside the list; or write {{all: branches}} in the study"
            )
        blocks = read_blocks(beside[0], r"(?:SUB)?SYSTEM \S+", r"JOIN(?: \S+)?|PARTICIPATE")
        if other := next((block for block in blocks if not block.body and block.shape != "END"), None):
            raise UnsupportedError(f"{beside[0].name}:{other.line} is not understood: {other}")
        return {block.words[1].upper(): block for block in blocks if block.body}

    def _buses(self, shapes: Sequence[str]) -> Flags:
        """Selectors of one family add up, and voltage levels narrow the others."""
        case, text, at = self._case, " ".join(shapes) + " ", 0
        values = {"BUS": case.buses.number, "ARE": np.array(case.bus_areas), "KV": case.buses.base_kv}
        chosen: dict[str, Flags] = {}
        while at < len(text):
            if not (found := _SELECTOR.match(text, at)):
                raise UnsupportedError(f"{_KNOWN}, not by {quoted(text[at:].split(' ')[0])}")
            word, *bounds = filter(None, found.groups())
            family = "KV" if word.startswith("KV") else word[:3]
            if not len(values[family]):
                raise UnsupportedError(f"{case.name} has no areas")
            fits = (values[family] >= float(bounds[0]) - 1e-6) & (values[family] <= float(bounds[-1]) + 1e-6)
            chosen[family], at = chosen.get(family, False) | fits, found.end()
        if {"BUS", "ARE"} <= chosen.keys():
            raise UnsupportedError(f"{_KNOWN}, not by both BUS and AREA")
        return np.asarray(np.all(list(chosen.values()), axis=0))
