"""A dataset on disk: `manifest.json`, and for each chunk a NumPy `.npy` array and a `.json` of notes.

The notes are written last, so a chunk counts only when it is whole. docs/reference/outputs.md has the format.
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

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_trainer.data.fingerprint import fingerprint, fingerprints
from gridshed_trainer.data.label import Audit, Notes
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.data.local.revision import Revision
from gridshed_trainer.data.plan import CHUNK_SAMPLES, Kind, Scenario, split_into_chunks
from gridshed_trainer.grid.case import Contingency, Indices
from gridshed_trainer.points.split import by_rank
from gridshed_trainer.stored import make_folder, read_json, read_versions, write_json
from gridshed_trainer.study.study import Study

_MANIFEST = "manifest.json"
_NEWEST_FORMAT = 3
_REMEDY = "delete it and run `generate` again"


class Dataset:
    """Of one operating point. A scenario's samples lie together."""

    _DTYPE = "<f4"
    revision: Revision | None = None  # only a local dataset can be one

    def __init__(self, folder: Path, layout: Layout) -> None:
        self.folder, self.layout = folder, layout
        manifest = read_manifest(folder)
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
        self._divide(manifest)

    def _divide(self, manifest: dict[str, Any]) -> None:
        self.chunks = split_into_chunks(self.scenarios, manifest["chunk_samples"])
        self.chunk_sizes = [sum(piece.stop - piece.start for piece in chunk) for chunk in self.chunks]

    @classmethod
    def create(cls, folder: Path, study: Study, scenarios: Sequence[Scenario]) -> "Dataset":
        layout = Layout(study.grid)
        write_manifest(folder, study, scenarios, layout, {"chunk_samples": CHUNK_SAMPLES})
        return cls(folder, layout)

    def __len__(self) -> int:
        return sum(self.chunk_sizes)

    @cached_property
    def scenario_of(self) -> Indices:
        """For each sample, its position in `scenarios`."""
        return np.repeat(np.arange(len(self.scenarios)), [scenario.samples for scenario in self.scenarios])

    def parts(self, test_share: float) -> Indices:
        """The Part of each sample."""
        # Samples are independent, so a fixed stride splits as fairly as a draw, and evenly in each scenario.
        return by_rank((np.arange(len(self)) * 37 % 100 + 0.5) / 100, test_share)

    def weights(self) -> Floats:
        """What each sample counts for."""
        return np.ones(len(self))

    def missing_chunks(self) -> list[int]:
        return [index for index in range(len(self.chunks)) if not self._is_whole(index)]

    def write_chunk(self, index: int, values: NDArray[np.floating], notes: Notes) -> None:
        write_array(self._path(index, "npy"), values.astype(self._DTYPE, copy=False))
        self.write_notes(index, notes)

    def write_notes(self, index: int, notes: Notes) -> None:
        write_json(self._path(index, "json"), vars(notes) | {"audits": list(map(asdict, notes.audits))})

    def notes(self) -> Notes:
        """Of all chunks together."""
        total = Notes()
        for index in range(len(self.chunks)):
            content = self._read_notes(index)
            total.methods += Counter(content["methods"])
            total.failures += map(tuple, content["failures"])
            total.audits += [Audit(**audit) for audit in content["audits"]]
            total.scenarios += content.get("scenarios", ())
            total.skipped += map(tuple, content.get("skipped", ()))
        return total

    def read(self, rows: slice, samples: slice = slice(None)) -> NDArray[np.float32]:
        """These rows of these samples, as [sample, row]. Other rows are not read from the disk."""
        height, width = rows.stop - rows.start, np.dtype(self._DTYPE).itemsize
        first, stop, _ = samples.indices(len(self))
        values = np.empty((stop - first, height), dtype=np.float32)
        for index, (end, size) in enumerate(zip(accumulate(self.chunk_sizes), self.chunk_sizes, strict=True)):
            start = end - size
            low, high = max(start, first), min(end, stop)
            if low < high:
                with self._path(index, "npy").open("rb") as file:
                    file.seek(-width * size * (self.layout.size - rows.start), io.SEEK_END)
                    block = np.frombuffer(file.read(width * size * height), self._DTYPE).reshape(height, size)
                values[low - first : high - first] = block[:, low - start : high - start].T
        return values

    def read_row(self, row: int) -> NDArray[np.float32]:
        return self.read(slice(row, row + 1))[:, 0]

    def _is_whole(self, index: int) -> bool:
        try:
            self._read_notes(index)
        except InputError:
            return False
        return self._holds(self._path(index, "npy"), (self.layout.size, self.chunk_sizes[index]), self._DTYPE)

    @staticmethod
    def _holds(path: Path, shape: tuple[int, ...], dtype: str) -> bool:
        try:
            values = np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError):
            return False
        return bool(values.shape == shape and values.dtype == dtype)

    def _read_notes(self, index: int) -> dict[str, Any]:
        return read_json(self._path(index, "json"), _REMEDY, methods=dict, failures=list, audits=list)

    def _path(self, index: int, suffix: str) -> Path:
        return self.folder / f"chunk_{index:06d}.{suffix}"


def write_array(path: Path, values: NDArray[Any]) -> None:
    content = io.BytesIO()
    np.save(content, values)
    write_atomically(path, content.getvalue())


def write_manifest(
    folder: Path, study: Study, scenarios: Sequence[Scenario], layout: Layout, more: dict[str, Any]
) -> None:
    make_folder(folder)
    entries = [
        {"kind": s.kind, **asdict(s.contingency), "samples": s.samples, "sampled_pair": s.sampled_pair}
        for s in scenarios
    ]
    manifest = {"study": study.name, "samples": study.settings.samples, "scenarios": entries}
    write_json(folder / _MANIFEST, {**manifest, "rows": layout.names(), **more})


def read_manifest(folder: Path) -> dict[str, Any]:
    keys = {"samples": int, "chunk_samples": int, "scenarios": list}
    return read_versions(folder / _MANIFEST, _REMEDY, _NEWEST_FORMAT, keys)


def dataset_in(folder: Path, study: Study) -> Dataset:
    """Finished or not."""
    # Both build on this module.
    from gridshed_trainer.data.local.store import LocalDataset
    from gridshed_trainer.data.point_store import PointDataset

    if study.is_local:
        return LocalDataset(folder, study)
    return PointDataset(folder, study) if study.points else Dataset(folder, Layout(study.grid))


def dataset_folder(study: Study, out: Path) -> Path:
    return out / "dataset" / fingerprint(study)


def stored_datasets(out: Path) -> list[Path]:
    """The folders under `out` that hold a dataset, the latest first."""
    manifests = sorted(out.glob(f"dataset/*/{_MANIFEST}"), key=lambda path: -path.stat().st_mtime)
    return [manifest.parent for manifest in manifests]


def open_dataset(study: Study, out: Path, any_size: bool = False) -> Dataset:
    """The study's finished dataset. With `any_size`, one made with another `--samples` will also do.

    One that an earlier release made serves until `generate` makes a new one.
    """
    stored = stored_datasets(out)
    fitting = [folder for name in fingerprints(study) for folder in stored if folder.name == name]
    if any_size and not fitting:
        fitting = [
            folder
            for folder in stored
            if folder.name in fingerprints(study, read_manifest(folder)["samples"])
        ]
    if not fitting:
        cause = "its datasets are of another study or of other settings" if stored else "it holds no dataset"
        raise InputError(f"{cause}; run `generate` first", out)
    dataset = dataset_in(fitting[0], study)
    if missing := dataset.missing_chunks():
        cause = f"{len(missing)} of {len(dataset.chunks)} chunks are missing or damaged"
        raise InputError(f"{cause}; run `generate` to finish the dataset", dataset.folder)
    return dataset
