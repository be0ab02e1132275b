"""Holds the short-term power flows of training, and any models, against runs through time on ANDES.

python benchmarks/short_term.py configs/studies/ieee118-year.yaml [MODELS ...] [--runs 60]

Each run opens one branch at a point that no dataset or report uses, with fresh machine data, and every
second one after a fault. No agent acts in it. Its step is the tapered mean that an agent takes under swings.
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from gridshed_agent.core.signals import PD, PG, VM, Floats
from gridshed_agent.core.taper import tapered_mean
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.machines import draw_injections
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import is_harmless
from gridshed_trainer.dynamics.plant import LostSynchronism, Switching, TimeDomainPlant
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.scores import NEEDLESS_MW
from gridshed_trainer.evaluation.trials import AGENTS, OPTIMUM, Sample, judge
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.short_term import ShortTermFlow
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.models import read_models
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.study.study import Study, load_study

SEED = 102
FRAMES_PER_S, WINDOW_S = 30, (0.3, 3.8)
DRAWS = 100
SIGNALS = {"branch P": "_p_mw", "branch Q": "_q_mvar", "voltage": VM, "units' P": PG, "load P": PD}


@dataclass(frozen=True)
class Run:
    study: Study  # at the run's point
    sample: Sample
    fault_bus: int | None
    frames: list[State]  # those of the window

    def level(self, meters: Meters) -> Floats:
        return tapered_mean(np.array([meters.read(frame) for frame in self.frames]))


def runs(study: Study, count: int) -> Iterator[Run]:
    """Two in three overload a line, and the others are harmless. Those that lose synchronism are left out."""
    assert study.points, "the study needs operating_points"
    points = unseen_points(study.points, study.settings.training.test_share, 2 * count, SEED)
    for turn, point in enumerate(points.tolist()):
        rng = stream(SEED, turn)
        with suppress(PointError, LostSynchronism):
            at_point = study.at(point)
            if (sample := outage(at_point, turn % 3 < 2, rng)) is None:
                continue
            branches, (row,) = at_point.case.branches, sample.contingency.branches
            bus = (
                int(rng.choice((branches.from_bus[row - 1], branches.to_bus[row - 1]))) if turn % 2 else None
            )
            script = [Switching(0.0, sample.contingency, fault_bus=bus)]
            plant = TimeDomainPlant(at_point, sample.pre, script, rng, frames_per_s=FRAMES_PER_S)
            first, last = (round(FRAMES_PER_S * at_s) for at_s in WINDOW_S)
            yield Run(at_point, sample, bus, [plant.step() for _ in range(last)][first:])


def outage(study: Study, overloading: bool, rng: np.random.Generator) -> Sample | None:
    for row in rng.permutation(np.flatnonzero(study.case.branches.in_service) + 1).tolist():
        simulator = Simulator(study, Contingency((row,)), margin=0.0)
        with suppress(SampleError):
            pre, post = simulator.states(rng)
            wanted = not is_secure(post, study.limits) if overloading else is_harmless(post, study.limits)
            if wanted and not simulator.flow.network.splits:
                return Sample(Contingency((row,)), simulator, pre, post)
    return None


def ranks(run: Run, meters: Meters) -> list[float]:
    """By kind of signal: the share of training's draws that lie nearer to the steady state than the run."""
    sample, rng, drawn = run.sample, stream(SEED, "draws"), []
    flow = ShortTermFlow(sample.simulator.flow.network)
    output_mw = flow.network.surviving_output(sample.pre)
    for _ in range(DRAWS):
        with suppress(CollapseError):
            given = draw_injections(flow, sample.pre, sample.post, output_mw, run.fault_bus, rng)
            drawn.append(meters.read(flow.solve(given, sample.post)))
    squares = (np.array([run.level(meters), *drawn]) - meters.read(sample.post)) ** 2
    names = np.array([name for site in meters.sites for name in site.signals])
    sums = [squares[:, np.char.endswith(names, ending)].sum(axis=1) for ending in SIGNALS.values()]
    return [float(np.mean(each[1:] < each[0])) for each in sums]


def scores(fleet: Fleet, done: list[Run], post: Floats) -> str:
    """The models decide once, and their actions go through the steady-state power flow."""
    pre = np.array([fleet.meters.read(run.sample.pre) for run in done])
    actions = fleet.act(pre, post, stream(SEED, "noise"))
    trials = [
        judge(run.study, replace(run.sample, from_before=fleet.from_before), {AGENTS: (reserve, shed)}, 0)
        for run, reserve, shed in zip(done, actions.reserve_mw, actions.shed_mw, strict=True)
    ]
    curable, harmless = [t for t in trials if t.curable], [t for t in trials if t.harmless]
    shed_mw, least_mw = (
        sum(t.results[name].shed_mw for t in curable + harmless) for name in (AGENTS, OPTIMUM)
    )
    cells = (
        f"{sum(t.results[AGENTS].secure for t in curable)} of {len(curable)}",
        f"{shed_mw / least_mw:.2f}" if least_mw else "",
        f"{sum(t.results[AGENTS].shed_mw > NEEDLESS_MW for t in harmless)} of {len(harmless)}",
        f"{actions.alarm.any(axis=1).sum()} of {len(done)}",
    )
    return " | ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("models", type=Path, nargs="*")
    parser.add_argument("--runs", type=int, default=60)
    arguments = parser.parse_args()
    study = load_study(arguments.study)
    done, meters = list(islice(runs(study, arguments.runs), arguments.runs)), Meters(study.grid)

    found = np.array([ranks(run, meters) for run in done])
    print("| signals | median rank among the draws | runs beyond 95% of the draws |\n|---|---|---|")
    for name, column in zip(SIGNALS, found.T, strict=True):
        print(f"| {name} | {np.median(column):.0%} | {np.sum(column > 0.95)} of {len(done)} |")

    print(
        "\n| models | step | relieved | shed ÷ optimum | needless | runs with a refusal |\n"
        + "|---" * 6
        + "|"
    )
    for folder in arguments.models:
        fleet = Fleet(study, read_models(folder), folder)
        steady = np.array([fleet.meters.read(run.sample.post) for run in done])
        for name, post in (
            ("steady", steady),
            ("ANDES", np.array([run.level(fleet.meters) for run in done])),
        ):
            print(f"| {folder} | {name} | {scores(fleet, done, post)} |")


if __name__ == "__main__":
    main()
