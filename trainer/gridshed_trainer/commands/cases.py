"""`init` and `rows`, which start from a case and need no study."""

import argparse
import csv
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from gridshed_agent.errors import InputError

if TYPE_CHECKING:
    from gridshed_trainer.commands.arguments import Commands

_INIT = "write a commented study for a case"
_ROWS = "list the row, buses, circuit and names of each branch and generator, as CSV"
_RECORDS = ("loads", "generation", "commitment", "cases")


def register(commands: "Commands") -> None:
    init = commands.add_parser("init", help=_INIT, description=_INIT)
    rows = commands.add_parser("rows", help=_ROWS, description=_ROWS)
    for parser, run in ((init, _init), (rows, _rows)):
        parser.add_argument(
            "case", metavar="CASE", help="a .m, .mat, .raw or .rawx file, pglib:NAME or matpower:NAME"
        )
        parser.set_defaults(run=run)
    init.add_argument("--out", type=Path, metavar="FILE", help="a new file (default: standard output)")
    points = init.add_argument_group("operating points (default: drawn over a range that fits the case)")
    form = points.add_mutually_exclusive_group().add_argument
    form("--loads", type=Path, metavar="TABLE", help="each hour's load, by bus or area")
    form("--cases", type=Path, metavar="PATTERN", help="solved cases: a folder, or a pattern in quotes")
    form("--one-point", action="store_true", help="only the case's own load, or a forecast")
    points.add_argument(
        "--generation", type=Path, metavar="TABLE", help="with --loads: each hour's output by unit"
    )
    points.add_argument("--commitment", type=Path, metavar="TABLE", help="with --loads: which units run")


def _init(arguments: argparse.Namespace) -> int:
    from gridshed_agent.files.starter import deliver, refuse_existing
    from gridshed_trainer.progress import say
    from gridshed_trainer.starter import first_study

    recorded = {key: path for key in _RECORDS if (path := getattr(arguments, key))}
    for key in ("generation", "commitment"):
        if key in recorded and "loads" not in recorded:
            raise InputError(f"--{key} needs --loads, the table of each hour's load")
    refuse_existing(arguments.out)
    text, warnings = first_study(arguments.case, arguments.out, recorded, arguments.one_point)
    for warning in warnings:
        say(f"warning: {warning}")
    deliver(text, arguments.out)
    if arguments.out:
        say(f"wrote {arguments.out}; set its limits, costs and gate, then run `build`")
    return 0


def _rows(arguments: argparse.Namespace) -> int:
    from gridshed_trainer.grid.readers import load_case
    from gridshed_trainer.study.listing import listing

    case = load_case(arguments.case)
    try:
        csv.writer(sys.stdout, lineterminator="\n").writerows(listing(case))
        sys.stdout.flush()
    except BrokenPipeError:  # as under `head`; Python would report it again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
