"""From a dataset over operating points to a model for each bus."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.point_store import PointDataset
from gridshed_trainer.data.samples import Catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.learning.bus_data import View, price_scale
from gridshed_trainer.learning.export import finished_model
from gridshed_trainer.learning.losses import Loss
from gridshed_trainer.learning.ranged.fitting import (
    CHANCES,
    Fitted,
    fit_members,
    guarded_graph,
    member_for,
    moving_view,
)
from gridshed_trainer.learning.ranged.joint import ROUND, Objective, TrainingSet, label_means
from gridshed_trainer.learning.ranged.plant import load_plant
from gridshed_trainer.learning.ranged.teams import BATCH, Member, team_width
from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study

# For a study that sets no `epochs`: this many, within a range of steps.
_EPOCHS = 70
_STEPS = (1000, 7000)


class RangeTrainer:
    def __init__(self, study: Study, dataset: PointDataset, samples: Catalogue, loss: Loss) -> None:
        self._study, self._dataset, self._samples, self._loss = study, dataset, samples, loss
        by_scenario = np.array([CHANCES.get(scenario.kind, 1.0) for scenario in dataset.scenarios])
        chance = samples.train * by_scenario[samples.scenario]
        self._chance = chance / chance.sum()

    def models(self, sites: Sequence[Site], pool: Executor) -> dict[int, bytes]:
        networks, models = self._fit(sites, pool), {}
        with progress("export", len(sites), "bus") as bar:
            for site, model in zip(sites, pool.map(self._export, sites, networks), strict=True):
                models[site.number] = model
                bar.update()
        return models

    def _fit(self, sites: Sequence[Site], pool: Executor) -> list[Fitted]:
        study, settings = self._study, self._study.settings
        members, problem = dict(enumerate(pool.map(self._member, sites))), partial(self._problem, sites)
        epoch, epochs = int(self._samples.train.sum()) / BATCH, settings.training.epochs
        steps = ROUND * math.ceil((epochs * epoch if epochs else np.clip(_EPOCHS * epoch, *_STEPS)) / ROUND)
        rng = stream(settings.seed, "jointly")
        with progress("train", steps, "step") as bar:
            return fit_members(study, members, problem, self._chance, steps, rng, partial(bar.update, ROUND))

    def _view(self, site: Site) -> View:
        return moving_view(self._study, site, site_samples(self._dataset, site), self._samples)

    def _member(self, site: Site) -> Member:
        return member_for(self._study, self._view(site), self._samples.train, team_width(len(site.signals)))

    def _problem(
        self, sites: Sequence[Site], teams: list[Member], order: list[int], rooms: tuple[int, ...]
    ) -> tuple[TrainingSet, Objective]:
        study, layout, samples = self._study, self._dataset.layout, self._samples
        place = np.full(len(study.case.buses), len(sites))
        place[[sites[i].index for i in order]] = np.arange(len(sites))
        rest = (
            *load_plant(study, self._dataset),
            *(place[layout.generating], place[layout.loaded]),
            *(samples.acts, samples.calm, samples.outage),
        )
        data, scale = TrainingSet(teams, *jax.tree.map(jnp.asarray, rest)), price_scale(study)
        means = label_means(data, samples.acts & samples.train, scale)
        return data, Objective(self._loss, study.settings.training.penalty, scale, *means, rooms)

    def _export(self, site: Site, fitted: Fitted) -> bytes:
        study, seen_by, samples = self._study, self._view(site), self._samples
        return finished_model(study, seen_by, samples, *guarded_graph(study, seen_by, samples, fitted))
