"""What the DC links, FACTS devices and induction machines of a RAW file draw by their schedules."""

import math
from collections.abc import Iterator, Mapping

from gridshed_trainer.grid.readers.raw_records import RawFile, Record
from gridshed_trainer.grid.readers.tables import Injection

BYPASSED, CONSTANT_IMPEDANCE = 2, 3  # modes in which a FACTS device's series part is a branch

_BY_CURRENT = 2  # of MDC
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # of a VSC's TYPE
_HOLDS_POWER_FACTOR = 2  # of its MODE
_SERIES_VOLTAGE_MODES = (4, 7, 8)  # of a FACTS device, which then schedules no power
_BRIDGE = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's DC voltage at no load, over its AC voltage
_TYPICAL_MVAR_PER_MW = 0.5  # of a line-commutated converter, and of a motor

_Voltages = Mapping[int, float]  # by bus number
_Draws = Iterator[tuple[int, complex]]  # a bus number, and the MW and Mvar drawn there


def raw_injections(raw: RawFile) -> Iterator[Injection]:
    vm_pu = {bus.buses[0]: bus["VM"] or 1.0 for bus in raw["bus"]}
    for kind, draws in (
        ("DC line", _two_terminal),
        ("VSC DC line", _voltage_source),
        ("multi-terminal DC line", _multi_terminal),
        ("FACTS device", _facts),
        ("induction machine", _motor),
    ):
        for record in raw[kind]:
            if not record["STAT"]:
                continue
            for part in (record, *record.more):
                for name in "IJ":
                    if name in part.numbers and abs(part[name]) not in vm_pu and (name == "I" or part[name]):
                        record.refuse(f"bus {abs(part[name]):g} is not in the bus data")
            try:
                found = list(draws(record, vm_pu))
            except (ArithmeticError, ValueError):
                record.refuse("its schedule has no operating point; check its voltage, power and resistance")
            device = f"{kind} {record.name or record.id!r}"
            scheduled = draws is not _multi_terminal and record["STAT"] not in _SERIES_VOLTAGE_MODES
            for bus, mva in found:
                yield Injection(device, bus, mva, record.line, True, scheduled)


def _current_ka(mw: float, kv: float, ohms: float) -> float:
    """The root of mw = (kv + ohms·I)·I that is near mw/kv."""
    return 2 * mw / (kv + math.sqrt(kv**2 + 4 * ohms * mw)) if mw else 0.0


def _two_terminal(line: Record, vm_pu: _Voltages) -> _Draws:
    """VSCHD is the DC voltage at RCOMP ohms from the inverter. A negative SETVL is the inverter's power."""
    order, scheduled_kv = line["SETVL"], line["VSCHD"]
    if order and scheduled_kv <= 0:
        line.refuse("VSCHD must be above 0")
    if line["STAT"] == _BY_CURRENT:
        ka = abs(order) / 1e3
    else:
        ka = _current_ka(abs(order), scheduled_kv, line["RDC"] * (order > 0) - line["RCOMP"])
    inverter_kv = scheduled_kv - line["RCOMP"] * ka
    rectifier, inverter = line.more
    yield _commutated(rectifier, inverter_kv + line["RDC"] * ka, ka, vm_pu)
    yield _commutated(inverter, inverter_kv, -ka, vm_pu)


def _commutated(converter: Record, kv: float, ka: float, vm_pu: _Voltages) -> tuple[int, complex]:
    """A line-commutated converter, by the bridge equations. `ka` is negative at an inverter."""
    bus = converter.buses[0]
    if not ka:
        return bus, 0j
    if min(converter["N"], converter["EBAS"], converter["TAP"]) <= 0:  # written by a tool without this model
        return bus, complex(kv * ka, _TYPICAL_MVAR_PER_MW * abs(kv * ka))
    bridge_kv, drop_kv = (
        kv / converter["N"] + 2 * converter["RC"] * ka,
        3 / math.pi * converter["XC"] * abs(ka),
    )
    ideal_kv = _BRIDGE * converter["EBAS"] * vm_pu[bus] * converter["TR"] / converter["TAP"]
    angle = math.acos((bridge_kv + drop_kv) / max(ideal_kv, bridge_kv + drop_kv))
    # Where the file's tap leaves the firing or extinction angle outside its range, the tap would move.
    angle = max(min(angle, math.radians(converter["ANMX"] or 90)), math.radians(converter["ANMN"]))
    end = math.acos(math.cos(angle) * (bridge_kv - drop_kv) / (bridge_kv + drop_kv))  # of the overlap
    tangent = math.tan(angle)
    if end - angle > 1e-6:
        tangent = (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)) / (
            math.cos(2 * angle) - math.cos(2 * end)
        )
    mw = converter["N"] * bridge_kv * ka
    return bus, complex(mw, abs(mw) * tangent)


def _voltage_source(line: Record, vm_pu: _Voltages) -> _Draws:
    """One converter holds the DC voltage, and the other feeds DCSET into its bus."""
    if not all(converter["TYPE"] for converter in line.more):
        return
    holder, feeder = sorted(line.more, key=lambda converter: converter["TYPE"])
    holds = holder["TYPE"] == _HOLDS_DC_VOLTAGE and holder["DCSET"] > 0
    if feeder["TYPE"] != _HOLDS_POWER or not (holds or holder["TYPE"] == _HOLDS_POWER):
        line.refuse("one converter must hold a DC voltage above 0 (TYPE 1), and the other a power (TYPE 2)")

    def loss_mw(converter: Record, ka: float) -> float:
        return max(converter["ALOSS"] + converter["BLOSS"] * 1e3 * abs(ka), converter["MINLOSS"]) / 1e3

    ka = 0.0
    for _ in range(3 * holds):  # the loss depends a little on the current
        ka = _current_ka(feeder["DCSET"] + loss_mw(feeder, ka), holder["DCSET"], -line["RDC"])
    for converter in line.more:
        mw = (
            holder["DCSET"] * ka + loss_mw(holder, ka)
            if holds and converter is holder
            else -converter["DCSET"]
        )
        mvar, factor = 0.0, converter["ACSET"]
        if converter["MODE"] == _HOLDS_POWER_FACTOR:
            if not 0 < abs(factor) <= 1:
                converter.refuse(f"ACSET is {factor:g}, which is no power factor")
            mvar = mw * math.tan(math.acos(factor))
        yield converter.buses[0], complex(mw, mvar)


def _multi_terminal(line: Record, vm_pu: _Voltages) -> _Draws:
    """Without the DC network's losses. The converters that hold the poles' voltages take the balance."""
    converters = [part for part in line.more if part.numbers]
    holders = [c for c in converters if c["I"] in (line["VCONV"], line["VCONVN"])]
    if not holders or not (kv := abs(holders[0]["SETVL"])):
        line.refuse("VCONV must be the bus of one of its converters, with the DC voltage as its SETVL")
    scale = 1e3 if line["STAT"] == _BY_CURRENT else kv
    rest_ka = -sum(c["SETVL"] for c in converters if c not in holders) / scale / len(holders)
    for converter in converters:
        yield _commutated(
            converter, kv, rest_ka if converter in holders else converter["SETVL"] / scale, vm_pu
        )


def _facts(device: Record, vm_pu: _Voltages) -> _Draws:
    """The series part delivers PDES and QDES. Only a solved state tells the shunt part's Mvar."""
    if not device["J"] or device["STAT"] in (BYPASSED, CONSTANT_IMPEDANCE):
        yield device.buses[0], 0j
        return
    through = 0j if device["STAT"] in _SERIES_VOLTAGE_MODES else complex(device["PDES"], device["QDES"])
    yield device.buses[0], through
    yield device.buses[1], -through


def _motor(machine: Record, vm_pu: _Voltages) -> _Draws:
    yield machine.buses[0], complex(machine["PSET"], _TYPICAL_MVAR_PER_MW * abs(machine["PSET"]))
