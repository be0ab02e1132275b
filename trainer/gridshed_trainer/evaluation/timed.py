"""The closed loop through time: a random part of the snapshots' samples, and disturbances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.rounds import Mode
from gridshed_trainer.data.disturbances import disturbed
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.plan import DISTURBANCES, Kind
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.evaluation.closed_loop import Snapshots
from gridshed_trainer.evaluation.comparison import worst_events
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.runs import DEAD_SHARE, Courses, Occurrence, Runner, modes_of
from gridshed_trainer.evaluation.timed_scores import Timed, timed_scores
from gridshed_trainer.evaluation.timeline import Disturbance
from gridshed_trainer.evaluation.trials import (
    Origin,
    Sample,
    Trial,
    TrialTask,
    at_point,
    draw_samples,
    frequency_offset,
    sample_stream,
)
from gridshed_trainer.evaluation.variants import Variant
from gridshed_trainer.evaluation.wording import main_group
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study

FREQUENCY_RAMP = "frequency_ramp"
_KINDS = {str(kind): kind for kind in DISTURBANCES} | {FREQUENCY_RAMP: Kind.FREQUENCY_STEP}
_RAMPS, _RAMP_S = (Kind.RAMP, FREQUENCY_RAMP), (5.0, 30.0)
# A trial through time costs as much as dozens of snapshots, so one overload is timed for so many samples.
_SAMPLES_FOR_AN_OVERLOAD, _OVERLOADS = 40, (30, 150)
_TINY_STUDY, _SMALL_STUDY = 100, 300  # samples; between them, the fewest is less in proportion
_MANY_AGENTS = 120  # with more, the most is less in proportion
# With fewer, one unlucky shed would miss a gate of 2%. A study too small to tell gets fewer all the same.
_FEWEST_HARMLESS, _FEWEST_DISTURBANCES, _SAMPLES_FOR_A_DISTURBANCE = 150, 12, 25
OTHER_GROUPS = 5  # each gets this part of the first group's numbers
_TASK_EVENTS = 25


class Event(NamedTuple):
    subject: Contingency | str  # an outage, or a kind of disturbance
    origin: Origin
    with_dead: bool = False  # it is also tried with some agents dead


@dataclass(frozen=True)
class Counts:
    overloading: int
    harmless: int
    near_limit: int
    disturbances: int


def through_time(fleet: Fleet, snapshots: Snapshots, workers: Workers) -> dict[str, Any]:
    study, counts = fleet.study, counts_for(fleet, len(snapshots.batch.trials))
    rng = stream(study.settings.seed, "timed", study.settings.evaluation.seed)
    chosen = {
        name: _choose(trials, counts, OTHER_GROUPS if place else 1, rng)
        for place, (name, trials) in enumerate(snapshots.groups.items())
    }
    points = snapshots.points or ([] if study.points else [None])
    disturbances = choose_disturbances(points, counts, rng)
    main = main_group({"groups": chosen})
    outages = {
        name: [Event(t.contingency, t.origin, fleet.corrects and name == main and t.curable) for t in trials]
        for name, trials in chosen.items()
    }
    courses = _run(fleet, [*(e for events in outages.values() for e in events), *disturbances], workers)
    groups = {
        mode: {
            name: [Timed(t, courses[e][mode]) for t, e in zip(trials, outages[name], strict=True)]
            for name, trials in chosen.items()
        }
        for mode in modes_of(fleet)
    }
    found = [(event, courses[event]) for event in disturbances if event in courses]
    return score_through_time(groups, found, len(fleet.all_agents))


def choose_disturbances(
    points: Sequence[int | None], counts: Counts, rng: np.random.Generator
) -> list[Event]:
    return [
        Event(kind, Origin(points[int(rng.integers(len(points)))], draw))
        for kind in _KINDS
        for draw in range(counts.disturbances if points else 0)
    ]


def score_through_time(
    groups: Mapping[Mode, dict[str, list[Timed]]], disturbances: Sequence[tuple[Event, Courses]], agents: int
) -> dict[str, Any]:
    """The report's section. `groups` has the same samples for each mode of correction."""
    scores: dict[str, dict[str, Any]] = {
        mode: timed_scores(
            timed, {kind: [c[mode] for e, c in disturbances if e.subject == kind] for kind in _KINDS}, agents
        )
        for mode, timed in groups.items()
    }
    main = main_group({"groups": groups["off"]})
    worst = worst_events({mode: timed[main] for mode, timed in groups.items()}) if main else []
    return scores.pop("off") | {"correction": scores, "worst_events": worst}


def counts_for(fleet: Fleet, samples: int) -> Counts:
    settings, (fewest, most) = fleet.study.settings.evaluation, _OVERLOADS
    fewest = min(fewest, max(samples, _TINY_STUDY) * fewest // _SMALL_STUDY)
    most = most * _MANY_AGENTS // max(len(fleet.buses), _MANY_AGENTS)
    overloads = max(min(samples // _SAMPLES_FOR_AN_OVERLOAD, most), fewest)
    disturbances = min(max(overloads // 4, _FEWEST_DISTURBANCES), 1 + samples // _SAMPLES_FOR_A_DISTURBANCE)
    return Counts(
        settings.timed_overloading or overloads,
        settings.timed_harmless or max(3 * overloads, _FEWEST_HARMLESS),
        settings.timed_near_limit or overloads // 2,
        settings.timed_disturbances or disturbances,
    )


def _choose(trials: Sequence[Trial], counts: Counts, part: int, rng: np.random.Generator) -> list[Trial]:
    """At random within each class. A class is known from the grid alone, before any model is asked."""
    classes: tuple[tuple[int, Callable[[Trial], bool]], ...] = (
        (counts.overloading, lambda trial: trial.overloading),
        (counts.harmless, lambda trial: trial.harmless),
        (counts.near_limit, lambda trial: not trial.overloading and not trial.harmless),
    )
    chosen = []
    for count, belongs in classes:
        members = list(filter(belongs, trials))
        places = np.sort(rng.permutation(len(members))[: -(-count // part)])
        chosen += [replace(members[i], weight=len(members) / len(places)) for i in places]
    return chosen


def _run(fleet: Fleet, events: Sequence[Event], workers: Workers) -> dict[Event, Courses]:
    """The events of a point go together, so that it is dispatched once."""
    tasks: list[tuple[Event, ...]] = []
    for event in sorted(events, key=lambda event: event.origin.point or 0):
        same_point = (
            bool(tasks)
            and event.origin.point is not None
            and tasks[-1][-1].origin.point == event.origin.point
        )
        if tasks and len(tasks[-1]) < _TASK_EVENTS * (1 + same_point):
            tasks[-1] += (event,)
        else:
            tasks.append((event,))
    courses: dict[Event, Courses] = {}
    with progress("through time", len(events), "event") as bar:
        for task, found in workers.run(_follow, fleet, tasks):
            courses |= found
            bar.update(len(task))
    return courses


def _follow(fleet: Fleet, events: Sequence[Event]) -> dict[Event, Courses]:
    """A disturbance with no power flow has no course."""
    courses, study, at = {}, fleet.study, None
    with Runner(fleet) as runner:
        for event in events:
            if event.origin.point != at:
                study, at = at_point(fleet.study, event.origin.point), event.origin.point
            if occurrence := occurrence_of(study, event):
                courses[event] = courses_of(runner, occurrence, event.with_dead)
    return courses


def occurrence_of(study: Study, event: Event) -> Occurrence | None:
    """`study` is at the event's point. A disturbance may have no power flow."""
    subject, (point, draw), _ = event
    if isinstance(subject, Contingency):
        (sample,) = draw_samples(study, TrialTask(((subject, draw, draw + 1),), point))
        return Occurrence(study, sample, str(subject), draw)
    drawn = _disturbance(study, subject, draw)
    return drawn and Occurrence(study, drawn[0], subject, draw, drawn[1])


def courses_of(runner: Runner, occurrence: Occurrence, with_dead: bool) -> Courses:
    alive = runner.in_every_mode(occurrence)
    dead = runner.with_faults(occurrence, Variant(dead_share=DEAD_SHARE), alive) if with_dead else {}
    return alive | {mode: alive[mode]._replace(with_dead=one.result.secure) for mode, one in dead.items()}


def _disturbance(study: Study, kind: str, draw: int) -> tuple[Sample, Disturbance] | None:
    rng, simulator = sample_stream(study, kind, draw), Simulator(study, Contingency())
    try:
        pre = simulator.states(rng)[0]
        after = disturbed(_KINDS[kind], simulator.flow, pre, rng)
    except (SampleError, CollapseError):
        return None
    sample = Sample(Contingency(), simulator, pre, pre, offset_hz=frequency_offset(study, pre, rng))
    return sample, Disturbance(after, rng.uniform(*_RAMP_S) if kind in _RAMPS else 0.0)
