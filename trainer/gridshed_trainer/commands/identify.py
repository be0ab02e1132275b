"""`identify`: which buses can tell which outages apart."""

import argparse
import json
from typing import TYPE_CHECKING

from gridshed_agent.errors import InputError
from gridshed_trainer.commands.arguments import add_point, add_study, bus_of, open_study, study_at

if TYPE_CHECKING:
    from gridshed_trainer.commands.arguments import Commands

_HELP = "find which buses can tell which outages apart"


def register(commands: "Commands") -> None:
    parser = commands.add_parser("identify", help=_HELP, description=_HELP)
    add_study(parser)
    add_point(parser)
    parser.add_argument("--bus", metavar="BUS", help="only this bus, by number or name, pair by pair")
    parser.add_argument("--json", action="store_true", help="print the whole result as JSON")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from gridshed_trainer.data.meters import Meters
    from gridshed_trainer.identify.analysis import identify
    from gridshed_trainer.identify.summary import describe_identifiability

    study = study_at(open_study(arguments.study), arguments.at)
    bus = None if arguments.bus is None else bus_of(study, "--bus", arguments.bus)
    buses = {site.number for site in Meters(study.grid).sites}
    if bus is not None and bus not in buses:
        cause = "has neither load nor generation" if bus in study.case.buses.number else "is not in the case"
        raise InputError(f"--bus: bus {bus} {cause}", study.path)
    result = identify(study, buses) if bus is None else identify(study, {bus}, in_detail=True)
    lines = [json.dumps(result, allow_nan=False)] if arguments.json else describe_identifiability(result)
    print(*lines, sep="\n")
    return 0
