"""A PSS/E RAWX file, which is version 35 as JSON tables with named columns, as the records of a RAW file."""

import bisect
import itertools
import json
import json.scanner
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted, suggestion
from gridshed_agent.files.text import read_text
from gridshed_trainer.grid.readers.raw_layouts import layout
from gridshed_trainer.grid.readers.raw_records import (
    MAX_LINE_LENGTH,
    RawFile,
    Record,
    checked_file,
    further_kinds,
    named_record,
)

_VERSION = 35
_MOST_ROWS = 1_000_000

# By kind of record: its table, and the columns that are not a field's name in lower case.
_TABLES = {
    "bus": ("bus", ""),
    "load": ("load", "ID=loadid DGENF=dgenm"),
    "fixed shunt": ("fixshunt", "ID=shntid"),
    "generator": ("generator", "ID=machid"),
    "branch": ("acline", "R=rpu X=xpu B=bpu"),
    "switching device": ("sysswd", "X=xpu"),
    "transformer": ("transformer", ""),
    "DC line": ("twotermdc", "STAT=mdc"),
    "VSC DC line": ("vscdc", "STAT=mdc"),
    "impedance correction": ("impcor", "TAB=itable"),
    "multi-terminal DC line": ("ntermdc", "STAT=mdc"),
    "multi-section line": ("msline", ""),
    "FACTS device": ("facts", "STAT=mode"),
    "switched shunt": ("swshunt", "ID=shntid"),
    "GNE device": ("gne", ""),
    "induction machine": ("indmach", "ID=imid"),
    "substation": ("sub", ""),
}
_COMMON = "I=ibus J=jbus K=kbus RATE=rate1 RATEB=rate2 RATEC=rate3"
_IMPEDANCES = " ".join(
    f"{name}{a}{b}={name.lower()}{a}_{b}" for name in ("R", "X", "SBASE") for a, b in ("12", "23", "31")
)
_WINDING = "RATE=wdg{0}rate1 RATEB=wdg{0}rate2 RATEC=wdg{0}rate3"
_MULTI_TERMINAL = "I=ib ANMX=angmx ANMN=angmn"
_NAMEPLATE = (("MBASE", 0.0), ("ZR", 0.0), ("ZX", 1.0))
_KNOWN = (
    *(table for table, _ in _TABLES.values()),
    "caseid", "general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "area", "ntermdcconv",
    "ntermdcbus", "ntermdclink", "zone", "iatrans", "iatransfer", "owner", "subnode", "subswd", "subterm",
)  # fmt: skip


class _Array(list[Any]):
    line: int | None = None


class _Row(NamedTuple):
    line: int
    cells: Mapping[str, object]


def read_rawx_records(path: Path) -> RawFile:
    tables, serials = _Tables(path), itertools.count(1)
    first = next(tables.rows("caseid"), _Row(1, {}))
    header = tables.record("header", first)
    if header["REV"] not in (0, _VERSION):
        cause = f"the file has version {header['REV']:g}; save it as RAWX version {_VERSION}"
        raise InputError(cause, path, header.line)
    found: dict[str, list[Record]] = {}
    for kind, (table, renamed) in _TABLES.items():
        found[kind] = []
        for row in tables.rows(table):
            record = tables.record(kind, row, renamed)
            if kind == "GNE device" and row.cells.get("stat") == "0":
                continue
            more = tuple(tables.parts(record, row))
            found[kind].append(replace(record, more=more, serial=next(serials)))
    points = defaultdict(list)  # a row of `impcor` is one point of a table
    for record in found["impedance correction"]:
        points[record["TAB"]].append(record)
    found["impedance correction"] = [
        replace(rows[0], more=tuple(row.more[0] for row in rows)) for rows in points.values()
    ]
    return replace(checked_file(header, _VERSION, found), notes=tuple(tables.unknown()))


class _Tables:
    def __init__(self, path: Path) -> None:
        self._path, content = path, _parsed(path)
        network = _lowered(content).get("network")
        if not isinstance(network, dict):
            raise InputError('not a RAWX file: it has no object "network"', path)
        self._network = _lowered(network)
        self._converters: dict[str, list[_Row]] = defaultdict(list)
        lines = {str(row.cells.get("name", "")).strip() for row in self.rows("ntermdc")}
        for row in self.rows("ntermdcconv"):
            if (name := str(row.cells.get("name", "")).strip()) not in lines:
                raise InputError(f"ntermdcconv: ntermdc has no line named {quoted(name)}", path, row.line)
            self._converters[name].append(row)

    def unknown(self) -> Iterator[str]:
        for name, table in self._network.items():
            if name not in _KNOWN and _lowered(table).get("data"):
                yield f"the table {quoted(name)} is unknown and ignored{suggestion(name, _KNOWN)}"

    def rows(self, name: str) -> Iterator[_Row]:
        if name not in self._network:
            return
        table = _lowered(self._network[name])
        fields, data = table.get("fields"), table.get("data")
        if not (isinstance(fields, _Array) and isinstance(data, _Array)):
            raise InputError(f'{name}: a table needs the lists "fields" and "data"', self._path)
        columns = [field.strip().lower() for field in fields if isinstance(field, str)]
        if len(set(columns)) < len(fields):
            raise InputError(f"{name}: each field needs a name of its own", self._path, fields.line)
        # A table of one row, such as caseid, may be written without the outer list.
        for row in data if not data or isinstance(data[0], list) else [data]:
            if not isinstance(row, _Array) or len(row) > len(columns):
                cause = f"{name}: a row must be a list of at most {len(columns)} values, one for each field"
                raise InputError(cause, self._path, getattr(row, "line", data.line))
            yield _Row(row.line or 1, dict(zip(columns, row, strict=False)))

    def record(self, kind: str, row: _Row, renamed: str = "", suffix: str = "") -> Record:
        columns = dict(pair.split("=") for pair in f"{_COMMON} {renamed}".split())
        fields = []
        for name, default in (*layout(kind, _VERSION), *_NAMEPLATE * (kind == "generator")):
            if name == "-":
                continue
            column = columns.get(name, name.lower() + suffix)
            cell, label = row.cells.get(column), f"field {column!r}"
            if not (cell is None or (isinstance(cell, str) and len(cell) <= MAX_LINE_LENGTH)):
                cause = (
                    f"{kind} data: {label} must be a number or a text of at most {MAX_LINE_LENGTH} characters"
                )
                raise InputError(cause, self._path, row.line)
            text = (cell or "").strip().encode(errors="replace").decode()  # JSON can hold half a character
            fields.append((name, default, text, label))
        return named_record(kind, self._path, row.line, fields)

    def parts(self, record: Record, row: _Row) -> Iterator[Record]:
        """What a RAW file has on the further lines of a record."""
        if record.kind == "impedance correction":
            yield self.record("correction point", row, "T=tap F=refact IMF=imfact")
        elif record.kind == "multi-terminal DC line":
            for converter in self._converters.pop(record.name, []) if record["STAT"] else ():
                yield self.record("multi-terminal converter", converter, _MULTI_TERMINAL)
        else:
            for k, kind in enumerate(further_kinds(record)):
                if record.kind == "transformer":
                    renamed, suffix = (_WINDING.format(k), str(k)) if k else (_IMPEDANCES, "")
                elif record.kind == "DC line":
                    renamed, suffix = f"I=ip{'ri'[k]} N=nb{'ri'[k]}", "ri"[k]
                else:
                    renamed, suffix = f"I=ibus{k + 1}", str(k + 1)
                yield self.record(kind, row, renamed, suffix)


def _lowered(table: object) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.items()} if isinstance(table, dict) else {}


def _parsed(path: Path) -> object:
    """Numbers stay text, as in a RAW file, and each list knows its line."""
    text = read_text(path)
    if max(text.count("["), text.count("{"), text.count("\n") // 10) > _MOST_ROWS:
        raise InputError(f"more than the limit of {_MOST_ROWS} rows, or ten times as many lines", path)
    breaks = [match.start() for match in re.finditer("\n", text)]

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        found: dict[str, object] = {}
        for key, value in pairs:
            if key.lower() in found:
                raise InputError(f"the key {quoted(key)} is given twice in one object", path)
            found[key.lower()] = value
        return found

    decoder: Any = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=without_repeats, strict=False
    )
    plain_array = decoder.parse_array

    def array(place: tuple[str, int], scan: object) -> tuple[_Array, int]:
        values, end = plain_array(place, scan)
        found = _Array(values)
        found.line = bisect.bisect_left(breaks, place[1]) + 1
        return found, end

    decoder.parse_array = array
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        cause = f"not JSON, or cut off: {error.msg.removesuffix(' at')} at column {error.colno}"
        raise InputError(cause, path, error.lineno) from None
    except RecursionError:
        raise InputError("not a RAWX file: its lists are nested too deeply", path) from None
