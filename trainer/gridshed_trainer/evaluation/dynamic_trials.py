"""Trials in the time domain: single outages on ANDES, a share of them after a fault."""

import math
from collections.abc import Collection, Sequence
from importlib.util import find_spec
from typing import NamedTuple

from gridshed_trainer.data.sampling import stream
from gridshed_trainer.dynamics.script import Switching
from gridshed_trainer.evaluation.ambient import read_ambient, synthetic_ambient
from gridshed_trainer.evaluation.cases import Need, OutageCase, find_cases
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.metering import Metering
from gridshed_trainer.evaluation.runs import Occurrence
from gridshed_trainer.evaluation.scripted import START_S, Conditions, Runs, Script, play
from gridshed_trainer.evaluation.trials import sample_stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.study.settings import Dynamics, TrialMode
from gridshed_trainer.study.study import Study


class Played(NamedTuple):
    case: OutageCase
    need: Need  # of the grid that the script leaves
    fault: bool
    runs: Runs
    name: str  # of what happened


def check_dynamics(study: Study) -> None:
    """Raises InputError if the study asks for trials that cannot be run."""
    if (wanted := study.settings.dynamics) is None:
        return
    if not find_spec("andes"):
        cause = "these trials need ANDES; install gridshed with its [dynamics] extra, or remove the key"
        raise study.error(cause, "dynamics")
    metering_of(wanted)
    if wanted.dyr:
        from gridshed_trainer.dynamics.plant import TimeDomainPlant

        TimeDomainPlant(study, study.nominal, (), stream(study.settings.seed, "machines"), wanted.dyr)


def metering_of(wanted: Dynamics) -> Metering:
    panels = ((0.2, wanted.meters_200ms_share), (1.0, wanted.meters_1s_share))
    if wanted.ambient == "none":
        return Metering(None, panels)
    ambient = synthetic_ambient() if wanted.ambient == "synthetic" else read_ambient(wanted.ambient)
    return Metering(ambient.scaled(wanted.ambient_size), panels)


def dynamic_trials(fleet: Fleet, wanted: Dynamics, test_share: float, workers: Workers) -> list[Played]:
    if wanted.seed is not None:
        fleet = fleet.with_seed(wanted.seed)
    cases = find_cases(fleet.study, test_share, wanted.overloading, wanted.harmless, workers)
    conditions = Conditions("andes", wanted.dyr, metering_of(wanted))
    return play_outages(fleet, with_faults(cases, wanted.fault_share), conditions, wanted.modes, workers)


def with_faults(cases: Sequence[OutageCase], share: float) -> list[tuple[OutageCase, bool]]:
    """Each with whether it follows a fault, evenly spread over each class."""
    by_class = ([case for case in cases if case.need.harmless == kind] for kind in (False, True))
    return [
        (case, math.ceil((i + 1) * share) > math.ceil(i * share))
        for members in by_class
        for i, case in enumerate(members)
    ]


def play_outages(
    fleet: Fleet,
    tasks: Sequence[tuple[OutageCase, bool]],
    conditions: Conditions,
    modes: Collection[TrialMode],
    workers: Workers,
) -> list[Played]:
    """In the order of `tasks`."""
    played = {}
    with progress("time domain" if conditions.plant == "andes" else "outages", len(tasks), "trial") as bar:
        for task, runs in workers.run(_play, (fleet, conditions, modes), tasks):
            played[task] = runs
            bar.update()
    return [Played(case, case.need, fault, played[case, fault], str(case.outage)) for case, fault in tasks]


def trip(event: Occurrence, outage: Contingency, at_s: float, fault: bool) -> Switching:
    """A branch opens, with `fault` to clear one at either of its ends."""
    if not fault:
        return Switching(at_s, outage)
    case, row = event.study.case, outage.branches[0] - 1
    at_from_end = sample_stream(event.study, f"fault on {outage}", event.draw).random() < 0.5
    index = (case.branches.from_bus if at_from_end else case.branches.to_bus)[row]
    return Switching(at_s, outage, fault_bus=int(index))


def _play(context: tuple[Fleet, Conditions, Collection[TrialMode]], task: tuple[OutageCase, bool]) -> Runs:
    (fleet, conditions, modes), (case, fault) = context, task
    event = case.occurrence(fleet.study)
    return play(fleet, event, Script((trip(event, case.outage, START_S, fault),)), conditions, modes)
