"""The three stages in order, each with its summary on standard output."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from gridshed_agent.errors import JobError
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.store import open_dataset
from gridshed_trainer.data.summary import describe, summarise
from gridshed_trainer.evaluation.evaluate import evaluate
from gridshed_trainer.evaluation.summary import describe_report
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.study import Study

STAGES = ("generate", "train", "evaluate")


def run_stages(
    study: Study, out: Path, workers: Workers, stages: Collection[str] = STAGES, any_size: bool = False
) -> dict[str, Any] | None:
    """Returns the report, if `evaluate` is among the stages. For `any_size` see `open_dataset`."""
    if "generate" in stages:
        dataset = generate(study, out, workers)
        summary = summarise(dataset)
        print(*describe(summary), sep="\n", flush=True)
        if not summary["labelled_outages"]:
            raise JobError(f"{study.path}: no sample of any outage has a label")
    else:
        dataset = open_dataset(study, out, any_size)
    if "train" in stages:
        from gridshed_trainer.learning.train import train  # JAX takes a second to import

        train(study, dataset, out, workers.count)
    if "evaluate" not in stages:
        return None
    report = evaluate(study, dataset, out, workers)
    print(*describe_report(report), sep="\n", flush=True)
    return report
