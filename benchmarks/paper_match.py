"""Writes a study whose labels have the means that the paper publishes. It trains nothing.

python benchmarks/paper_match.py paper118 [--out configs/studies]

1. Reserves are made small and turning a unit down cheap. Output that an outage traps is then replaced by
   shedding over a wide area, at a positive price.
2. Each outage of one, two or three of the branches with the highest flow is solved at nominal load.
3. Of the sets of six whose mean shed is the paper's, the one is taken in which loads are most often strictly
   inside their bounds. If a pilot sample of an outage has no label, that outage is dropped.
4. All prices are multiplied by one factor, which sets the mean α and changes no shed.
"""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import yaml
from paper_figures import strictly_inside
from scipy.optimize import Bounds, LinearConstraint, milp

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Case, Contingency, Indices
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Solution
from gridshed_trainer.ols.security import flow_mva, overloaded
from gridshed_trainer.study.study import Study, load_study

STUDIES = Path(__file__).parents[1] / "configs/studies"
RESERVE_SHARE = 0.001
PRICES = {"reserve_price": 0.01, "shed_price": 35.0, "shed_price_full": 100.0}  # the last two are defaults
# A load of low priority has shed half at the price where the others begin.
LOW_PRIORITY_PRICES = (1.0, 35.0)
SHED_TOLERANCES = (0.02, 0.05, 0.1)  # the first that some set meets


@dataclass(frozen=True)
class Recipe:
    shed_mw: float  # the paper's mean at a load bus
    alpha: float | None  # the paper's mean, where it gives one
    counts: tuple[int, ...]  # of single, double and triple outages, as in the unmatched study
    branches: tuple[int, ...]  # how many of those with the highest flow each size draws on
    pilot: int  # samples of each chosen outage
    samples: int
    low_priority: int = 0  # so many of the largest loads shed first, and only they get a model


RECIPES = {
    "paper118": Recipe(4.81, 36.89, (3, 2, 1), (12, 12, 12), pilot=100, samples=2000),
    "paper2000": Recipe(28.17, None, (1, 4, 1), (30, 30, 12), pilot=15, samples=1000, low_priority=50),
}


@dataclass(frozen=True)
class Means:
    """Over the load buses that get a model."""

    alpha: float
    shed_mw: float
    inside: float


def means(study: Study, buses: Indices, post: State, solution: Solution) -> Means:
    inside = strictly_inside(solution.shed_mw, study.prices.shed_share * post.pd_mw)
    return Means(*(float(values[buses].mean()) for values in (solution.alpha, solution.shed_mw, inside)))


def average(parts: Sequence[Means]) -> Means:
    return Means(*np.mean([(part.alpha, part.shed_mw, part.inside) for part in parts], axis=0))


def candidates(study: Study, buses: Indices, branches: Sequence[int]) -> Iterator[tuple[Contingency, Means]]:
    """Those that leave the grid whole and overload a branch, and whose overload can be relieved."""
    pre = study.nominal
    rows = (np.argsort(-flow_mva(pre).round(3), kind="stable") + 1).tolist()
    for size, count in enumerate(branches, 1):
        for lost in combinations(sorted(rows[:count]), size):
            flow = study.power_flow(outage := Contingency(lost))
            if flow.network.upsets_balance or flow.network.lost_load_mw(pre.pd_mw):
                continue
            try:
                post = flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)
            except CollapseError:
                continue
            if overloaded(post, study.limits).any():
                solution = study.solver(flow.network).solve(pre, post)
                if solution.status == "optimal":
                    yield outage, means(study, buses, post, solution)


def best_set(found: Mapping[Contingency, Means], counts: Sequence[int], shed_mw: float) -> list[Contingency]:
    """Among the sets with these counts of each size and this mean shed, the one most often inside bounds."""
    sizes = [[len(outage.branches) == size for outage in found] for size in range(1, len(counts) + 1)]
    shares: Floats = np.array([found[outage].shed_mw for outage in found]) / (shed_mw * sum(counts))
    for tolerance in SHED_TOLERANCES:
        result = milp(
            [-found[outage].inside for outage in found],
            integrality=1,
            bounds=Bounds(0, 1),
            constraints=(
                LinearConstraint(sizes, counts, counts),
                LinearConstraint(shares, 1 - tolerance, 1 + tolerance),
            ),
        )
        if result.success:
            return [outage for outage, taken in zip(found, result.x > 0.5, strict=True) if taken]
    raise SystemExit(f"no set of these {len(found)} outages has a mean shed of {shed_mw} MW")


def pilot(study: Study, buses: Indices, outage: Contingency, samples: int) -> Means | None:
    """On loads that no dataset has. None if a sample has no label."""
    simulator, parts = Simulator(study, outage), []
    for sample in range(samples):
        try:
            event = simulator.event(Kind.OUTAGE, stream(study.settings.seed, "pilot", outage, sample))
        except SampleError:
            return None
        assert event.solution
        parts.append(means(study, buses, event.post, event.solution))
    return average(parts)


def choose(study: Study, buses: Indices, recipe: Recipe) -> dict[Contingency, Means]:
    """A pilot's means replace those at nominal load, until all outages of the best set have had one."""
    found = {}
    for outage, nominal in candidates(study, buses, recipe.branches):
        print(f"{outage} at nominal load: {in_words(nominal)}", flush=True)
        found[outage] = nominal
    piloted: set[Contingency] = set()
    while True:
        chosen = best_set(found, recipe.counts, recipe.shed_mw)
        waiting = next((outage for outage in chosen if outage not in piloted), None)
        if waiting is None:
            return {outage: found[outage] for outage in chosen}
        piloted.add(waiting)
        if sampled := pilot(study, buses, waiting, recipe.pilot):
            print(f"{waiting} in its pilot: {in_words(sampled)}", flush=True)
            found[waiting] = sampled
        else:
            print(f"{waiting} is dropped: a pilot sample has no label", flush=True)
            del found[waiting]


def in_words(found: Means) -> str:
    return f"α {found.alpha:.2f} $/MWh, shed {found.shed_mw:.2f} MW, {found.inside:.0%} inside the bounds"


def modelled_loads(case: Case, recipe: Recipe) -> Indices:
    largest = np.argsort(-case.buses.pd_mw, kind="stable")[: recipe.low_priority or None]
    return np.sort(largest[case.buses.pd_mw[largest] > 0])


def write_study(folder: Path, keys: dict[str, Any], numbers: Sequence[int], factor: float = 1.0) -> Path:
    """`numbers` are the buses of low priority, and `factor` multiplies every price."""
    name = keys["name"]
    costs: dict[str, Any] = {key: float(f"{factor * price:.4g}") for key, price in PRICES.items()}
    keys = {**keys, "costs": {"reserve_share": RESERVE_SHARE, **costs}}
    if numbers:
        first, full = (factor * price for price in LOW_PRIORITY_PRICES)
        rows = "".join(f"{bus},{first:.4g},{full:.4g}\n" for bus in numbers)
        (folder / f"{name}.csv").write_text(f"bus,shed_price,shed_price_full\n{rows}")
        keys["costs"]["table"] = f"{name}.csv"
        keys["training"] = {**keys["training"], "buses": list(numbers)}
    source = name.removesuffix("-matched")
    head = (
        f"# Written by `python benchmarks/paper_match.py {source}`, from labels alone.\n"
        "# It is for comparison with the paper only: see docs/reference/reproduction.md.\n"
    )
    path = folder / f"{name}.yaml"
    path.write_text(head + yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, width=100))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=RECIPES, help="the study whose other keys are kept")
    parser.add_argument("--out", type=Path, default=STUDIES, help="the folder to write to")
    arguments = parser.parse_args()

    recipe = RECIPES[arguments.study]
    keys = yaml.safe_load((STUDIES / f"{arguments.study}.yaml").read_text())
    keys |= {"name": f"{arguments.study}-matched", "samples": recipe.samples}
    case = load_case(keys["case"], STUDIES)
    buses = modelled_loads(case, recipe)
    numbers = case.buses.number[buses].tolist() if recipe.low_priority else []
    with TemporaryDirectory() as folder:
        chosen = choose(load_study(write_study(Path(folder), keys, numbers)), buses, recipe)
    for outage, found in chosen.items():
        print(f"chosen {outage}: {in_words(found)}")
    overall = average(list(chosen.values()))
    factor = recipe.alpha / overall.alpha if recipe.alpha else 1.0
    print(f"together: {in_words(overall)}; prices are multiplied by {factor:.4f}")
    keys["contingencies"] = [{"branches": list(outage.branches)} for outage in chosen]
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(f"wrote {write_study(arguments.out, keys, numbers, factor)}")


if __name__ == "__main__":
    main()
