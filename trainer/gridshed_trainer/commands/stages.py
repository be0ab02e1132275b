"""`generate`, `train`, `evaluate`, and `build`, which is all three."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from gridshed_agent.errors import InputError, JobError
from gridshed_trainer.commands.arguments import add_study, open_study, positive_integer

if TYPE_CHECKING:
    from gridshed_trainer.commands.arguments import Commands
    from gridshed_trainer.study.study import Study

_HELP = {
    "generate": "simulate and label the samples",
    "train": "train one model for each bus",
    "evaluate": "test the models in closed loop and apply the release gate",
    "build": "generate, train and evaluate",
}


def register(commands: "Commands") -> None:
    parsers = {}
    for name, text in _HELP.items():
        parser = parsers[name] = commands.add_parser(name, help=text, description=text)
        add_study(parser)
        parser.add_argument(
            "--out", type=Path, required=True, metavar="DIR", help="for the data, models and report"
        )
        parser.add_argument(
            "--samples", type=positive_integer, metavar="N", help="instead of the study's `samples`"
        )
        parser.add_argument(
            "--workers", type=positive_integer, metavar="N", help="default: one for each core"
        )
        parser.add_argument(
            "--scheduler", metavar="URL", help="work on this Dask cluster; only a local study trains there"
        )
        if name in ("generate", "build"):
            parser.add_argument(
                "--full", action="store_true", help="do not build on an earlier build of nearly the same grid"
            )
        parser.set_defaults(run=_run, stages=(name,), publish=None, sign=None, full=False)
    build = parsers["build"]
    build.set_defaults(stages=("generate", "train", "evaluate"))
    build.add_argument(
        "--publish",
        type=Path,
        metavar="DIR",
        help="if the gate passes, make the models DIR/current; deletes other datasets under --out",
    )
    build.add_argument(
        "--sign", type=Path, metavar="KEY", help="sign what is published with this Ed25519 key"
    )


def _run(arguments: argparse.Namespace) -> int:
    if arguments.sign and not arguments.publish:
        raise InputError("--sign applies only with --publish")
    from gridshed_trainer.publish import publishing
    from gridshed_trainer.stored import only_run_in

    study, out = open_study(arguments.study, arguments.samples), arguments.out
    if "generate" not in arguments.stages and not out.is_dir():
        raise InputError("there is no such folder; run `generate` first", out)
    with publishing(study, out, arguments.publish, arguments.sign) if arguments.publish else only_run_in(out):
        _run_stages(study, arguments)
    return 0


def _run_stages(study: "Study", arguments: argparse.Namespace) -> None:
    from gridshed_trainer.parallel import Workers, available_cores
    from gridshed_trainer.pipeline import run_stages

    workers = Workers(arguments.workers or available_cores(), arguments.scheduler)
    any_size = not arguments.samples
    report = run_stages(study, arguments.out, workers, arguments.stages, any_size, arguments.full)
    # The summary names a miss of the default gate too, but only a study's own gate fails the job.
    if report and not report["gate"]["cleared"] and not report["gate"]["default"]:
        misses = "; ".join(report["gate"]["misses"])
        raise JobError(f"{arguments.out}: the models are not cleared: {misses}")
