"""The `generate` stage: plan the scenarios, label the chunks that are missing, and store them."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from gridshed_trainer.data.label import ChunkTask, Job, label_chunk
from gridshed_trainer.data.local.plan import create_local, is_trained
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.local.visits import LocalJob, label_visit
from gridshed_trainer.data.plan import Kind, Scenario, plan_scenarios
from gridshed_trainer.data.point_store import PointDataset
from gridshed_trainer.data.store import Dataset, dataset_folder, dataset_in, stored_datasets
from gridshed_trainer.data.visits import VisitJob, VisitTask, label_visits, plan_visits
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress, say
from gridshed_trainer.study.study import Study

# Chunks whose first fast solve is audited whatever the study's `audit_share`.
_ALWAYS_AUDITED = 6


def generate(study: Study, out: Path, workers: Workers, full: bool = False) -> Dataset:
    """With `full`, a local study does not build on an earlier build of nearly the same grid."""
    dataset = _begun(study, out, full)
    used = {dataset.folder}
    if revision := dataset.revision:
        used.add(revision.base)
        counts = f"{len(revision.buses)} buses are trained anew, on {len(revision.outages)} outages"
        say(f"{'; '.join(revision.changes)}. Only {counts}; --full trains all")
    for other in stored_datasets(out):
        if other not in used:
            say(f"{other} is of other settings or another release, and is not used; delete it to free space")

    missing, total = dataset.missing_chunks(), sum(dataset.chunk_sizes)
    done = total - sum(dataset.chunk_sizes[index] for index in missing)
    with progress("generate", total, "pack" if study.is_local else "sample", done) as bar:
        if isinstance(dataset, LocalDataset):
            stored_chunks = _label_locally(study, dataset, missing, workers)
        elif isinstance(dataset, PointDataset):
            stored_chunks = _label_visits(study, dataset, missing, workers)
        else:
            stored_chunks = _label_scenarios(study, dataset, missing, workers)
        for index in stored_chunks:
            bar.update(dataset.chunk_sizes[index])
    return dataset


def _begun(study: Study, out: Path, full: bool) -> Dataset:
    folder = dataset_folder(study, out)
    if folder in stored_datasets(out):
        dataset = dataset_in(folder, study)
        if not dataset.revision or (not full and is_trained(study, dataset.revision.base)):
            return dataset
        shutil.rmtree(folder)
    if study.is_local:
        return create_local(study, out, full)
    if study.points:
        return PointDataset.create(folder, study, plan_visits(study))
    return Dataset.create(folder, study, plan_scenarios(study))


def _label_locally(study: Study, dataset: LocalDataset, chunks: list[int], workers: Workers) -> Iterator[int]:
    sampling = (dataset.pilot.offsets, dataset.wanted, dataset.least_step, dataset.chunk_sizes[0])
    job = LocalJob(study, dataset.layout.meters, dataset.scenarios, *sampling)
    tasks = [(index, int(dataset.points[index])) for index in chunks]
    for (index, _), (chunk, notes) in workers.run(label_visit, job, tasks):
        dataset.write_visit(index, chunk, notes)
        yield index


def _label_scenarios(study: Study, dataset: Dataset, chunks: list[int], workers: Workers) -> Iterator[int]:
    audited = _audited_chunks(dataset)
    tasks = [ChunkTask(index, dataset.chunks[index], index in audited) for index in chunks]
    for task, (values, notes) in workers.run(label_chunk, Job(study, dataset.layout), tasks):
        dataset.write_chunk(task.index, values, notes)
        yield task.index


def _label_visits(study: Study, dataset: PointDataset, chunks: list[int], workers: Workers) -> Iterator[int]:
    job = VisitJob(study, dataset.layout, tuple(dataset.scenarios))
    tasks = [VisitTask(index, dataset.visits[index], index < _ALWAYS_AUDITED) for index in chunks]
    for task, (values, slopes, notes) in workers.run(label_visits, job, tasks):
        dataset.write_slopes(task.index, slopes)
        dataset.write_chunk(task.index, values, notes)
        yield task.index


def _audited_chunks(dataset: Dataset) -> set[int]:
    """The first chunk of each of the outages with the most samples, which are the ones that need solves."""
    first: dict[Scenario, int] = {}
    for index, chunk in enumerate(dataset.chunks):
        for piece in chunk:
            if piece.scenario.kind is Kind.OUTAGE:
                first.setdefault(piece.scenario, index)
    return {first[s] for s in sorted(first, key=lambda s: -s.samples)[:_ALWAYS_AUDITED]}
