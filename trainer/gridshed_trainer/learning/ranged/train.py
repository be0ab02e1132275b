"""From a dataset over operating points to a model for each bus."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.point_store import PointDataset
from gridshed_trainer.data.samples import Catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.learning.bus_data import View, price_scale, view
from gridshed_trainer.learning.export import finished_model, site_lines
from gridshed_trainer.learning.losses import Loss
from gridshed_trainer.learning.network import Layers, forward, initial_layers, price_z, to_price
from gridshed_trainer.learning.ranged.ambient import with_ambient
from gridshed_trainer.learning.ranged.encoding import Encoder, encode, encoded_size, fit_encoder
from gridshed_trainer.learning.ranged.graph import build_range_graph
from gridshed_trainer.learning.ranged.guard import fit_range_guard
from gridshed_trainer.learning.ranged.joint import ROUND, Objective, TrainingSet, fit_jointly
from gridshed_trainer.learning.ranged.plant import load_plant
from gridshed_trainer.learning.ranged.teams import BATCH, Member, form_teams, member, team_width
from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study

# For a study that sets no `epochs`: this many, within a range of steps.
_EPOCHS = 70
_STEPS = (1000, 7000)
# How much more often these are drawn. An export through the grid moves flows as a distant outage does.
_CHANCES = {Kind.FREQUENCY_STEP: 2.5, Kind.RAMP: 1.5, Kind.SWITCHING: 1.5, Kind.QUIET: 0.7}
_LEAST_SHED_SHARE = 0.25
_CHUNK = 4096


class RangeTrainer:
    def __init__(self, study: Study, dataset: PointDataset, samples: Catalogue, loss: Loss) -> None:
        self._study, self._dataset, self._samples, self._loss = study, dataset, samples, loss
        self._scale = price_scale(study)
        self._ambient = 0.0 if study.settings.noise == "none" else study.settings.training.ambient
        by_scenario = np.array([_CHANCES.get(scenario.kind, 1.0) for scenario in dataset.scenarios])
        chance = samples.train * by_scenario[samples.scenario]
        self._chance = chance / chance.sum()

    def models(self, sites: Sequence[Site], pool: Executor) -> dict[int, bytes]:
        encoders, networks = self._fit(sites, pool)
        models = {}
        with progress("export", len(sites), "bus") as bar:
            for site, model in zip(sites, pool.map(self._export, sites, encoders, networks), strict=True):
                models[site.number] = model
                bar.update()
        return models

    def _fit(self, sites: Sequence[Site], pool: Executor) -> tuple[list[Encoder], list[Layers]]:
        settings, samples = self._study.settings, self._samples
        waiting = dict(enumerate(pool.map(self._member, sites)))
        encoders = [own.encoder for own in waiting.values()]
        noticed = [float(self._chance @ own.seen) for own in waiting.values()]
        teams, rooms = zip(*form_teams([len(own.centre) for own in waiting.values()], noticed), strict=True)
        order = [i for team in teams for i in team]
        # Each member is let go as it is stacked, so that the dataset is never in memory twice.
        data = self._training_set(
            [_stacked([waiting.pop(i) for i in t]) for t in teams], [sites[i] for i in order]
        )

        rng, hidden = stream(settings.seed, "jointly"), settings.training.hidden
        networks = [
            _stacked([initial_layers(encoded_size(encoders[i]), hidden, rng) for i in t]) for t in teams
        ]
        objective = Objective(self._loss, settings.training.penalty, self._scale, *self._means(data), rooms)
        epoch, epochs = int(samples.train.sum()) / BATCH, settings.training.epochs
        rounds = math.ceil((epochs * epoch if epochs else np.clip(_EPOCHS * epoch, *_STEPS)) / ROUND)
        with progress("train", rounds * ROUND, "step") as bar:
            fitted = fit_jointly(
                networks, data, objective, self._chance, rounds, rng, partial(bar.update, ROUND)
            )
        by_site = {
            i: [(weights[k], biases[k]) for weights, biases in layers]
            for team, layers in zip(teams, fitted, strict=True)
            for k, i in enumerate(team)
        }
        return encoders, [by_site[i] for i in range(len(sites))]

    def _means(self, data: TrainingSet) -> tuple[float, float]:
        """The cost and the shed of the labels that act, with floors, since the loss divides by them."""
        rows = self._samples.acts & self._samples.train
        reserve_mw, shed_mw = (
            np.asarray(x, np.float32)[rows] for x in (data.plant.reserve_mw, data.plant.shed_mw)
        )
        count = max(len(shed_mw), 1)
        cost = max(float(data.rule.cost(reserve_mw, shed_mw).sum()) / count, self._scale)
        return cost, max(float(shed_mw.sum()) / count, _LEAST_SHED_SHARE * cost / self._scale)

    def _view(self, site: Site) -> View:
        study, samples = self._study, self._samples
        still = view(study, site, site_samples(self._dataset, site), samples)
        rng = stream(study.settings.seed, "ambient", site.number)
        return with_ambient(still, self._ambient, samples.quiet, rng)

    def _member(self, site: Site) -> Member:
        seen_by, trained, width = self._view(site), self._samples.train, team_width(len(site.signals))
        rows = trained & seen_by.seen
        rows = rows if rows.sum() >= 10 * width else trained
        band_pu = self._study.settings.limits.voltage_pu
        encoder = fit_encoder(seen_by, rows, site_lines(self._study, site), band_pu, width)
        return member(seen_by, encoder, self._scale)

    def _training_set(self, teams: list[Member], sites: Sequence[Site]) -> TrainingSet:
        layout, samples = self._dataset.layout, self._samples
        place = np.full(len(self._study.case.buses), len(sites))
        place[[site.index for site in sites]] = np.arange(len(sites))
        rest = (
            *load_plant(self._study, self._dataset),
            *(place[layout.generating], place[layout.loaded]),
            *(samples.acts, samples.calm, samples.outage),
        )
        return TrainingSet(teams, *jax.tree.map(jnp.asarray, rest))

    def _export(self, site: Site, encoder: Encoder, layers: Layers) -> bytes:
        seen_by, samples = self._view(site), self._samples

        def outputs(features: Floats) -> Floats:
            spare = len(encoder.direction) - len(site.signals)
            halves = np.pad(
                features.reshape(len(features), 2, -1), ((0, -len(features) % _CHUNK), (0, 0), (0, spare))
            )
            found = [_outputs(encoder, layers, part) for part in np.split(halves, len(halves) // _CHUNK)]
            return np.concatenate(found)[: len(features)]

        acts = samples.acts & seen_by.seen
        if acts.any():
            acts[acts] = outputs(seen_by.features(acts))[:, 2] >= 0
        if not (acts & samples.train).any():  # nothing has taught this gate when to open
            layers = [*layers[:-1], (0 * layers[-1][0], np.array((0, 0, -10), np.float32))]
        guard = fit_range_guard(
            seen_by,
            samples.train,
            acts,
            stream(self._study.settings.seed, "guard", site.number),
            self._ambient,
        )
        graph = build_range_graph(encoder, layers, self._scale, guard)
        return finished_model(self._study, seen_by, samples, graph, lambda rows: outputs(rows)[:, :2])


def _stacked(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *values: jnp.asarray(np.stack(values)), *parts)


@jax.jit
def _outputs(encoder: Encoder, layers: Layers, halves: Any) -> Any:
    """[sample, 3]: both prices over the price scale, and the gate's logit."""
    outputs = forward(layers, encode(encoder, halves[:, 0], halves[:, 1]))
    return jnp.column_stack((to_price(price_z(outputs)), outputs[:, 2]))
