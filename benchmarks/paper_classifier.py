"""Can bus 34 of IEEE 118 tell five outages apart from the flows on its own lines?

python benchmarks/paper_classifier.py [--picture docs/reference/classifier.png]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gridshed_agent.core.features import features
from gridshed_agent.core.signals import Floats, branch_row
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import Study, load_study

STUDY = Path(__file__).parents[1] / "configs/studies/paper118.yaml"
BUS = 34


def flows(study: Study, site: Site, outage: Contingency, count: int) -> Floats:
    """[sample, before or after, signal]: P and Q on each of the bus's lines."""
    meters, simulator = Meters(study.case), Simulator(study, outage)
    on_lines = [branch_row(name) is not None for name in site.signals]
    states = (simulator.states(stream(study.settings.seed, "classifier", outage, i)) for i in range(count))
    return np.array([[meters.read(state)[site.span][on_lines] for state in pair] for pair in states])


def draw(site: Site, measured: dict[Contingency, Floats], path: Path) -> None:
    lines = [(branch_row(name), far) for name, far in zip(site.signals, site.far_bus, strict=True) if far][
        ::2
    ]
    figure = Figure(figsize=(3.1 * len(lines), 6.2), layout="constrained")
    for column, (row, far) in enumerate(lines):
        for when, title in enumerate(("before", "after")):
            axes = figure.add_subplot(2, len(lines), 1 + column + when * len(lines))
            for outage, values in measured.items():
                axes.scatter(
                    *values[:, when, 2 * column : 2 * column + 2].T, s=3, linewidths=0, label=str(outage)
                )
            axes.set(title=f"branch {row} to bus {far}, {title}", xlabel="P (MW)", ylabel="Q (Mvar)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=4)
    figure.savefig(path, dpi=80, metadata={"Software": None} if path.suffix == ".png" else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000, help="for each outage")
    parser.add_argument("--picture", type=Path, help="write the scatter plots here")
    arguments = parser.parse_args()

    study = load_study(STUDY)
    site = next(site for site in Meters(study.case).sites if site.number == BUS)
    outages = [
        Contingency(entry.branches) for entry in study.settings.contingencies if len(entry.branches) <= 2
    ]
    measured = {outage: flows(study, site, outage, arguments.samples) for outage in outages}
    inputs = np.concatenate([features(values[:, 0], values[:, 1]) for values in measured.values()])
    labels = np.repeat(np.arange(len(outages)), arguments.samples)
    train, test = train_test_split(np.arange(len(labels)), test_size=0.3, random_state=0, stratify=labels)
    classifier = make_pipeline(StandardScaler(), MLPClassifier((40, 30, 20), max_iter=500, random_state=0))
    right = np.sum(classifier.fit(inputs[train], labels[train]).predict(inputs[test]) == labels[test])
    print(f"bus {BUS}: {right} of {len(test)} test samples right ({100 * right / len(test):.2f}%)")
    if arguments.picture:
        draw(site, measured, arguments.picture)


if __name__ == "__main__":
    main()
