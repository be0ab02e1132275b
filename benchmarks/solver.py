"""The fast AC-OLS path against Ipopt, in CPU time on one core, on the outages of the two paper studies.

All three solvers get the same programs and settle the Q limits by the same rule. Ipopt has exact derivatives
and a model that is built before the clock starts. Cold, it starts from the state after the event; warm, from
the primal and dual optimum at nominal load, as the fast path does. That optimum is found once an outage and
timed apart. The fast path runs ten times as many samples as Ipopt, so that its rare slow ones count.

    python benchmarks/solver.py [--grid paper118] [--formulation paper] [--samples 200]
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import qdldl

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Buses, Contingency
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.dispatch import optimal_dispatch
from gridshed_trainer.ols.problem import Formulation, Limits, Prices, Solution
from gridshed_trainer.ols.solver import Solver

FAST_PER_IPOPT = 10
COST_SHARE, SHED_MW = 1e-4, 0.01  # what counts as agreement


@dataclass(frozen=True)
class Grid:
    case: str
    outages: tuple[tuple[int, ...], ...]
    varied_loads: int | None  # the largest ones; None for all
    spread: float
    samples: int


GRIDS = {
    "paper118": Grid(
        "pglib:case118_ieee", ((107,), (104,), (8,), (38, 127), (51, 102), (38, 51, 107)), None, 0.05, 50
    ),
    "paper2000": Grid(
        "matpower:case_ACTIVSg2000",
        ((1382,), (2355, 2878), (940, 1382), (2240, 2356), (1921, 1960), (854, 874, 1225)),
        400,
        0.03,
        3,
    ),
}


class TimedLdl(qdldl.Solver):
    """Adds up the time inside the factoriser."""

    seconds: ClassVar[Counter] = Counter()

    def _timed(self, method: str, *arguments: Any, **options: Any) -> Any:
        start = time.process_time()
        result = getattr(super(), method)(*arguments, **options)
        self.seconds[method] += time.process_time() - start
        return result

    def update(self, matrix: Any, upper: bool) -> Any:
        return self._timed("update", matrix, upper=upper)

    def solve(self, side: Floats) -> Any:
        return self._timed("solve", side)

    def factors(self) -> Any:
        return self._timed("factors")


@dataclass
class Record:
    seconds: dict = field(default_factory=lambda: defaultdict(list))
    factoriser: Counter = field(default_factory=Counter)
    outcomes: Counter = field(default_factory=Counter)
    pairs: dict = field(default_factory=lambda: defaultdict(list))  # (fast, Ipopt) solutions

    def timed(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        result = function(*arguments)
        self.seconds[name].append(time.process_time() - start)
        return result


def draw_loads(grid: Grid, buses: Buses, rng: np.random.Generator) -> tuple[Floats, Floats]:
    varied = np.argsort(-buses.pd_mw)[: grid.varied_loads]
    scale = np.ones(len(buses))
    scale[varied] = rng.uniform(1 - grid.spread, 1 + grid.spread, len(varied))
    return buses.pd_mw * scale, buses.qd_mvar * scale


def both_flows(before: PowerFlow, after: PowerFlow, loads: tuple[Floats, Floats]) -> tuple[State, State]:
    pre = before.solve(*loads)
    return pre, after.solve(*loads, start=pre)


def run_outage(
    grid: Grid, before: PowerFlow, solver: Solver, samples: int, rng: np.random.Generator, record: Record
) -> None:
    after, buses = PowerFlow(solver.network), solver.network.case.buses
    started = False
    for sample in range(samples * FAST_PER_IPOPT):
        try:
            states = record.timed("flows", both_flows, before, after, draw_loads(grid, buses, rng))
        except CollapseError as error:
            record.outcomes[f"no sample on {solver.network.contingency}: {error}"] += 1
            continue
        if not started:
            record.timed("first", solver.solve, *states)
            started = True
        TimedLdl.seconds.clear()
        fast = record.timed("fast", solver.solve, *states)
        record.factoriser.update(TimedLdl.seconds)
        record.outcomes[f"{fast.status} by {fast.method}"] += 1
        if sample % FAST_PER_IPOPT == 0:
            for name in ("cold", "warm"):
                reference = record.timed(name, solver.solve_ipopt, *states, name == "warm")
                record.pairs[name].append((fast, reference))


def measure(grid: Grid, formulation: Formulation, samples: int, seed: int) -> Record:
    case = load_case(grid.case)
    dispatch, ones = optimal_dispatch(case), np.ones(len(case.buses))
    prices = Prices(0.05 * ones, 30 * ones, 0.5 * ones, 35 * ones, 100 * ones)
    limits = Limits(case.branches.rate_mva, 0.9, 1.1)
    before, rng, record = PowerFlow(Network(case, dispatch)), np.random.default_rng(seed), Record()

    def solver_for(outage: tuple[int, ...]) -> Solver:
        return Solver(
            Network(case, dispatch, Contingency(outage)), prices, limits, formulation, anchored=True
        )

    run_outage(grid, before, solver_for(grid.outages[0]), 1, rng, Record())  # compiles, and builds Ipopt
    for outage in grid.outages:
        run_outage(grid, before, solver_for(outage), samples, rng, record)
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
    total = sum(record.seconds["fast"])
    for outcome, count in record.outcomes.most_common():
        print(f"  {count:6}  {outcome}")
    print(f"  first solve of an outage, with its nominal optimum: {ms['first']:.1f} ms")
    print(f"  fast path: mean {ms['fast']:.2f} ms, median {1e3 * np.median(record.seconds['fast']):.2f} ms")
    print(f"    factorising {record.factoriser['update'] / total:.0%}", end="")
    print(f", in the factoriser altogether {record.factoriser.total() / total:.0%}")
    for name in ("cold", "warm"):
        print(f"  {name} Ipopt: {ms[name]:.1f} ms, {ms[name] / ms['fast']:.1f}× the fast path")
    sample = ms["flows"] + ms["fast"]
    print(f"  two power flows: {ms['flows']:.2f} ms; with the solve {sample:.2f} ms", end="")
    print(f", and cold Ipopt takes {ms['cold'] / sample:.1f}× that")
    for name, pairs in record.pairs.items():
        report_agreement(name, pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", choices=GRIDS, action="append", help="default: both")
    parser.add_argument("--formulation", choices=("deployable", "paper"), default="deployable")
    parser.add_argument("--samples", type=int, help="for Ipopt, per outage (default: 50 and 3)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.samples is not None and options.samples < 1:
        parser.error("--samples must be at least 1")
    qdldl.Solver = TimedLdl
    for name in options.grid or GRIDS:
        print(f"{name}, {options.formulation}", flush=True)
        grid = GRIDS[name]
        report(measure(grid, options.formulation, options.samples or grid.samples, options.seed))


if __name__ == "__main__":
    main()
