"""The closed loop on snapshots: many samples, every strategy, and their scores by group and by outage."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from gridshed_trainer.data.plan import Scenario
from gridshed_trainer.evaluation.curves import by_load_level, trade_off
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.schedule import BRANCHES as BRANCHES
from gridshed_trainer.evaluation.schedule import GENERATORS as GENERATORS
from gridshed_trainer.evaluation.schedule import GROUPS, Outages, batches, choose_outages
from gridshed_trainer.evaluation.schedule import ISLANDING as ISLANDING
from gridshed_trainer.evaluation.schedule import TRAINED_PAIRS as TRAINED_PAIRS
from gridshed_trainer.evaluation.schedule import UNSEEN as UNSEEN
from gridshed_trainer.evaluation.scores import group_scores, outage_scores
from gridshed_trainer.evaluation.trials import (
    STRATEGIES,
    Batch,
    Collapse,
    Origin,
    Trial,
    TrialTask,
    run_batch,
)
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study


@dataclass(frozen=True)
class Snapshots:
    outages: Outages
    batch: Batch

    @property
    def groups(self) -> dict[str, list[Trial]]:
        """Those with a sample, in the order of GROUPS. The headline figures are of the first."""
        found: dict[str, list[Trial]] = {name: [] for name in self.collapsed}
        for trial in self.batch.trials:
            found.setdefault(self.outages.group(trial.contingency, trial.splits), []).append(trial)
        return {name: found[name] for name in GROUPS if name in found}

    @property
    def collapsed(self) -> Counter[str]:
        return Counter(self.outages.group(c.contingency, c.splits) for c in self.batch.collapses)

    @property
    def points(self) -> list[int | None]:
        """Those that gave a trial."""
        return list(dict.fromkeys(trial.origin.point for trial in self.batch.trials))


def closed_loop(fleet: Fleet, trained: Sequence[Scenario], workers: Workers) -> dict[str, Any]:
    snapshots = try_snapshots(fleet, trained, workers, fleet.study.settings.training.test_share)
    return score_snapshots(fleet.study, snapshots, fleet.buses)


def try_snapshots(
    fleet: Fleet, trained: Sequence[Scenario], workers: Workers, test_share: float
) -> Snapshots:
    """`test_share` is that of the training, and tells which operating points the models never saw."""
    outages = choose_outages(fleet.study, trained)
    work = batches(fleet.study, outages, test_share)
    done, whole = {}, Batch()
    with progress("snapshots", len(work), "batch") as bar:
        for tasks, batch in workers.run(run_batch, fleet, work):
            done[tasks] = batch
            bar.update()
    for tasks in work:
        whole.extend(done[tasks])
    return Snapshots(outages, whole)


def score_outages(
    study: Study,
    trained: Sequence[Scenario],
    modelled: Collection[int],
    run: Callable[[Sequence[TrialTask]], list[Trial]],
) -> dict[str, Any]:
    """At the study's nominal point, with the trials that `run` makes. A missing trial is a collapse."""
    study = replace(study, points=None)
    outages = choose_outages(study, trained)
    tasks = [task for (task,) in batches(study, outages, study.settings.training.test_share)]
    trials = run(tasks)
    missing = Counter(c for task in tasks for c, start, stop in task.outages for _ in range(start, stop))
    missing -= Counter(trial.contingency for trial in trials)
    collapses = [Collapse(c, _splits(study, c), Origin()) for c in missing.elements()]
    return score_snapshots(study, Snapshots(outages, Batch(trials, collapses)), modelled)


def score_snapshots(study: Study, snapshots: Snapshots, modelled: Collection[int]) -> dict[str, Any]:
    batch, groups, collapsed = snapshots.batch, snapshots.groups, snapshots.collapsed
    by_outage: dict[Contingency, list[Trial]] = {c: [] for c in snapshots.outages.named}
    for trial in batch.trials:
        by_outage.get(trial.contingency, []).append(trial)
    collapses = Counter(collapse.contingency for collapse in batch.collapses)
    strategies = [name for name in STRATEGIES if batch.trials and name in batch.trials[0].results]
    main = next(iter(groups.values()), [])
    return {
        "groups": {
            name: group_scores(trials, len(trials) + collapsed[name], strategies)
            for name, trials in groups.items()
        },
        "outages": [
            {
                "name": str(c),
                **asdict(c),
                "group": snapshots.outages.group(c, _splits(study, c)),
                **outage_scores(study.grid, trials, len(trials) + collapses[c], modelled),
            }
            for c, trials in by_outage.items()
        ],
        "trade_off": trade_off(main),
        "by_load_level": by_load_level(main) if study.points else [],
    }


def conditions(study: Study, snapshots: Snapshots) -> dict[str, Any]:
    """What the figures hold for, and what was left out of them."""
    causes: dict[str, list[str]] = {}
    for error in snapshots.batch.bad_points.values():
        causes.setdefault(error.cause, []).append(error.point)
    return {
        "range": study.range_in_words,
        "points": len(snapshots.points) if study.points else None,
        "frequency_offset_hz": study.noise.frequency_offset_hz,
        "bad_points": [
            {"cause": cause, "points": len(names), "first": names[0]} for cause, names in causes.items()
        ],
        "left_out": dict(snapshots.batch.left_out),
    }


def _splits(study: Study, contingency: Contingency) -> bool:
    return study.power_flow(contingency).network.splits
