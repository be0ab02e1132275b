"""The figures that the paper reports, and the statistics of the labels. It needs `generate` and `train` only.

python benchmarks/paper_figures.py configs/studies/paper118.yaml out/paper118
"""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from gridshed_agent.core.decision import REASONS, Reason
from gridshed_agent.core.signals import PD, Flags, Floats
from gridshed_agent.errors import InputError
from gridshed_trainer.data.samples import Catalogue, catalogue, site_samples
from gridshed_trainer.data.store import Dataset, open_dataset
from gridshed_trainer.evaluation.accuracy import accuracy, decide_on
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.models import read_models, read_training
from gridshed_trainer.study.study import Study, load_study

ON_BOUND_MW = 0.01


def strictly_inside(shed_mw: Floats, most_mw: Floats) -> Flags:
    return (shed_mw > ON_BOUND_MW) & (shed_mw < most_mw - ON_BOUND_MW)


def scored(study: Study, out: Path) -> tuple[Dataset, Catalogue, dict[str, Any]]:
    """The dataset, its split, and the errors of the exported models on its test samples."""
    dataset, training = open_dataset(study, out, any_size=True), read_training(out)
    if training["dataset"] != dataset.folder.name:
        raise InputError("its models were trained on another dataset; run `train` first", out)
    samples = catalogue(dataset, training["test_share"])
    return dataset, samples, accuracy(Fleet(study, read_models(out), out), dataset, samples)


def show_labels(study: Study, dataset: Dataset, samples: Catalogue, loads: set[int]) -> None:
    """Over all samples of the outages, and over the load buses that have a model."""
    columns = []
    for site in dataset.layout.meters.sites:
        if site.number in loads:
            true = site_samples(dataset, site)
            most_mw = study.prices.shed_share[site.index] * (true.pre + true.step)[:, site.signals.index(PD)]
            columns.append((true.alpha, true.shed_mw, strictly_inside(true.shed_mw, most_mw)))
    alpha, shed_mw, inside = np.transpose(columns, (1, 2, 0))
    labelled = samples.train | samples.validation | samples.test
    groups = {
        str(dataset.scenarios[k]): samples.scenario == k for k in np.unique(samples.scenario[samples.outage])
    }
    for name, group in {**groups, "all": samples.outage}.items():
        rows = group & labelled
        print(f"  {name}: {rows.sum()} of {group.sum()} samples have a label")
        if rows.any():
            print(
                f"    α {alpha[rows].mean():.2f}, |α| {np.abs(alpha[rows]).mean():.2f}, "
                f"σ between buses {alpha[rows].std(axis=1).mean():.2f} $/MWh; "
                f"shed {shed_mw[rows].mean():.2f} MW, {inside[rows].mean():.1%} strictly inside its bounds"
            )


def show_errors(errors: dict[str, Any]) -> None:
    buses = errors["buses"]
    mae, size = np.array([(bus["alpha"]["mae"], bus["alpha"]["mean_abs_true"]) for bus in buses]).T
    by_bus = dict(zip((bus["bus"] for bus in buses), 100 * mae / size, strict=True))
    sheds = [bus["shed_mw"] for bus in buses if bus["has_load"]]
    medians = [shed["error_percentiles"]["50"] for shed in sheds]
    print(f"  α error {errors['alpha_error_pct']:.2f}%: {mae.mean():.3f} of {size.mean():.2f} $/MWh")
    print(f"  at the median bus {np.median(list(by_bus.values())):.3f}%")
    print("  by bus, in %: " + ", ".join(f"{bus}: {error:.2f}" for bus, error in by_bus.items()))
    largest = max(shed["largest_error"] for shed in sheds)
    print(f"  shed error: mean {errors['shed_mae_mw']:.3f} MW, largest {largest:.2f} MW")
    quartiles = np.percentile(medians, (25, 75)).round(3)
    print(f"  per-bus medians: mean {np.mean(medians):.3f} MW, quartiles {quartiles}")


def show_acting(fleet: Fleet, dataset: Dataset, samples: Catalogue) -> None:
    """An agent that does not act gives α = 0, whereas the paper scores the network alone."""
    rows, error, size, idle = samples.test & samples.outage, 0.0, 0.0, {}
    for site, decider in fleet.agents:
        true = site_samples(dataset, site)
        decided = decide_on(fleet.study, site, decider, true, rows)
        acts = decided.reason == REASONS.index(Reason.ACT)
        error += np.abs(decided.alpha - true.alpha[rows])[acts].sum()
        size += np.abs(true.alpha[rows])[acts].sum()
        idle[site.number] = Counter(REASONS[reason].value for reason in decided.reason[~acts])
    share = sum(counts.total() for counts in idle.values()) / (len(idle) * rows.sum())
    print(
        f"  without the {share:.2%} of decisions in which the agent does not act: {100 * error / size:.2f}%"
    )
    print("  those, by bus: " + ", ".join(f"{bus}: {dict(counts)}" for bus, counts in idle.items() if counts))


def outage_median_error(values: Floats, outage: Indices, train: Flags, test: Flags) -> float:
    """The mean |error| on `test` of answering with the median of the outage's training samples."""
    error = np.zeros(len(values))
    for rows in (outage == k for k in np.unique(outage[test])):
        error[rows] = values[rows] - np.median(values[rows & train])
    return float(np.abs(error[test]).mean())


def show_baseline(study: Study, dataset: Dataset, samples: Catalogue, buses: set[int]) -> None:
    """How far the labels move within one outage. That is what a bus has to learn from the loads."""
    split = (samples.scenario, samples.train & samples.outage, samples.test & samples.outage)
    error, size, sheds = 0.0, 0.0, []
    for site in dataset.layout.meters.sites:
        if site.number in buses:
            true = site_samples(dataset, site)
            error += outage_median_error(true.alpha, *split)
            size += np.abs(true.alpha[samples.test & samples.outage]).mean()
            if study.case.buses.pd_mw[site.index] > 0:
                sheds.append(outage_median_error(true.shed_mw, *split))
    print(f"  error of each outage's median: α {100 * error / size:.2f}%, shed {np.mean(sheds):.3f} MW")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("out", type=Path, help="the folder of its dataset and models")
    arguments = parser.parse_args()

    try:
        study = load_study(arguments.study)
        dataset, samples, errors = scored(study, arguments.out)
    except InputError as error:
        parser.error(str(error))
    print(f"{study.name}: {len(errors['buses'])} buses, {errors['test_samples']} test samples")
    show_labels(study, dataset, samples, {bus["bus"] for bus in errors["buses"] if bus["has_load"]})
    show_errors(errors)
    show_acting(Fleet(study, read_models(arguments.out), arguments.out), dataset, samples)
    show_baseline(study, dataset, samples, {bus["bus"] for bus in errors["buses"]})
    seconds = [bus["seconds"] for bus in read_training(arguments.out)["buses"]]
    print(f"  training a bus: {np.mean(seconds):.1f} s")


if __name__ == "__main__":
    main()
