"""The output folder's models: `bus_<id>.onnx`, and `training.json`, which lists them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import onnx

from gridshed_agent.core.card import METADATA_KEY, ModelCard
from gridshed_agent.files.atomic import write_atomically
from gridshed_agent.model import read_model_bytes
from gridshed_trainer.stored import read_json, write_json

TRAINING = "training.json"
REPORT_JSON = "report.json"
REPORT_HTML = "report.html"


def model_path(out: Path, bus: int) -> Path:
    return out / f"bus_{bus}.onnx"


def read_training(out: Path) -> dict[str, Any]:
    return read_json(out / TRAINING, "run `train` first", dataset=str, test_share=float, buses=list)


def read_models(out: Path) -> dict[int, bytes]:
    """Those that act, and then those that only watch."""
    training = read_training(out)
    buses = [*(entry["bus"] for entry in training["buses"]), *training.get("watching", ())]
    return {bus: read_model_bytes(model_path(out, bus)) for bus in buses}


def write_models(out: Path, models: Mapping[int, bytes]) -> None:
    for bus, content in models.items():
        write_atomically(model_path(out, bus), content)


def replace_models(out: Path, models: Mapping[int, bytes], training: dict[str, Any]) -> None:
    """An earlier run's reports go, and its models of other buses: they would pass for this run's.

    The list goes first and comes back last, so a mix of two runs is never listed.
    """
    (out / TRAINING).unlink(missing_ok=True)
    remove_reports(out)
    write_models(out, models)
    for path in set(out.glob("bus_*.onnx")) - {model_path(out, bus) for bus in models}:
        if re.fullmatch(r"bus_\d+", path.stem):
            path.unlink()
    write_json(out / TRAINING, training, indent=1)


def remove_reports(out: Path) -> None:
    for name in (REPORT_HTML, REPORT_JSON):
        (out / name).unlink(missing_ok=True)


def with_card(model: onnx.ModelProto, card: ModelCard) -> bytes:
    onnx.helper.set_model_props(model, {METADATA_KEY: card.to_json()})
    return bytes(model.SerializeToString(deterministic=True))
