"""`demo`: the whole chain, from a grid case to setpoints that relieve an overload."""

import argparse
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gridshed_agent.core.rounds import MODES
from gridshed_agent.errors import InputError, JobError
from gridshed_agent.files.atomic import write_atomically
from gridshed_trainer import testbed
from gridshed_trainer.commands.arguments import add_point, bus_of, open_study, outage_of, study_at
from gridshed_trainer.testbed.processes import Interrupt, python_module, run_to_end

if TYPE_CHECKING:
    from gridshed_agent.core.signals import Floats
    from gridshed_trainer.commands.arguments import Commands
    from gridshed_trainer.study.study import Study
    from gridshed_trainer.testbed.outcome import DemoResult
    from gridshed_trainer.testbed.plant import Plant

STUDY = Path(testbed.__file__).with_name("ieee30.yaml")
_NOBODY, _TRIED_POINTS = "none", 20


def register(commands: "Commands") -> None:
    text = "train IEEE 30, start its agents, kill one, trip a line and watch the rest predict and correct"
    parser = commands.add_parser("demo", help=text, description=text)
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="keep the models, configs and logs here")
    add("--models", type=Path, metavar="DIR", help="use these models instead of training")
    add("--picture", type=Path, metavar="FILE.svg", help="draw the result")
    add("--study", type=Path, default=STUDY, metavar="FILE", help="instead of the built-in study")
    add("--branches", default="2", metavar="ROWS", help="the branches to trip, by row or name; default: 2")
    add("--correction", choices=MODES, default="peers", help="default: peers")
    add("--kill", metavar="BUS|none", help="default, with peers: the bus that should shed most")
    add_point(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from gridshed_trainer.testbed.demo import optimum
    from gridshed_trainer.testbed.outcome import describe
    from gridshed_trainer.testbed.picture import draw
    from gridshed_trainer.testbed.plant import Plant

    _check_paths(arguments.out, arguments.picture)
    print(f"Reading {arguments.study.name} and dispatching its grid.", flush=True)
    study = open_study(arguments.study)
    study = _unseen_point(study) if arguments.at is None else study_at(study, arguments.at)
    plant = Plant(study, outage_of(study, arguments.branches))
    if arguments.kill not in (None, _NOBODY):
        arguments.kill = bus_of(study, "--kill", arguments.kill)
    if isinstance(arguments.kill, int) and arguments.kill not in plant.all_sites:
        raise InputError(f"{study.case.name} has no bus {arguments.kill} in service", "--kill")
    optimum_mw = optimum(plant)
    with Interrupt() as interrupt, ExitStack() as stack:
        folder = arguments.out or stack.enter_context(tempfile.TemporaryDirectory(prefix="gridshed-demo-"))
        outcome = _play(arguments, plant, optimum_mw, Path(folder), interrupt)
    print("", *describe(outcome), "", sep="\n", flush=True)
    if arguments.picture:
        write_atomically(arguments.picture, draw(outcome).encode())
    if not outcome.final.secure:
        raise JobError(f"the overload was not relieved: {outcome.final}")
    print("The overload was relieved.")
    return 0


def _unseen_point(study: "Study") -> "Study":
    """The first that has a dispatch. A study of one point stays there."""
    from gridshed_trainer.points.point import PointError
    from gridshed_trainer.points.split import unseen_points

    if study.points is None:
        return study
    for point in unseen_points(study.points, study.settings.training.test_share, _TRIED_POINTS).tolist():
        with suppress(PointError):
            there = study.at(point)
            print(f"The grid will run at {there.point_name}, which training never sees.", flush=True)
            return there
    raise JobError(f"{study.path}: none of {_TRIED_POINTS} unseen points has a dispatch; name one with --at")


def _check_paths(out: Path | None, picture: Path | None) -> None:
    """Before the training, so that a slip costs no minute."""
    if out and out.exists() and not out.is_dir():
        raise InputError("--out must name a folder", out)
    if picture and (picture.suffix.lower() != ".svg" or picture.is_dir()):
        raise InputError("--picture must name a file that ends in .svg", picture)
    if picture and not picture.parent.is_dir() and picture.parent != out:
        raise InputError("the folder for --picture does not exist", picture)


def _play(
    arguments: argparse.Namespace, plant: "Plant", optimum_mw: "Floats", folder: Path, interrupt: Interrupt
) -> "DemoResult":
    from gridshed_trainer.testbed.agents import find_models
    from gridshed_trainer.testbed.demo import run_live

    source = arguments.models or _train(plant.study.path, folder / "models", interrupt)
    models = find_models(source, plant)
    for model in models.values():
        if not model.cleared:
            raise InputError("not cleared by its study's gate, so no agent acts on it", model.path)
    killed = None if arguments.kill == _NOBODY else arguments.kill
    if killed is not None and killed not in models:
        raise InputError(f"--kill: there is no model of bus {killed}", source)
    # Only peers can make up for a bus that is far from the overloaded line.
    if (
        arguments.kill is None
        and arguments.correction == "peers"
        and all(m.corrects for m in models.values())
    ):
        killed = max(models, key=lambda bus: optimum_mw[plant.all_sites[bus].index])
    return run_live(plant, models, optimum_mw, folder / "agents", interrupt, arguments.correction, killed)


def _train(study: Path, out: Path, interrupt: Interrupt) -> Path:
    """In a process of its own, which stops at once on an interrupt and gives its memory back."""
    print("Simulating outages, and training one model for each bus.", flush=True)
    command = python_module("gridshed_trainer", "build", study.absolute(), "--out", out.absolute())
    # At this size, more workers cost more in starting and compiling than they save.
    if status := run_to_end([*command, "--workers", "1"], interrupt):
        raise JobError(f"the training ended with status {status}")
    print(flush=True)
    return out
