"""The time-domain plant on typical machines: its cost, the damping of its modes, and its own error.

    OPENBLAS_NUM_THREADS=1 python benchmarks/plant.py [STUDY] [--trials N]

Each trial has its own operating point and machines. It opens one of the 20 most loaded branches whose loss
splits nothing, every other time after a fault.
"""

import argparse
import itertools
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu

from gridshed_trainer.dynamics import integrator, trajectory
from gridshed_trainer.dynamics.plant import LostSynchronism, Switching, TimeDomainPlant
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import load_study

SECONDS, CHECKED_SECONDS, CHECKED_TRIALS = 40, 10, 4
YEAR = Path(__file__).parents[1] / "configs" / "studies" / "ieee118-year.yaml"


def trials(study):
    for index in itertools.count():
        with suppress(PointError, CollapseError):
            at, rng = study.at(index), np.random.default_rng(index)
            branch = int(rng.choice(np.argsort(-np.abs(at.nominal.from_mva))[:20]))
            flow = at.power_flow(outage := Contingency((branch + 1,)))
            flow.solve(at.nominal.pd_mw, at.nominal.qd_mvar, start=at.nominal)
            if not flow.network.splits:
                yield at, outage, int(at.case.branches.from_bus[branch])


def damping_pct(plant):
    """Of the modes from 0.2 to 2.5 Hz at rest, by the eigenvalues of T⁻¹(fx − fy·gy⁻¹·gx)."""
    equations = plant._equations
    equations.evaluate(equations.start.copy(), 0.0, 0)
    full = coo_matrix((equations.jacobian(), (equations.jacobian_rows, equations.jacobian_columns))).tocsr()
    x = equations.time_constants != 0
    reduced = full[x][:, x] - full[x][:, ~x] @ splu(full[~x][:, ~x].tocsc()).solve(full[~x][:, x].toarray())
    modes = np.linalg.eigvals(np.asarray(reduced) / equations.time_constants[x, None])
    modes = modes[(modes.imag > 0.2 * 2 * np.pi) & (modes.imag < 2.5 * 2 * np.pi)]
    return -100 * modes.real / np.abs(modes)


def flows_mw(plant, seconds):
    return np.array([plant.step().from_mva.real for _ in range(30 * seconds)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("study", type=Path, nargs="?", default=YEAR)
    parser.add_argument("--trials", type=int, default=40)
    arguments = parser.parse_args()
    found, lost = defaultdict(list), 0
    for k, (at, outage, bus) in zip(
        range(arguments.trials), trials(load_study(arguments.study)), strict=False
    ):
        script = [Switching(0.0, outage, fault_bus=bus if k % 2 else None)]
        start_s = time.process_time()
        plant = TimeDomainPlant(at, at.nominal, script, np.random.default_rng(k))
        found["first set-up, s" if k == 0 else "later set-ups, s"].append(time.process_time() - start_s)
        found["least damping of a mode, %"].append(damping_pct(plant).min())
        start_s = time.process_time()
        try:
            flows = flows_mw(plant, SECONDS)
        except LostSynchronism:
            lost += 1
            continue
        found["CPU s a simulated second"].append((time.process_time() - start_s) / SECONDS)
        if k < CHECKED_TRIALS:
            with (
                patch.object(trajectory, "_STEPS_S", (1 / 240,) * 5),
                patch.object(integrator, "_TOLERANCE", 1e-7),
            ):
                fine = flows_mw(
                    TimeDomainPlant(at, at.nominal, script, np.random.default_rng(k)), CHECKED_SECONDS
                )
            error = np.abs(flows[: len(fine)] - fine).max() / np.ptp(fine[3:], axis=0).max()
            found["worst flow against steps of 1/240 s, % of the swing"].append(100 * error)
    print(f"lost synchronism: {lost} of {arguments.trials}")
    for name, values in found.items():
        print(f"{name}: median {np.median(values):.3g}, from {min(values):.3g} to {max(values):.3g}")


if __name__ == "__main__":
    main()
