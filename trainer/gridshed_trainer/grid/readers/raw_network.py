"""Has pypowsybl turn the checked records into a network in per unit."""

import importlib
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.readers.raw_layouts import layout, sections
from gridshed_trainer.grid.readers.raw_records import RawFile, Record

JUMPER_PU = 1e-4  # PSS/E's default threshold for a line of zero impedance

# pypowsybl adds YQ with the wrong sign, and reads controls and limits that it may then reject.
_WITHHELD = ("IP", "IQ", "YP", "YQ", "IREG", "TAB", "WMOD", "RATE", "RATEB", "RATEC")
_UNIT_NUMBERS = ("PG", "QG", "QT", "QB", "PT", "PB")
_PASSED = ("bus", "load", "fixed shunt", "generator", "branch", "transformer")

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Elements:
    """pypowsybl's columns for each element, by the line of its record."""

    by_line: Mapping[int, Values]

    def __getitem__(self, record: Record) -> Values:
        if record.line not in self.by_line:
            record.refuse("pypowsybl could not convert this record")
        return self.by_line[record.line]


def require_pypowsybl(path: Path) -> None:
    if not find_spec("pypowsybl"):
        raise InputError("a PSS/E RAW file needs pypowsybl; install gridshed[psse]", path)


def convert(raw: RawFile) -> Elements:
    logging.getLogger("powsybl").setLevel(logging.ERROR)  # on import it warns of its own optional extras
    pypowsybl = importlib.import_module("pypowsybl")
    try:
        network = pypowsybl.network.load_from_string("case.raw", "\n".join(_text(raw)) + "\n")
    except pypowsybl.PyPowsyblError as error:
        raise InputError(
            f"pypowsybl cannot read the case: {' '.join(str(error).split())}", raw.path
        ) from None
    network.nominal_apparent_power, network.per_unit = raw.base_mva, True
    frames = (
        network.get_loads(),
        network.get_shunt_compensators(),
        network.get_generators(),
        network.get_lines(),
        network.get_2_windings_transformers(all_attributes=True),
        network.get_3_windings_transformers(all_attributes=True),
    )
    rows = (item for frame in frames for item in frame.to_dict("index").items())
    return Elements({int(str(name).rpartition("#")[2]): values for name, values in rows})


def _text(raw: RawFile) -> Iterator[str]:
    """The records in the layout of version 33, with defaults filled in and each one's line as its id."""
    base_kv = {bus["I"]: bus["BASKV"] for bus in raw["bus"]}
    yield from (f"0,{raw.base_mva!r},33,0,0,60", "", "")
    for kind in sections(33):
        for record in raw[kind] + (raw["switching device"] if kind == "branch" else []):
            if kind in _PASSED:
                yield from _lines(kind, record, raw.base_mva, base_kv)
        yield "0 /"
    yield "Q"


def _lines(kind: str, record: Record, base_mva: float, base_kv: Mapping[float, float]) -> Iterator[str]:
    changes: dict[str, float] = {
        "STAT": 1,
        "VS": 1,
        "AREA": 1,
        **dict(zip("IJK", record.buses, strict=False)),
    }
    if kind == "branch" and not (record["R"] or record["X"]):
        changes["X"] = JUMPER_PU
    if kind == "generator" and not record["STAT"]:
        changes |= dict.fromkeys(_UNIT_NUMBERS, 0.0)  # its limits need not make sense
    yield _line(kind, record, changes)
    if record.more:
        impedances, *windings = record.more
        bases = {name: base_mva for name, value in impedances.numbers.items() if math.isnan(value)}
        yield _line(impedances.kind, impedances, bases)
        for bus, winding in zip(record.buses, windings, strict=True):
            nominal = {"WINDV": base_kv[bus] if record["CW"] == 2 else 1.0}
            unrated = {} if base_kv[bus] else {"NOMV": 0.0}
            yield _line(winding.kind, winding, (nominal if math.isnan(winding["WINDV"]) else {}) | unrated)


def _line(kind: str, record: Record, changes: Mapping[str, float]) -> str:
    def field(name: str) -> str:
        if name in ("ID", "CKT", "NAME"):
            return f"'#{record.line}'"
        value = 0.0 if name in _WITHHELD else changes.get(name, record[name])
        return "" if name == "-" else repr(float(value)).removesuffix(".0")

    return ",".join(field(name) for name, _ in layout(kind, 33))
