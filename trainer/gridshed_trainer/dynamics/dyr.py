"""The user's dynamic data, matched to the units of a study by bus and id."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridshed_agent.errors import InputError
from gridshed_agent.files.text import read_bytes
from gridshed_trainer.dynamics.dyr_models import Role, device_of, role_of
from gridshed_trainer.dynamics.dyr_records import DyrRecord, read_dyr_records
from gridshed_trainer.dynamics.library import replaced_values
from gridshed_trainer.dynamics.machines import Device
from gridshed_trainer.dynamics.nameplates import Nameplate, read_nameplates
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.readers import case_path
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.grid.readers.element_ids import generator_ids
from gridshed_trainer.study.study import Study

_log = logging.getLogger(__name__)
_MAX_BYTES = 64 << 20
_STAND_INS = {
    "generator": "so a typical machine stands in",
    "exciter": "so a typical exciter stands in",
    "governor": "so a typical governor stands in",
    "inverter": "so the unit injects a constant power",
}


@dataclass(frozen=True)
class UnitData:
    base_mva: float
    devices: Mapping[Role, Device | None]  # None for a model that the plant cannot run


@dataclass(frozen=True)
class DynamicData:
    units: Mapping[int, UnitData]  # by generator row from 0, for those with a record
    warnings: tuple[str, ...]


_read: dict[tuple[Path, bytes], DynamicData] = {}


def read_dyr(study: Study, path: Path) -> DynamicData:
    """A process reads a file once, and logs its warnings then."""
    case_file = case_path(study.settings.case, study.path.parent)
    key = case_file.resolve(), read_bytes(path, _MAX_BYTES)
    if key not in _read:
        _read[key] = _matched(study.grid, read_nameplates(case_file), path)
        for warning in _read[key].warnings:
            _log.warning("warning: %s: %s", path, warning)
    return _read[key]


def _matched(case: Case, plates: list[Nameplate], path: Path) -> DynamicData:
    rows = {(unit.buses[0], unit.id.strip().upper()): row for row, unit in enumerate(generator_ids(case))}
    records: dict[int, dict[Role, DyrRecord]] = defaultdict(dict)
    notes: dict[str, list[int]] = defaultdict(list)  # the buses that each concerns
    for record in read_dyr_records(path):
        role, row = role_of(record.model), rows.get((record.bus or 0, record.id))
        if role is None:
            notes[f"{record.model} is not simulated"] += [record.bus] if record.bus else []
        elif record.bus is None:
            raise InputError(f"{record.model} must follow the number of its bus", path, record.line)
        elif row is None:
            notes[f"{record.model} is left out, as the case has no unit of that id"].append(record.bus)
        elif (first := records[row].setdefault(role, record)) is not record:
            record.refuse(f"the unit has its {role} already, {first.model} on line {first.line}")
    if not records:
        raise InputError(f"no record is for a unit of {case.name}; `gridshed-trainer rows` lists them", path)
    units = {row: _unit(case, own, plates[row], notes) for row, own in records.items()}
    for (bus, _), row in rows.items():
        if case.generators.in_service[row] and not {"generator", "inverter"} & set(records.get(row, ())):
            notes["a unit has no machine in the file, so it gets typical data"].append(bus)
    warnings = (note + (f": {listed('bus', np.unique(at))}" if at else "") for note, at in notes.items())
    return DynamicData(units, tuple(warnings))


def _unit(
    case: Case, records: Mapping[Role, DyrRecord], plate: Nameplate, notes: dict[str, list[int]]
) -> UnitData:
    devices: dict[Role, Device | None] = {}
    for role, record in records.items():
        device = device_of(record)
        if device is None:
            name = "a cross-compound IEEEG1" if record.model == "IEEEG1" else record.model
            found = [f"ANDES cannot run {name} here, {_STAND_INS.get(role, 'so it is left out')}"]
        elif role == "stabiliser" and "exciter" not in records:
            device, found = None, [f"{record.model} is left out, as its unit has no exciter"]
        else:
            device = _completed(case, record, device, plate)
            found = [f"{record.model} runs as {device.model}"] if device.model != record.model else []
            found += [
                f"ANDES cannot take {record.model}'s {name} as it is, and uses {value:g}"
                for name, value in replaced_values(device.model, device.values).items()
            ]
        devices[role] = device
        for note in found:
            notes[note].append(record.bus or 0)
    return UnitData(plate.base_mva, devices)


def _completed(case: Case, record: DyrRecord, device: Device, plate: Nameplate) -> Device:
    for bus in filter(None, (device.values.get("busr"), device.values.get("busr2"))):
        if bus not in case.buses.number:
            record.refuse(f"its remote bus {bus} is not in {case.name}")
    if device.model == "GENCLS":
        if plate.x_pu is None:
            record.refuse("it takes its reactance from ZX in a RAW file, and the case gives none")
        return replace(device, values={**device.values, "ra": plate.r_pu, "xd1": plate.x_pu})
    return replace(device, values={**device.values, "ra": plate.r_pu}) if device.model == "GENROU" else device
