"""A PSS/E RAW file as records with their lines."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.text import read_text
from gridshed_trainer.grid.readers.raw_layouts import TEXT_FIELDS, UNVERIFIED, VERSIONS, layout, sections

MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 2_000

# A quote ends only before a separator, so that a name such as 'O'HARE' stays whole. It may be doubled.
_FIELD = re.compile(
    r"""\s*(?:(['"])((?:\1\1|(?!\1).|\1(?![\s,/]|\1|$))*+)\1(?=[\s,/]|$)|([^\s,/]*))\s*(,?)"""
)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]{1,2})?")
_LARGEST = 1e15
_MOST_POINTS = 200  # of a correction table; PSS/E allows 99
_VERSION_IN_COMMENT = re.compile(r"PSS\W{0,2}(?:tm|R)?\W{0,2}E[-\s]*([0-9]{2})\b", re.IGNORECASE)
_SAVE_AGAIN = f"save it as a RAW version from 30 to {VERSIONS[-1]}"


@dataclass(frozen=True)
class Record:
    """One line. `more` holds the further lines of a transformer or a DC line, or the points of a table."""

    kind: str
    file: Path
    line: int
    numbers: Mapping[str, float]
    id: str = ""
    more: "tuple[Record, ...]" = ()
    name: str = ""
    serial: int = 0  # in a RAWX file, where records may share a line

    @property
    def key(self) -> int:
        return self.serial or self.line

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
    # Whether the ratings of transformers, and of other branches, are currents.
    transformer_currents: bool = False
    line_currents: bool = False
    notes: tuple[str, ...] = ()  # warnings about the file as a whole
    change_header: Record | None = None  # the first line, if it marks the file as changes to another case

    def __getitem__(self, kind: str) -> list[Record]:
        return self.sections.get(kind, [])


_Lines = Iterator[tuple[int, list[str]]]


def read_records(path: Path) -> RawFile:
    text = read_text(path)
    lines = _lines(text, path)
    line, fields = next(lines, (1, []))
    if not fields:
        raise InputError("the file is empty, or holds only comments", path)
    # A remark may follow the version without the slash that should start it.
    fields[3:] = itertools.takewhile(lambda field: not field.lstrip("'")[:1].isalpha(), fields[3:])
    header = _record("header", line, fields, 33, path)
    first_bus = list(itertools.islice(lines, 1))
    comment = text.split("\n", line)[line - 1].partition("/")[2]
    version = header["REV"] or _unstated_version(comment, first_bus[0][1] if first_bus else [])
    if version not in VERSIONS:
        found = f"version {version:g}" if version else "no version on its first line, and an unknown layout"
        raise InputError(f"the file has {found}; {_SAVE_AGAIN}", path, line)
    checked_file(header, int(version), {})
    raw = checked_file(header, int(version), _sections(itertools.chain(first_bus, lines), int(version), path))
    if header["REV"]:
        return raw
    return replace(raw, notes=(f"the first line has no field REV, so the file is read as version {version}",))


def checked_file(header: Record, version: int, found: Mapping[str, list[Record]]) -> RawFile:
    if header["SBASE"] <= 0:
        header.refuse("SBASE must be above 0")
    if header["BASFRQ"] < 0:
        header.refuse("BASFRQ cannot be negative")
    currents = header["XFRRAT"] > 0, header["NXFRAT"] > 0
    raw = RawFile(header.file, version, header["SBASE"], found, header["BASFRQ"] or None, *currents)
    return replace(raw, change_header=header) if header["IC"] else raw


def _unstated_version(comment: str, bus: list[str]) -> int:
    """Before version 31 the first line has no REV. 0 if neither its comment nor the first bus tells."""
    if stated := _VERSION_IN_COMMENT.search(comment):
        return int(stated[1])
    # Only up to version 23 is the type second and the name tenth.
    if len(bus) in (10, 11, 12) and bus[1].isdecimal() and bus[9].startswith("'"):
        return 23
    # Version 30 has the name second and the shunt in the bus record, which makes 10 or 11 fields.
    return 30 if len(bus) in (10, 11) and bus[1].startswith("'") and "." in bus[8] + bus[4] else 0


def _lines(text: str, path: Path) -> _Lines:
    """Without comments, empty lines, and the two lines of free text below the first."""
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
    kinds = sections(version)
    needed = kinds[: kinds.index("switched shunt") + 1]
    for kind in kinds:
        records = found[kind] = []
        for line, fields in lines:
            if fields[0].upper() == "Q":
                return found
            if _ends_section(kind, fields, version):
                break
            if kind == "system-wide" and len(fields) > 3 and fields[0].isdecimal():
                if records:
                    raise InputError(
                        "bus data starts before the 0 that ends the system-wide data", path, line
                    )
                lines = itertools.chain([(line, fields)], lines)  # some writers leave the section out
                break
            if kind == "impedance correction":
                _add_points(records, line, fields, version, path)
                continue
            if kind in UNVERIFIED.get(version, ()):
                raise InputError(f"{kind} data is not read in version {version}; {_SAVE_AGAIN}", path, line)
            if (kind, version) == ("switched shunt", 29):
                fields = _shunt_as_version_30(fields, path, line)
            record = _record(kind, line, fields, version, path)
            if more := tuple(_further_lines(record, lines, version)):
                record = replace(record, more=more)
            records.append(record)
            if kind == "substation":
                return found
        else:
            if kind in needed or records:
                raise InputError(f"the file is cut off in its {kind} data: no 0 or Q ends it", path)
    return found


def _ends_section(kind: str, fields: list[str], version: int) -> bool:
    if version == 23 and kind in ("zone", "owner") and fields[-1].startswith("'"):
        return False  # some writers number these from 0
    return fields[0] == "0" and not any(map(_NUMBER.fullmatch, fields[1:]))


def _shunt_as_version_30(fields: list[str], path: Path, line: int) -> list[str]:
    """Version 29 is written with and without RMPCT. The quoted RMIDNT, just before BINIT, tells which."""
    names = [index for index, field in enumerate(fields) if field.startswith("'")]
    if names not in ([5], [6]):
        cause = "switched shunt data: field 6 or 7 must be the quoted RMIDNT, which shows where BINIT is"
        raise InputError(f"{cause}; {_SAVE_AGAIN}", path, line)
    return fields if names == [6] else [*fields[:5], "", *fields[5:]]


def _add_points(tables: list[Record], line: int, fields: list[str], version: int, path: Path) -> None:
    """From version 34, a table may go on over further lines, which do not start with its number."""
    width = len(layout("correction point", version))
    if not (version >= 34 and tables and len(fields) % width == 0):
        tables.append(_record("impedance correction", line, fields, version, path))
        fields = fields[1:]
    starts = range(0, len(fields), width)
    points = (_record("correction point", line, fields[at : at + width], version, path) for at in starts)
    tables[-1] = replace(tables[-1], more=(*tables[-1].more, *points))
    if len(tables[-1].more) > _MOST_POINTS:
        tables[-1].refuse(f"more than the limit of {_MOST_POINTS} points")


def further_kinds(first: Record) -> list[str]:
    """Of the lines that follow a record's first. Those of the kind "unused" are not read."""
    if first.kind == "transformer" and first["K"]:
        return ["three impedances", "winding", "winding", "winding"]
    if first.kind == "transformer":
        return ["impedance", "winding", "second winding"]
    if first.kind in ("DC line", "VSC DC line"):
        return [first.kind.replace("DC line", "converter") if first["STAT"] else "unused"] * 2
    if first.kind == "multi-terminal DC line":
        converters, rest = (int(min(n, MAX_LINES)) for n in (first["NCONV"], first["NDCBS"] + first["NDCLN"]))
        return ["multi-terminal converter" if first["STAT"] else "unused"] * converters + ["unused"] * rest
    if first.kind == "GNE device":
        first.refuse("devices with a user's model are not supported; replace it by a load or a generator")
    return []


def _further_lines(first: Record, lines: _Lines, version: int) -> Iterator[Record]:
    for kind in further_kinds(first):
        if (row := next(lines, None)) is None or row[1][0].upper() == "Q":
            first.refuse("the file is cut off in this record")
        yield _record(kind, *row, version, first.file)


def _record(kind: str, line: int, fields: list[str], version: int, path: Path) -> Record:
    named = (
        (name, default, fields[index] if index < len(fields) else "", f"field {index + 1} ({name})")
        for index, (name, default) in enumerate(layout(kind, version))
        if name != "-"
    )
    return named_record(kind, path, line, named)


def named_record(
    kind: str, path: Path, line: int, fields: Iterable[tuple[str, float | None, str, str]]
) -> Record:
    """Each field is its name, its default, its text, and how a message points to it."""
    numbers, identifier, label = {}, "", ""
    for name, default, text, place in fields:
        if name in ("ID", "CKT"):
            identifier = text.strip("'") or "1"
        elif name in TEXT_FIELDS:
            label = text.strip("'")
        elif text:
            if not _NUMBER.fullmatch(text) or abs(number := float(text.lower().replace("d", "e"))) > _LARGEST:
                what = "not a RAW file" if kind == "header" else f"{kind} data"
                raise InputError(f"{what}: {place} is {quoted(text)}, not a number", path, line)
            numbers[name] = number
        elif default is None:
            raise InputError(f"{kind} data: {place} is missing", path, line)
        else:
            numbers[name] = default
    return Record(kind, path, line, numbers, identifier, name=label)
