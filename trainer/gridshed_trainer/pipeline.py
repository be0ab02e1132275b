"""The three stages in order, each with its summary on standard output."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from gridshed_agent.errors import JobError
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.store import Dataset, open_dataset
from gridshed_trainer.data.summary import describe, summarise
from gridshed_trainer.evaluation.dynamic_trials import check_dynamics
from gridshed_trainer.evaluation.evaluate import marked_models, measure
from gridshed_trainer.evaluation.summary import describe_report
from gridshed_trainer.identify.analysis import identify
from gridshed_trainer.models import REPORT_HTML, REPORT_JSON, remove_reports, write_models
from gridshed_trainer.parallel import Workers
from gridshed_trainer.report.render import write_page
from gridshed_trainer.stored import write_json
from gridshed_trainer.study.study import Study

STAGES = ("generate", "train", "evaluate")
# For each bus; `identify` lists them all.
_LISTED_CONFUSIONS = 3


def run_stages(
    study: Study,
    out: Path,
    workers: Workers,
    stages: Collection[str] = STAGES,
    any_size: bool = False,
    full: bool = False,
) -> dict[str, Any] | None:
    """Generate, train and evaluate into `out`, and return the content of report.json.

    Returns the report, if `evaluate` is among the stages. For `any_size` see `open_dataset`, and for
    `full` see `generate`.
    """
    if "evaluate" in stages:
        check_dynamics(study)
    if "generate" in stages:
        dataset = generate(study, out, workers, full)
        summary = summarise(dataset)
        print(*describe(summary), sep="\n", flush=True)
        if not summary["labelled_outages"]:
            raise JobError(f"{study.path}: no sample of any outage has a label")
    else:
        dataset = open_dataset(study, out, any_size)
    if "train" in stages:
        from gridshed_trainer.learning.train import train  # JAX takes a second to import

        train(study, dataset, out, workers.count, workers.scheduler)
    if "evaluate" not in stages:
        return None
    report = run_evaluation(study, dataset, out, workers)
    print(*describe_report(report), sep="\n", flush=True)
    return report


def run_evaluation(study: Study, dataset: Dataset, out: Path, workers: Workers) -> dict[str, Any]:
    """Marks the models, writes report.json and report.html, and returns the content of the first."""
    report, fleet = measure(study, dataset, out, workers)
    # Its cost grows with the cube of the grid, and `identify` can be run for chosen buses.
    report["identifiability"] = None if study.is_local else identify(study, fleet.buses, _LISTED_CONFUSIONS)
    # If this run is cut short, an earlier report must not stay with another verdict than the models'.
    remove_reports(out)
    write_models(out, marked_models(fleet, report))
    write_json(out / REPORT_JSON, report, indent=1)
    write_page(out / REPORT_HTML, report, study.case)
    return report
