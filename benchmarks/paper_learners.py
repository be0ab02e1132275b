"""The networks of a build beside five other learners, on the same samples and the same split.

python benchmarks/paper_learners.py configs/studies/paper118.yaml out/paper118 [--every 1]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from paper_figures import scored
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue, site_samples
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.parallel import Workers, available_cores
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


# These two are told what no bus knows. They show how much of the error is a lack of information.
INFORMED = ("linear, told the outage", "linear, told the outage and every load")


def informed_error(inputs: Floats, alpha: Floats, outage: Floats, train: Flags, test: Flags) -> float:
    error = np.zeros(len(alpha))
    for rows in (outage == k for k in np.unique(outage[test])):
        fitted = make_pipeline(StandardScaler(), Ridge(1e-6)).fit(inputs[rows & train], alpha[rows & train])
        error[rows] = fitted.predict(inputs[rows]) - alpha[rows]
    return np.abs(error[test]).mean()


def errors(data: tuple[Dataset, Catalogue, Floats], site: Site) -> Floats:
    """The mean |error| of each learner, then of the informed ones."""
    dataset, samples, loads = data
    true = site_samples(dataset, site)
    inputs = np.hstack((true.pre, true.step))
    train, test = (samples.train | samples.validation) & samples.outage, samples.test & samples.outage
    found = []
    for learner in learners().values():
        fitted = make_pipeline(StandardScaler(), learner).fit(inputs[train], true.alpha[train])
        found.append(np.abs(fitted.predict(inputs[test]) - true.alpha[test]).mean())
    for known in (inputs, np.hstack((inputs, loads))):
        found.append(informed_error(known, true.alpha, samples.scenario, train, test))
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="a study without noise")
    parser.add_argument("out", type=Path, help="the folder of its dataset and models")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th bus")
    parser.add_argument("--workers", type=int, help="default: one for each core")
    arguments = parser.parse_args()

    study = load_study(arguments.study)
    if study.settings.noise != "none":
        parser.error("the other learners get exact values, so the study must have `noise: none`")
    dataset, samples, accuracy = scored(study, arguments.out)
    networks = {bus["bus"]: bus["alpha"] for bus in accuracy["buses"][:: arguments.every]}
    sites = [site for site in dataset.layout.meters.sites if site.number in networks]
    loads = np.column_stack([site_samples(dataset, site).pre[:, 0] for site in dataset.layout.meters.sites])
    workers = Workers(arguments.workers or available_cores())
    found = {site.number: mae for site, mae in workers.run(errors, (dataset, samples, loads), sites)}
    others = np.array([found[site.number] for site in sites])
    ours = np.array([networks[site.number]["mae"] for site in sites])
    size = sum(alpha["mean_abs_true"] for alpha in networks.values())

    print(f"| learner | α error | buses of {len(sites)} where the network is better |\n|---|---|---|")
    print(f"| network | {100 * ours.sum() / size:.2f}% | |")
    for name, mae in zip((*learners(), *INFORMED), others.T, strict=True):
        print(f"| {name} | {100 * mae.sum() / size:.2f}% | {np.sum(ours < mae)} |")


if __name__ == "__main__":
    main()
