"""From trials through time to the figures of the report, each rate with its counts and interval."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.schedule import UNLISTED, UNSEEN
from gridshed_trainer.evaluation.scores import strategy_scores
from gridshed_trainer.evaluation.timeline import Course
from gridshed_trainer.evaluation.trials import AGENTS, NEEDLESS_MW, Result, Trial


class Timed(NamedTuple):
    trial: Trial  # the same sample, on snapshots
    course: Course

    @property
    def through_time(self) -> Trial:
        """The trial, with the course's result for the agents."""
        return replace(self.trial, results=self.trial.results | {AGENTS: self.course.result})


# For each rate: the samples that it is taken over, and what counts.
_RATES: dict[str, tuple[Callable[[Trial], bool], Callable[[Result], bool]]] = {
    "curable_relieved": (lambda trial: trial.curable, lambda result: result.secure),
    "relieved": (lambda trial: trial.overloading, lambda result: result.secure),
    "needless_shed": (lambda trial: trial.harmless, lambda result: result.shed_mw > NEEDLESS_MW),
    "needless_reserve": (lambda trial: trial.harmless, lambda result: result.reserve_mw > NEEDLESS_MW),
    "made_insecure": (lambda trial: not trial.overloading, lambda result: not result.secure),
}


def timed_scores(
    groups: Mapping[str, Sequence[Timed]], disturbances: Mapping[str, Sequence[Course]], agents: int
) -> dict[str, Any]:
    """For one mode of correction."""
    every = [one for group in groups.values() for one in group]
    listed = [one for name, group in groups.items() if name != UNLISTED for one in group]
    untrained = [c for name in (UNSEEN, UNLISTED) for t, c in groups.get(name, ()) if t.harmless]
    sheds = {
        kind: [c.result.shed_mw > NEEDLESS_MW for c in courses] for kind, courses in disturbances.items()
    }
    return {
        "groups": {name: _group(group) for name, group in groups.items()},
        "made_insecure": _rate(listed, lambda one: not (one.trial.overloading or one.course.result.secure)),
        "untrained_needless_shed": rate([course.result.shed_mw > NEEDLESS_MW for course in untrained]),
        "disturbances": {kind: rate(flags) for kind, flags in sheds.items()},
        "disturbance_shed": rate([flag for flags in sheds.values() for flag in flags]),
        "outside_range": _outside_range(every, agents),
    }


def _group(timed: Sequence[Timed]) -> dict[str, Any]:
    trials = [one.through_time for one in timed]
    times_s = [c.relief_s for t, c in timed if t.overloading and c.relief_s is not None]
    overloads = [one for one in timed if one.trial.overloading]
    with_dead = [one for one in timed if one.course.with_dead is not None]
    return {
        "samples": len(timed),
        "agents": strategy_scores(trials, AGENTS),
        "rates": {name: _named_rate(timed, name) for name in _RATES}
        | {
            "dead_relieved": _rate(with_dead, lambda one: bool(one.course.with_dead)),
            "left_without_alarm": _rate(overloads, lambda o: not (o.course.result.secure or o.course.alarms)),
            "harmless_with_alarm": _rate(
                [o for o in timed if o.trial.harmless], lambda o: o.course.alarms > 0
            ),
        },
        "relief_s": dict(
            zip(
                ("median", "95", "longest"),
                np.percentile(times_s, (50, 95, 100)).round(1).tolist(),
                strict=True,
            )
        )
        if times_s
        else None,
        "agreement": {
            name: _agreement(timed, name) for name in ("relieved", "needless_shed", "made_insecure")
        },
    }


def _rate(timed: Sequence[Timed], counts: Callable[[Timed], bool]) -> dict[str, Any]:
    return rate([counts(one) for one in timed], [one.trial.weight for one in timed])


def _named_rate(timed: Sequence[Timed], name: str) -> dict[str, Any]:
    applies, counts = _RATES[name]
    return _rate([one for one in timed if applies(one.trial)], lambda one: counts(one.course.result))


def _agreement(timed: Sequence[Timed], name: str) -> dict[str, int]:
    """The same samples, counted by which of the two methods says so."""
    applies, counts = _RATES[name]
    pairs = [(counts(course.result), counts(t.results[AGENTS])) for t, course in timed if applies(t)]
    keys = {"both": (True, True), "time_only": (True, False), "snapshots_only": (False, True)}
    return {key: pairs.count(pair) for key, pair in (keys | {"neither": (False, False)}).items()}


def _outside_range(timed: Sequence[Timed], agents: int) -> dict[str, Any]:
    """Before the event. A point counts once; in a study of one point, every load sample counts."""
    raised = {
        place if trial.origin.point is None else trial.origin.point: course.outside_range
        for place, (trial, course) in enumerate(timed)
    }
    return {
        "some_agent": rate([count > 0 for count in raised.values()]),
        "agents_pct": 100 * sum(raised.values()) / (len(raised) * agents) if raised else None,
    }
