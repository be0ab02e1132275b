"""Refuses the records of a RAW file that are unsound, or that a Case cannot hold."""

from itertools import pairwise

from gridshed_trainer.grid.readers.raw_records import RawFile, Record

LARGEST_BUS = 999_997

_PLACED = (
    "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "switched shunt",
)  # fmt: skip
_MODES = {"DC line": 3, "VSC DC line": 2, "multi-terminal DC line": 3, "FACTS device": 9}
_CODES = {"CW": (1, 2, 3), "CZ": (1, 2, 3), "CM": (1, 2)}


def check_records(raw: RawFile) -> None:
    base_kv: dict[float, float] = {}
    for bus in raw["bus"]:
        if not (bus["I"].is_integer() and 1 <= bus["I"] <= LARGEST_BUS):
            bus.refuse(f"the number {bus['I']:g} is not a whole number from 1 to {LARGEST_BUS}")
        if bus["I"] in base_kv:
            bus.refuse(f"duplicate bus number {bus['I']:g}")
        if min(bus["BASKV"], bus["VM"]) < 0:
            bus.refuse("BASKV and VM cannot be negative")
        _require_code(bus, "IDE", (1, 2, 3, 4))
        base_kv[bus["I"]] = bus["BASKV"]
    for kind in _PLACED:
        _check_places(raw[kind], base_kv)
    for kind, modes in _MODES.items():
        for record in raw[kind]:
            if record["STAT"] not in range(modes):
                record.refuse(f"its mode is {record['STAT']:g}; it must be from 0 to {modes - 1}")
    for branch in raw["branch"]:
        if branch["RATIO"] < 0:
            branch.refuse("RATIO cannot be negative")
    for unit in raw["generator"]:
        _check_generator(unit)
    for transformer in raw["transformer"]:
        _check_transformer(transformer, base_kv)


def repeated_circuits(records: list[Record]) -> list[Record]:
    """Those with the buses and the id of the record just before: files made from formats without circuit
    ids list parallel branches so.
    """
    return [
        second
        for first, second in pairwise(records)
        if first.id == second.id
        and len(ends := second.buses) > 1
        and (first.buses == ends or (first.buses == ends[::-1] and first["X"] == second["X"] != 0))
    ]


def _require_code(record: Record, name: str, codes: tuple[int, ...]) -> None:
    if record[name] not in codes:
        record.refuse(f"{name} is {record[name]:g}; it must be one of {', '.join(map(str, codes))}")


def _check_places(records: list[Record], base_kv: dict[float, float]) -> None:
    first: dict[tuple[frozenset[int], str], Record] = {}
    parallel = {record.key for record in repeated_circuits(records)}
    for record in records:
        for name in "IJK":
            if (
                name in record.numbers
                and abs(record[name]) not in base_kv
                and (name, record[name]) != ("K", 0)
            ):
                record.refuse(f"bus {abs(record[name]):g} is not in the bus data")
        if len(set(record.buses)) < len(record.buses):
            record.refuse("both ends are at the same bus")
        earlier = first.setdefault((frozenset(record.buses), record.id.upper()), record)
        if earlier is not record and record.id and record.key not in parallel:
            record.refuse(f"duplicate id {record.id!r}, first given on line {earlier.line}")
        # 2 is a switch stuck closed; 2, 3 and 4 take one of three windings out.
        states = 5 if record["K"] else 3 if record.kind == "switching device" else 2
        _require_code(record, "STAT", tuple(range(states)))


def _check_generator(unit: Record) -> None:
    if not unit["STAT"]:
        return
    for low, high in (("PB", "PT"), ("QB", "QT")):
        if unit[low] > unit[high]:
            unit.refuse(f"{low} {unit[low]:g} is above {high} {unit[high]:g}")
    _require_code(unit, "WMOD", (0, 1, 2, 3))
    if unit["WMOD"] > 1 and not 0 < abs(unit["WPF"]) <= 1:
        unit.refuse(f"WPF is {unit['WPF']:g}, which is no power factor")


def _check_transformer(record: Record, base_kv: dict[float, float]) -> None:
    for name, codes in _CODES.items():
        _require_code(record, name, codes)
    impedances, *windings = record.more
    for pair in ("12", "23", "31") if record["K"] else ("12",):
        base_mva = impedances[f"SBASE{pair}"]
        if not impedances[f"X{pair}"]:
            record.refuse(f"X{pair} is 0; give it a small reactance")
        if base_mva <= 0 and (record["CZ"] > 1 or (pair == "12" and record["CM"] == 2)):
            record.refuse(f"SBASE{pair} must be above 0")
        if record["CZ"] == 3 and impedances[f"R{pair}"] / 1e6 / base_mva > impedances[f"X{pair}"]:
            record.refuse("with CZ 3, the load loss in W gives a resistance above the impedance")
    for number, (bus, winding) in enumerate(zip(record.buses, windings, strict=True), 1):
        in_kv = record["CW"] == 2 or (
            winding["NOMV"] and (record["CW"] == 3 or (record["CM"], number) == (2, 1))
        )
        if in_kv and not base_kv[bus]:
            record.refuse(f"winding {number} is given in kV, but bus {bus} has no BASKV")
        if winding["WINDV"] <= 0 or winding["NOMV"] < 0:
            record.refuse(f"WINDV{number} must be above 0, and NOMV{number} not below")
