"""`gridshed-agent simulate`: all agents of a folder in lock step, a frame a line in, an answer a line out."""

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.core.card import Release
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.restoration import RestorePlan
from gridshed_agent.core.rounds import CorrectionPlan, Mode
from gridshed_agent.core.timing import Timing
from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import line_of, load_settings
from gridshed_agent.json_values import parse_object, reading
from gridshed_agent.model import load_model
from gridshed_agent.simulation import Output, Simulation

_MAX_FRAME_BYTES = 64 * 2**20


@dataclass(frozen=True, kw_only=True)
class _Settings:
    """The part of an agent's config that can hold for every bus."""

    timing: Timing = field(default_factory=Timing)
    restore: RestorePlan = field(default_factory=RestorePlan)
    correction: CorrectionPlan | Mode = field(default_factory=CorrectionPlan)


def simulate(models: Path, correction: Mode | None = None, config: Path | None = None) -> int:
    """Without `correction`, the mode is the config's, and `own` if that gives none."""
    settings = _load_settings(config) if config else _Settings()
    given = settings.correction
    plan = CorrectionPlan(given) if isinstance(given, str) else given
    plan = replace(plan, mode=correction or plan.mode)
    deciders = _load_models(models)
    if uncleared := sum(decider.card.release is not Release.CLEARED for decider in deciders.values()):
        note = f"{uncleared} of {len(deciders)} models are not cleared; they run here, but not in active mode"
        print(f"gridshed-agent: {note}", file=sys.stderr)
    simulation = Simulation(deciders.values(), settings.timing, settings.restore, plan)
    lines = iter(lambda: sys.stdin.buffer.readline(_MAX_FRAME_BYTES + 1), b"")
    for number, line in enumerate(lines, 1):
        try:
            changed = _obey(simulation, deciders, line)
        except ValueError as error:
            raise InputError(f"line {number}: {error}", "standard input") from None
        print(json.dumps({"buses": {bus: vars(output) for bus, output in changed.items()}}), flush=True)
    return 0


def _load_settings(path: Path) -> AgentConfig | _Settings:
    if any(line_of(path, key) for key in ("model", "mode", "sources")):
        return load_settings(path, AgentConfig)
    return load_settings(path, _Settings)


def _load_models(folder: Path) -> dict[int, Decider]:
    try:
        paths = sorted(path for path in folder.iterdir() if path.match("bus_*.onnx"))
    except OSError as error:
        raise InputError(f"cannot read the folder of models: {error.strerror}", folder) from error
    if not paths:
        raise InputError("holds no model file, bus_<id>.onnx; gridshed-trainer build makes them", folder)
    deciders: dict[int, Decider] = {}
    files: dict[int, Path] = {}
    for path in paths:
        decider = load_model(path).decider
        bus = decider.card.bus
        if (first := files.setdefault(bus, path)) != path:
            raise InputError(f"a model of bus {bus}, as {first.name} is; keep one of them", path)
        deciders[bus] = decider
    return deciders


def _obey(simulation: Simulation, deciders: Mapping[int, Decider], line: bytes) -> dict[int, Output]:
    if len(line) > _MAX_FRAME_BYTES:
        raise ValueError(f"longer than {_MAX_FRAME_BYTES >> 20} MiB")
    if not line.strip():
        return {}
    message = parse_object(line.rstrip())
    if not isinstance(restart := message.get("restart", False), bool):
        raise ValueError('"restart" must be true or false')
    if restart:
        simulation.restart()
        if "buses" not in message:
            return {}
    if not isinstance(ts := message.get("ts"), float):
        raise ValueError('expected "ts", the time in seconds as a number, or {"restart": true}')
    if not isinstance(buses := message.get("buses"), dict):
        raise ValueError('"buses" must be an object of bus numbers and their readings')
    return simulation.step(ts, _readings(deciders, buses))


def _readings(deciders: Mapping[int, Decider], buses: dict[str, Any]) -> dict[int, dict[str, float]]:
    readings = {}
    for key, values in buses.items():
        try:
            bus = int(key)
        except ValueError:
            raise ValueError(f'the keys of "buses" must be bus numbers, not {key[:40]!r}') from None
        if bus not in deciders or values is None:
            continue
        if not isinstance(values, dict):
            raise ValueError(f"buses.{key} must be an object of signals and their values")
        readings[bus] = {
            name: value if type(value := values[name]) is float else reading(f"buses.{key}.{name}", value)
            for name in deciders[bus].names
            if name in values
        }
    return readings
