"""Prediction alone, `own` and `peers` where things go wrong, and the speed of `gridshed-agent simulate`.

python benchmarks/correction.py STUDY MODELS [--cases 50] [--rows reference,late,speed]

The cases are curable overloads after branch outages that split nothing, at points that training never saw.
Every row but `pairs` has the same cases, and every mode of a row the same noise and the same faults.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.rounds import Mode
from gridshed_agent.core.signals import Floats
from gridshed_agent.simulation import Output, Simulation
from gridshed_trainer.commands.arguments import positive_integer
from gridshed_trainer.data.contingencies import random_pairs
from gridshed_trainer.data.plan import plan_scenarios
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.visits import plan_visits
from gridshed_trainer.evaluation.actuators import FRAMES_PER_S
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.runs import Courses, Occurrence, Runner
from gridshed_trainer.evaluation.timeline import Course, Rig
from gridshed_trainer.evaluation.trials import (
    AGENTS,
    NO_ACTION,
    OPTIMUM,
    TrialTask,
    at_point,
    draw_samples,
    judge,
)
from gridshed_trainer.evaluation.variants import Variant
from gridshed_trainer.evaluation.wording import MODES
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.models import read_models, read_training
from gridshed_trainer.parallel import Workers, available_cores
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study, load_study

# A variant that names a mode is run in that mode alone.
ROWS = {
    "reference": ("reference conditions", Variant()),
    "pairs": ("double outages never trained on", Variant()),
    "feeders": ("eight feeders a bus", Variant(feeders=8)),
    "late": ("actuators 8 s late", Variant(late_s=8.0)),
    "failed": ("5% of actuators fail", Variant(failed_share=0.05)),
    "loss": ("20% of messages lost", Variant("peers", loss=0.2)),
    "no_networks": ("networks off", Variant("peers", networks=False)),
}
SPEED = "speed"
# So few at each point give about one case, and the cases are then spread over many points.
_TRIES_AT_A_POINT = {False: 30, True: 15}
_POINTS_FOR_A_CASE = 20
_EVENT_S = 15


class Case(NamedTuple):
    outage: Contingency
    point: int | None
    draw: int
    loading: float  # with no action
    optimum_mw: float

    def occurrence(self, study: Study) -> Occurrence:
        study = at_point(study, self.point)
        (sample,) = draw_samples(study, TrialTask(((self.outage, self.draw, self.draw + 1),), self.point))
        return Occurrence(study, sample, str(self.outage), self.draw)


def find_cases(study: Study, test_share: float, count: int, pairs: bool) -> Iterator[Case]:
    """Outages are tried at random, so each overload comes as often as it would happen."""
    seed, most = study.settings.evaluation.seed, _POINTS_FOR_A_CASE * count
    rng, nothing = stream(seed, "correction", pairs), np.zeros(len(study.case.buses))
    points = unseen_points(study.points, test_share, most, seed).tolist() if study.points else [None] * most
    trained = {scenario.contingency for scenario in (plan_visits if study.points else plan_scenarios)(study)}
    for draw in rng.permutation(most).tolist():
        try:
            there = at_point(study, points[draw])
        except PointError:
            continue
        rows = rng.permutation(np.flatnonzero(there.case.branches.in_service) + 1).tolist()
        unseen = (pair for pair in random_pairs(there.case, rng) if pair not in trained)
        outages = islice(unseen if pairs else (Contingency((row,)) for row in rows), _TRIES_AT_A_POINT[pairs])
        task = TrialTask(tuple((outage, draw, draw + 1) for outage in outages), points[draw])
        for sample in draw_samples(there, task):
            trial = judge(there, sample, {AGENTS: (nothing, nothing)}, 0)
            if trial.curable and not trial.splits:
                before, best = trial.results[NO_ACTION], trial.results[OPTIMUM]
                yield Case(sample.contingency, points[draw], draw, before.loading, best.shed_mw)


def run_case(fleet: Fleet, task: tuple[Case, tuple[str, ...]]) -> dict[str, Courses]:
    event, rows = task[0].occurrence(fleet.study), task[1]
    found: dict[str, Courses] = {}
    with Runner(fleet) as runner:
        for row in rows:
            variant = ROWS[row][1]
            if variant.correction != "off":
                found[row] = {variant.correction: runner.run(event, variant)}
            elif variant.failed_share and "reference" in found:
                found[row] = runner.with_faults(event, variant, found["reference"])
            else:
                found[row] = runner.in_every_mode(event, variant)
    return found


def figures(runs: Sequence[tuple[Case, Course]]) -> dict[str, Any]:
    times_s = [course.relief_s for _, course in runs if course.relief_s is not None]
    shed_mw, optimum_mw = np.sum([(course.result.shed_mw, case.optimum_mw) for case, course in runs], axis=0)
    return {
        "relieved": rate([course.result.secure for _, course in runs]),
        "mean_shed_mw": shed_mw / len(runs),
        "shed_ratio": shed_mw / optimum_mw if optimum_mw > 0.01 else None,
        "median_relief_s": float(np.median(times_s)) if times_s else None,
        "left_without_alarm": sum(not (course.result.secure or course.alarms) for _, course in runs),
    }


def table(results: Mapping[str, Mapping[Mode, dict[str, Any]]]) -> Iterator[str]:
    def cell(value: float | None, spec: str) -> str:
        return "-" if value is None else format(value, spec)

    yield "| conditions | mode | relieved | 95% interval | shed, MW | ÷ optimum | median time, s | no alarm |"
    yield "|---" * 8 + "|"
    for row, by_mode in results.items():
        for mode, one in by_mode.items():
            relieved = one["relieved"]
            yield (
                f"| {ROWS[row][0]} | {MODES[mode]} "
                f"| {relieved['pct']:.0f}% ({relieved['count']} of {relieved['of']}) "
                f"| {relieved['low_pct']:.0f}% to {relieved['high_pct']:.0f}% | {one['mean_shed_mw']:.1f} "
                f"| {cell(one['shed_ratio'], '.2f')} | {cell(one['median_relief_s'], '.1f')} "
                f"| {one['left_without_alarm']} |"
            )


class Recorder(Simulation):
    """It keeps each frame as the line that `simulate` would be sent."""

    def __init__(self, fleet: Fleet, mode: Mode) -> None:
        super().__init__((decider for _, decider in fleet.all_agents), correction=mode)
        self._signals = {site.number: site.signals for site, _ in fleet.all_agents}
        self.lines: list[bytes] = []

    def step(self, ts: float, readings: Mapping[int, Mapping[str, float] | Floats]) -> dict[int, Output]:
        rows = {bus: np.asarray(row).tolist() for bus, row in readings.items()}
        buses = {bus: dict(zip(self._signals[bus], row, strict=True)) for bus, row in rows.items()}
        self.lines.append(json.dumps({"ts": ts, "buses": buses}).encode() + b"\n")
        return super().step(ts, readings)


def speed(fleet: Fleet, folder: Path, case: Case, mode: Mode) -> dict[str, float]:
    """Multiples of real time. A closed loop is recorded first, so that only the process is timed."""
    event = case.occurrence(fleet.study)
    intact = draw_samples(event.study, TrialTask(((Contingency(), case.draw, case.draw + 1),)))[0]
    command = [
        sys.executable,
        "-m",
        "gridshed_agent",
        "simulate",
        "--models",
        str(folder),
        "--correction",
        mode,
    ]
    spent = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for sample in (intact, event.sample):
            recorder = Recorder(fleet, mode)
            course = Rig(fleet, recorder, shortcuts=False).follow(
                event.study, sample, np.random.default_rng(0)
            )
            round_trip_s(process, b'{"restart": true}\n')
            spent.append([round_trip_s(process, line) for line in recorder.lines][-course.frames :])
    parts = {"quiet": spent[0], "event": spent[1], "event_start": spent[1][: _EVENT_S * FRAMES_PER_S]}
    return {name: len(frames) / FRAMES_PER_S / sum(frames) for name, frames in parts.items()}


def round_trip_s(process: "subprocess.Popen[bytes]", line: bytes) -> float:
    assert process.stdin
    assert process.stdout
    started_s = time.perf_counter()
    process.stdin.write(line)
    process.stdin.flush()
    if not process.stdout.readline():
        raise SystemExit(f"gridshed-agent simulate ended with status {process.wait()}")
    return time.perf_counter() - started_s


def row_names(text: str) -> list[str]:
    known = [*ROWS, SPEED]
    if unknown := [name for name in text.split(",") if name not in known]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
    return [name for name in known if name in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path, metavar="STUDY")
    parser.add_argument("models", type=Path, metavar="MODELS")
    parser.add_argument("--cases", type=positive_integer, default=50, help="overloads in each row")
    every = ",".join([*ROWS, SPEED])
    parser.add_argument("--rows", type=row_names, default=every, help=f"default: {every}")
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--workers", type=positive_integer, default=available_cores())
    parser.add_argument("--json", type=Path, help="also write every figure here")
    arguments = parser.parse_args()

    study = load_study(arguments.study)
    evaluation = replace(study.settings.evaluation, seed=arguments.seed)
    study = replace(study, settings=replace(study.settings, evaluation=evaluation))
    fleet = Fleet(study, read_models(arguments.models), arguments.models)
    if not fleet.corrects:
        raise SystemExit(f"{arguments.models}: these models cannot correct; train them again")
    test_share, count = read_training(arguments.models)["test_share"], arguments.cases

    def cases(pairs: bool) -> list[Case]:
        if not (found := list(islice(find_cases(study, test_share, count, pairs), count))):
            raise SystemExit(f"{arguments.study}: found no curable overload")
        return found

    singles, rows = cases(pairs=False), [row for row in arguments.rows if row != SPEED]
    single_rows = tuple(row for row in rows if row != "pairs")
    tasks = [(case, single_rows) for case in singles if single_rows]
    tasks += [(case, ("pairs",)) for case in (cases(pairs=True) if "pairs" in rows else ())]
    runs: dict[str, dict[Mode, list[tuple[Case, Course]]]] = {row: {} for row in rows}
    with progress("overloads", len(tasks), "case") as bar:
        for (case, _), found in Workers(arguments.workers).run(run_case, fleet, tasks):
            for row, courses in found.items():
                for mode, course in courses.items():
                    runs[row].setdefault(mode, []).append((case, course))
            bar.update()
    results: dict[str, Any] = {row: {mode: figures(r) for mode, r in runs[row].items()} for row in rows}
    if rows:
        print(f"{study.name}: {study.range_in_words}", "", *table(results), "", sep="\n", flush=True)

    if SPEED in arguments.rows:
        worst, results[SPEED] = max(singles, key=lambda case: case.loading), {}
        for mode in ("own", "peers"):
            results[SPEED][mode] = times = speed(fleet, arguments.models, worst, mode)
            print(
                f"simulate --correction {mode}, {len(fleet.all_agents)} agents: "
                f"{times['quiet']:.1f} times real time when quiet, {times['event']:.1f} in the minute after "
                f"the loss of {worst.outage}, {times['event_start']:.1f} in its first {_EVENT_S} s",
                flush=True,
            )
    if arguments.json:
        arguments.json.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
