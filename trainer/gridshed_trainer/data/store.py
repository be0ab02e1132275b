"""A dataset on disk: `manifest.json`, and for each chunk a NumPy `.npy` array and a `.json` of notes.

The notes are written last, so a chunk counts only when it is whole. docs/outputs.md has the format.
"""

import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.data.label import Audit, Notes
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.data.plan import CHUNK_SAMPLES, Kind, Scenario, split_into_chunks
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.stored import make_folder, read_json, write_json
from gridshed_trainer.study.study import Study

_MANIFEST = "manifest.json"
_REMEDY = "delete it and run `generate` again"


class Dataset:
    def __init__(self, folder: Path, layout: Layout) -> None:
        self.folder, self.layout = folder, layout
        manifest = _read_manifest(folder)
        self.samples_setting: int = manifest["samples"]
        self.scenarios = [
            Scenario(
                Kind(entry["kind"]),
                Contingency(tuple(entry["branches"]), tuple(entry["generators"])),
                entry["samples"],
                entry["sampled_pair"],
            )
            for entry in manifest["scenarios"]
        ]
        self.chunks = split_into_chunks(self.scenarios, manifest["chunk_samples"])
        self.chunk_sizes = [sum(piece.stop - piece.start for piece in chunk) for chunk in self.chunks]

    @classmethod
    def create(cls, folder: Path, study: Study, scenarios: Sequence[Scenario]) -> "Dataset":
        layout = Layout(study.grid)
        make_folder(folder)
        entries = [
            {"kind": s.kind, **asdict(s.contingency), "samples": s.samples, "sampled_pair": s.sampled_pair}
            for s in scenarios
        ]
        manifest = {"study": study.name, "samples": study.settings.samples, "chunk_samples": CHUNK_SAMPLES}
        write_json(folder / _MANIFEST, {**manifest, "scenarios": entries, "rows": layout.names()})
        return cls(folder, layout)

    def __len__(self) -> int:
        return sum(self.chunk_sizes)

    @cached_property
    def scenario_of(self) -> Indices:
        """For each sample, its position in `scenarios`."""
        return np.repeat(np.arange(len(self.scenarios)), [scenario.samples for scenario in self.scenarios])

    def missing_chunks(self) -> list[int]:
        return [index for index in range(len(self.chunks)) if not self._is_whole(index)]

    def write_chunk(self, index: int, values: NDArray[np.float32], notes: Notes) -> None:
        content = io.BytesIO()
        np.save(content, values.astype("<f4", copy=False))
        write_atomically(self._path(index, "npy"), content.getvalue())
        audits = [asdict(audit) for audit in notes.audits]
        write_json(
            self._path(index, "json"),
            {"methods": notes.methods, "failures": notes.failures, "audits": audits},
        )

    def notes(self) -> Notes:
        """Of all chunks together."""
        total = Notes()
        for index in range(len(self.chunks)):
            content = self._read_notes(index)
            total.methods += Counter(content["methods"])
            total.failures += map(tuple, content["failures"])
            total.audits += [Audit(**audit) for audit in content["audits"]]
        return total

    def read(self, rows: slice, samples: slice = slice(None)) -> NDArray[np.float32]:
        """These rows of these samples, as [sample, row]. Other rows are not read from the disk."""
        height = rows.stop - rows.start
        first, stop, _ = samples.indices(len(self))
        values = np.empty((stop - first, height), dtype=np.float32)
        for index, (end, size) in enumerate(zip(accumulate(self.chunk_sizes), self.chunk_sizes, strict=True)):
            start = end - size
            low, high = max(start, first), min(end, stop)
            if low < high:
                with self._path(index, "npy").open("rb") as file:
                    file.seek(-4 * size * (self.layout.size - rows.start), io.SEEK_END)
                    block = np.frombuffer(file.read(4 * size * height), dtype="<f4").reshape(height, size)
                values[low - first : high - first] = block[:, low - start : high - start].T
        return values

    def read_row(self, row: int) -> NDArray[np.float32]:
        return self.read(slice(row, row + 1))[:, 0]

    def _is_whole(self, index: int) -> bool:
        shape = (self.layout.size, self.chunk_sizes[index])
        try:
            self._read_notes(index)
            values = np.load(self._path(index, "npy"), mmap_mode="r")
        except (InputError, OSError, ValueError, EOFError):
            return False
        return bool(values.shape == shape and values.dtype == "<f4")

    def _read_notes(self, index: int) -> dict[str, Any]:
        return read_json(self._path(index, "json"), _REMEDY, methods=dict, failures=list, audits=list)

    def _path(self, index: int, suffix: str) -> Path:
        return self.folder / f"chunk_{index:06d}.{suffix}"


def _read_manifest(folder: Path) -> dict[str, Any]:
    return read_json(folder / _MANIFEST, _REMEDY, samples=int, chunk_samples=int, scenarios=list)


def dataset_folder(study: Study, out: Path) -> Path:
    return out / "dataset" / fingerprint(study)


def stored_datasets(out: Path) -> list[Path]:
    """The folders under `out` that hold a dataset, the latest first."""
    manifests = sorted(out.glob(f"dataset/*/{_MANIFEST}"), key=lambda path: -path.stat().st_mtime)
    return [manifest.parent for manifest in manifests]


def open_dataset(study: Study, out: Path, any_size: bool = False) -> Dataset:
    """The study's finished dataset. With `any_size`, one made with another `--samples` will also do."""
    own, stored = dataset_folder(study, out), stored_datasets(out)
    fitting = [own] if own in stored else []
    if any_size and not fitting:
        fitting = [
            folder
            for folder in stored
            if fingerprint(study, _read_manifest(folder)["samples"]) == folder.name
        ]
    if not fitting:
        cause = "its datasets are of another study or of other settings" if stored else "it holds no dataset"
        raise InputError(f"{cause}; run `generate` first", out)
    dataset = Dataset(fitting[0], Layout(study.grid))
    if missing := dataset.missing_chunks():
        cause = f"{len(missing)} of {len(dataset.chunks)} chunks are missing or damaged"
        raise InputError(f"{cause}; run `generate` to finish the dataset", dataset.folder)
    return dataset
