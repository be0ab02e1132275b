"""A chunk of a local dataset: samples, the states before them, and a record for each bus that sees one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.layout import LABELS
from gridshed_trainer.data.local.labels import LIMITS
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.samples import SiteSamples
from gridshed_trainer.grid.case import Indices

# The columns of a sample. The first three are the first rows of a Layout.
SCENARIO, STATE = 3, 4
STRESS = slice(5, 5 + LIMITS)
# The columns of a record: the labels, the room to act, and the slopes of the sample's limits.
PRICES = slice(0, len(LABELS))
ROOM = slice(PRICES.stop, PRICES.stop + 3)
SLOPES = slice(ROOM.stop, ROOM.stop + 2 * LIMITS)
_LARGEST_HALF = float(np.finfo(np.float16).max)


class Chunk(NamedTuple):
    """The records are in the order of the sites, so that those of one site lie together."""

    samples: NDArray[np.float32]  # [sample, column]
    states: NDArray[np.float32]  # [state, signal of every site]
    counts: NDArray[np.int32]  # of each site's records
    sample_of: NDArray[np.int32]  # by record
    values: NDArray[np.float16]  # [record, column]
    steps: NDArray[np.float16]  # each record's signals, end to end


@dataclass(frozen=True)
class SiteRecords:
    """One row for each sample that a site sees. They are true values, without instrument errors."""

    sample: Indices
    pre: NDArray[np.float32]
    step: NDArray[np.float16]
    values: NDArray[np.float16]

    def true(self) -> SiteSamples:
        pre, step, labels = (x.astype(np.float64) for x in (self.pre, self.step, self.values[:, PRICES]))
        return SiteSamples(pre, step, *labels.T)


class ChunkWriter:
    def __init__(self, meters: Meters, least_step: Floats) -> None:
        """A site gets a record if one of its signals moves by more than `least_step`."""
        self._least_step = least_step
        self._bus = np.array([site.index for site in meters.sites])
        self._starts = np.array([site.span.start for site in meters.sites])
        self._widths = np.diff(self._starts, append=len(meters))
        self._samples: list[Floats] = []
        self._states: list[Floats] = []
        # Of each event: its sites, their samples, their values and their steps.
        self._parts: list[tuple[Any, ...]] = [
            (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, SLOPES.stop)), np.zeros(0))
        ]

    def __len__(self) -> int:
        return len(self._samples)

    def add(
        self, samples: Floats, owner: Indices, pre: Floats, step: Floats, values: Floats, to_all: bool = False
    ) -> None:
        """`owner` gives each bus one of `samples`, or -1 for none. `values` are [column, bus]."""
        if not self._states or pre is not self._states[-1]:
            self._states.append(pre)
        samples[:, STATE] = len(self._states) - 1
        moved = np.logical_or.reduceat(np.abs(step) > self._least_step, self._starts) | to_all
        moved &= owner[self._bus] >= 0
        buses = self._bus[moved]
        halves = (_halved(values[:, buses].T), _halved(step[np.repeat(moved, self._widths)]))
        self._parts.append((np.flatnonzero(moved), len(self) + owner[buses], *halves))
        self._samples += list(samples)

    def chunk(self) -> Chunk:
        sites, sample_of, values, steps = map(np.concatenate, zip(*self._parts, strict=True))
        by_record = np.argsort(sites, kind="stable")
        by_signal = np.argsort(np.repeat(sites, self._widths[sites]), kind="stable")
        return Chunk(
            np.array(self._samples, np.float32).reshape(-1, STRESS.stop),
            np.array(self._states, np.float32).reshape(-1, len(self._least_step)),
            np.bincount(sites, minlength=len(self._bus)).astype(np.int32),
            sample_of[by_record].astype(np.int32),
            _halved(values[by_record]),
            _halved(steps[by_signal]),
        )


def _halved(values: Any) -> NDArray[np.float16]:
    return np.asarray(np.clip(values, -_LARGEST_HALF, _LARGEST_HALF), np.float16)
