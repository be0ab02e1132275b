"""Findings, trials and courses as plain JSON, and back."""

import math
from collections import Counter
from dataclasses import astuple
from typing import Any

import numpy as np

from gridshed_trainer.evaluation.local.survey import Aftermath, Finding
from gridshed_trainer.evaluation.runs import Courses
from gridshed_trainer.evaluation.timeline import Course
from gridshed_trainer.evaluation.trials import Batch, Origin, Result, Trial
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.points.point import PointError

_LEAST_MW = 1e-4  # an interior-point solve leaves less than this at every load
_PLAIN = ("harmless", "lost_load_mw", "alarms", "level", "price")


def survey_record(findings: list[Finding], batch: Batch) -> dict[str, Any]:
    return {
        "findings": [(astuple(one.contingency), *one[2:]) for one in findings],
        "left_out": dict(batch.left_out),
        "bad_point": next(((error.point, error.cause) for error in batch.bad_points.values()), None),
    }


def read_survey(record: dict[str, Any], origin: Origin) -> tuple[list[Finding], Batch]:
    findings = [
        Finding(Contingency(*map(tuple, lost)), origin, splits, Aftermath(aftermath), weight)
        for lost, splits, aftermath, weight in record["findings"]
    ]
    bad_points = {origin.point or 0: PointError(*record["bad_point"])} if record["bad_point"] else {}
    return findings, Batch(left_out=Counter(record["left_out"]), bad_points=bad_points)


def trial_record(trial: Trial) -> dict[str, Any]:
    sheds = {
        name: [(int(bus), float(mw[bus])) for bus in np.flatnonzero(mw > _LEAST_MW)]
        for name, mw in trial.shed_by_bus.items()
    }
    results = {name: _result_record(result) for name, result in trial.results.items()}
    return {"results": results, "sheds": sheds, **{name: getattr(trial, name) for name in _PLAIN}}


def read_trial(record: dict[str, Any], finding: Finding, buses: int) -> Trial:
    sheds = {name: np.zeros(buses) for name in record["sheds"]}
    for name, entries in record["sheds"].items():
        for bus, mw in entries:
            sheds[name][bus] = mw
    return Trial(
        finding.contingency,
        finding.splits,
        results={name: _read_result(result) for name, result in record["results"].items()},
        shed_by_bus=sheds,
        origin=finding.origin,
        weight=finding.weight,
        **{name: record[name] for name in _PLAIN},
    )


def courses_record(courses: Courses) -> dict[str, Any]:
    return {
        mode: course._asdict() | {"result": _result_record(course.result), "acted": sorted(course.acted)}
        for mode, course in courses.items()
    }


def read_courses(record: dict[Any, Any]) -> Courses:
    return {
        mode: Course(**fields)._replace(
            result=_read_result(fields["result"]),
            loading_pct=tuple(fields["loading_pct"]),
            acted=frozenset(fields["acted"]),
        )
        for mode, fields in record.items()
    }


def _result_record(result: Result) -> dict[str, Any]:
    return result._asdict() | {"loading": None if math.isnan(result.loading) else result.loading}


def _read_result(record: dict[str, Any]) -> Result:
    return Result(**record)._replace(loading=math.nan if record["loading"] is None else record["loading"])
