"""A dataset as the learner and the evaluation see it: split three ways, and one bus at a time."""

from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.layout import LABELS, Layout, SolveResult
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.screening import HARMLESS_LOADING
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.points.split import Part


@dataclass(frozen=True)
class Catalogue:
    """One entry a sample. A failed sample is in none of the three parts."""

    scenario: Indices
    train: Flags
    validation: Flags
    test: Flags
    outage: Flags
    sampled_pair: Flags
    quiet: Flags
    acts: Flags  # the label calls for action
    calm: Flags  # any shed would be needless; a sample just under the limit neither acts nor is calm


@dataclass(frozen=True)
class SiteSamples:
    """True values, without instrument errors. One row a sample; zeros for a failed one."""

    pre: Floats
    step: Floats
    alpha: Floats
    alpha_shed: Floats
    reserve_mw: Floats
    shed_mw: Floats


def catalogue(dataset: Dataset, test_share: float) -> Catalogue:
    outcome = dataset.read_row(Layout.OUTCOME)
    labelled, acts = outcome != SolveResult.FAILED, outcome == SolveResult.ACTION
    kind = np.array([scenario.kind for scenario in dataset.scenarios])[dataset.scenario_of]
    part = dataset.parts(test_share)
    light = dataset.read_row(Layout.LOADING_BEFORE) < HARMLESS_LOADING
    return Catalogue(
        scenario=dataset.scenario_of,
        train=labelled & (part == Part.TRAIN),
        validation=labelled & (part == Part.VALIDATION),
        test=labelled & (part == Part.TEST),
        outage=kind == Kind.OUTAGE,
        sampled_pair=np.array([scenario.sampled_pair for scenario in dataset.scenarios])[dataset.scenario_of],
        quiet=kind == Kind.QUIET,
        acts=acts,
        calm=labelled & ~acts & (light | (kind != Kind.OUTAGE)),
    )


def site_samples(dataset: Dataset, site: Site) -> SiteSamples:
    values = np.nan_to_num(dataset.read(dataset.layout.site_rows(site))).astype(np.float64)
    pre, step = np.hsplit(values[:, : -len(LABELS)], 2)
    return SiteSamples(pre, step, *values[:, -len(LABELS) :].T)
