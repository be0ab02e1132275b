"""Agent configs that connect a folder's models to a running testbed."""

import os
import re
import secrets
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from gridshed_agent.core.card import Release
from gridshed_agent.core.rounds import Mode
from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_agent.model import load_model
from gridshed_trainer.testbed.broker import LOOPBACK
from gridshed_trainer.testbed.messages import measurements_topic
from gridshed_trainer.testbed.modbus import SIGNAL_FUNCTION, signal_addresses
from gridshed_trainer.testbed.plant import Plant
from gridshed_trainer.testbed.rig import Rig

_HEADER = "# Written by gridshed-trainer for one run of the testbed. The next run replaces it.\n"


@dataclass(frozen=True)
class ModelFile:
    path: Path
    cleared: bool
    format_version: int = 1
    corrects: bool = False


def find_models(folder: Path, plant: Plant) -> dict[int, ModelFile]:
    """Every `bus_<id>.onnx` of the folder, by rising bus number. Each must fit the plant's meters.

    The plant then carries out reserves as these models mean them.
    """
    models = {}
    for path in sorted(folder.glob("bus_*.onnx")):
        if match := re.fullmatch(r"bus_(0|[1-9][0-9]*)", path.stem):
            bus, card = int(match[1]), load_model(path).card
            site = plant.all_sites.get(bus)
            if card.bus != bus or site is None or not set(card.signal_names) <= set(site.signals):
                raise InputError(f"not a model of bus {bus} of {plant.study.case.name}", path)
            cleared = card.release is Release.CLEARED
            models[bus] = ModelFile(path.resolve(), cleared, card.format_version, card.offers is not None)
    if not models:
        raise InputError("found no bus_<id>.onnx here; `gridshed-trainer build` makes them", folder)
    plant.from_before = all(model.format_version == 1 for model in models.values())
    return dict(sorted(models.items()))


def write_configs(
    folder: Path,
    rig: Rig,
    models: Mapping[int, ModelFile],
    timing: Mapping[str, float],
    correction: Mode = "own",
) -> dict[int, Path]:
    """One `bus_<id>.yaml` a model, in active mode if the model is cleared."""
    folder.mkdir(parents=True, exist_ok=True)
    # In a state folder of an earlier run, the agents would find their last shed still latched.
    state = Path(tempfile.mkdtemp(prefix="state_", dir=folder))
    paths, point = {}, rig.plant.study.point_name
    header = _HEADER + (point and f"# The testbed runs at {' '.join(point.split())}.\n")
    peers = {"peers": {"key_file": f"{state.name}/{_write_key(state).name}"}} if correction == "peers" else {}
    for bus, model in models.items():
        config = {
            "model": str(model.path),
            "mode": "active" if model.cleared else "advisory",
            "state_dir": state.name,
            "commands": True,
            "mqtt": {"host": rig.wire.broker.host, "port": rig.wire.broker.port},
            "metrics": {"host": LOOPBACK, "port": 0},
            "timing": dict(timing),
            "correction": {"mode": correction, "unit_lag_s": rig.layout.unit_lag_s},
            **peers,
            "sources": [_source(rig, bus)],
        }
        paths[bus] = folder / f"bus_{bus}.yaml"
        text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None)
        write_atomically(paths[bus], (header + text).encode(), durable=False)
    return paths


def _write_key(folder: Path) -> Path:
    """A new one for each run, which only its owner can read."""
    path = folder / "peers.key"
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="ascii") as file:
        print(secrets.token_hex(32), file=file)
    return path


def _source(rig: Rig, bus: int) -> dict[str, Any]:
    if bus not in rig.modbus.device_ids:
        return {"type": "mqtt", "topic": measurements_topic(bus)}
    addresses = signal_addresses(rig.plant.all_sites[bus])
    return {
        "type": "modbus_tcp",
        "host": LOOPBACK,
        "port": rig.modbus.port,
        "device_id": rig.modbus.device_ids[bus],
        "function": SIGNAL_FUNCTION,
        "poll_s": round(1 / rig.layout.rate_hz, 3),
        "signals": {name: {"address": address} for name, address in addresses.items()},
    }
