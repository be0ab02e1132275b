"""A dataset over operating points, of format 2: chunks in half precision, each with its slopes beside it."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.plan import CHUNK_SAMPLES, Scenario
from gridshed_trainer.data.point_layout import PointLayout
from gridshed_trainer.data.store import Dataset, write_array, write_manifest
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.points.split import parts, visited_points
from gridshed_trainer.study.study import Study


class PointDataset(Dataset):
    """A visit's samples lie together, and a chunk holds whole visits."""

    layout: PointLayout
    _DTYPE = "<f2"

    def __init__(self, folder: Path, study: Study) -> None:
        assert study.points
        self._points = study.points
        super().__init__(folder, PointLayout(study.grid, study.settings.frequency_hz))

    @classmethod
    def create(cls, folder: Path, study: Study, scenarios: Sequence[Scenario]) -> "PointDataset":
        settings = study.settings
        assert study.points and settings.operating_points  # noqa: PT018
        layout, each = PointLayout(study.grid, settings.frequency_hz), settings.operating_points.samples
        more = {
            "format_version": 2,
            "chunk_samples": each * max(CHUNK_SAMPLES // each, 1),
            "visit_samples": each,
            "points": visited_points(study.points, settings.samples).tolist(),
            "offset": layout.offset.tolist(),
            "unit": layout.unit.tolist(),
        }
        write_manifest(folder, study, scenarios, layout, more)
        return cls(folder, study)

    def _divide(self, manifest: dict[str, Any]) -> None:
        self._visit_samples: int = manifest["visit_samples"]
        self.points: Indices = np.array(manifest["points"], np.int64)  # of each visit
        visits, run = list(enumerate(manifest["points"])), manifest["chunk_samples"] // self._visit_samples
        self.visits = [tuple(visits[start : start + run]) for start in range(0, len(visits), run)]
        self.chunks = [() for _ in self.visits]
        self.chunk_sizes = [self._visit_samples * len(chunk) for chunk in self.visits]

    @cached_property
    def scenario_of(self) -> Indices:
        return np.array(self.notes().scenarios, np.int64)

    def parts(self, test_share: float) -> Indices:
        return np.repeat(parts(self._points, self.points, test_share), self._visit_samples)

    def weights(self) -> Floats:
        return np.nan_to_num(self.read_row(self.layout.weight_row)).astype(np.float64)

    def read(self, rows: slice, samples: slice = slice(None)) -> NDArray[np.float32]:
        values = super().read(rows, samples)
        values *= self.layout.unit[rows]
        values += self.layout.offset[rows]
        return values

    def write_slopes(self, index: int, slopes: NDArray[np.int8]) -> None:
        """Before the chunk itself, whose notes say that all is there."""
        write_array(self._path(index, "slopes.npy"), slopes)

    def slopes(self) -> NDArray[np.int8]:
        """[sample, limit, control]"""
        return np.concatenate([np.load(self._path(i, "slopes.npy")) for i in range(len(self.chunks))])

    def _is_whole(self, index: int) -> bool:
        shape = (self.chunk_sizes[index], *self.layout.slopes_shape)
        return super()._is_whole(index) and self._holds(self._path(index, "slopes.npy"), shape, "i1")
