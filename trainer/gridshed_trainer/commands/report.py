"""`report`: draw report.html again from report.json."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from gridshed_agent.errors import InputError
from gridshed_trainer.commands.arguments import add_study

if TYPE_CHECKING:
    from gridshed_trainer.commands.arguments import Commands

_HELP = "draw report.html again from report.json"
_REMEDY = "run `evaluate` to make it"


def register(commands: "Commands") -> None:
    parser = commands.add_parser("report", help=_HELP, description=_HELP)
    add_study(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder with report.json")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from jinja2 import UndefinedError

    from gridshed_agent.files.settings import load_settings
    from gridshed_trainer.grid.readers import load_case
    from gridshed_trainer.models import REPORT_HTML, REPORT_JSON
    from gridshed_trainer.report.render import write_page
    from gridshed_trainer.stored import read_json
    from gridshed_trainer.study.settings import StudySettings
    from gridshed_trainer.study.study import study_error

    study, source = arguments.study, arguments.out / REPORT_JSON
    settings, report = load_settings(study, StudySettings), read_json(source, _REMEDY)
    try:  # the drawing needs no dispatch, which is slow on a large grid
        case = load_case(settings.case, study.parent)
    except InputError as error:
        raise error if error.file else study_error(study, error.cause, "case") from None
    try:
        if report["case"] != case.name:
            raise InputError(f"is a report on {report['case']}, and {study} is about {case.name}", source)
        write_page(arguments.out / REPORT_HTML, report, case)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, UndefinedError) as error:
        raise InputError(f"is damaged or does not fit {case.name} ({error}); {_REMEDY}", source) from None
    print(arguments.out / REPORT_HTML)
    return 0
