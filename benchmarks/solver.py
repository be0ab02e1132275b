"""The AC-OLS and a whole sample beside Ipopt, in CPU time on one core, on the outages of the paper studies.

All three solvers get the same programs and settle the Q limits by the same rule. Ipopt has exact derivatives
and a model that is built before the clock starts. Cold, it starts from the state after the event; warm, from
the primal and dual optimum at nominal load, as the fast path does.

A whole sample is the load draw, both power flows, the AC-OLS and the readings, as `generate` makes them. It
bears its share of the work for each outage, such as the nominal optimum, and of the samples that need no
solve or have no power flow. The trainer runs many samples for each of Ipopt's, so that its slow ones count.

    python benchmarks/solver.py [--grid paper118] [--formulation paper] [--samples 20]
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.label import ChunkTask, Job, label_chunk
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.data.plan import Kind, Piece, Scenario
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.problem import Solution
from gridshed_trainer.study.study import Study, load_study

STUDIES = Path(__file__).parents[1] / "configs" / "studies"
IPOPT_SAMPLES = {"paper118": 20, "paper2000": 2}  # for each outage
WHOLE_SAMPLES = 250  # for each outage
FAST_PER_IPOPT = 20
COST_SHARE, SHED_MW = 1e-4, 0.01  # what counts as agreement


@dataclass
class Record:
    seconds: dict = field(default_factory=lambda: defaultdict(list))
    outcomes: Counter = field(default_factory=Counter)  # of the whole samples
    solved: int = 0  # of those
    pairs: dict = field(default_factory=lambda: defaultdict(list))  # (fast, Ipopt) solutions

    def timed(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        result = function(*arguments)
        self.seconds[name].append(time.process_time() - start)
        return result


def time_whole_samples(job: Job, outage: Contingency, samples: int, record: Record) -> None:
    task = ChunkTask(0, (Piece(Scenario(Kind.OUTAGE, outage, samples), 0, samples),))
    notes = record.timed("whole", label_chunk, job, task)[1]
    record.solved += notes.methods.total()
    record.outcomes.update({f"optimal by {method}": count for method, count in notes.methods.items()})
    record.outcomes.update(f"{outage}: {cause}" for _, _, cause in notes.failures)
    record.outcomes["secure"] += samples - notes.methods.total() - len(notes.failures)


def time_solves(study: Study, outage: Contingency, samples: int, record: Record) -> None:
    """Only samples that need a solve count."""
    simulator, count = Simulator(study, outage), 0
    solver = simulator.solver
    for sample in range(samples * FAST_PER_IPOPT):
        try:
            states = record.timed("flows", simulator.states, stream(study.settings.seed, outage, sample))
        except SampleError:
            continue
        if not count and solver.solve(*states).status == "secure":  # this finds the nominal optimum
            continue
        fast = record.timed("fast", solver.solve, *states)
        if fast.status == "secure":
            record.seconds["fast"].pop()
            continue
        if count % FAST_PER_IPOPT == 0:
            for name in ("cold", "warm"):
                reference = record.timed(name, solver.solve_ipopt, *states, name == "warm")
                record.pairs[name].append((fast, reference))
        count += 1


def measure(study: Study, samples: int) -> Record:
    job, record = Job(study, Layout(study.case)), Record()
    outages = [Contingency(entry.branches, entry.generators) for entry in study.settings.contingencies]
    time_solves(study, outages[0], 1, Record())  # builds Ipopt's model
    for outage in outages:
        time_whole_samples(job, outage, 1, Record())  # loads the compiled kernels
        time_whole_samples(job, outage, WHOLE_SAMPLES, record)
        time_solves(study, outage, samples, record)
    return record


def report_agreement(name: str, pairs: list[tuple[Solution, Solution]]) -> None:
    same = [(ours, theirs) for ours, theirs in pairs if ours.status == theirs.status]
    solved = [(ours, theirs) for ours, theirs in same if ours.status == "optimal"]
    cost = np.array([ours.cost_per_hour / theirs.cost_per_hour - 1 for ours, theirs in solved])
    shed = np.array([np.abs(ours.shed_mw - theirs.shed_mw).max() for ours, theirs in solved])
    apart = (np.abs(cost) > COST_SHARE) | (shed > SHED_MW)
    print(f"  agrees with {name} Ipopt on {len(same) - apart.sum()} of {len(pairs)} samples", end="")
    print(f"; the status differs on {len(pairs) - len(same)}")
    if apart.any():
        print(
            f"    at another local optimum: {apart.sum()}, cheaper than Ipopt's in {(cost[apart] < 0).sum()};"
            f" at most {np.abs(cost).max():.1e} of the cost and {shed.max():.3f} MW of a bus's shed apart"
        )


def report(record: Record) -> None:
    ms = {name: 1e3 * np.mean(seconds) for name, seconds in record.seconds.items()}
    for outcome, count in (+record.outcomes).most_common():
        print(f"  {count:6}  {outcome}")
    print(f"  fast path: mean {ms['fast']:.2f} ms, median {1e3 * np.median(record.seconds['fast']):.2f} ms")
    for name in ("cold", "warm"):
        print(f"  {name} Ipopt: {ms[name]:.1f} ms, {ms[name] / ms['fast']:.1f}× the fast path")
    whole = 1e3 * sum(record.seconds["whole"]) / record.solved
    print(f"  the load draw and both power flows: {ms['flows']:.2f} ms")
    print(f"  a whole sample: {whole:.2f} ms, and cold Ipopt takes {ms['cold'] / whole:.1f}× that")
    for name, pairs in record.pairs.items():
        report_agreement(name, pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", choices=IPOPT_SAMPLES, action="append", help="default: both")
    parser.add_argument("--formulation", choices=("deployable", "paper"), default="deployable")
    parser.add_argument("--samples", type=int, help="for Ipopt, per outage (default: 20 and 2)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.samples is not None and options.samples < 1:
        parser.error("--samples must be at least 1")
    for name in options.grid or IPOPT_SAMPLES:
        print(f"{name}, {options.formulation}", flush=True)
        study = load_study(STUDIES / f"{name}.yaml")
        settings = replace(study.settings, formulation=options.formulation, seed=options.seed, audit_share=0)
        report(measure(replace(study, settings=settings), options.samples or IPOPT_SAMPLES[name]))


if __name__ == "__main__":
    main()
