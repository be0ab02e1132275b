"""Argument types and options that several commands share."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from gridshed_trainer.study.study import Study

    Commands = argparse._SubParsersAction["Parser"]


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print(f"{self.prog}: error: {message} (see --help)", file=sys.stderr)
        raise SystemExit(2)


def positive_integer(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def rows(text: str) -> tuple[int, ...]:
    """`38,127`"""
    return tuple(sorted(set(map(positive_integer, text.split(",")))))


def add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="the study's YAML file")


def add_point(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--at",
        metavar="POINT",
        help="one of the study's operating points: a time of its tables, such as '2020-07-15 16:00', "
        "the name of one of its case files, or the number of a drawn point",
    )


def study_at(study: "Study", name: str | None) -> "Study":
    """The study at the point that `--at` names, or as it is for None."""
    from gridshed_agent.errors import InputError
    from gridshed_trainer.points.point import PointError

    if name is None:
        return study
    if study.points is None:
        raise InputError("--at needs a study with operating_points, and this one has none", study.path)
    try:
        index = study.points.find(name)
    except ValueError as error:
        raise InputError(f"--at: {error}", study.path) from None
    try:
        return study.at(index)
    except PointError as error:
        raise InputError(f"--at: {error}", study.path) from None


def open_study(path: Path, samples: int | None = None) -> "Study":
    from gridshed_trainer.data.meters import Meters
    from gridshed_trainer.data.sites import listed_sites
    from gridshed_trainer.progress import say
    from gridshed_trainer.study.study import load_study

    study = load_study(path)
    listed_sites(study, Meters(study.grid))  # a wrong bus is refused before any work is done
    for warning in study.case.warnings:
        say(f"warning: {warning}")
    return replace(study, settings=replace(study.settings, samples=samples)) if samples else study
