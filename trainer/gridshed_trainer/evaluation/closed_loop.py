"""The closed-loop evaluation: which outages are tried, and their scores by group."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict
from itertools import islice
from typing import Any

from gridshed_trainer.data.contingencies import SCREEN_TRIES, pair_screen, random_pairs
from gridshed_trainer.data.plan import Kind, Scenario, split_into_chunks
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.scores import group_scores, outage_scores
from gridshed_trainer.evaluation.trials import STRATEGIES, Trial, TrialTask, run_trials
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study

BRANCHES, ISLANDING, GENERATORS = "branch_outages", "islanding_outages", "generator_outages"
TRAINED_PAIRS, UNSEEN = "trained_pairs", "unseen_pairs"
_MOST_TRAINED_PAIRS = 300
# A task holds 100 samples, and fewer on a large grid, where each takes long.
_TASK_SAMPLES, _TASK_BUS_SAMPLES = 100, 20_000


def closed_loop(fleet: Fleet, trained: Sequence[Scenario], workers: Workers) -> dict[str, Any]:
    def run(tasks: Sequence[TrialTask]) -> list[Trial]:
        done: dict[TrialTask, list[Trial]] = {}
        with progress("closed loop", len(tasks), "batch") as bar:
            for task, trials in workers.run(run_trials, fleet, tasks):
                done[task] = trials
                bar.update()
        return [trial for task in tasks for trial in done[task]]

    return score_outages(fleet.study, trained, fleet.buses, run)


def score_outages(
    study: Study,
    trained: Sequence[Scenario],
    modelled: Collection[int],
    run: Callable[[Sequence[TrialTask]], list[Trial]],
) -> dict[str, Any]:
    """Every outage that the study names gets the same number of samples, and a sampled pair gets one."""
    settings = study.settings.evaluation
    outages = [scenario for scenario in trained if scenario.kind is Kind.OUTAGE]
    named = [scenario.contingency for scenario in outages if not scenario.sampled_pair]
    unseen = _unseen_pairs(study, {scenario.contingency for scenario in outages})
    pairs = [scenario.contingency for scenario in outages if scenario.sampled_pair]
    if not named:  # a study of nothing but sampled pairs is judged on those
        named, pairs = pairs, []
    singly = dict.fromkeys(pairs[:: 1 + len(pairs) // _MOST_TRAINED_PAIRS], TRAINED_PAIRS) | dict.fromkeys(
        unseen, UNSEEN
    )
    group = {c: _group(study, c) for c in named} | singly
    drawn = dict.fromkeys(named, settings.samples) | dict.fromkeys(singly, 1)
    size = max(min(_TASK_SAMPLES, _TASK_BUS_SAMPLES // len(study.case.buses)), 1)
    chunks = split_into_chunks([Scenario(Kind.OUTAGE, c, count) for c, count in drawn.items()], size)
    trials = run([TrialTask(tuple((p.scenario.contingency, p.start, p.stop) for p in c)) for c in chunks])

    by_outage: dict[Contingency, list[Trial]] = {contingency: [] for contingency in drawn}
    for trial in trials:
        by_outage[trial.contingency].append(trial)
    drawn_by_group: Counter[str] = Counter()
    for contingency, count in drawn.items():
        drawn_by_group[group[contingency]] += count
    strategies = [name for name in STRATEGIES if trials and name in trials[0].results]
    return {
        "groups": {
            name: group_scores([t for t in trials if group[t.contingency] == name], count, strategies)
            for name in (BRANCHES, ISLANDING, GENERATORS, TRAINED_PAIRS, UNSEEN)
            if (count := drawn_by_group[name])
        },
        "outages": [
            {
                "name": str(c),
                **asdict(c),
                "group": group[c],
                **outage_scores(study.case, by_outage[c], drawn[c], modelled),
            }
            for c in named
        ],
    }


def _group(study: Study, contingency: Contingency) -> str:
    if contingency.generators:
        return GENERATORS
    return ISLANDING if study.power_flow(contingency).network.splits else BRANCHES


def _unseen_pairs(study: Study, trained: set[Contingency]) -> list[Contingency]:
    """Double outages that were never trained on, and that are harmless at nominal load."""
    settings = study.settings.evaluation
    pairs = random_pairs(study.case, stream(study.settings.seed, "unseen", settings.seed))
    candidates = islice((pair for pair in pairs if pair not in trained), SCREEN_TRIES * settings.unseen_pairs)
    return list(
        islice(filter(pair_screen(study, Screen(study), "harmless"), candidates), settings.unseen_pairs)
    )
