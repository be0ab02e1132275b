"""The elements of a RAW file in per unit on the system's base, whatever codes they are given in.

A transformer's winding is an ideal ratio rho·e^(j·alpha), then the magnetising admittance, then r + jx.

Values go to ohms and siemens and back, and the order of each product matters. Earlier releases had pypowsybl
convert them, and a dataset's fingerprint depends on their last digits, which this way stay as they were.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridshed_trainer.grid.readers.raw_corrections import Corrections
from gridshed_trainer.grid.readers.raw_records import RawFile, Record

JUMPER_PU = 1e-4  # PSS/E's default threshold for a line of zero impedance

_UNIT_FIELDS = {
    "target_p": "PG", "target_q": "QG", "max_q": "QT", "min_q": "QB", "max_p": "PT", "min_p": "PB",
}  # fmt: skip

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Elements:
    """Each element's values, by the key of its record."""

    by_line: Mapping[int, Values]

    def __getitem__(self, record: Record) -> Values:
        return self.by_line[record.key]


def require_pypowsybl(path: Path) -> None:
    """Nothing is required any more. It stays for the programs that call it."""


def convert(raw: RawFile) -> Elements:
    """The records must have passed `check_records`."""
    base, corrections = raw.base_mva, Corrections(raw)
    base_kv = {bus.buses[0]: bus["BASKV"] for bus in raw["bus"]}
    found: dict[int, Values] = {}
    for load in raw["load"]:
        found[load.key] = {"p0": load["PL"] / base, "q0": load["QL"] / base}
    for shunt in raw["fixed shunt"]:
        squared = (base_kv[shunt.buses[0]] or 1.0) ** 2
        found[shunt.key] = {name: shunt[f"{name.upper()}L"] / squared * squared / base for name in "gb"}
    for unit in raw["generator"]:  # out of service, its limits need not make sense
        found[unit.key] = {
            name: unit[key] / base if unit["STAT"] else 0.0 for name, key in _UNIT_FIELDS.items()
        }
    for line in raw["branch"] + raw["switching device"]:
        found[line.key] = _line(line, *(base_kv[bus] or 1.0 for bus in line.buses), base_mva=base)
        for winding in corrections.windings(line):
            factor = corrections.factor(winding, line["RATIO"]).real
            found[line.key] = {**found[line.key], **{part: found[line.key][part] * factor for part in "rx"}}
    for record in raw["transformer"]:
        try:
            found[record.key] = _transformer(
                record, [base_kv[bus] for bus in record.buses], base, corrections
            )
        except ArithmeticError:
            record.refuse("its ratios and bases are too far from 1 to compute with")
    return Elements(found)


def _line(record: Record, *kv: float, base_mva: float) -> Values:
    r, x = (record["R"], record["X"]) if record["R"] or record["X"] else (0.0, JUMPER_PU)
    r, x = (base_mva / (kv[0] * kv[1]) * (part * kv[0] * kv[1] / base_mva) for part in (r, x))
    b1, b2 = (record["B"] / 2 + record[name] for name in ("BI", "BJ"))
    return {"r": r, "x": x, "g1": record["GI"], "b1": b1, "g2": record["GJ"], "b2": b2}


def _transformer(record: Record, base_kv: list[float], base_mva: float, corrections: Corrections) -> Values:
    windings = record.more[1:]
    ratios = [_ratio(record, winding, kv) for winding, kv in zip(windings, base_kv, strict=True)]
    factors = [corrections.factor(winding, ratio) for winding, ratio in zip(windings, ratios, strict=True)]
    core = _magnetising(record, base_kv[0], base_mva)
    kv = [each or 1.0 for each in base_kv]
    if not record["K"]:
        # The second winding's ratio moves to the first, and takes the impedance to its bus's base.
        ohms = _impedance(record, "12", base_mva) * (kv[1] * kv[1] / base_mva) * (ratios[1] * ratios[1])
        return _leg("", ohms * factors[0], core, ratios[0] / ratios[1], windings[0]["ANG"], kv, base_mva)
    z12, z23, z31 = (
        _impedance(record, pair, base_mva) * (factor if record["ZCOD"] else 1.0)
        for pair, factor in zip(("12", "23", "31"), factors, strict=True)
    )
    values: dict[str, float] = {}
    for k, twice in enumerate((z12 + z31 - z23, z12 + z23 - z31, z23 + z31 - z12)):
        ohms = twice * 0.5 * (1 / base_mva) * (1.0 if record["ZCOD"] else factors[k])  # at a star of 1 kV
        values |= _leg(
            str(k + 1), ohms, 0j if k else core, ratios[k], windings[k]["ANG"], [kv[k], 1.0], base_mva
        )
    return values


def _leg(
    name: str,
    ohms: complex,
    core_pu: complex,
    ratio: float,
    shift_deg: float,
    kv: list[float],
    base_mva: float,
) -> dict[str, float]:
    """`kv` are the bases before and behind the ratio, across which the magnetising admittance is moved."""
    low, high = sorted(abs(ratio * part(math.radians(shift_deg))) for part in (math.cos, math.sin))
    size = high * math.sqrt(1 + (low / high) * (low / high))  # of the complex ratio
    squared, percent = kv[1] * kv[1], 100 * (size * size - 1)
    impedance = base_mva / squared * ohms
    siemens = core_pu * (base_mva / squared) * (1 + percent / 100)
    g, b = (part * squared / base_mva for part in (siemens.real, siemens.imag))
    parts = {"r": impedance.real, "x": impedance.imag, "g": g, "b": b}
    rho = kv[1] / kv[0] * (1 / ratio)
    rho = rho / (kv[1] / kv[0]) if name else rho * kv[0] / kv[1]
    ideal = {f"rho{name}": rho, f"alpha{name}": math.radians(-shift_deg)}
    return ideal | {f"{part}{name}_at_current_tap": value for part, value in parts.items()}


def _ratio(record: Record, winding: Record, base_kv: float) -> float:
    """In per unit of the bus's base. CW 2 gives it in kV, and CW 3 in per unit of the winding's NOMV."""
    given = winding["WINDV"]
    if record["CW"] == 2:
        return 1.0 if math.isnan(given) else given / base_kv
    given = 1.0 if math.isnan(given) else given
    return given * (winding["NOMV"] or base_kv) / base_kv if record["CW"] == 3 and base_kv else given


def _own_base(record: Record, pair: str, base_mva: float) -> float:
    return base_mva if math.isnan(given := record.more[0][f"SBASE{pair}"]) else given


def _impedance(record: Record, pair: str, base_mva: float) -> complex:
    """CZ 2 gives it on the windings' own base, and CZ 3 as the load loss in W and the magnitude."""
    r, x, own_mva = record.more[0][f"R{pair}"], record.more[0][f"X{pair}"], _own_base(record, pair, base_mva)
    if record["CZ"] == 1:
        return complex(r, x)
    if record["CZ"] == 3:
        r = r / own_mva / 1e6
        if abs(r) > abs(x):
            record.refuse("with CZ 3, the load loss in W gives a resistance above the impedance")
        x = math.sqrt(x * x - r * r)
    return complex(r * base_mva / own_mva, x * base_mva / own_mva)


def _magnetising(record: Record, base_kv: float, base_mva: float) -> complex:
    """CM 2 gives the no-load loss in W and the exciting current, at the first winding's NOMV."""
    if record["CM"] == 1:
        return complex(record["MAG1"], record["MAG2"])
    rated = base_kv / (record.more[1]["NOMV"] or base_kv) if base_kv else 1.0
    g = record["MAG1"] / (1e6 * base_mva) * rated * rated
    y = record["MAG2"] * (_own_base(record, "12", base_mva) / base_mva) * rated * rated
    return complex(g, -math.sqrt(max(y * y - g * g, 0.0)))
