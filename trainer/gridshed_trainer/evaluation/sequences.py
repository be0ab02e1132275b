"""Events that follow one another within seconds: reclosures, a step of frequency, and a second outage."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridshed_trainer.data.screening import is_harmless
from gridshed_trainer.dynamics.script import Switching
from gridshed_trainer.evaluation._plants import with_outage
from gridshed_trainer.evaluation.cases import Need, OutageCase, need_of
from gridshed_trainer.evaluation.dynamic_trials import Played, trip
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.runs import Occurrence
from gridshed_trainer.evaluation.scripted import START_S, Conditions, Script, play
from gridshed_trainer.evaluation.trials import sample_stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.ols.security import loading
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.study.settings import TrialMode

_STEP_HZ = 0.06
_CLEARING_S = 0.1  # a failed reclosure with no fault stays closed this long
_FELT = 0.03  # of the flow on the main branch; a harmless outage far away would test nothing
_WORSE = 0.03  # a second outage counts as one if it raises the worst line by this much


class Spacing(NamedTuple):
    kind: str  # of SEQUENCES
    gap_s: float


class _Plan(NamedTuple):
    script: Script
    need: Need
    name: str


def _reclosure(event: Occurrence, need: Need, gap_s: float, fault: bool, fails: bool) -> _Plan:
    outage, at_s = event.sample.contingency, START_S + gap_s
    first, closing = trip(event, outage, START_S, fault), Switching(at_s, closes=outage)
    if not fails:
        return _Plan(Script((first, closing)), need._replace(optimum_mw=0.0), str(outage))
    if fault:
        return _Plan(Script((first, replace(first, at_s=at_s, closes=outage))), need, str(outage))
    return _Plan(Script((first, closing, Switching(at_s + _CLEARING_S, outage))), need, str(outage))


def _after_a_step(event: Occurrence, need: Need, gap_s: float, fault: bool) -> _Plan:
    """The step is towards nominal, so that it stays in the band of the study."""
    sample, nominal_hz = event.sample, event.study.settings.frequency_hz
    is_high = np.median(sample.pre.freq_hz[sample.pre.energised]) + sample.offset_hz > nominal_hz
    switching = trip(event, sample.contingency, START_S + gap_s, fault)
    return _Plan(Script((switching,), -_STEP_HZ if is_high else _STEP_HZ), need, str(sample.contingency))


def _pair(event: Occurrence, need: Need, gap_s: float, fault: bool, other_first: bool) -> _Plan | None:
    """With another outage that leaves the pair in the class of the first; None if the grid has none.

    After an overload, it makes that worse. Otherwise it is harmless alone, and the main branch feels it.
    """
    study, sample, outage = event.study, event.sample, event.sample.contingency
    rows = np.setdiff1d(np.flatnonzero(study.case.branches.in_service) + 1, outage.branches)
    for row in sample_stream(study, f"pair of {outage}", event.draw).permutation(rows).tolist():
        other = Contingency((row,))
        with suppress(CollapseError):
            pair = with_outage(study, sample, Contingency(tuple(sorted((row, *outage.branches)))))
            if other_first or need.harmless:
                alone = with_outage(study, sample, other)
                before, after = (state.from_mva[outage.branches[0] - 1] for state in (alone.pre, alone.post))
                fits = abs(after - before) > _FELT * abs(before) and is_harmless(alone.post, study.limits)
            else:
                fits = loading(pair.post, study.limits).max() > need.loading + _WORSE
            if fits and (both := need_of(study, pair)) and both.harmless == need.harmless:
                first, second = (other, outage) if other_first else (outage, other)
                switchings = trip(event, first, START_S, fault), trip(event, second, START_S + gap_s, fault)
                return _Plan(Script(switchings), both, f"{first}, then {second}")
    return None


_DEAD_TIMES_S, _GAPS_S = (0.5, 2.0, 5.0), (1.2, 2.0, 5.0)
# By name: the usual gaps, and what makes the script.
SEQUENCES: dict[str, tuple[tuple[float, ...], Callable[[Occurrence, Need, float, bool], _Plan | None]]] = {
    "reclosure": (_DEAD_TIMES_S, partial(_reclosure, fails=False)),
    "failed_reclosure": (_DEAD_TIMES_S, partial(_reclosure, fails=True)),
    "frequency_step": (_GAPS_S, _after_a_step),
    "harmless_first": (_GAPS_S, partial(_pair, other_first=True)),
    "second_outage": (_GAPS_S, partial(_pair, other_first=False)),
}
_Context = tuple[Fleet, Sequence[Spacing], Conditions, Collection[TrialMode]]


def play_sequences(
    fleet: Fleet,
    tasks: Sequence[tuple[OutageCase, bool]],
    spacings: Sequence[Spacing],
    conditions: Conditions,
    modes: Collection[TrialMode],
    workers: Workers,
) -> dict[Spacing, list[Played]]:
    """Each case, with whether its trips follow faults, as the main outage of each sequence."""
    found = {}
    with progress("sequences", len(tasks), "case") as bar:
        for task, played in workers.run(_play, (fleet, spacings, conditions, modes), tasks):
            found[task] = played
            bar.update()
    return {one: [found[task][one] for task in tasks if one in found[task]] for one in spacings}


def _play(context: _Context, task: tuple[OutageCase, bool]) -> dict[Spacing, Played]:
    (fleet, spacings, conditions, modes), (case, fault) = context, task
    event, played = case.occurrence(fleet.study), {}
    for spacing in spacings:
        if plan := SEQUENCES[spacing.kind][1](event, case.need, spacing.gap_s, fault):
            runs = play(fleet, event, plan.script, conditions, modes)
            played[spacing] = Played(case, plan.need, fault, runs, plan.name)
    return played
