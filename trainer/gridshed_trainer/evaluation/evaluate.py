"""The `evaluate` stage: measure the exported models, apply the gate, and mark them with its verdict."""

from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import onnx

from gridshed_agent.core.card import Release
from gridshed_agent.errors import InputError
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.samples import catalogue
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.data.summary import summarise
from gridshed_trainer.evaluation.accuracy import accuracy
from gridshed_trainer.evaluation.closed_loop import conditions, score_snapshots, try_snapshots
from gridshed_trainer.evaluation.collapses import explain_collapses
from gridshed_trainer.evaluation.dynamic_scores import dynamics_section
from gridshed_trainer.evaluation.dynamic_trials import dynamic_trials
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.gate import apply_gate, headline
from gridshed_trainer.evaluation.local.sections import local_sections
from gridshed_trainer.evaluation.quiet import buses_by_shed, quiet_hours
from gridshed_trainer.evaluation.timed import through_time
from gridshed_trainer.models import (
    read_models,
    read_training,
    with_card,
)
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.settings import Gate
from gridshed_trainer.study.study import Study

_LEAST_QUIET_HOURS = 0.01


def evaluate(study: Study, dataset: Dataset, out: Path, workers: Workers) -> dict[str, Any]:
    """The whole stage, under its released name; `pipeline` puts it together."""
    from gridshed_trainer.pipeline import run_evaluation

    return run_evaluation(study, dataset, out, workers)


def measure(study: Study, dataset: Dataset, out: Path, workers: Workers) -> tuple[dict[str, Any], Fleet]:
    """The report with the gate's verdict, and the agents that it is of. Nothing is written."""
    training, models = read_training(out), read_models(out)
    if training["dataset"] != dataset.folder.name:
        raise InputError("its models were trained on another dataset; run `train` first", out)
    study = _measurable(study)
    fleet = Fleet(study, models, out)
    errors = accuracy(fleet, dataset, catalogue(dataset, training["test_share"]))
    if isinstance(dataset, LocalDataset):
        snapshots, loop, timed, survey = local_sections(fleet, dataset, training["test_share"], workers)
    else:
        snapshots = try_snapshots(fleet, dataset.scenarios, workers, training["test_share"])
        loop, timed = score_snapshots(study, snapshots, fleet.buses), through_time(fleet, snapshots, workers)
        survey = {}
    loop["collapses"] = explain_collapses(study, snapshots, workers)
    report = {
        "study": study.name,
        "case": study.case.name,
        "gridshed_version": version("gridshed"),
        "settings": _plain(asdict(replace(study.settings, samples=dataset.samples_setting))),
        "alpha_error_pct": errors.pop("alpha_error_pct"),
        "shed_mae_mw": errors.pop("shed_mae_mw"),
        "conditions": conditions(study, snapshots),
        **({"survey": survey} if survey else {}),
        "through_time": timed,
        "closed_loop": loop,
        "quiet": quiet_hours(fleet, buses_by_shed(list(fleet.buses), loop), workers, snapshots.points),
        "accuracy": errors,
        "training": training["buses"],
        "watching": list(fleet.watching),
        "dataset": summarise(dataset),
    }
    if wanted := study.settings.dynamics:
        played = dynamic_trials(fleet, wanted, training["test_share"], workers)
        report["dynamics"] = dynamics_section(played, wanted.modes)
    figures = headline(report)
    return {"gate": apply_gate(study.settings.gate, figures), "headline": figures, **report}, fleet


def _measurable(study: Study) -> Study:
    """The default gate needs some quiet time."""
    settings = study.settings
    if settings.gate != Gate() or settings.evaluation.quiet_hours:
        return study
    evaluation = replace(settings.evaluation, quiet_hours=_LEAST_QUIET_HOURS)
    return replace(study, settings=replace(settings, evaluation=evaluation))


def marked_models(fleet: Fleet, report: dict[str, Any]) -> dict[int, bytes]:
    """With the verdict and the scores on their cards."""
    gate = report["gate"]
    release = Release.CLEARED if gate["cleared"] else Release.NOT_CLEARED
    shared = {key: value for key, value in report["headline"].items() if value is not None}
    own = {
        entry["bus"]: {"bus_alpha_mae": entry["alpha"]["mae"], "bus_shed_mae_mw": entry["shed_mw"]["mae"]}
        for entry in report["accuracy"]["buses"]
    }
    marked = {}
    for site, decider in fleet.all_agents:
        scores = shared | own.get(site.number, {})
        card = replace(decider.card, release=release, release_misses=tuple(gate["misses"]), scores=scores)
        marked[site.number] = with_card(onnx.load_from_string(fleet.models[site.number]), card)
    return marked


def _plain(value: Any) -> Any:
    """Paths as their file names: a report says nothing of the machine that made it."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(part) for part in value]
    return value.name if isinstance(value, Path) else value
