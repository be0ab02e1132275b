"""Argument types and options that several commands share."""

import argparse
import re
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NoReturn, Protocol

if TYPE_CHECKING:
    from gridshed_trainer.grid.case import Contingency
    from gridshed_trainer.study.study import Study

_MOST_COMMAS = 4  # within one name


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print(f"{self.prog}: error: {message} (see --help)", file=sys.stderr)
        raise SystemExit(2)


class Commands(Protocol):
    """What `add_subparsers` returns."""

    def add_parser(self, name: str, *, help: str, description: str = ...) -> Parser: ...


def positive_integer(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def rows(text: str) -> tuple[int, ...]:
    """`38,127`"""
    return tuple(sorted(set(map(positive_integer, text.split(",")))))


def numbers_of(
    study: "Study", kind: Literal["bus", "branch", "generator"], option: str, text: str | None
) -> tuple[int, ...]:
    """From numbers and names between commas. A name may hold commas itself, so the longest reading wins."""
    from gridshed_agent.errors import InputError
    from gridshed_trainer.study.lookup import Lookup

    if text is None:
        return ()
    find, numbers = getattr(Lookup(study.grid), kind), set()
    parts = re.split(r",(?!\s*(?:circuit|ckt)\s)", text, flags=re.IGNORECASE)
    while parts:
        found, taken = None, 1
        most = 1 if parts[0].strip().isdecimal() else min(len(parts), _MOST_COMMAS + 1)
        for count in range(2, most + 1):
            with suppress(ValueError):
                found, taken = find(",".join(parts[:count])), count
        try:
            numbers.update(found or find(parts[0]))
        except ValueError as error:
            raise InputError(f"{option}: {error}", study.path) from None
        del parts[:taken]
    return tuple(sorted(numbers))


def bus_of(study: "Study", option: str, text: str) -> int:
    from gridshed_agent.errors import InputError

    bus, *others = numbers_of(study, "bus", option, text)
    if others:
        raise InputError(f"{option}: give one bus", study.path)
    return bus


def outage_of(study: "Study", branches: str | None, generators: str | None = None) -> "Contingency":
    from gridshed_trainer.grid.case import Contingency

    return Contingency(
        numbers_of(study, "branch", "--branches", branches),
        numbers_of(study, "generator", "--generators", generators),
    )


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
