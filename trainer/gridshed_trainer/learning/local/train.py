"""The `train` stage of a local study. Each finished task is kept in the dataset's folder, so it resumes."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from gridshed_agent.core.card import METADATA_KEY, ModelCard
from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_trainer.data.local.plan import FINISHED, is_trained, networks_folder
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.learning.export import format_2_fields, valid_until
from gridshed_trainer.learning.local.neighbourhoods import (
    needs_network,
    neighbourhoods,
    part_of,
    stress_at_labels,
)
from gridshed_trainer.learning.local.tasks import Bus, TrainingJob, make_models
from gridshed_trainer.learning.losses import Loss
from gridshed_trainer.learning.ranged.fitting import CHANCES
from gridshed_trainer.models import model_path, with_card
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.stored import make_folder, read_json, write_json
from gridshed_trainer.study.study import Study

_WAITING_AT_ONCE = 64
_REMEDY = "delete its folder and run `build --full`"


def local_models(
    study: Study, dataset: LocalDataset, samples: Catalogue, loss: Loss, sites: list[Site], workers: Workers
) -> tuple[dict[int, bytes], list[float]]:
    """With the seconds that each took. A revision takes most of them from the full build."""
    folder, revision = networks_folder(study, dataset.folder), dataset.revision
    if revision and not is_trained(study, revision.base):
        cause = (
            "is a revision of a build that is gone, or had other `training` settings; run `generate` again"
        )
        raise InputError(cause, dataset.folder)
    if not is_trained(study, dataset.folder):
        make_folder(folder)
        own = {site.number for site in sites if not revision or site.number in revision.buses}
        _train(study, dataset, samples, loss, own, folder, workers)
        write_json(folder / FINISHED, {})
        for other in set(dataset.folder.glob("networks_*")) - {folder}:
            shutil.rmtree(other)
    found = dict(_stored(networks_folder(study, revision.base))) if revision else {}
    found |= _stored(folder)
    models = {}
    with progress("export", len(sites), "bus") as bar:
        for site in sites:
            if site.number not in found:
                raise InputError(f"lacks the network of bus {site.number}; {_REMEDY}", folder)
            models[site.number] = _completed(study, site, found[site.number][0])
            bar.update()
    return models, [found[site.number][1] for site in sites]


def _train(
    study: Study,
    dataset: LocalDataset,
    samples: Catalogue,
    loss: Loss,
    wanted: set[int],
    folder: Path,
    workers: Workers,
) -> None:
    members, waiting = [], []
    for site, records in dataset.site_records():
        if needs_network(records, part := part_of(site, records, dataset, samples), samples):
            members.append((site, records, part))
        elif site.number in wanted:
            waiting.append(Bus(site, records))
    stress = stress_at_labels(dataset, ((records, part) for _, records, part in members))
    members = [member for member in members if member[0].number in wanted]
    buses = [Bus(site, records, part.rows, part.concerned) for site, records, part in members]
    tasks = [[buses[k] for k in group] for group in neighbourhoods([m[1:] for m in members], len(dataset))]
    tasks += [waiting[at : at + _WAITING_AT_ONCE] for at in range(0, len(waiting), _WAITING_AT_ONCE)]
    done = dict(_stored(folder))
    tasks = [task for task in tasks if not all(bus.site.number in done for bus in task)]

    by_scenario = np.array([CHANCES.get(scenario.kind, 1.0) for scenario in dataset.scenarios])
    job = TrainingJob(study, loss, samples, samples.train * by_scenario[samples.scenario], stress)
    with progress("train", len(wanted), "bus", len(wanted) - sum(map(len, tasks))) as bar:
        for task, (models, seconds) in workers.run(make_models, job, tasks):
            _store(folder, (bus.site.number for bus in task), models, seconds)
            bar.update(len(task))


def _store(folder: Path, buses: Iterable[int], models: list[bytes], seconds: float) -> None:
    """The list is written last, so a task counts only when it is whole."""
    sizes = {}
    for bus, content in zip(buses, models, strict=True):
        write_atomically(model_path(folder, bus), content)
        sizes[bus] = len(content)
    write_json(folder / f"task_{min(sizes)}.json", {"bytes": sizes, "seconds": seconds})


def _stored(folder: Path) -> Iterator[tuple[int, tuple[Path, float]]]:
    """The files of the tasks that are whole, by bus, each with its share of the task's seconds."""
    for path in sorted(folder.glob("task_*.json")):
        try:
            task: dict[str, Any] = read_json(path, _REMEDY, bytes=dict, seconds=float)
            files = {int(bus): model_path(folder, int(bus)) for bus in task["bytes"]}
            if [file.stat().st_size for file in files.values()] == list(task["bytes"].values()):
                yield from ((bus, (file, task["seconds"] / len(files))) for bus, file in files.items())
        except (InputError, OSError):
            continue


def _completed(study: Study, site: Site, path: Path) -> bytes:
    """With the ratings and sensitivities of the grid as it is now, also if the network is carried over."""
    model = onnx.load_from_string(path.read_bytes())
    card = ModelCard.from_json(next(p.value for p in model.metadata_props if p.key == METADATA_KEY))
    return with_card(model, replace(card, valid_until=valid_until(study), **format_2_fields(study, site)))
