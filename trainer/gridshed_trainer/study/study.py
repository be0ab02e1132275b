"""A study file read together with its case: the grid, its limits and prices, and its operating point."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from gridshed_agent.core.rule import ReserveOffer, ShedOffer
from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import SettingError, line_of, load_settings
from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.grid.departure import NOT_FOUND, departure
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.state import CollapseError, Dispatch, State
from gridshed_trainer.ols.dispatch import (
    CapacityError,
    DispatchError,
    capacity_error,
    case_dispatch,
    optimal_dispatch,
)
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.problem import Limits, Prices
from gridshed_trainer.ols.solver import Solver
from gridshed_trainer.points.point import OperatingPoint, PointError, Points
from gridshed_trainer.points.sources import open_points
from gridshed_trainer.points.split import visited_points
from gridshed_trainer.study.forecast import with_forecast
from gridshed_trainer.study.labels import Labels
from gridshed_trainer.study.lookup import Find, Lookup
from gridshed_trainer.study.outage_list import read_list
from gridshed_trainer.study.prices import bus_prices, for_every_point
from gridshed_trainer.study.ratings import rating_warnings, ratings_after
from gridshed_trainer.study.settings import NO_NOISE, ContingencyEntry, Noise, StudySettings

LARGE_GRID = 300  # buses
_TRIED_POINTS = 24  # for one that can stand for the nominal point


@dataclass(frozen=True)
class Study:
    """Holds no file handle and no solver, so it can be sent to a worker on another machine."""

    path: Path
    settings: StudySettings
    case: Case
    prices: Prices
    dispatch: Dispatch
    nominal: State  # the intact grid at nominal load
    entry_places: tuple[int, ...] = ()  # of each contingency entry in the file, where a table is one item
    points: Points | None = None  # None for a study of one operating point
    equipment: Case | None = None  # see `grid`
    point_name: str = ""  # of the operating point that `at` gave
    point_changes: tuple[str, ...] = ()  # what was done to that point to make it usable; no figures

    @property
    def grid(self) -> Case:
        """What has meters and models: the nominal loads, and every element in service at some point."""
        return self.equipment or self.case

    def at(self, index: int, rng: np.random.Generator | None = None) -> "Study":
        """The study at one of its `points`: `case`, `dispatch` and `nominal` are that point's.

        With `rng`, a recorded point is varied for training. Raises PointError.
        """
        assert self.points
        point = self.points.point(index) if rng is None else self.points.varied(index, rng)
        try:
            nominal = _intact_state(point.case, point.dispatch, self.settings)
        except CollapseError as error:
            raise PointError(point.name, f"the intact grid has no power flow: {error}") from None
        at_point = replace(self, case=point.case, dispatch=point.dispatch, nominal=nominal)
        return replace(at_point, point_name=point.name, point_changes=point.changes)

    @property
    def is_local(self) -> bool:
        """Whether it is built by the method for large grids."""
        if (wanted := self.settings.operating_points) is None:
            return False
        return len(self.case.buses) > LARGE_GRID if wanted.local is None else wanted.local

    @property
    def name(self) -> str:
        return self.settings.name or self.path.stem

    @property
    def noise(self) -> Noise:
        return self.settings.noise if isinstance(self.settings.noise, Noise) else NO_NOISE

    @cached_property
    def limits(self) -> Limits:
        limits = self.settings.limits
        return Limits(ratings_after(self.case, limits.rating) * limits.line, *limits.voltage_pu)

    @cached_property
    def limits_before(self) -> Limits:
        """Before an outage, rating A holds."""
        return replace(self.limits, rate_mva=ratings_after(self.case, "A") * self.settings.limits.line)

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.grid)

    @property
    def range_in_words(self) -> str:
        """The operating points that the study covers."""
        low, high = self.settings.loads.scale
        loads = f"each load {100 * low:g}% to {100 * high:g}%"
        if self.points:
            return f"{self.points.description}; {loads} of what the point gives it"
        return f"one operating point: the study's dispatch, with {loads} of its nominal value"

    @cached_property
    def model_offers(self) -> tuple[ReserveOffer[Floats], ShedOffer[Floats]]:
        """By bus, as the models carry them.

        An agent does not know which of its units run. Over many points it may therefore ask them down to
        the lowest minimum of any one, and up by the reserve of all, and they deliver what they can.
        """
        if not self.points:
            return offers(Network(self.case, self.dispatch), self.prices)
        reserve, shed = offers(Network(self.grid, case_dispatch(self.grid)), self.prices)
        units, pmin_mw = self.grid.generators, reserve.pmin_mw.copy()
        producing = units.in_service & (units.pmax_mw > 0)
        np.minimum.at(pmin_mw, units.bus[producing], units.pmin_mw[producing])
        return replace(reserve, pmin_mw=pmin_mw), shed

    def power_flow(self, contingency: Contingency | None = None) -> PowerFlow:
        network = Network(self.case, self.dispatch, contingency or Contingency())
        return PowerFlow(network, self.settings.frequency_hz)

    def solver(self, network: Network, margin: float | None = None) -> Solver:
        """With the study's margin, unless one is given."""
        margin = self.settings.limits.margin if margin is None else margin
        return Solver(
            network, self.prices, self.limits, self.settings.formulation, margin, anchored=not self.points
        )

    def error(self, cause: str, *keys: str | int) -> InputError:
        return study_error(self.path, cause, *keys)


def study_error(path: Path, cause: str, *keys: str | int) -> InputError:
    """An error at a key of the study file."""
    dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
    return InputError(f"{dotted}: {cause}", path, line_of(path, *keys))


def load_study(path: Path) -> Study:
    """Read the study with its case and tables, and dispatch the grid."""
    settings = load_settings(path, StudySettings)
    try:
        case = load_case(settings.case, path.parent)
    except InputError as error:
        raise error if error.file else study_error(path, error.cause, "case") from None
    left = departure(case, case_dispatch(case)) if settings.dispatch == "case" else None
    case = replace(case, warnings=(*case.warnings, *filter(None, (left, _other_frequency(case, settings)))))
    case = with_forecast(case, settings.loads, redispatch=settings.dispatch == "case")
    wanted = settings.operating_points
    points, equipment = open_points(settings, wanted, case) if wanted else (None, None)
    lookup, notes = Lookup(equipment or case), rating_warnings(equipment or case, settings.limits.rating)
    places, entries = zip(*_entries(path, settings, lookup, notes), strict=True)
    settings = replace(settings, contingencies=entries)
    if isinstance(typed := settings.training.buses, tuple):
        buses = _numbers(path, lookup.bus, typed, "training", "buses")
        settings = replace(settings, training=replace(settings.training, buses=buses))
    prices, warnings = bus_prices(settings.costs, equipment or case)
    if equipment:
        prices = for_every_point(prices, equipment)
    case = replace(case, warnings=(*(equipment or case).warnings, *notes, *warnings))
    try:
        dispatch, nominal = _nominal(path, settings, case)
    except InputError as error:
        if points is None or (found := _first_usable(points, settings)) is None:
            if left and left.startswith(NOT_FOUND):
                raise InputError(error.cause + left.removeprefix(NOT_FOUND), error.file, error.line) from None
            raise
        point, nominal = found
        note = f"the case's own load has no dispatch, so {point.name} stands for the nominal point"
        case, dispatch = replace(point.case, warnings=(*case.warnings, note)), point.dispatch
    return Study(path, settings, case, prices, dispatch, nominal, places, points, equipment)


def _other_frequency(case: Case, settings: StudySettings) -> str | None:
    if case.nominal_hz in (None, settings.frequency_hz):
        return None
    return f"the case's BASFRQ is {case.nominal_hz:g} Hz, but frequency_hz is {settings.frequency_hz:g}"


def _nominal(path: Path, settings: StudySettings, case: Case) -> tuple[Dispatch, State]:
    dispatch = _dispatch(path, settings, case)
    try:
        return dispatch, _intact_state(case, dispatch, settings)
    except CollapseError as error:
        beyond = capacity_error(Network(case, dispatch))
        cause = f"the intact grid has no power flow: {error}" + (f"; {beyond}" if beyond else "")
        raise study_error(path, cause, "case") from None


def _first_usable(points: Points, settings: StudySettings) -> tuple[OperatingPoint, State] | None:
    for index in np.unique(visited_points(points, _TRIED_POINTS)).tolist():
        with suppress(PointError, CollapseError):
            point = points.point(index)
            return point, _intact_state(point.case, point.dispatch, settings)
    return None


def _intact_state(case: Case, dispatch: Dispatch, settings: StudySettings) -> State:
    flow = PowerFlow(Network(case, dispatch), settings.frequency_hz)
    return flow.solve(case.buses.pd_mw, case.buses.qd_mvar)


def _entries(
    path: Path, settings: StudySettings, lookup: Lookup, warnings: list[str]
) -> Iterator[tuple[int, ContingencyEntry]]:
    """Each with its place in the file's list. A file gives one for each outage, and adds to `warnings`."""
    for index, entry in enumerate(settings.contingencies):
        branches = _numbers(path, lookup.branch, entry.branches, "contingencies", index, "branches")
        units = _numbers(path, lookup.generator, entry.generators, "contingencies", index, "generators")
        if cause := outage_fault(lookup.case, Contingency(branches, units)):
            raise study_error(path, cause, "contingencies", index)
        if entry.file is None:
            try:
                yield index, replace(entry, branches=branches, generators=units)
            except SettingError as error:  # one element, by its name and by its row
                raise study_error(path, error.cause, "contingencies", index, error.key) from None
            continue
        outages, notes = read_list(entry.file, lookup.case)
        warnings += notes
        for outage in outages:
            yield index, ContingencyEntry(outage.branches, outage.generators, samples=entry.samples)


def _numbers(path: Path, find: Find, typed: Sequence[int | str], *keys: str | int) -> tuple[int, ...]:
    numbers: list[int] = []
    for index, item in enumerate(typed):
        try:
            numbers += find(item, None)
        except ValueError as error:
            raise study_error(path, str(error), *keys, index) from None
    return tuple(numbers)


def outage_fault(case: Case, contingency: Contingency) -> str | None:
    """Why the case cannot lose these elements, if it cannot."""
    for kind, rows, in_service in (
        ("branch", contingency.branches, case.branches.in_service),
        ("generator", contingency.generators, case.generators.in_service),
    ):
        for row in rows:
            if not 1 <= row <= len(in_service):
                return f"there is no {kind} {row}: the rows of {case.name} run from 1 to {len(in_service)}"
            if not in_service[row - 1]:
                return f"{kind} {row} is already out of service in {case.name}"
    return None


def _dispatch(path: Path, settings: StudySettings, case: Case) -> Dispatch:
    if (margins := settings.dispatch_margins) is None:
        return case_dispatch(case)
    try:
        return optimal_dispatch(case, margins.line, margins.voltage_margin_pu)
    except CapacityError as error:
        advice = "Change the load, or which units are in service"
        raise study_error(
            path, f"{error}. {advice}", "loads" if settings.loads.forecast else "case"
        ) from None
    except DispatchError as error:
        ease = (
            f"Ease dispatch.line (now {margins.line:g}) and dispatch.voltage_margin_pu "
            f"(now {margins.voltage_margin_pu:g}), or set"
        )
        advice = f"{'Set' if case.generators.cost is None else ease} `dispatch: case` to take the file's own"
        raise study_error(path, f"{error}. {advice}", "dispatch") from None
