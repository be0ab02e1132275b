"""Which buses need a network, and which of them have to learn together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, triu

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.local.labels import LIMITS
from gridshed_trainer.data.local.records import SLOPES, STRESS, SiteRecords
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.grid.case import Indices

# A bus is concerned in an overload if its label brings this share of the relief, and gets a network if that
# is so in this many samples.
_LEAST_SHARE, _FEWEST_SAMPLES = 0.01, 8
_LEAST_NEED = 0.01
_MOST_MEMBERS = 48
_NOTICED = 1.5  # times the smallest step that is stored: about a trigger


@dataclass(frozen=True)
class Part:
    """What the labels of one site do for the overloads that it notices."""

    rows: Indices  # of its records
    change: Floats  # [row, limit], of the stress
    share: Floats  # of the relief of the worst limit

    @property
    def concerned(self) -> Indices:
        return self.rows[self.share > _LEAST_SHARE]


def part_of(site: Site, records: SiteRecords, dataset: LocalDataset, samples: Catalogue) -> Part:
    noticed = (np.abs(records.step) > _NOTICED * dataset.least_step[site.span]).any(axis=1)
    rows = np.flatnonzero(noticed & samples.acts[records.sample])
    values, stress = records.values[rows].astype(np.float64), dataset.samples[records.sample[rows], STRESS]
    change = (values[:, 2:4, None] * values[:, SLOPES].reshape(-1, 2, LIMITS)).sum(axis=1)
    worst = stress.argmax(axis=1)[:, None]
    need = np.take_along_axis(stress, worst, 1) - 1 + _LEAST_NEED
    return Part(rows, change, (-np.take_along_axis(change, worst, 1) / need)[:, 0])


def needs_network(records: SiteRecords, part: Part, samples: Catalogue) -> bool:
    return bool(samples.train[records.sample[part.concerned]].sum() >= _FEWEST_SAMPLES)


def stress_at_labels(dataset: LocalDataset, members: Iterable[tuple[SiteRecords, Part]]) -> Floats:
    """[sample, limit], once every bus with a network has done what its label says, and no other anything."""
    stress = dataset.samples[:, STRESS].astype(np.float64)
    for records, part in members:
        stress[records.sample[part.rows]] += part.change
    return stress


def neighbourhoods(members: Sequence[tuple[SiteRecords, Part]], samples: int) -> list[list[int]]:
    """Buses that relieve the same overloads are joined first. Small groups then share a neighbourhood."""
    if not members:
        return []
    rows = [records.sample[part.rows] for records, part in members]
    columns = np.repeat(np.arange(len(members)), list(map(len, rows)))
    shares = np.clip(np.concatenate([part.share for _, part in members]), 0, 1)
    by_sample = coo_array((shares, (np.concatenate(rows), columns)), shape=(samples, len(members))).tocsc()
    ties, group_of = triu(by_sample.T @ by_sample, 1, "coo"), [[k] for k in range(len(members))]
    for tie in np.argsort(-ties.data, kind="stable")[: np.count_nonzero(ties.data)]:
        first, second = group_of[ties.row[tie]], group_of[ties.col[tie]]
        if first is not second and len(first) + len(second) <= _MOST_MEMBERS:
            first += second
            for k in second:
                group_of[k] = first
    found: list[list[int]] = []
    for group in sorted({id(group): group for group in group_of}.values(), key=len, reverse=True):
        if (home := next((h for h in found if len(h) + len(group) <= _MOST_MEMBERS), None)) is None:
            found.append(home := [])
        home += group
    return [sorted(home) for home in found]
