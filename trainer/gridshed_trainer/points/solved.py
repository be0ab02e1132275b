"""Operating points from solved cases of the study's grid, a file each."""

import glob
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted, suggestion
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.departure import departure
from gridshed_trainer.grid.readers import SUFFIXES, load_case
from gridshed_trainer.ols.dispatch import DispatchError, case_dispatch
from gridshed_trainer.points.adjusting import Adjuster
from gridshed_trainer.points.balance import balanced
from gridshed_trainer.points.matching import matched
from gridshed_trainer.points.point import FEWEST_GROUPS, OperatingPoint, PointError
from gridshed_trainer.points.units import ready_to_start, with_outputs
from gridshed_trainer.points.variation import varied_grid, varied_units
from gridshed_trainer.study.settings import PointSettings, StudySettings

_MOST_DEPARTURES = 3  # that get a warning each


@dataclass(frozen=True)
class SolvedPoints:
    case: Case
    names: tuple[str, ...]
    cases: tuple[Case, ...]  # in the rows of `case`
    settings: PointSettings
    adjuster: Adjuster

    @property
    def description(self) -> str:
        return f"{self.count} solved cases, from {self.names[0]} to {self.names[-1]}"

    @property
    def count(self) -> int:
        return len(self.cases)

    @property
    def content(self) -> tuple[object, ...]:
        elements = tuple((case.buses, case.branches, case.generators) for case in self.cases)
        return elements, self.case.resources, self.settings.redispatch

    def group(self, index: int) -> int:
        return index

    def find(self, name: str) -> int:
        typed = Path(name.strip().lower())
        for index, known in enumerate(Path(known.lower()) for known in self.names):
            if known.parts == typed.parts[-len(known.parts) :] or known.with_suffix("") == typed:
                return index
        raise ValueError(f"the study has no case {quoted(name)}{suggestion(name, self.names)}")

    def point(self, index: int) -> OperatingPoint:
        case = self._recorded(index)
        try:
            return OperatingPoint(self.names[index], case, balanced(case)[0])
        except DispatchError as error:
            raise PointError.of_dispatch(self.names[index], error) from None

    def varied(self, index: int, rng: np.random.Generator) -> OperatingPoint:
        name, case = varied_grid(self.names[index], self._recorded(index), self.settings, rng)
        startable = self.case.generators.in_service & case.buses.in_service[case.generators.bus]
        case = varied_units(case, self.cases[index], startable, self.settings, rng)
        return self.adjuster.adjust(name, case, startable)

    def _recorded(self, index: int) -> Case:
        case = self.cases[index]
        return with_outputs(case, case.generators.pg_mw, case.generators.in_service)


def read_solved(settings: StudySettings, wanted: PointSettings, case: Case) -> tuple[SolvedPoints, Case]:
    """With the equipment, whose warnings include the files that cannot be read."""
    assert wanted.cases
    case, (folder, files) = ready_to_start(case), _files(wanted.cases)
    cases, errors, departures = {}, [], []
    for file in files:
        try:
            solved = load_case(str(file))
        except InputError as error:
            errors.append(error)
            continue
        try:
            cases[str(file.relative_to(folder))] = matched(ready_to_start(solved), case)
        except ValueError as error:
            raise InputError(f"a case of another grid: {error}", file) from None
        if left := departure(solved, case_dispatch(solved)):
            departures.append(f"{file}: {left}")
    if len(errors) > len(cases) or (errors and len(cases) < FEWEST_GROUPS):
        raise errors[0]
    if len(cases) < FEWEST_GROUPS:
        cause = (
            f"too few cases ({len(cases)}) to train on some and test on others; give at least {FEWEST_GROUPS}"
        )
        raise InputError(cause, wanted.cases)
    equipment = _equipment(case, list(cases.values()))
    if len(departures) > _MOST_DEPARTURES:
        departures[_MOST_DEPARTURES:] = [f"{len(departures) - _MOST_DEPARTURES} more cases leave their state"]
    skipped = (f"{error}; this case is skipped" for error in errors)
    equipment = replace(equipment, warnings=(*case.warnings, *skipped, *departures))
    adjuster = Adjuster.of(settings, equipment)
    return SolvedPoints(case, tuple(cases), tuple(cases.values()), wanted, adjuster), equipment


def _files(pattern: Path) -> tuple[Path, list[Path]]:
    """The folder that the pattern starts from, whose own name may hold `[` or `*`, and the case files."""
    folder = next(path for path in (pattern, *pattern.parents) if path.is_dir())
    rest = "*" if folder == pattern else str(pattern.relative_to(folder))
    found = (folder / name for name in glob.glob(rest, root_dir=folder, recursive=True))
    files = sorted(file for file in found if file.suffix.lower() in SUFFIXES and file.is_file())
    if not files:
        raise InputError(f"there is no case file here (names that end in {', '.join(SUFFIXES)})", pattern)
    return folder, files


def _equipment(case: Case, solved: list[Case]) -> Case:
    every = [case, *solved]
    peak_mw = np.max([each.buses.pd_mw * each.buses.in_service for each in solved], axis=0)
    pmax_mw = np.max([each.generators.pmax_mw * each.generators.in_service for each in solved], axis=0)
    buses, branches, units = case.buses, case.branches, case.generators
    return replace(
        case,
        buses=replace(
            buses,
            pd_mw=np.where((buses.pd_mw <= 0) & (peak_mw > 0), peak_mw, buses.pd_mw),
            in_service=np.any([each.buses.in_service for each in every], axis=0),
        ),
        branches=replace(branches, in_service=np.any([each.branches.in_service for each in every], axis=0)),
        generators=replace(
            units,
            pmax_mw=np.where(units.pmax_mw > 0, units.pmax_mw, pmax_mw),
            in_service=np.any([each.generators.in_service for each in every], axis=0),
        ),
    )
