"""How long the AC-OLS takes to say whether an outage can be cured, in CPU time on one core.

Single branch outages are drawn at a study's operating points. Each one that breaks a limit is solved once,
with no margin and no earlier solution to start from, as in the evaluation.

    python benchmarks/verdicts.py configs/studies/texas.yaml [--points 2] [--outages 600]
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.security import is_secure, out_of_band
from gridshed_trainer.study.study import Study, load_study


def verdicts(study: Study, outages: int) -> Iterator[tuple[str, float]]:
    """For a study at one point: what was broken and the verdict, and the seconds that it took."""
    rng = stream(study.settings.seed, "verdicts", study.point_name)
    intact, rows = Simulator(study, Contingency()), np.flatnonzero(study.case.branches.in_service) + 1
    drawn, pre = [Contingency((int(row),)) for row in rng.permutation(rows)[:outages]], intact.states(rng)[0]
    for outage, post in zip(drawn, intact.flow.after_each(drawn, pre), strict=True):
        if post is not None and not is_secure(post, study.limits):
            solver = study.solver(study.power_flow(outage).network, 0.0)
            start = time.process_time()
            solution = solver.solve(pre, post)
            broken = "a voltage" if out_of_band(post, study.limits).any() else "ratings only"
            verdict = "no convergence" if "converge" in solution.cause else solution.status
            yield f"{broken}, {verdict}", time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", type=Path, help="one with operating points")
    parser.add_argument("--points", type=int, default=2)
    parser.add_argument("--outages", type=int, default=600, help="at each point")
    options = parser.parse_args()
    study, seconds = load_study(options.study), defaultdict(list)
    if not study.points:
        parser.error("the study has no operating_points")
    list(verdicts(study.at(0), options.outages // 4))  # loads the compiled kernels
    for point in range(1, options.points + 1):
        for name, spent in verdicts(study.at(point), options.outages):
            seconds[name].append(spent)
    for name, spent in sorted(seconds.items()):
        print(f"{len(spent):5}  {name}: median {np.median(spent):.3f} s, slowest {max(spent):.2f} s")


if __name__ == "__main__":
    main()
