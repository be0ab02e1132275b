"""`gridshed-trainer`"""

from collections.abc import Sequence
from importlib.metadata import version
from importlib.util import find_spec

from gridshed_agent.errors import InputError, exit_status
from gridshed_trainer.commands import cases, demo, identify, report, solve, stages, testbed
from gridshed_trainer.commands.arguments import Parser

_PROGRAM = "gridshed-trainer"
_COMMANDS = (cases, solve, stages, report, identify, testbed, demo)


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog=_PROGRAM, description="From a grid case to one load-shedding model for each bus.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('gridshed')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        module.register(commands)
    arguments = parser.parse_args(argv)

    def run() -> int:
        if not find_spec("casadi"):
            raise InputError("this install has only the agent; install gridshed with its [trainer] extra")
        return int(arguments.run(arguments))

    return exit_status(_PROGRAM, run)
