"""A PSS/E RAW file as records with their lines, checked before pypowsybl reads them.

pypowsybl reports no line for a fault, and skips in silence what it cannot place or model.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.text import read_text
from gridshed_trainer.grid.readers.raw_layouts import TEXT_FIELDS, VERSIONS, layout, sections

MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 2_000

# A quote ends only before a separator, so that a name such as 'O'HARE' stays whole. It may be doubled.
_FIELD = re.compile(
    r"""\s*(?:(['"])((?:\1\1|(?!\1).|\1(?![\s,/]|\1|$))*+)\1(?=[\s,/]|$)|([^\s,/]*))\s*(,?)"""
)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]{1,2})?")
_LARGEST = 1e15


@dataclass(frozen=True)
class Record:
    """One line. `more` holds the further lines of a transformer."""

    kind: str
    file: Path
    line: int
    numbers: Mapping[str, float]
    id: str = ""
    more: "tuple[Record, ...]" = ()
    name: str = ""

    def __getitem__(self, name: str) -> float:
        return self.numbers.get(name, 0.0)  # a field that this version lacks is 0

    @property
    def buses(self) -> tuple[int, ...]:
        # A negative bus number marks the metered end.
        return tuple(abs(int(self[name])) for name in "IJK" if self[name])

    def refuse(self, cause: str) -> NoReturn:
        at = f" at bus {' to '.join(map(str, self.buses))}" if self.buses and self.kind != "bus" else ""
        raise InputError(f"{self.kind}{at}: {cause}", self.file, self.line)


@dataclass(frozen=True)
class RawFile:
    path: Path
    version: int
    base_mva: float
    sections: Mapping[str, list[Record]]
    nominal_hz: float | None = None

    def __getitem__(self, kind: str) -> list[Record]:
        return self.sections.get(kind, [])


_Lines = Iterator[tuple[int, list[str]]]


def read_records(path: Path) -> RawFile:
    lines = _lines(path)
    header = _record("header", *next(lines, (1, [])), 33, path)
    if header["REV"] not in VERSIONS:
        found = f"version {header['REV']:g}" if header["REV"] else "no version on its first line"
        raise InputError(f"the file has {found}; save it as RAW version 33 or 35", path, header.line)
    if header["IC"]:
        header.refuse("IC is not 0, so the file holds changes to another case; save the whole case")
    if header["SBASE"] <= 0:
        header.refuse("SBASE must be above 0")
    version = int(header["REV"])
    return RawFile(path, version, header["SBASE"], _sections(lines, version, path), header["BASFRQ"] or None)


def _lines(path: Path) -> _Lines:
    """Without comments, empty lines, and the two lines of free text below the first."""
    text = read_text(path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"more than the limit of {MAX_LINES} lines", path)
    titles = None
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"the line is longer than the limit of {MAX_LINE_LENGTH} characters", path, number
            )
        if line.lstrip().startswith("@!"):
            continue
        if titles:
            titles -= 1
        elif fields := _fields(line):
            titles = 2 if titles is None else 0
            yield number, fields


def _fields(line: str) -> list[str]:
    """Separated by commas or blanks, up to the slash that starts a comment."""
    fields, position = [], 0
    while (match := _FIELD.match(line, position)) and (match[1] or match[3] or match[4]):
        fields.append(f"'{match[2].strip()}'" if match[1] else match[3])
        position = match.end()
    return fields


def _sections(lines: _Lines, version: int, path: Path) -> dict[str, list[Record]]:
    found: dict[str, list[Record]] = {}
    for kind in sections(version):
        records = found[kind] = []
        for line, fields in lines:
            if fields[0].upper() == "Q":
                return found
            if fields[0] == "0" and not any(map(_NUMBER.fullmatch, fields[1:])):
                break
            if kind == "system-wide" and len(fields) > 3 and fields[0].isdecimal():
                raise InputError("bus data starts before the 0 that ends the system-wide data", path, line)
            record = _record(kind, line, fields, version, path)
            records.append(replace(record, more=tuple(_further_lines(record, lines, version))))
            if kind == "substation":
                return found
        else:
            if "switched shunt" not in found or kind == "switched shunt" or records:
                raise InputError(f"the file is cut off in its {kind} data: no 0 or Q ends it", path)
    return found


def _further_lines(first: Record, lines: _Lines, version: int) -> Iterator[Record]:
    kinds: list[str] = []
    if first.kind == "transformer" and first["K"]:
        kinds = ["three impedances", "winding", "winding", "winding"]
    elif first.kind == "transformer":
        kinds = ["impedance", "winding", "second winding"]
    elif first.kind in ("DC line", "VSC DC line"):
        kinds = ["converter"] * 2
    elif first.kind == "multi-terminal DC line":
        kinds = ["converter"] * int(min(first["NCONV"] + first["NDCBS"] + first["NDCLN"], MAX_LINES))
    elif first.kind == "GNE device":
        first.refuse("devices with a user's model are not supported; replace it by a load or a generator")
    for kind in kinds:
        if (row := next(lines, None)) is None or row[1][0].upper() == "Q":
            first.refuse("the file is cut off in this record")
        yield _record(kind, *row, version, first.file)


def _record(kind: str, line: int, fields: list[str], version: int, path: Path) -> Record:
    numbers, identifier, label = {}, "", ""
    for index, (name, default) in enumerate(layout(kind, version)):
        text = fields[index] if index < len(fields) else ""
        if name in ("ID", "CKT"):
            identifier = text.strip("'") or "1"
        elif name == "NAME":
            label = text.strip("'")
        elif name in TEXT_FIELDS:
            continue
        elif text:
            if not _NUMBER.fullmatch(text) or abs(number := float(text.lower().replace("d", "e"))) > _LARGEST:
                what = "not a RAW file" if kind == "header" else f"{kind} data"
                raise InputError(
                    f"{what}: field {index + 1} ({name}) is {quoted(text)}, not a number", path, line
                )
            numbers[name] = number
        elif default is None:
            raise InputError(f"{kind} data: field {index + 1} ({name}) is missing", path, line)
        else:
            numbers[name] = default
    return Record(kind, path, line, numbers, identifier, name=label)
