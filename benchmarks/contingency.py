"""The N-1 AC power flows beside lightsim2grid's contingency analysis, in CPU time on one core.

Both get the same grid, dispatch, start and tolerance, and give voltages and the flows at both ends of each
branch. The outages are those of single branches that split nothing. Two problems are solved:

limits  the trainer's own: the units share the imbalance by Pmax, within their P and Q limits
plain   the same with no limits, which is the problem that lightsim2grid solves by default

The trainer's time includes setting up its grid. lightsim2grid's grid is built, and its intact case is
solved, before the clock starts. Each of its Newton methods that fits is tried, and the fastest counts.

    pip install -e '.[benchmark]'
    python benchmarks/contingency.py [--grid paper118] [--outages 300]
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from lightsim2grid.algorithm import DistributedSlack, ReactiveLimits
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower

from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import CollapseError, Phasors, State
from gridshed_trainer.study.study import Study, load_study

STUDIES = Path(__file__).parents[1] / "configs" / "studies"
GRIDS = ("paper118", "paper2000")
METHODS = {
    "limits": ("NROuterDist_KLU", "NROuterDist_KLUStaticPivot"),
    "plain": ("NR_KLU", "NR_KLUStaticPivot"),
}
TOLERANCE_PU = 1e-9  # the trainer's
SAME_PU = 1e-6  # voltages as phasors
ROUNDS = 5  # the quickest counts


def without_limits(study: Study) -> Study:
    """Pmax sets the shares, so it is scaled, not removed."""
    units = study.case.generators
    wide = np.where(units.qmax_mvar > units.qmin_mvar, 1e9, 0.0)
    units = replace(
        units,
        pmin_mw=-1e3 * units.pmax_mw,
        pmax_mw=1e3 * units.pmax_mw,
        qmin_mvar=units.qmin_mvar - wide,
        qmax_mvar=units.qmax_mvar + wide,
    )
    study = replace(study, case=replace(study.case, generators=units))
    return replace(study, nominal=study.power_flow().solve(study.nominal.pd_mw, study.nominal.qd_mvar))


def as_matpower(network: Network, at: Indices) -> dict[str, Any]:
    """With one unit at each of the buses `at`. Any other unit is a negative load."""
    case, buses, lines = network.case, network.case.buses, network.case.branches
    bus, gen, branch = np.zeros((len(buses), 13)), np.zeros((len(at), 21)), np.zeros((len(lines), 13))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[:, 9] = np.arange(len(buses)) + 1, 1, 1.0, buses.base_kv
    bus[:, 2:6] = np.transpose([buses.pd_mw, buses.qd_mvar, buses.gs_mw, buses.bs_mvar])
    bus[at, 1], bus[network.references, 1] = 2, 3
    gen[:, 0], gen[:, 6], gen[:, 7] = at + 1, case.base_mva, 1
    gen[:, [1, 2, 3, 4, 5, 8, 9]] = np.transpose(
        [
            network.schedule_mw,
            network.qmin_mvar * ~network.regulated,
            network.qmax_mvar,
            network.qmin_mvar,
            network.vset_pu,
            np.maximum(network.pmax_mw, network.schedule_mw),
            np.minimum(network.pmin_mw, network.schedule_mw),
        ]
    )[at]
    branch[:, :5] = np.transpose([lines.from_bus + 1, lines.to_bus + 1, lines.r_pu, lines.x_pu, lines.b_pu])
    # With a tap on each, all are transformers, and keep the order of the case.
    branch[:, 8:11] = np.transpose([lines.tap, lines.shift_deg, lines.in_service])
    return {"baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": branch}


def their_analysis(study: Study, rows: list[int], method: str) -> Callable[[], Phasors]:
    network, base = study.power_flow().network, study.case.base_mva
    at = np.flatnonzero(network.vset_pu > 0)
    grid = init_from_matpower(as_matpower(network, at))
    for unit, bus in enumerate(at):
        grid.set_gen_voltage_regulator_on(unit, bool(network.regulated[bus]))
        if network.pmax_mw[bus] > 0:
            grid.add_gen_slackbus(unit, network.pmax_mw[bus])
    grid.change_algorithm(method)
    grid.clear_outer_loops()
    if method in METHODS["limits"]:
        # The trainer's dead bands, or the two would stop at different states.
        grid.add_outer_loop(DistributedSlack(slack_bus_p_max_mismatch_mw=1e-4, p_residue_eps_mw=1e-5))
        grid.add_outer_loop(ReactiveLimits(max_pq_pv_switch=10, max_reactive_power_mismatch=1e-8))
    analysis = ContingencyAnalysisCPP(grid)
    analysis.init_from_n_powerflow = True
    analysis.add_multiple_n1([row - 1 for row in rows])
    start = study.nominal.vm_pu * np.exp(1j * study.nominal.va_rad)

    def run() -> Phasors:
        analysis.compute(start, 30, TOLERANCE_PU * base)
        analysis.compute_branch_results()
        voltages = np.array(analysis.get_voltages())
        voltages[~np.array(analysis.converged_mask(), bool)] = np.nan
        return voltages

    run()
    return run


def our_analysis(study: Study, rows: list[int]) -> list[State | None]:
    """As the trainer screens a set of outages."""
    return list(study.power_flow().after_each([Contingency((row,)) for row in rows], study.nominal))


def one_by_one(study: Study, rows: list[int]) -> None:
    """As the trainer starts on the samples of one outage."""
    nominal = study.nominal
    for row in rows:
        with suppress(CollapseError):
            study.power_flow(Contingency((row,))).solve(nominal.pd_mw, nominal.qd_mvar, start=nominal)


def compare(study: Study, rows: list[int], problem: str) -> None:
    runs = {"gridshed": partial(our_analysis, study, rows), "one by one": partial(one_by_one, study, rows)}
    runs |= {method: their_analysis(study, rows, method) for method in METHODS[problem]}
    seconds, results = dict.fromkeys(runs, np.inf), {}
    for _ in range(ROUNDS):
        for name, run in runs.items():
            start = time.process_time()
            results[name] = run()
            seconds[name] = min(seconds[name], time.process_time() - start)
    best = min(METHODS[problem], key=seconds.__getitem__)
    times = ", ".join(f"{name} {1e3 * spent / len(rows):.3f} ms" for name, spent in seconds.items())
    print(f"  {problem}: {times} an outage; lightsim2grid takes {seconds[best] / seconds['gridshed']:.2f}×")

    none = np.full(len(study.case.buses), np.nan)
    ours = np.array([s.vm_pu * np.exp(1j * s.va_rad) if s else none for s in results["gridshed"]])
    theirs = results[best]
    apart = np.abs(ours - theirs * np.exp(1j * (np.angle(ours[:, :1]) - np.angle(theirs[:, :1])))).max(axis=1)
    we_fail, they_fail = np.isnan(ours[:, 0]), np.isnan(theirs[:, 0])
    print(
        f"    both solve {np.isfinite(apart).sum()}: {(apart < SAME_PU).sum()} within {SAME_PU:g} pu,"
        f" all within {np.nanmax(apart):.1e}. Neither solves {(we_fail & they_fail).sum()},"
        f" only gridshed {(they_fail > we_fail).sum()}, only lightsim2grid {(we_fail > they_fail).sum()}",
        flush=True,
    )


def measure(study: Study, outages: int) -> None:
    rows = np.random.default_rng(0).permutation(np.flatnonzero(study.case.branches.in_service) + 1).tolist()
    whole = (row for row in rows if not study.power_flow(Contingency((row,))).network.splits)
    rows = sorted(row for _, row in zip(range(outages), whole, strict=False))
    print(f"{study.name}: {len(rows)} outages", flush=True)
    compare(study, rows, "limits")
    compare(without_limits(study), rows, "plain")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", choices=GRIDS, action="append", help="default: both")
    parser.add_argument("--outages", type=int, default=300, help="at most so many, drawn at random")
    options = parser.parse_args()
    if options.outages < 1:
        parser.error("--outages must be at least 1")
    for name in options.grid or GRIDS:
        measure(load_study(STUDIES / f"{name}.yaml"), options.outages)


if __name__ == "__main__":
    main()
