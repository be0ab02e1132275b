"""The `operating_points` of the study that `init` writes, tried on the case first."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gridshed_agent.files.starter import path_in
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.sources import open_points
from gridshed_trainer.points.split import visited_points
from gridshed_trainer.points.units import dispatchable
from gridshed_trainer.study.settings import PointSettings
from gridshed_trainer.study.study import Study

# In the order in which they are tried.
_RANGES = (
    PointSettings((0.7, 1.03), regions=0.03, offers=0.2, prior_outage_share=0.25),
    PointSettings((0.7, 1.0), regions=0.03, offers=0.2, prior_outage_share=0.1),
    PointSettings((0.7, 0.95), regions=0.03, offers=0.2),
    PointSettings((0.85, 1.0), regions=0.02, offers=0.1),
    PointSettings((0.97, 1.0), regions=0.01, offers=0.05),
)
_USABLE_SHARE = 0.75
_BUS_TRIALS = 30_000  # buses times points tried, so that a large grid does not take all day
_FEWEST_TRIED, _MOST_DRAWN, _MOST_DISPATCHED, _MOST_RECORDED = 4, 20, 48, 400
# A unit's range from Pmin to Pmax is no real one from this many MW, or this many times the whole load.
_BOUNDLESS_MW, _BOUNDLESS_LOADS = 9999.0, 10.0

_RANGE = """\
operating_points:               # the models know only this range, and their agents warn outside it
  level: {level}# all loads together, as a share of the case's
  regions: {regions}# runs of neighbouring buses, this much more or less
  offers: {offers}# each unit's cost, this much more or less
  prior_outage_share: {prior}# of the points, with one branch already out
  # In place of `level`: hourly tables under `loads` and `generation`, or solved `cases`.
"""
_RECORDED = """\
operating_points:               # some of the {groups} are held out for the test
{files}\
  offers: {offers:<22g}# for training, each point is also varied, and the units' outputs with it
  prior_outage_share: 0         # of the varied points, with one branch already out
"""


@dataclass
class Survey:
    tried: int
    unusable: list[PointError] = field(default_factory=list)
    changes: Counter[str] = field(default_factory=Counter)

    @property
    def usable(self) -> int:
        return self.tried - len(self.unusable)

    @property
    def mostly_usable(self) -> bool:
        return self.usable >= _USABLE_SHARE * self.tried

    def notes(self) -> Iterator[str]:
        for change, count in self.changes.most_common():
            yield f"at {count} of the {self.tried} points tried, {change}"
        for cause, count in Counter(error.cause for error in self.unusable).most_common():
            first = next(error.point for error in self.unusable if error.cause == cause)
            yield f"{count} of the {self.tried} points tried will be skipped, such as {first}: {cause}"


def survey(study: Study) -> Survey:
    """Try points from all over the study's range."""
    points, wanted = study.points, study.settings.operating_points
    assert points
    assert wanted
    most = (
        _MOST_RECORDED
        if wanted.generation or wanted.cases
        else _MOST_DISPATCHED
        if wanted.loads
        else _MOST_DRAWN
    )
    count = min(max(_BUS_TRIALS // len(study.case.buses), _FEWEST_TRIED), most)
    indices = np.unique(visited_points(points, count)).tolist()
    found = Survey(len(indices))
    for index in indices:
        try:
            point = study.at(index)
        except PointError as error:
            found.unusable.append(error)
            continue
        found.changes.update(point.point_changes)
        state, limits = point.nominal, point.limits_before
        if not is_secure(state, limits) or loading(state, limits).max() > wanted.max_loading:
            found.unusable.append(
                PointError(point.point_name, "a line or a voltage is at its limit with no outage")
            )
    return found


def boundless_units(case: Case) -> str | None:
    """The warning, if `offers` would move the file's outputs by a share of limits that are placeholders."""
    units, load_mw = case.generators, case.buses.pd_mw[case.buses.in_service].sum()
    moving = units.in_service & dispatchable(case)
    boundless = moving & (units.pmax_mw - units.pmin_mw >= min(_BOUNDLESS_MW, _BOUNDLESS_LOADS * load_mw))
    if moving.sum() < 2 or not boundless.any():
        return None
    named = listed("generator", np.flatnonzero(boundless) + 1)
    return (
        "operating_points.offers is 0, because it moves each unit by a share of its range from Pmin to Pmax "
        f"(PB to PT), and those of {named} look like placeholders. "
        "Give the units their real limits, so that the models also learn other dispatches"
    )


def fitting_range(study: Study, offers: bool = True) -> tuple[str, list[str]]:
    """The text of the widest range in which most points can be used, or else of the best, and warnings."""
    surveys, ranges = {}, [wanted if offers else replace(wanted, offers=0.0) for wanted in _RANGES]
    for wanted in ranges:
        settings = replace(study.settings, operating_points=wanted)
        points, _ = open_points(settings, wanted, study.case)
        surveys[wanted] = found = survey(replace(study, settings=settings, points=points))
        if found.mostly_usable:
            break
    wanted = max(surveys, key=lambda tried: surveys[tried].usable)
    found, widest, warnings = surveys[wanted], surveys[ranges[0]], []
    if wanted != ranges[0]:
        warnings.append(
            f"operating_points is narrowed, as only {widest.usable} of {widest.tried} points of the usual "
            "range have a dispatch within the limits"
        )
    if not found.mostly_usable:
        warnings += found.notes()
    text = _RANGE.format(
        level=f"{list(wanted.level or ())}".ljust(23),
        regions=f"{wanted.regions:<21g}",
        offers=f"{wanted.offers:<22g}",
        prior=f"{wanted.prior_outage_share:<10g}",
    )
    return text, warnings


def recorded_text(files: dict[str, Path], out: Path | None, offers: bool = True) -> str:
    """`files` are by their keys under `operating_points`."""
    lines = "".join(f"  {key}: {path_in(out, path)}\n" for key, path in files.items())
    return _RECORDED.format(groups="cases" if "cases" in files else "days", files=lines, offers=0.2 * offers)
