"""`testbed`: simulated substations to try an agent against."""

import argparse
import math
import shlex
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gridshed_agent.core.rounds import MODES, Mode
from gridshed_agent.errors import InputError
from gridshed_trainer.commands.arguments import (
    add_point,
    add_study,
    numbers_of,
    open_study,
    outage_of,
    study_at,
)
from gridshed_trainer.testbed.processes import Interrupt

if TYPE_CHECKING:
    from gridshed_agent.config.network import Broker
    from gridshed_trainer.commands.arguments import Commands
    from gridshed_trainer.testbed.agents import ModelFile
    from gridshed_trainer.testbed.plant import Plant
    from gridshed_trainer.testbed.rig import Rig
    from gridshed_trainer.testbed.swings import Swing

_SECONDS = (0, 1e7)
# A reading can be a frame old when it is polled, and its agent a poll late.
_GUARD_FRAMES = 3
_DYNAMIC_UNIT_LAG_S = 5.0  # of the time-domain plant, which the agents' configs must state


def register(commands: "Commands") -> None:
    text = "serve simulated meters, trip an outage, and carry out the agents' setpoints"
    parser = commands.add_parser("testbed", help=text, description=text)
    add_study(parser)
    add_point(parser)
    add = parser.add_argument_group("meters").add_argument
    add("--buses", metavar="IDS", help="numbers or names; default: those of --models, or all that can act")
    add("--transport", choices=("mqtt", "modbus", "mixed"), default="mqtt", help="default: mqtt")
    add("--rate", type=_within(10, 120), default=30.0, metavar="HZ", help="frames a second; default: 30")
    add("--swing", type=_swing, metavar="HZ,DAMPING,SHARE", help="one synthetic swing, such as 0.8,0.1,0.3")
    add("--seed", type=_whole(2**32 - 1), default=0, metavar="N", help="of all that is drawn; default: 0")
    add("--modbus-port", type=_whole(65535), default=0, metavar="PORT", help="default: a free one")
    add = parser.add_argument_group("broker").add_mutually_exclusive_group().add_argument
    add("--broker", type=_broker, metavar="HOST:PORT", help="use this one instead of starting one")
    add("--mqtt-port", type=_whole(65535), default=0, metavar="PORT", help="default: a free one")
    add = parser.add_argument_group("agents").add_argument
    add("--models", type=Path, metavar="DIR", help="the models to write agent configs for")
    add("--configs", type=Path, metavar="DIR", help="where to write them; default: a temporary folder")
    add("--correction", choices=MODES, default="own", help="of those configs; default: own")
    add = parser.add_argument_group("actuators").add_argument
    add("--shed-delay", type=_within(0, 600), default=0.0, metavar="SECONDS", help="default: 0")
    add(
        "--unit-lag",
        type=_within(0, 600),
        default=0.0,
        metavar="SECONDS",
        help="its time constant; default: 0",
    )
    add = parser.add_argument_group("time domain").add_argument
    add("--dynamics", action="store_true", help="simulate machines, controls and loads with ANDES")
    add("--fault", action="store_true", help="with --dynamics: a five-cycle fault causes the outage")
    outage = parser.add_argument_group("outage")
    outage.add_argument("--branches", metavar="ROWS", help="such as 38,127, or names as for `solve`")
    outage.add_argument("--generators", metavar="ROWS")
    add = outage.add_mutually_exclusive_group().add_argument
    add("--trip-after", type=_within(*_SECONDS), metavar="SECONDS", help="default: on the command `trip`")
    add("--trip-when-armed", action="store_true", help="once every served bus has an armed agent")
    parser.add_argument(
        "--duration", type=_within(*_SECONDS), default=math.inf, metavar="SECONDS", help="default: no end"
    )
    parser.set_defaults(run=_run)


def _within(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        with suppress(ValueError):
            if low <= float(text) <= high:
                return float(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from {low:g} to {high:g}")

    return number


def _whole(high: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not text.isdecimal() or int(text) > high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {high}")
        return int(text)

    return number


def _swing(text: str) -> "Swing":
    from gridshed_trainer.testbed.swings import Swing

    try:
        frequency_hz, damping, amplitude = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, such as 0.8,0.1,0.3") from None
    try:
        return Swing(frequency_hz, damping, amplitude)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _broker(text: str) -> "Broker":
    from gridshed_agent.config.network import Broker
    from gridshed_agent.files.settings import SettingError

    host, _, port = text.rpartition(":")
    with suppress(SettingError):
        if port.isdecimal() and 1 <= int(port) <= 65535:
            return Broker(host.strip("[]"), int(port))
    raise argparse.ArgumentTypeError(f"{text!r} is not a host and a port, such as 127.0.0.1:1883")


def _run(arguments: argparse.Namespace) -> int:
    timed = arguments.trip_when_armed or arguments.trip_after is not None
    if timed and not (arguments.branches or arguments.generators):
        raise InputError("there is nothing to trip: name an outage with --branches or --generators")
    if arguments.configs and not arguments.models:
        raise InputError("--configs needs --models")
    if arguments.configs and arguments.configs.exists() and not arguments.configs.is_dir():
        raise InputError("--configs must name a folder", arguments.configs)
    plant = _plant(arguments)
    with (
        suppress(KeyboardInterrupt),  # the usual way to end it
        Interrupt() as interrupt,
        tempfile.TemporaryDirectory(prefix="gridshed-testbed-") as folder,
    ):
        _serve(arguments, plant, Path(folder), interrupt)
    return 0


def _plant(arguments: argparse.Namespace) -> "Plant":
    from gridshed_trainer.testbed.plant import Plant

    if arguments.fault and not (arguments.dynamics and (arguments.branches or arguments.generators)):
        raise InputError("--fault needs --dynamics, and an outage with --branches or --generators")
    if arguments.dynamics and (arguments.swing or arguments.shed_delay or arguments.unit_lag):
        raise InputError("--dynamics has its own swings and lags: drop --swing, --shed-delay and --unit-lag")
    study = study_at(open_study(arguments.study), arguments.at)
    outage = outage_of(study, arguments.branches, arguments.generators)
    if not arguments.dynamics:
        return Plant(study, outage, arguments.swing, arguments.seed)
    from gridshed_trainer.testbed.moving_plant import MovingPlant

    return MovingPlant(study, outage, arguments.fault, arguments.seed, round(arguments.rate))


def _serve(arguments: argparse.Namespace, plant: "Plant", folder: Path, interrupt: Interrupt) -> None:
    from gridshed_trainer.testbed.agents import find_models
    from gridshed_trainer.testbed.rig import Layout, open_rig

    models = find_models(arguments.models, plant) if arguments.models else {}
    buses = numbers_of(plant.study, "bus", "--buses", arguments.buses) or tuple(models or sorted(plant.sites))
    for bus in buses:
        if bus not in plant.sites and bus not in models:
            raise InputError(f"{plant.study.case.name} has no bus {bus} with load or generation", "--buses")
        if models and bus not in models:
            raise InputError(f"there is no model of bus {bus}", arguments.models)
    layout = Layout(
        buses,
        arguments.transport,
        arguments.rate,
        arguments.broker,
        arguments.mqtt_port,
        arguments.modbus_port,
        arguments.shed_delay,
        _DYNAMIC_UNIT_LAG_S if arguments.dynamics else arguments.unit_lag,
    )
    started_s = time.monotonic()

    def say(text: str) -> None:
        print(f"{time.monotonic() - started_s:8.2f} s  {text}", flush=True)

    with open_rig(plant, layout, folder, interrupt, say) as rig:
        print(*_addresses(rig), sep="\n")
        if models:
            served = {bus: models[bus] for bus in buses}
            print(*_configs(rig, served, arguments.configs or folder, arguments.correction), sep="\n")
        started_s = time.monotonic()
        rig.say_condition("ready")
        _follow(rig, arguments)


def _addresses(rig: "Rig") -> Iterator[str]:
    from gridshed_trainer.testbed.broker import LOOPBACK
    from gridshed_trainer.testbed.messages import COMMAND_TOPIC, measurements_topic
    from gridshed_trainer.testbed.modbus import SIGNAL_FUNCTION, signal_addresses

    broker, modbus = rig.wire.broker, rig.modbus
    if point := rig.plant.study.point_name:
        yield f"operating point: {point}"
    yield f"broker: {broker.host}:{broker.port} ({rig.broker_name})"
    yield f"commands: trip or restore, on {COMMAND_TOPIC}"
    if modbus.device_ids:
        yield f"Modbus TCP: {LOOPBACK}:{modbus.port}, function {SIGNAL_FUNCTION}, float32, high word first"
    for bus in rig.layout.buses:
        if bus in modbus.device_ids:
            addresses = signal_addresses(rig.plant.all_sites[bus]).items()
            registers = ", ".join(f"{address} {name}" for name, address in addresses)
            yield f"bus {bus}: Modbus device {modbus.device_ids[bus]}: {registers}"
        else:
            yield f"bus {bus}: {measurements_topic(bus)}"


def _configs(rig: "Rig", models: dict[int, "ModelFile"], folder: Path, correction: Mode) -> Iterator[str]:
    from gridshed_trainer.testbed.agents import write_configs

    guard_s = round(max(_GUARD_FRAMES / rig.layout.rate_hz, 0.1), 3)
    for bus, path in write_configs(folder, rig, models, {"guard_s": guard_s}, correction).items():
        note = "" if models[bus].cleared else "  # advisory, as its model is not cleared"
        yield f"gridshed-agent run --config {shlex.quote(str(path))}{note}"


def _follow(rig: "Rig", arguments: argparse.Namespace) -> None:
    started_s = time.monotonic()

    def trip_is_due() -> bool:
        if arguments.trip_after is not None:
            return bool(time.monotonic() - started_s >= arguments.trip_after)
        return bool(arguments.trip_when_armed and rig.all_armed())

    if rig.run(arguments.duration, until=trip_is_due):
        rig.switch(tripped=True)
        rig.run(arguments.duration - (time.monotonic() - started_s))
