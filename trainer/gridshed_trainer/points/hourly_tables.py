"""Read the hourly tables, check them against the case and each other, and note the hours that are bad."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.points.adjusting import Adjuster
from gridshed_trainer.points.columns import load_columns, unit_columns
from gridshed_trainer.points.hourly import HourlyPoints, Record, Series
from gridshed_trainer.points.hours import Hours, read_hours
from gridshed_trainer.points.point import FEWEST_GROUPS
from gridshed_trainer.points.scheduling import Scheduler
from gridshed_trainer.points.units import condensers, ready_to_start
from gridshed_trainer.study.settings import PointSettings, StudySettings

_UNIT_SLIP = 10  # a total this many times off the case's is not in MW, or not for this grid
_LOSSES, _IMBALANCE = 0.06, 0.2  # of the load: what losses can explain, and what cannot be right
_ABOVE_PMAX = 1.25  # a seasonal rating may be somewhat above the case's
_BLOCKS = 8  # of hours, where there are too few days
_MOST_WARNINGS = 10  # of a kind
_STATES = {"on": 1.0, "true": 1.0, "yes": 1.0, "off": 0.0, "false": 0.0, "no": 0.0}


@dataclass
class _Findings:
    """What is wrong with the hours of `leading`, which are the points."""

    leading: Hours
    errors: dict[int, InputError] = field(default_factory=dict)  # by hour, the first
    faults: dict[int, tuple[str, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def fault(self, hour: int, error: InputError, cause: str) -> None:
        self.errors.setdefault(hour, error)
        self.faults.setdefault(hour, (f"{Path(error.file or '').name}:{error.line}", cause))

    def note(self, hours: Hours, note: str) -> None:
        if note:
            self.warnings.append(f"{hours.table.path}: {note}")


def read_hourly(settings: StudySettings, wanted: PointSettings, case: Case) -> tuple[HourlyPoints, Case]:
    """With the equipment, whose warnings include the tables'."""
    assert wanted.loads
    case, of_load = ready_to_start(case), read_hours(wanted.loads)
    of_output, of_state = (
        read_hours(path) if path else None for path in (wanted.generation, wanted.commitment)
    )
    leading = of_output or of_state or of_load
    found = _Findings(leading)
    loads = _loads(of_load, case, wanted, found)
    generation = _generation(of_output, case, wanted, found) if of_output else None
    commitment = _commitment(of_state, case, wanted, found) if of_state else None
    record = Record(case, loads, generation, commitment)
    equipment = _equipment(record, found)
    if len(found.errors) > len(leading.clock) / 2:
        first = found.errors[min(found.errors)]
        count = f"{len(found.errors)} of the {len(leading.clock)} hours cannot be used"
        raise InputError(f"{first.cause} ({count})", first.file, first.line)
    groups = _groups(leading, found)
    skipped = (
        f"{found.errors[hour]}; {leading.clock.label(hour)} is skipped" for hour in sorted(found.errors)
    )
    equipment = replace(equipment, warnings=(*case.warnings, *found.warnings, *_first_few(skipped)))
    places = tuple(f"{leading.table.path.name}:{line}" for line in leading.table.lines)
    scheduler, adjuster = Scheduler(equipment, settings.dispatch_margins), Adjuster.of(settings, equipment)
    points = HourlyPoints(record, leading.clock, groups, places, found.faults, wanted, scheduler, adjuster)
    return points, equipment


def _first_few(warnings: Iterable[object]) -> Iterator[str]:
    texts = list(map(str, warnings))
    yield from texts[:_MOST_WARNINGS]
    if len(texts) > _MOST_WARNINGS:
        yield f"and {len(texts) - _MOST_WARNINGS} more like these"


def _values(hours: Hours, found: _Findings, of_states: bool = False) -> tuple[Floats, Indices]:
    """By the leading table's hour and this table's column, with each hour's row in this table."""
    table, clock, wanted = hours.table, hours.clock, found.leading.clock
    other = found.leading.table.path.name
    if clock.has_zone != wanted.has_zone or clock.dated != wanted.dated:
        what = "dates" if clock.dated != wanted.dated else "a time zone"
        raise table.error(f"only one of this table and {other} gives {what}; write their times alike")
    rows = np.searchsorted(clock.seconds, wanted.seconds).clip(max=len(clock) - 1)
    present = clock.seconds[rows] == wanted.seconds
    if not present.any():
        spans = (f"from {times.label(0)} to {times.label(-1)}" for times in (clock, wanted))
        raise table.error(
            "no hour in common: this table runs {}, and {} {}".format(next(spans), other, *spans)
        )
    found.warnings += _first_few(hours.warnings(wanted.seconds[0], wanted.seconds[-1]))
    for hour in np.flatnonzero(~present).tolist():
        cause = f"{table.path.name} has no row for this hour"
        found.fault(hour, found.leading.table.error(cause, hour), cause)
    values = np.full((len(wanted), len(hours.columns)), np.nan)
    for index, column in enumerate(hours.columns):
        cells, texts = table.numbers_or_errors(column), table.texts(column)
        for hour, row in zip(np.flatnonzero(present).tolist(), rows[present].tolist(), strict=True):
            cell = _STATES.get(texts[row].lower(), cells[row]) if of_states else cells[row]
            if isinstance(cell, InputError):
                found.fault(hour, cell, "a cell is empty or is not a number")
            else:
                values[hour, index] = cell
    return values, rows


def _refuse_cells(hours: Hours, rows: Indices, wrong: Flags, cause: str, found: _Findings) -> None:
    for hour, index in np.argwhere(wrong).tolist():
        column = hours.columns[index]
        shown = f"{cause}: found {hours.table.texts(column)[rows[hour]]}"
        found.fault(hour, hours.table.error(shown, rows[hour], column), cause)


def _loads(hours: Hours, case: Case, wanted: PointSettings, found: _Findings) -> Series:
    (values, rows), buses, table = _values(hours, found), case.buses, hours.table
    sound = values[~np.isnan(values).any(axis=1)]
    typical_mw = np.median(sound, axis=0) if len(sound) else np.ones(values.shape[1])
    shares, note = load_columns(table, hours.columns, typical_mw, case, wanted.load_columns)
    found.note(hours, note)
    if (left := buses.in_service & (buses.pd_mw != 0) & ~shares.listed).any():
        found.note(hours, f"no column, so the case's load stays: {listed('bus', buses.number[left])}")
    for bus in np.flatnonzero(~buses.in_service & (shares.of(typical_mw) != 0)):
        raise table.error("this bus is out of service in the case", column=hours.columns[shares.column[bus]])
    nominal_mw, load_mw = buses.pd_mw[shares.listed].sum(), shares.of(typical_mw).sum()
    if len(sound) and nominal_mw > 0 and not nominal_mw / _UNIT_SLIP < load_mw < nominal_mw * _UNIT_SLIP:
        raise table.error(
            f"the load is about {load_mw:.6g} MW where {case.name} has {nominal_mw:.6g} MW; is it in MW?"
        )
    case_mw = buses.pd_mw[buses.in_service].sum()
    cause = "a load is out of all proportion to the case's"
    _refuse_cells(hours, rows, np.abs(values) > _UNIT_SLIP * max(case_mw, load_mw), cause, found)
    return Series(values, shares)


def _generation(hours: Hours, case: Case, wanted: PointSettings, found: _Findings) -> Series:
    shares, note = unit_columns(hours.table, hours.columns, case, wanted.generation_columns)
    (values, rows), units = _values(hours, found), case.generators
    found.note(hours, note)
    if len(left := np.flatnonzero(units.in_service & ~condensers(case) & ~shares.listed)):
        found.note(hours, f"no column, so taking up what the others leave: {listed('generator', left + 1)}")
    sizes_mw = np.maximum(units.pmax_mw, -units.pmin_mw) * case.buses.in_service[units.bus]
    size_mw = np.bincount(shares.column + 1, sizes_mw, values.shape[1] + 1)[1:]
    counted = np.isin(np.arange(values.shape[1]), shares.column)
    wrong = counted & (np.abs(values) > _ABOVE_PMAX * size_mw + 1)
    _refuse_cells(hours, rows, wrong, "an output is far above the unit's Pmax in the case", found)
    return Series(values, shares)


def _commitment(hours: Hours, case: Case, wanted: PointSettings, found: _Findings) -> Series:
    shares, note = unit_columns(hours.table, hours.columns, case, wanted.generation_columns)
    values, rows = _values(hours, found, of_states=True)
    found.note(hours, note)
    # A column for a plant may count its running units.
    _refuse_cells(hours, rows, (values < 0) | (values % 1 > 0), "a commitment must be 0 or 1", found)
    return Series(values, shares)


def _equipment(record: Record, found: _Findings) -> Case:
    """Also finds the hours whose totals cannot be right."""
    case, table = record.case, found.leading.table
    running, peak_mw = case.generators.in_service.copy(), np.zeros(len(case.buses))
    generation, apart = record.generation, []
    complete = generation and not (running & ~condensers(case) & ~generation.shares.listed).any()
    for hour in range(len(table)):
        if hour in found.faults:
            continue
        at_hour = record.case_at(hour)
        load_mw, output_mw = at_hour.buses.pd_mw[case.buses.in_service].sum(), at_hour.generators.pg_mw.sum()
        output_mw -= case.buses.fixed_mva.real[case.buses.in_service].sum()
        if load_mw <= 0:
            found.fault(hour, table.error("there is no load at this hour", hour), "there is no load")
        elif complete and abs(output_mw - load_mw) > _IMBALANCE * load_mw:
            givers = "the units and fixed injections" if case.buses.fixed_mva.real.any() else "the units"
            error = table.error(f"{givers} give {output_mw:.6g} MW, and the load is {load_mw:.6g} MW", hour)
            found.fault(hour, error, "generation and load are far apart")
        else:
            if complete and abs(output_mw - load_mw) > _LOSSES * load_mw:
                apart.append(table.lines[hour])
            running |= at_hour.generators.in_service
            peak_mw = np.maximum(peak_mw, at_hour.buses.pd_mw)
    if apart:
        note = f"generation and load differ by over {_LOSSES:.0%}, which the units make up"
        found.note(found.leading, f"{note}: {listed('line', np.array(apart))}")
    pd_mw = np.where((case.buses.pd_mw <= 0) & (peak_mw > 0), peak_mw, case.buses.pd_mw)
    return replace(
        case, buses=replace(case.buses, pd_mw=pd_mw), generators=replace(case.generators, in_service=running)
    )


def _groups(leading: Hours, found: _Findings) -> Indices:
    count, day = len(leading.clock), np.unique(leading.clock.days, return_inverse=True)[1]
    if day.max() + 1 >= FEWEST_GROUPS:
        return day
    if count < FEWEST_GROUPS:
        cause = f"too few hours ({count}) to train on some and test on others; give at least {FEWEST_GROUPS}"
        raise leading.table.error(cause)
    found.note(
        leading, f"fewer than {FEWEST_GROUPS} days, so blocks of hours are held out for the test, not days"
    )
    return np.arange(count) * min(_BLOCKS, count) // count
