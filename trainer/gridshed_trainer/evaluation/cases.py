"""Single branch outages at unseen points, classed by the steady-state grid before any model is asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridshed_trainer.data.plan import Kind, plan_scenarios
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.visits import plan_visits
from gridshed_trainer.evaluation.runs import Occurrence
from gridshed_trainer.evaluation.trials import (
    AGENTS,
    NO_ACTION,
    OPTIMUM,
    Sample,
    TrialTask,
    at_point,
    draw_samples,
    judge,
)
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.parallel import Workers
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study

# So few at each point give about one overload, and the cases are then spread over many points.
_TRIES_AT_A_POINT = 30
_POINTS, _POINTS_FOR_A_CASE = 10_000, 20


class Need(NamedTuple):
    """What the steady-state grid says of an outage that is either harmless or a curable overload."""

    harmless: bool
    loading: float  # of the worst line, with no action
    optimum_mw: float  # the central optimum's shed, at zero margin


@dataclass(frozen=True)
class OutageCase:
    outage: Contingency
    point: int | None
    draw: int
    need: Need

    def occurrence(self, study: Study) -> Occurrence:
        study = at_point(study, self.point)
        (sample,) = draw_samples(study, TrialTask(((self.outage, self.draw, self.draw + 1),), self.point))
        return Occurrence(study, sample, str(self.outage), self.draw)


def need_of(study: Study, sample: Sample) -> Need | None:
    """None if the outage splits the grid, ends just inside a limit, or cannot be cured."""
    if sample.simulator.flow.network.splits:
        return None
    nothing = np.zeros(len(study.case.buses))
    trial = judge(study, sample, {AGENTS: (nothing, nothing)}, 0)
    if not (trial.harmless or trial.curable):
        return None
    return Need(trial.harmless, trial.results[NO_ACTION].loading, trial.results[OPTIMUM].shed_mw)


def find_cases(
    study: Study, test_share: float, overloading: int, harmless: int, workers: Workers
) -> list[OutageCase]:
    """The overloads come first, each as often as it would happen. A grid that has too few gives fewer.

    A larger count gives the same cases and then others, on any number of workers.
    """
    seed = study.settings.evaluation.seed
    points = unseen_points(study.points, test_share, _POINTS, seed).tolist() if study.points else None
    draws = stream(study.settings.seed, "cases", seed).permutation(_POINTS).tolist()
    visits = [(points[draw] if points else None, draw) for draw in draws]
    del visits[_POINTS_FOR_A_CASE * max(overloading, harmless) :]
    context, wanted = (study, _listed_rows(study)), {False: overloading, True: harmless}
    chosen: dict[bool, list[OutageCase]] = {False: [], True: []}
    with progress("finding outages", overloading + harmless, "case") as bar:
        while visits and (missing := max(wanted[kind] - len(chosen[kind]) for kind in wanted)):
            # Worker processes are started anew for each batch, which is worth it only for a large one.
            size = max(missing, 8 * (workers.count - 1))
            batch, visits = visits[:size], visits[size:]
            found = dict(workers.run(_visit, context, batch))
            for case in (case for visit in batch for case in found[visit]):
                if len(chosen[case.need.harmless]) < wanted[case.need.harmless]:
                    chosen[case.need.harmless].append(case)
                    bar.update()
    return chosen[False] + chosen[True]


def _listed_rows(study: Study) -> Sequence[int]:
    """The branches whose single outage the study covers, or all if it covers none."""
    every = (np.flatnonzero(study.grid.branches.in_service) + 1).tolist()
    if any(entry.all == "branches" for entry in study.settings.contingencies):
        return list(every)
    scenarios = (plan_visits if study.points else plan_scenarios)(study)
    listed = {scenario.contingency for scenario in scenarios if scenario.kind is Kind.OUTAGE}
    return [row for row in every if Contingency((row,)) in listed] or list(every)


def _visit(context: tuple[Study, Sequence[int]], visit: tuple[int | None, int]) -> list[OutageCase]:
    """Every curable overload among some outages at random, and the first that is harmless."""
    (study, rows), (point, draw) = context, visit
    try:
        study = at_point(study, point)
    except PointError:
        return []
    rng = stream(study.settings.seed, "cases", study.settings.evaluation.seed, draw)
    tried = rng.permutation(rows)[:_TRIES_AT_A_POINT].tolist()
    task = TrialTask(tuple((Contingency((row,)), draw, draw + 1) for row in tried), point)
    cases = [
        OutageCase(sample.contingency, point, draw, need)
        for sample in draw_samples(study, task)
        if (need := need_of(study, sample))
    ]
    return [case for case in cases if not case.need.harmless] + [c for c in cases if c.need.harmless][:1]
