"""A local dataset on disk, of format 3: for each visit to a point, a NumPy `.npz` archive and its notes."""

import io
import zipfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_trainer.data.label import Notes
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.data.local.pilot import Pilot
from gridshed_trainer.data.local.records import SCENARIO, STATE, Chunk, SiteRecords
from gridshed_trainer.data.local.revision import Revision
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.points.split import parts
from gridshed_trainer.study.study import Study


class LocalDataset(Dataset):
    """A chunk is one visit. Its size counts packs, while a sample is one outage of a pack."""

    def __init__(self, folder: Path, study: Study) -> None:
        assert study.points
        self._points = study.points
        super().__init__(folder, Layout(study.grid))

    def _divide(self, manifest: dict[str, Any]) -> None:
        self.points: Indices = np.array(manifest["points"], np.int64)
        self.chunks = [() for _ in self.points]
        self.chunk_sizes = [manifest["chunk_samples"]] * len(self.points)
        self.pilot = Pilot(*(np.array(manifest[key]) for key in Pilot._fields))
        self.least_step: Floats = np.array(manifest["least_step"])
        if revised := manifest["revision"]:
            outages = frozenset(self.scenarios[k].contingency for k in revised["outages"])
            base = self.folder.with_name(revised["base"])
            self.revision = Revision(base, frozenset(revised["buses"]), outages, tuple(revised["changes"]))

    @property
    def wanted(self) -> NDArray[np.bool_]:
        """By outage: whether the dataset samples it."""
        outages = (scenario.contingency for scenario in self.scenarios if scenario.kind is Kind.OUTAGE)
        return np.array([not self.revision or outage in self.revision.outages for outage in outages])

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def samples(self) -> NDArray[np.float32]:
        """[sample, column]"""
        return np.concatenate(self._samples_by_chunk)

    @cached_property
    def scenario_of(self) -> Indices:
        return self.samples[:, SCENARIO].astype(np.int64)

    @cached_property
    def visit_of(self) -> Indices:
        return np.repeat(np.arange(len(self.points)), list(map(len, self._samples_by_chunk)))

    def parts(self, test_share: float) -> Indices:
        return np.asarray(parts(self._points, self.points, test_share)[self.visit_of])

    def read(self, rows: slice, samples: slice = slice(None)) -> NDArray[np.float32]:
        """Only the three rows about a sample exist; `site_records` has the rest."""
        if rows.stop > SCENARIO:
            raise ValueError("a local dataset has no rows for its buses; read them with site_records")
        return self.samples[samples, rows]

    def write_visit(self, index: int, chunk: Chunk, notes: Notes) -> None:
        content = io.BytesIO()
        np.savez(content, **chunk._asdict())
        write_atomically(self._path(index, "npz"), content.getvalue())
        self.write_notes(index, notes)

    def site_records(self, visits: Indices | None = None) -> Iterator[tuple[Site, SiteRecords]]:
        """Of all visits, unless some are given. The chunks are read once, and are in memory meanwhile."""
        sites = self.layout.meters.sites
        widths = np.array([len(site.signals) for site in sites])
        first_samples = np.cumsum([0, *map(len, self._samples_by_chunk)])
        chunks = []
        for index in range(len(self.points)) if visits is None else visits.tolist():
            with np.load(self._path(index, "npz")) as archive:
                chunk = Chunk(**archive)
            records, signals = (np.cumsum([0, *sizes]) for sizes in (chunk.counts, chunk.counts * widths))
            states = chunk.samples[:, STATE].astype(np.int64)
            chunks.append((chunk, first_samples[index], states, records.tolist(), signals.tolist()))
        for place, site in enumerate(sites):
            found = []
            for chunk, first, states, records, signals in chunks:
                own = slice(*records[place : place + 2])
                rows, steps = chunk.sample_of[own], chunk.steps[slice(*signals[place : place + 2])]
                pre = chunk.states[states[rows], site.span]
                found.append((first + rows, pre, steps.reshape(pre.shape), chunk.values[own]))
            yield site, SiteRecords(*map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _samples_by_chunk(self) -> list[NDArray[np.float32]]:
        found = []
        for index in range(len(self.points)):
            with np.load(self._path(index, "npz")) as archive:
                found.append(archive["samples"])
        return found

    def _is_whole(self, index: int) -> bool:
        try:
            self._read_notes(index)
            with zipfile.ZipFile(self._path(index, "npz")) as archive:
                return len(archive.namelist()) == len(Chunk._fields) and archive.testzip() is None
        except (InputError, OSError, zipfile.BadZipFile):
            return False
