"""Labels a dataset over operating points. Each visit to a point screens its outages and samples some."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.contingencies import expand
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.label import Notes, note_solve
from gridshed_trainer.data.layout import Layout, SolveResult
from gridshed_trainer.data.observed import observed
from gridshed_trainer.data.plan import DISTURBANCES, RESPONSES, Kind, Scenario
from gridshed_trainer.data.point_layout import PointLayout
from gridshed_trainer.data.priorities import LinearScreen, can_happen, priorities, spend
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import Study

_PAIR = 100  # a sampled pair gets this many times fewer samples than a listed outage
# Load steps are the hardest to tell from a distant outage, and a quiet period needs few samples.
_NO_ACTION = {
    Kind.QUIET: 0.5,
    **dict.fromkeys((*DISTURBANCES, Kind.RECLOSURE), 1.0),
    **dict.fromkeys(RESPONSES, 0.75),
    Kind.LOAD_STEP: 2.0,
    Kind.PASSING_FAULT: 1.0,
}
# Of the visits to a recorded hour. The others take it as it was.
_VARIED_SHARE = 0.8


@dataclass(frozen=True)
class VisitJob:
    study: Study
    layout: PointLayout
    scenarios: tuple[Scenario, ...]


@dataclass(frozen=True)
class VisitTask:
    index: int
    visits: tuple[tuple[int, int], ...]  # each with the number of its point
    audit_first: bool = False


@dataclass(frozen=True)
class _Draw:
    scenario: int
    contingency: Contingency
    weight: float


def plan_visits(study: Study) -> list[Scenario]:
    """Every outage and every kind of no-action case. An outage's `samples` is its claim on a visit's."""
    settings, screen = study.settings, Screen(study)
    outages: dict[Contingency, Scenario] = {}
    for index, entry in enumerate(settings.contingencies):
        if not (members := expand(study, entry, screen)):
            cause = f"no outage of {study.case.name} fits this entry"
            raise study.error(cause, "contingencies", study.entry_places[index])
        claim = entry.samples or (max(settings.samples // _PAIR, 1) if entry.pairs else settings.samples)
        for outage in members:
            earlier = outages.get(outage, Scenario(Kind.OUTAGE, outage, 0, True))
            sampled = bool(entry.pairs) and earlier.sampled_pair
            outages[outage] = Scenario(Kind.OUTAGE, outage, max(claim, earlier.samples), sampled)
    kinds = no_action_claims(study) if settings.no_action_share else {}
    return [*outages.values(), *(Scenario(kind, Contingency(), 0) for kind in kinds)]


def no_action_claims(study: Study) -> dict[Kind, float]:
    """In the steady state nothing is left of a passing fault."""
    short_term = study.settings.operating_points and study.settings.operating_points.short_term
    return {kind: claim for kind, claim in _NO_ACTION.items() if short_term or kind is not Kind.PASSING_FAULT}


def label_visits(job: VisitJob, task: VisitTask) -> tuple[NDArray[np.float16], NDArray[np.int8], Notes]:
    """The chunk, its slopes, and its notes."""
    settings, layout, notes = job.study.settings, job.layout, Notes()
    assert settings.operating_points
    each = settings.operating_points.samples
    samples = np.full((each * len(task.visits), layout.size), np.nan)
    samples[:, Layout.OUTCOME] = SolveResult.FAILED
    slopes = np.zeros((len(samples), *layout.slopes_shape), np.int8)
    notes.scenarios = [0] * len(samples)
    for place, (visit, point) in enumerate(task.visits):
        rng = stream(settings.seed, "visit", visit)
        try:
            study = at_visit(job.study, point, rng)
            draws = _draws(study, job.scenarios, each, rng)
        except PointError as error:
            notes.skipped.append((error.point, error.cause))
            continue
        for row, draw in enumerate(draws, place * each):
            scenario, simulator = job.scenarios[draw.scenario], Simulator(study, draw.contingency)
            notes.scenarios[row], sample = draw.scenario, (str(scenario), visit * each + row % each)
            try:
                event = simulator.event(scenario.kind, rng)
                seen = None
                if (
                    settings.operating_points.short_term
                ):  # from a stream of its own, so that the labels do not depend on it
                    own = stream(settings.seed, "observed", sample[1])
                    seen = observed(scenario.kind, event, draw.contingency, layout.meters, own)
                packed = layout.pack_with_limits(
                    event, event.flow or simulator.flow, study.limits, draw.weight, seen
                )
            except SampleError as error:
                notes.failures.append((*sample, str(error)))
            except CollapseError as error:
                notes.failures.append((*sample, f"collapse after the response: {error}"))
            else:
                samples[row], slopes[row] = packed.rows, packed.slopes
                due = rng.random() < settings.audit_share or (task.audit_first and not notes.audits)
                if event.solution:
                    note_solve(notes, simulator.solver, event, sample, due)
    return layout.halved(samples), slopes, notes


def at_visit(study: Study, point: int, rng: np.random.Generator) -> Study:
    """Raises PointError."""
    return study.at(point, rng if rng.random() < _VARIED_SHARE else None)


def _draws(
    study: Study, scenarios: tuple[Scenario, ...], count: int, rng: np.random.Generator
) -> list[_Draw]:
    """An outage's weight is the number of outages at this point that its sample stands for."""
    outages = [scenario for scenario in scenarios if scenario.kind is Kind.OUTAGE]
    claims = np.array([outage.samples for outage in outages]) / max(outage.samples for outage in outages)
    possible = np.array(can_happen(study, [outage.contingency for outage in outages]))
    if not possible.any():
        raise PointError(study.point_name, "all that the study's outages lose is out of service")
    # An outage with a small claim is screened at that share of the points.
    screened = np.flatnonzero(possible & (rng.random(len(claims)) * claims[possible].max() < claims))
    screen = LinearScreen(study)
    pushed = np.array([screen.pushed_loading(outages[k].contingency) for k in screened])
    share = study.settings.no_action_share
    others = min(int(count * share / (1 + share) + rng.random()), count - 1)
    chosen, weights = spend(priorities(pushed), count - others, rng)
    draws = [
        _Draw(int(k), outages[k].contingency, weight)
        for k, weight in zip(screened[chosen], weights, strict=True)
    ]
    for k in spend(np.array(list(no_action_claims(study).values())), others, rng)[0] if others else ():
        kind, after = scenarios[len(outages) + k].kind, Contingency()
        if kind is Kind.RECLOSURE or kind in RESPONSES:
            after = outages[screened[_followed(kind, pushed, rng)]].contingency
        draws.append(_Draw(len(outages) + int(k), after, 1.0))
    return draws


def _followed(kind: Kind, pushed: Floats, rng: np.random.Generator) -> int:
    """The agents respond only to an overload."""
    overloading = np.flatnonzero(pushed > 1)
    return int(rng.choice(overloading if kind in RESPONSES and len(overloading) else len(pushed)))
