"""Which samples are worth a trial. On a large grid few outages overload anything, so these are sought out.

Every sample carries the number that it stands for. The choice depends on the grid alone, never on a model.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.local.pilot import Pilot
from gridshed_trainer.data.local.screen import OutageScreen
from gridshed_trainer.data.screening import is_harmless
from gridshed_trainer.evaluation.schedule import Outages
from gridshed_trainer.evaluation.trials import Batch, Origin, TrialTask, draw_into, sample_stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import out_of_band, overloaded
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import Study

# The estimate of the worst loading divides the outages into strata, and one more has those that may leave a
# voltage too high. At each point, about so many of each get an AC power flow.
_STRATA_FROM, _SOLVED = (0.9, 0.95, 0.985), np.array((36, 12, 16, 16, 16))
_LITTLE_HEADROOM_PU = 0.03


class Aftermath(StrEnum):
    """Of an outage with no action. The first that applies counts."""

    COLLAPSE = "collapse"
    LINE = "line"
    LOW_VOLTAGE = "low_voltage"
    HIGH_VOLTAGE = "high_voltage"
    NEAR_LIMIT = "near_limit"
    HARMLESS = "harmless"


class Finding(NamedTuple):
    contingency: Contingency
    origin: Origin
    splits: bool
    aftermath: Aftermath
    weight: float


@dataclass(frozen=True)
class Survey:
    study: Study
    outages: Outages
    pilot: Pilot  # of the named outages
    visits: int
    only: frozenset[Contingency] | None = None


def survey_point(survey: Survey, origin: Origin) -> tuple[list[Finding], Batch]:
    """`origin.draw` numbers the visit. The batch tells what was left out."""
    batch, named = Batch(), survey.outages.named
    assert origin.point is not None
    try:
        study = survey.study.at(origin.point)
    except PointError as error:
        return [], Batch(bad_points={origin.point: error})
    estimate = OutageScreen(study, named).pushed(study.nominal) + survey.pilot.offsets
    chance = _chances(estimate, study.limits.vmax_pu - survey.pilot.highest_pu)
    drawn = np.flatnonzero(sample_stream(study, "survey", origin.draw).random(len(named)) < chance)
    weights = {named[k]: float(1 / chance[k]) for k in drawn}
    weights |= dict.fromkeys(list(survey.outages.singly)[origin.draw :: survey.visits], 1.0)
    findings = []
    for outage, weight in weights.items():
        if survey.only is None or outage in survey.only or outage in survey.outages.singly:
            for sample in draw_into(
                batch, study, TrialTask(((outage, origin.draw, origin.draw + 1),), origin.point)
            ):
                aftermath = aftermath_of(sample.post, study.limits)
                findings.append(
                    Finding(outage, origin, sample.simulator.flow.network.splits, aftermath, weight)
                )
    findings += [
        Finding(c, origin, splits, Aftermath.COLLAPSE, weights[c]) for c, splits, _ in batch.collapses
    ]
    return findings, batch


def aftermath_of(state: State, limits: Limits) -> Aftermath:
    if overloaded(state, limits).any():
        return Aftermath.LINE
    if (outside := out_of_band(state, limits)).any():
        return (
            Aftermath.LOW_VOLTAGE if (state.vm_pu[outside] < limits.vmin_pu).any() else Aftermath.HIGH_VOLTAGE
        )
    return Aftermath.HARMLESS if is_harmless(state, limits) else Aftermath.NEAR_LIMIT


def subsample(study: Study, findings: Iterable[Finding], count: int) -> list[Finding]:
    """By priority sampling (Duffield, Lund and Thorup), whose weights are unbiased and mostly equal.

    A finding's luck is its own, so a survey that differs in a few findings gives nearly the same choice.
    """

    def priority(one: Finding) -> float:
        return one.weight / (1 - sample_stream(study, f"luck of {one.contingency}", one.origin.draw).random())

    ranked = sorted(((priority(one), one) for one in findings), key=lambda pair: -pair[0])
    threshold = ranked[count][0] if len(ranked) > count else 0.0
    return [one._replace(weight=max(one.weight, threshold)) for _, one in ranked[:count]]


def shares_pct(findings: Sequence[Finding]) -> dict[Aftermath, float]:
    total = sum(one.weight for one in findings)
    return {o: 100 * sum(one.weight for one in findings if one.aftermath is o) / total for o in Aftermath}


def _chances(estimate: Floats, headroom_pu: Floats) -> Floats:
    stratum = np.digitize(estimate, _STRATA_FROM)
    stratum[(headroom_pu < _LITTLE_HEADROOM_PU) & (stratum < len(_STRATA_FROM))] = len(_SOLVED) - 1
    return np.asarray(np.minimum(_SOLVED[stratum] / np.bincount(stratum)[stratum], 1.0))
