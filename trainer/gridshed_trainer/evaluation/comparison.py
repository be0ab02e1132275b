"""Prediction alone, `own` and `peers`, side by side: the figures of each, and the worst events of all."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from gridshed_trainer.evaluation.timed_scores import Timed
from gridshed_trainer.evaluation.timeline import TRACE_S
from gridshed_trainer.evaluation.trials import NO_ACTION, OPTIMUM
from gridshed_trainer.evaluation.wording import main_group

CORRECTING = ("own", "peers")
# What a gate can name for each of those, after `own_` or `peers_`.
FIGURES = (
    "curable_relieved_pct",
    "dead_relieved_pct",
    "shed_ratio",
    "needless_shed_pct",
    "made_insecure_pct",
    "no_alarm_pct",
    "relief_s",
)
_WORST_EVENTS = 4


def side_by_side(timed: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """For the report's `through_time`: by mode, each of FIGURES as a rate, a number or None."""
    main = main_group(dict(timed))
    if main is None or not timed.get("correction"):
        return {}
    columns = {}
    for mode, scores in {"off": timed, **timed["correction"]}.items():
        group = scores["groups"][main]
        rates = group["rates"]
        figures = (
            rates["curable_relieved"],
            rates["dead_relieved"],
            group["agents"]["shed_ratio"],
            rates["needless_shed"],
            scores["made_insecure"],
            rates["left_without_alarm"],
            group["relief_s"] and group["relief_s"]["median"],
        )
        columns[mode] = dict(zip(FIGURES, figures, strict=True))
    return columns


def correction_headline(timed: Mapping[str, Any] | None) -> dict[str, float | None]:
    """Every key is there, and None for models that cannot correct."""
    columns = side_by_side(timed) if timed else {}
    found = {f"{mode}_{key}": columns.get(mode, {}).get(key) for mode in CORRECTING for key in FIGURES}
    return {key: value["pct"] if isinstance(value, dict) else value for key, value in found.items()}


def worst_events(by_mode: Mapping[str, Sequence[Timed]]) -> list[dict[str, Any]]:
    """Curable overloads, an outage once: the highest with no action, and the highest that prediction leaves.

    Every mode lists the same samples in the same order.
    """
    alone = by_mode["off"]
    curable = [i for i, (trial, course) in enumerate(alone) if trial.curable and course.loading_pct]
    highest = sorted(curable, key=lambda i: -alone[i].trial.results[NO_ACTION].loading)
    left = sorted(curable, key=lambda i: -alone[i].course.loading_pct[-1])
    places: dict[object, int] = {}
    for i in (i for pair in zip(highest, left, strict=True) for i in pair):
        places.setdefault(alone[i].trial.contingency, i)
    return [_event(by_mode, i) for i in list(places.values())[:_WORST_EVENTS]]


def _event(by_mode: Mapping[str, Sequence[Timed]], place: int) -> dict[str, Any]:
    trial = by_mode["off"][place].trial
    courses = {mode: timed[place].course for mode, timed in by_mode.items()}
    return {
        "name": str(trial.contingency),
        **asdict(trial.contingency),
        "point": trial.origin.point,
        "optimum_shed_mw": round(trial.results[OPTIMUM].shed_mw, 2),
        "step_s": TRACE_S,
        "modes": {
            mode: {
                "shed_mw": round(course.result.shed_mw, 2),
                "relief_s": course.relief_s,
                "loading_pct": list(course.loading_pct),
            }
            for mode, course in courses.items()
        },
    }
