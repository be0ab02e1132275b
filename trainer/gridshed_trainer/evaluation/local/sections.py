"""The closed loop of a local study: a survey, a trial of each chosen sample, and the report's sections."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from gridshed_trainer.data.fingerprint import digest_of
from gridshed_trainer.data.local.pilot import Pilot
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.evaluation.closed_loop import Snapshots, score_snapshots
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.local.kept import Kept, Records, records_in
from gridshed_trainer.evaluation.local.records import read_courses, read_survey, read_trial
from gridshed_trainer.evaluation.local.survey import Aftermath, Finding, Survey, shares_pct, subsample
from gridshed_trainer.evaluation.local.tasks import survey_points, try_events
from gridshed_trainer.evaluation.local.violations import by_violation
from gridshed_trainer.evaluation.runs import modes_of
from gridshed_trainer.evaluation.schedule import GROUPS, Outages, choose_outages
from gridshed_trainer.evaluation.timed import (
    OTHER_GROUPS,
    Counts,
    Event,
    choose_disturbances,
    counts_for,
    score_through_time,
)
from gridshed_trainer.evaluation.timed_scores import Timed
from gridshed_trainer.evaluation.trials import Batch, Collapse, Origin, sample_stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.parallel import Workers
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.progress import say

_POINTS = 60  # for a study that sets no `evaluation.points`
# A revision runs one in so many disturbances, but it thins out no class that has only a few trials.
_REPEATED_DISTURBANCES, _FEW = 4, 20
_FOLDER, _SURVEY, _TRIALS = "evaluation", "survey", "trials"


class Sections(NamedTuple):
    snapshots: Snapshots
    closed_loop: dict[str, Any]
    through_time: dict[str, Any]
    survey: dict[str, Any]


def local_sections(fleet: Fleet, dataset: LocalDataset, test_share: float, workers: Workers) -> Sections:
    study, run = fleet.study, _Run(fleet, dataset, test_share, workers)
    outages = choose_outages(study, dataset.scenarios)
    findings, batch = run.survey(outages)
    by_group: dict[str, list[Finding]] = {name: [] for name in GROUPS}
    for one in findings:
        by_group[outages.group(one.contingency, one.splits)].append(one)
    by_group = {name: group for name, group in by_group.items() if group}
    counts = counts_for(fleet, len(findings))
    chosen = {
        Event(one.contingency, one.origin, fleet.corrects and not place): one
        for place, group in enumerate(by_group.values())
        for one in _choose(fleet, group, counts, OTHER_GROUPS if place else 1, run.repeated or ())
    }
    points = sorted({one.origin.point or 0 for one in findings})
    disturbances = choose_disturbances(points, counts, sample_stream(study, "disturbances", 0))
    disturbances = disturbances[:: _REPEATED_DISTURBANCES if run.repeated and len(disturbances) > _FEW else 1]
    records, carried = run.trials([*chosen, *disturbances])

    buses = len(study.case.buses)
    trials = {event: read_trial(records[str(event)]["trial"], one, buses) for event, one in chosen.items()}
    courses = {e: read_courses(r["courses"]) for e in (*chosen, *disturbances) if (r := records[str(e)])}
    batch.trials = list(trials.values())
    batch.collapses = [
        Collapse(x.contingency, x.splits, x.origin) for x in findings if x.aftermath is Aftermath.COLLAPSE
    ]
    tried = {one.contingency for one in batch.trials} | {one.contingency for one in batch.collapses}
    snapshots = Snapshots(replace(outages, named=[c for c in outages.named if c in tried]), batch)
    loop = score_snapshots(study, snapshots, fleet.buses)
    events: dict[str, list[Event]] = {name: [] for name in loop["groups"]}
    for event, one in chosen.items():
        events[outages.group(one.contingency, one.splits)].append(event)
    timed = {
        mode: {name: [Timed(trials[e], courses[e][mode]) for e in group] for name, group in events.items()}
        for mode in modes_of(fleet)
    }
    survey = {
        "samples": len(findings),
        "groups": {name: shares_pct(group) for name, group in by_group.items()},
        "violations": by_violation(
            {mode: next(iter(groups.values()), []) for mode, groups in timed.items()},
            [chosen[event].aftermath for event in next(iter(events.values()), [])],
        ),
        "trials": len(records),
        "carried_over": carried,
        "changes": list(dataset.revision.changes) if dataset.revision else [],
    }
    run.kept.finish()
    found = [(event, courses[event]) for event in disturbances if event in courses]
    return Sections(snapshots, loop, score_through_time(timed, found, len(fleet.all_agents)), survey)


class _Run:
    """A revision takes the full build's results for the outages that none of its new networks sees."""

    def __init__(self, fleet: Fleet, dataset: LocalDataset, test_share: float, workers: Workers) -> None:
        self._fleet, self._dataset, self._test_share, self._workers = fleet, dataset, test_share, workers
        settings, revision = fleet.study.settings, dataset.revision
        networks = {
            site.number: digest_of(card.signals, card.self_tests, card.gate_min, card.novelty_max)
            for site, card in ((site, decider.card) for site, decider in fleet.agents)
        }
        self.kept = Kept(dataset.folder / _FOLDER, digest_of(settings.evaluation, test_share), networks)
        self._base: Path | None = None
        if revision and self.kept.follows(revision.base / _FOLDER, revision.buses):
            self._base = revision.base / _FOLDER
        elif revision:
            say("the full build has no finished evaluation with these settings, so every trial is run")
        self.repeated = revision.outages if revision and self._base else None

    def survey(self, outages: Outages) -> tuple[list[Finding], Batch]:
        study, dataset = self._fleet.study, self._dataset
        settings = study.settings.evaluation
        assert study.points
        points = unseen_points(study.points, self._test_share, settings.points or _POINTS, settings.seed)
        origins = [Origin(point, visit) for visit, point in enumerate(points.tolist())]
        sampled = (scenario.contingency for scenario in dataset.scenarios if scenario.kind is Kind.OUTAGE)
        place = {outage: k for k, outage in enumerate(sampled)}
        pilot = Pilot(*(values[[place[outage] for outage in outages.named]] for values in dataset.pilot))
        survey = Survey(study, outages, pilot, len(origins), self.repeated)
        own = self.kept.run(_SURVEY, survey_points, survey, ([x] for x in origins), self._workers)
        earlier, findings, batch = self._earlier(_SURVEY), [], Batch()
        unchanged = set(outages.named) - (self.repeated or set())
        for origin in origins:
            found, left_out = read_survey(own[str(origin)], origin)
            batch.extend(left_out)
            if earlier and not left_out.bad_points:
                found += [
                    x for x in read_survey(earlier[str(origin)], origin)[0] if x.contingency in unchanged
                ]
            findings += found
        return findings, batch

    def trials(self, events: Sequence[Event]) -> tuple[Records, int]:
        """With the number of those that are the full build's."""
        earlier = self._earlier(_TRIALS)
        carried = {
            str(event): earlier[str(event)]
            for event in events
            if str(event) in earlier
            and not isinstance(event.subject, str)
            and event.subject not in (self.repeated or ())
        }
        due = sorted((event for event in events if str(event) not in carried), key=_point)
        tasks = (list(together) for _, together in groupby(due, _point))
        return carried | self.kept.run(_TRIALS, try_events, self._fleet, tasks, self._workers), len(carried)

    def _earlier(self, stage: str) -> Records:
        return records_in(self._base, stage) if self._base else {}


def _point(event: Event) -> int:
    return event.origin.point or 0


def _choose(
    fleet: Fleet, findings: Sequence[Finding], counts: Counts, part: int, repeated: Collection[Contingency]
) -> Iterable[Finding]:
    """High voltages get their own share. They may be many, and would crowd out the overloads."""
    classes = {
        (Aftermath.LINE, Aftermath.LOW_VOLTAGE): counts.overloading,
        (Aftermath.HIGH_VOLTAGE,): counts.near_limit,
        (Aftermath.NEAR_LIMIT,): counts.near_limit,
        (Aftermath.HARMLESS,): counts.harmless,
    }
    for aftermaths, count in classes.items():
        alike = (one for one in findings if one.aftermath in aftermaths)
        chosen = subsample(fleet.study, alike, -(-count // part))
        yield from (one for one in chosen if one.contingency not in repeated)
        yield from _halved(sorted(one for one in chosen if one.contingency in repeated))


def _halved(findings: list[Finding]) -> list[Finding]:
    """The trials that a revision repeats are most of its cost, so each stands for two if there are many."""
    kept = findings[:: 1 + (len(findings) > _FEW)]
    return [one._replace(weight=one.weight * len(findings) / len(kept)) for one in kept]
