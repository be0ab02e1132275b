"""The networks of a build beside five other learners, on the same samples and the same split.

python benchmarks/paper_learners.py configs/studies/paper118.yaml out/paper118 [--every 1]
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue, catalogue, site_samples
from gridshed_trainer.data.store import Dataset, open_dataset
from gridshed_trainer.models import REPORT_JSON, read_training
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.study import load_study


def learners() -> dict[str, Any]:
    """Usual settings for regression; none is tuned for a bus."""
    svr = TransformedTargetRegressor(SVR(C=3, epsilon=0.02, cache_size=500), transformer=StandardScaler())
    return {
        "SVR": svr,
        "linear regression": LinearRegression(),
        "decision tree": DecisionTreeRegressor(min_samples_leaf=10, random_state=0),
        "random forest": RandomForestRegressor(30, min_samples_leaf=5, max_features=1 / 3, random_state=0),
        "k-NN": KNeighborsRegressor(10),
    }


def errors(data: tuple[Dataset, Catalogue], site: Site) -> Floats:
    """The mean |error| of each learner."""
    dataset, samples = data
    true = site_samples(dataset, site)
    inputs = np.hstack((true.pre, true.step))
    train, test = (samples.train | samples.validation) & samples.outage, samples.test & samples.outage
    found = []
    for learner in learners().values():
        fitted = make_pipeline(StandardScaler(), learner).fit(inputs[train], true.alpha[train])
        found.append(np.abs(fitted.predict(inputs[test]) - true.alpha[test]).mean())
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="a study without noise")
    parser.add_argument("out", type=Path, help="the folder of its build")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th bus")
    arguments = parser.parse_args()

    study = load_study(arguments.study)
    if study.settings.noise != "none":
        parser.error("the other learners get exact values, so the study must have `noise: none`")
    dataset = open_dataset(study, arguments.out, any_size=True)
    samples = catalogue(dataset, read_training(arguments.out)["test_share"])
    report = json.loads((arguments.out / REPORT_JSON).read_text())
    networks = {bus["bus"]: bus["alpha"] for bus in report["accuracy"]["buses"][:: arguments.every]}
    sites = [site for site in dataset.layout.meters.sites if site.number in networks]
    found = {site.number: mae for site, mae in Workers().run(errors, (dataset, samples), sites)}
    others = np.array([found[site.number] for site in sites])
    ours = np.array([networks[site.number]["mae"] for site in sites])
    size = sum(alpha["mean_abs_true"] for alpha in networks.values())

    print(f"| learner | α error | buses of {len(sites)} where the network is better |\n|---|---|---|")
    print(f"| network | {100 * ours.sum() / size:.2f}% | |")
    for name, mae in zip(learners(), others.T, strict=True):
        print(f"| {name} | {100 * mae.sum() / size:.2f}% | {np.sum(ours < mae)} |")


if __name__ == "__main__":
    main()
