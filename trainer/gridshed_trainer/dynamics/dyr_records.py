"""A PSS/E .dyr file as records with their lines: `BUS 'MODEL' ID values… /`, over any number of lines."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.text import read_text

_FIELD = re.compile(r"""\s*(?:('[^']*'|"[^"]*"|[^\s,/'"]+)\s*,?|,)""")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]{1,3})?")
_BUS = re.compile(r"-?[0-9]{1,9}")
_NAME = re.compile(r"[A-Z][A-Z0-9_]{2,}")
_FORM = "a record reads BUS 'MODEL' ID values /, and a comment follows a / or starts with @!"


@dataclass(frozen=True)
class DyrRecord:
    bus: int | None  # None for a record of something else, such as an event that ANDES's own files hold
    model: str
    id: str
    fields: tuple[str, ...]
    file: Path
    line: int

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.model} of unit {self.id} at bus {self.bus}: {cause}", self.file, self.line)

    def numbers(self, names: list[str]) -> dict[str, float]:
        if len(self.fields) != len(names):
            hint = "; is its / missing?" if len(self.fields) > len(names) else ""
            self.refuse(f"it has {len(self.fields)} values, and the model takes {len(names)}{hint}")
        values = {}
        for name, text in zip(names, map(_unquoted, self.fields), strict=True):
            values[name] = number(text)
            if not math.isfinite(values[name]) and name != "ID2":  # a unit's id, in IEEEG1
                self.refuse(f"{name} is {quoted(text) if text else 'empty'}, not a finite number")
        return values


def read_dyr_records(path: Path) -> Iterator[DyrRecord]:
    pending: list[str] = []
    first = 0
    for line, text in enumerate(read_text(path).split("\n"), 1):
        if text.lstrip().startswith("@!"):
            continue
        fields, rest = split_fields(text)
        if rest and rest[0] != "/":
            raise InputError("a quote is not closed", path, line)
        if pending and len(fields) > 1 and _BUS.fullmatch(fields[0]) and _is_quoted_name(fields[1]):
            _record(pending, path, first)
            raise InputError("this record does not end with a / before the next begins", path, first)
        first, pending = first if pending else line, pending + fields
        if rest and pending:
            yield _record(pending, path, first)
            pending = []
    if pending and pending != ["Q"]:
        _record(pending, path, first)
        raise InputError("the last record does not end with a /; is the file cut off?", path, first)


def split_fields(line: str) -> tuple[list[str], str]:
    """Separated by commas or blanks, and the rest of the line from a slash or an open quote on."""
    fields, position = [], 0
    while match := _FIELD.match(line, position):
        fields.append(match[1] or "")
        position = match.end()
    return fields, line[position:].strip()


def number(text: str) -> float:
    """As Fortran writes it, or else NaN."""
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.nan


def _record(fields: list[str], path: Path, line: int) -> DyrRecord:
    bus, model, unit, *values = (*fields, "", "", "")[: max(len(fields), 3)]
    numbered = _BUS.fullmatch(_unquoted(bus))
    if not (_is_quoted_name(model) or (numbered and _NAME.fullmatch(model.upper()))):
        raise InputError(f"cannot read {quoted(' '.join(fields[:3]))}: {_FORM}", path, line)
    at = abs(int(numbered[0])) if numbered else None
    return DyrRecord(at, _unquoted(model).upper(), _unquoted(unit).upper(), tuple(values), path, line)


def _is_quoted_name(field: str) -> bool:
    return field[:1] in ("'", '"') and bool(_NAME.fullmatch(_unquoted(field).upper()))


def _unquoted(field: str) -> str:
    return field.strip("'\"").strip()
