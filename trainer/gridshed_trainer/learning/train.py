"""The `train` stage. For one operating point: each network alone, then all together, then export."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridshed_agent.core.card import FORMAT_VERSION
from gridshed_agent.core.rule import reserve_bounds, shed_bound
from gridshed_agent.core.signals import PD, PG
from gridshed_agent.errors import JobError
from gridshed_trainer.data.fingerprint import fingerprints
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.point_store import PointDataset
from gridshed_trainer.data.samples import catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.sites import chosen_sites
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.learning.alone import BATCH, fit_alone
from gridshed_trainer.learning.bus_data import (
    BusTrainingSet,
    View,
    bus_training_set,
    price_scale,
    scaling_for,
    view,
    without_padding,
)
from gridshed_trainer.learning.export import export, site_offers
from gridshed_trainer.learning.local.train import local_models
from gridshed_trainer.learning.losses import Loss
from gridshed_trainer.learning.network import Layers
from gridshed_trainer.learning.ranged.train import RangeTrainer
from gridshed_trainer.learning.response import linearise
from gridshed_trainer.learning.scaling import Scaling
from gridshed_trainer.learning.together import LossParameters, Terms, fit_together
from gridshed_trainer.learning.watching import watching_models
from gridshed_trainer.models import replace_models
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress, say
from gridshed_trainer.study.study import Study

# For a study that sets no `epochs`.
_EPOCHS = 10
_FEWEST_STEPS = 1500


@dataclass
class _Fit:
    site: Site
    scaling: Scaling
    layers: Layers
    seconds: float


def train(study: Study, dataset: Dataset, out: Path, threads: int, scheduler: str | None = None) -> None:
    """Only a local study has parts that can be trained apart, on processes or on the `scheduler`."""
    trainer = _Trainer(study, dataset)
    sites = chosen_sites(study, dataset, trainer.samples)
    pool = ThreadPoolExecutor(threads)
    try:
        with threadpool_limits(1):
            if isinstance(dataset, LocalDataset):
                workers = Workers(threads, scheduler)
                models, seconds = local_models(study, dataset, trainer.samples, trainer.loss, sites, workers)
            elif isinstance(dataset, PointDataset):
                started = time.perf_counter()
                models = RangeTrainer(study, dataset, trainer.samples, trainer.loss).models(sites, pool)
                seconds = [(time.perf_counter() - started) / len(sites)] * len(sites)
            else:
                models, seconds = trainer.models(sites, pool)
    finally:
        pool.shutdown(cancel_futures=True)
    buses = [{"bus": bus, "seconds": round(spent, 2)} for bus, spent in zip(models, seconds, strict=True)]
    test_share = study.settings.training.test_share
    watching = {} if trainer.old_labels else watching_models(study)
    listed = {"buses": buses, "watching": list(watching)}
    replace_models(
        out, models | watching, {"dataset": dataset.folder.name, "test_share": test_share, **listed}
    )


class _Trainer:
    def __init__(self, study: Study, dataset: Dataset) -> None:
        self.study, self.dataset = study, dataset
        training = study.settings.training
        self.samples = catalogue(dataset, training.test_share)
        if not (self.samples.train & self.samples.outage).any():
            raise JobError("no labelled sample of an outage is left for training; use more samples")
        if self.samples.acts.any() and not (self.samples.acts & self.samples.validation).any():
            say("warning: too few samples to calibrate the gates and guards, which keep their defaults")
        # Its labels count reserves from before the event, which is what format 1 means.
        newest, *_, first = fingerprints(study, dataset.samples_setting)
        self.old_labels = dataset.folder.name == first
        if self.old_labels:
            say("warning: an earlier release's dataset gives models of format 1; run `generate` for format 2")
        elif study.points and dataset.folder.name != newest:
            say("warning: an earlier release's dataset holds steady states only; run `generate` again")
        self.scale = price_scale(study)
        self.loss = Loss(training.loss, training.threshold / self.scale, training.cvar)
        epoch = int(self.samples.train.sum()) / BATCH
        self.steps = math.ceil(
            training.epochs * epoch if training.epochs else max(_EPOCHS * epoch, _FEWEST_STEPS)
        )

    def models(self, sites: Sequence[Site], pool: Executor) -> tuple[dict[int, bytes], list[float]]:
        """For one operating point. With the seconds that each took."""
        fits, models = [], {}
        with progress("train", len(sites), "bus") as bar:
            for fit in pool.map(self.train_alone, sites):
                fits.append(fit)
                bar.update()
        if self.loss.kind == "constraint" and (self.samples.acts & self.samples.train).any():
            self.train_together(fits, pool)
        with progress("export", len(sites), "bus") as bar:
            for site, model in zip(sites, pool.map(self.export, fits), strict=True):
                models[site.number] = model
                bar.update()
        return models, [fit.seconds for fit in fits]

    def view(self, site: Site) -> View:
        return view(self.study, site, site_samples(self.dataset, site), self.samples)

    def train_alone(self, site: Site) -> _Fit:
        started, settings = time.perf_counter(), self.study.settings
        seen_by = self.view(site)
        scaling = scaling_for(seen_by, self.samples)
        layers = fit_alone(
            bus_training_set(seen_by, scaling, self.scale),
            self.samples,
            seen_by.seen,
            settings.training.hidden,
            self.loss,
            self.steps,
            stream(settings.seed, "alone", site.number),
        )
        return _Fit(site, scaling, layers, time.perf_counter() - started)

    def train_together(self, fits: Sequence[_Fit], pool: Executor) -> None:
        started, samples, settings = time.perf_counter(), self.samples, self.study.settings
        training_sets, columns = map(list, zip(*pool.map(self._training_set_and_terms, fits), strict=True))
        terms = Terms(*(np.stack(parts, axis=-1) for parts in zip(*columns, strict=True)))
        del columns
        response = linearise(self.study, self.dataset, samples, [fit.site for fit in fits])
        mean_cost = float(terms.cost(terms.reserve_mw, terms.shed_mw)[samples.acts & samples.train].mean())
        parameters = LossParameters(
            self.loss, settings.training.penalty, self.scale, max(mean_cost, self.scale)
        )
        networks, rng = [fit.layers for fit in fits], stream(settings.seed, "together")
        with progress("tune together", self.steps, "step") as bar:
            tuned = fit_together(
                training_sets,
                networks,
                samples,
                terms,
                response,
                parameters,
                self.steps,
                rng,
                pool,
                bar.update,
            )
        for fit, layers in zip(fits, tuned, strict=True):
            fit.layers = layers
            fit.seconds += (time.perf_counter() - started) / len(fits)

    def export(self, fit: _Fit) -> bytes:
        layers = without_padding(fit.layers, len(fit.site.signals))
        version = 1 if self.old_labels else FORMAT_VERSION
        return export(self.study, self.view(fit.site), self.samples, fit.scaling, layers, version)

    def _training_set_and_terms(self, fit: _Fit) -> tuple[BusTrainingSet, Terms]:
        seen_by, names = self.view(fit.site), fit.site.signals
        true, (reserve, shed) = seen_by.true, site_offers(self.study, fit.site)
        nothing, post = np.zeros(len(true.alpha)), true.pre + true.step
        start = true.pre if self.old_labels else post
        low, high = reserve_bounds(reserve, start[:, names.index(PG)]) if reserve else (nothing, nothing)
        most = shed_bound(shed, post[:, names.index(PD)]) if shed else nothing
        terms = (
            reserve.a1 if reserve else 1.0,
            *((shed.a2, shed.b2) if shed else (1.0, 0.0)),
            *(bound * seen_by.plausible for bound in (low, high, most)),
            true.reserve_mw,
            true.shed_mw,
        )
        return bus_training_set(seen_by, fit.scaling, self.scale), Terms(
            *(np.asarray(x, np.float32) for x in terms)
        )
