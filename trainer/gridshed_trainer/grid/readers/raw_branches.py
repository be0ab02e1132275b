"""The branch rows of a RAW file: lines, switching devices, transformers, then series FACTS devices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from gridshed_trainer.grid.readers.raw_devices import BYPASSED, CONSTANT_IMPEDANCE
from gridshed_trainer.grid.readers.raw_network import JUMPER_PU, Elements, Values
from gridshed_trainer.grid.readers.raw_records import RawFile, Record

FIRST_STAR_BUS = 1_000_001  # above every bus number that PSS/E allows
# A line's shunts trip with it. Unequal ones up to this size stay at its buses instead, as they did in
# earlier releases, so that the datasets of such cases still fit them.
LINE_SHUNT_LIMIT_MVA = 5.0

_LEAST_LEG_PU = 1e-6  # the star equivalent can leave a winding with no impedance
_WINDING_OUT = {2: 2, 3: 3, 4: 1}  # by STAT


@dataclass(frozen=True)
class Branch:
    record: Record
    ends: tuple[int, int]
    impedance_pu: complex
    rate_mva: float
    in_service: bool
    shunts_pu: tuple[complex, complex]  # left to the buses at its ends
    charging_pu: float = 0.0
    tap: float = 0.0
    shift_deg: float = 0.0
    own_shunts_pu: tuple[complex, complex] = (0j, 0j)  # at its ends, and tripping with it

    @property
    def emergency_mva(self) -> tuple[float, float]:
        record = self.record
        rated = record.more[record.buses.index(self.ends[0]) + 1] if record.more else record
        return rated["RATEB"], rated["RATEC"]


def star_buses(raw: RawFile) -> dict[int, Record]:
    return dict(enumerate((record for record in raw["transformer"] if record["K"]), FIRST_STAR_BUS))


def raw_branches(raw: RawFile, elements: Elements) -> Iterator[Branch]:
    for record in raw["branch"] + raw["switching device"]:
        yield _line(record, elements[record], raw.base_mva)
    stars = {record.key: number for number, record in star_buses(raw).items()}
    for record in raw["transformer"]:
        if not record["K"]:
            yield _winding(record, elements[record], 0, record.buses[1])
            continue
        for number in (1, 2, 3):
            yield _winding(record, elements[record], number, stars[record.key])
    for record in raw["FACTS device"]:
        if record["J"] and record["STAT"] in (BYPASSED, CONSTANT_IMPEDANCE):
            impedance = complex(record["SET1"], record["SET2"]) * (record["STAT"] == CONSTANT_IMPEDANCE)
            ends = record.buses[0], record.buses[1]
            yield Branch(record, ends, impedance or 1j * JUMPER_PU, 0.0, True, (0j, 0j))


def _line(record: Record, values: Values, base_mva: float) -> Branch:
    shunts = [complex(round(values[f"g{end}"], 10), round(values[f"b{end}"], 10)) for end in "12"]
    # In version 23 this may be a transformer, whose charging is behind its ratio while BI is at the bus.
    tap, shift_deg = record["RATIO"], record["ANG"]
    shared = (0.0 if tap else sorted((record["BI"], record["BJ"], 0.0))[1]) + record["B"] / 2
    near, far = (shunt - 1j * shared if abs(shunt - 1j * shared) > 1e-8 else 0j for shunt in shunts)
    start, end = record.buses
    impedance, live = complex(values["r"], values["x"]), bool(record["STAT"])
    line = Branch(
        record, (start, end), impedance, record["RATE"], live, (near, far), 2 * shared, tap, shift_deg
    )
    if max(abs(near), abs(far)) * base_mva > LINE_SHUNT_LIMIT_MVA:
        return replace(line, shunts_pu=(0j, 0j), own_shunts_pu=(near, far))
    return line


def _winding(record: Record, values: Values, number: int, far_bus: int) -> Branch:
    """Winding `number` of three, or with 0 a two-winding transformer."""
    leg, index = str(number or ""), max(number, 1)
    r, x, g, b = (values[f"{name}{leg}_at_current_tap"] for name in "rxgb")
    rho, alpha = values[f"rho{leg}"], values[f"alpha{leg}"]
    at_star = 0j
    if number == 2 and _WINDING_OUT.get(int(record["STAT"])) == 1:  # the other windings magnetise the core
        r1, x1, g1, b1 = (values[f"{name}1_at_current_tap"] for name in "rxgb")
        at_star = complex(g1, b1) / (1 + complex(g1, b1) * complex(r1, x1))
    return Branch(
        record,
        ends=(record.buses[index - 1], far_bus),
        impedance_pu=1j * _LEAST_LEG_PU if number and math.hypot(r, x) < _LEAST_LEG_PU else complex(r, x),
        rate_mva=record.more[index]["RATE"],
        in_service=bool(record["STAT"]) and _WINDING_OUT.get(int(record["STAT"])) != index,
        shunts_pu=(complex(g, b) * rho**2, at_star),
        tap=1 / rho,
        shift_deg=-math.degrees(alpha),
    )
