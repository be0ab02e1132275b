"""The training losses side by side, in closed loop, on one dataset and the same fresh samples.

python benchmarks/losses.py configs/studies/ieee118.yaml --out out/losses [--epochs 4]

The evaluation's seed is one that no report uses, so choosing by this table tunes on nothing reported.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from gridshed_trainer.data.generate import generate
from gridshed_trainer.evaluation.closed_loop import BRANCHES, UNSEEN, closed_loop
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.trials import AGENTS
from gridshed_trainer.learning.train import train
from gridshed_trainer.models import read_models
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.settings import Evaluation
from gridshed_trainer.study.study import load_study

OPTIONS = {
    "`squared`": {"loss": "squared"},
    "`absolute`": {"loss": "absolute"},
    "`threshold`": {"loss": "threshold"},
    "`absolute`, `cvar: 0.25`": {"loss": "absolute", "cvar": 0.25},
    "`constraint`": {"loss": "constraint"},
    "`constraint`, `cvar: 0.25`": {"loss": "constraint", "cvar": 0.25},
}
VALIDATION_SEED = 101


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="a scratch folder: its models are replaced")
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--samples", type=int, default=20, help="fresh samples for each outage")
    arguments = parser.parse_args()

    study, workers = load_study(arguments.study), Workers()
    dataset = generate(study, arguments.out, workers)
    evaluation = Evaluation(arguments.samples, unseen_pairs=500, seed=VALIDATION_SEED)
    print(
        "| loss | relieved | worst line | shed ÷ optimum | needless | on unseen pairs |\n" + "|---" * 6 + "|"
    )
    for name, options in OPTIONS.items():
        training = replace(study.settings.training, **{"cvar": 1.0, "epochs": arguments.epochs, **options})
        variant = replace(study, settings=replace(study.settings, training=training, evaluation=evaluation))
        train(variant, dataset, arguments.out, workers.count)
        fleet = Fleet(variant, read_models(arguments.out), arguments.out)
        groups = closed_loop(fleet, dataset.scenarios, workers)["groups"]
        ours, unseen = (groups[group]["strategies"][AGENTS] for group in (BRANCHES, UNSEEN))
        print(
            f"| {name} | {ours['relieved_pct']:.1f}% | {ours['worst_loading_pct']:.1f}% "
            f"| {ours['shed_ratio']:.2f} | {ours['needless_shed_pct']:.2f}% "
            f"| {unseen['needless_shed_pct']:.1f}% |",
            flush=True,
        )


if __name__ == "__main__":
    main()
