"""The command line of `gridshed-agent`."""

import argparse
import math
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from gridshed_agent.errors import exit_status

_PROGRAM = "gridshed-agent"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    # The arrays are tiny; a pool of BLAS threads would only take memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return exit_status(_PROGRAM, lambda: _dispatch(arguments))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=_PROGRAM, description="From local meters to a shed setpoint.")
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {version('gridshed')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, option: str, meaning: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.add_argument(option, type=Path, required=True, metavar="FILE", help=meaning)
        return added

    init = command("init", "write a commented config for a model", "--model", "a model file, bus_<id>.onnx")
    init.add_argument("--out", type=Path, metavar="FILE", help="a new file (default: standard output)")
    command("run", "run the agent until it is stopped", "--config", "the agent's YAML config")
    check = command(
        "check", "validate config and model, and watch each device", "--config", "the YAML config"
    )
    check.add_argument(
        "--wait", type=_seconds, default=3.0, metavar="SECONDS", help="for values (default: 3)"
    )
    summary = "to learn each signal's period and noise; fast ones take less, slow ones more (default: 10)"
    check.add_argument("--watch", type=_seconds, default=10.0, metavar="SECONDS", help=summary)
    summary = "send a command to a running agent, with its time and event, and wait for the answer"
    send = command("command", summary, "--config", "the agent's config, or a file with only its key `mqtt`")
    send.add_argument("word", choices=("arm", "block", "reset", "restore", "force_restore"))
    send.add_argument("--bus", type=_whole, metavar="N", help="default: that of the config's model")
    summary = "the event that it is meant for (default: the one now latched; none for arm and block)"
    send.add_argument("--event-id", type=_whole, metavar="N", help=summary)
    send.add_argument(
        "--wait", type=_seconds, default=10.0, metavar="SECONDS", help="for the answer (default: 10)"
    )
    summary = 'decide each line {"pre": {signal: value}, "post": {...}} of standard input'
    command("decide", summary, "--model", "a model file, bus_<id>.onnx")
    summary = "put a recording through the agent's logic, and print each change of the setpoint"
    replay = command("replay", summary, "--model", "a model file, bus_<id>.onnx")
    replay.add_argument("recording", type=Path, help="CSV or XLSX: `ts`, and a column for each signal")
    replay.add_argument(
        "--config", type=Path, metavar="FILE", help="take timing, limit, feeders and correction from it"
    )
    summary = "run every agent of a folder in lock step with a simulator, a JSON line in and a JSON line out"
    simulate = commands.add_parser("simulate", help=summary, description=summary)
    simulate.add_argument("--models", type=Path, required=True, metavar="DIR", help="holds bus_<id>.onnx")
    simulate.add_argument(
        "--correction", choices=("off", "own", "peers"), help="the default is the config's, or `own`"
    )
    simulate.add_argument("--config", type=Path, metavar="FILE", help="take timing, restore and correction")
    return parser


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds <= 3600:
        raise argparse.ArgumentTypeError(f"expected seconds above 0 and at most 3600, found {text!r}")
    return seconds


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 16):
        raise argparse.ArgumentTypeError(f"expected a whole number of 0 or more, found {text!r}")
    return int(text)


def _dispatch(arguments: argparse.Namespace) -> int:
    """Each command imports only what it needs, so that it starts sooner."""
    if arguments.command == "run":
        # Until the agent is up. The default would end the process on a reload that comes early.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        from gridshed_agent.commands.run import run

        return run(arguments.config)
    try:
        if arguments.command == "init":
            from gridshed_agent.commands.init import init

            return init(arguments.model, arguments.out)
        if arguments.command == "check":
            from gridshed_agent.commands.check import check

            return check(arguments.config, arguments.wait, arguments.watch)
        if arguments.command == "command":
            from gridshed_agent.commands.command import command

            return command(
                arguments.word, arguments.config, arguments.bus, arguments.event_id, arguments.wait
            )
        if arguments.command == "replay":
            from gridshed_agent.commands.replay import replay

            return replay(arguments.model, arguments.recording, arguments.config)
        if arguments.command == "simulate":
            from gridshed_agent.commands.simulate import simulate

            return simulate(arguments.models, arguments.correction, arguments.config)
        from gridshed_agent.commands.decide import decide

        return decide(arguments.model)
    except BrokenPipeError:
        # The reader has gone. Python would report that again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
