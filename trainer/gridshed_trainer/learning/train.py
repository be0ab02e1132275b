"""The `train` stage: each network alone, then with the constraint loss all together, then export."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gridshed_agent.core.rule import reserve_bounds, shed_bound
from gridshed_agent.core.signals import PD, PG
from gridshed_agent.errors import JobError
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.sites import chosen_sites
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.learning.alone import BATCH, fit_alone
from gridshed_trainer.learning.export import export, site_offers
from gridshed_trainer.learning.lesson import (
    Lesson,
    View,
    lesson,
    price_scale,
    scaling_for,
    view,
    without_padding,
)
from gridshed_trainer.learning.losses import Loss
from gridshed_trainer.learning.network import Layers
from gridshed_trainer.learning.response import linearise
from gridshed_trainer.learning.scaling import Scaling
from gridshed_trainer.learning.together import Stakes, Terms, fit_together
from gridshed_trainer.models import replace_models
from gridshed_trainer.progress import progress, say
from gridshed_trainer.study.study import Study

# For a study that sets no `epochs`.
_EPOCHS = 10
_FEWEST_STEPS = 1500


@dataclass
class _Pupil:
    site: Site
    scaling: Scaling
    layers: Layers
    seconds: float


def train(study: Study, dataset: Dataset, out: Path, threads: int) -> None:
    school = _School(study, dataset)
    sites = chosen_sites(study, dataset, school.samples)
    pool = ThreadPoolExecutor(threads)
    try:
        with threadpool_limits(1):
            pupils = []
            with progress("train", len(sites), "bus") as bar:
                for pupil in pool.map(school.teach_alone, sites):
                    pupils.append(pupil)
                    bar.update()
            if (
                study.settings.training.loss == "constraint"
                and (school.samples.acts & school.samples.train).any()
            ):
                school.teach_together(pupils, pool)
            models = {}
            with progress("export", len(sites), "bus") as bar:
                for site, model in zip(sites, pool.map(school.export, pupils), strict=True):
                    models[site.number] = model
                    bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    buses = [{"bus": pupil.site.number, "seconds": round(pupil.seconds, 2)} for pupil in pupils]
    test_share = study.settings.training.test_share
    replace_models(out, models, {"dataset": dataset.folder.name, "test_share": test_share, "buses": buses})


class _School:
    def __init__(self, study: Study, dataset: Dataset) -> None:
        self.study, self.dataset = study, dataset
        training = study.settings.training
        self.samples = catalogue(dataset, training.test_share)
        if not (self.samples.train & self.samples.outage).any():
            raise JobError("no labelled sample of an outage is left for training; use more samples")
        if self.samples.acts.any() and not (self.samples.acts & self.samples.validation).any():
            say("warning: too few samples to calibrate the gates and guards, which keep their defaults")
        self.scale = price_scale(study)
        self.loss = Loss(training.loss, training.threshold / self.scale, training.cvar)
        epoch = int(self.samples.train.sum()) / BATCH
        self.steps = math.ceil(
            training.epochs * epoch if training.epochs else max(_EPOCHS * epoch, _FEWEST_STEPS)
        )

    def view(self, site: Site) -> View:
        return view(self.study, site, site_samples(self.dataset, site), self.samples)

    def teach_alone(self, site: Site) -> _Pupil:
        started, settings = time.perf_counter(), self.study.settings
        seen_by = self.view(site)
        scaling = scaling_for(seen_by, self.samples)
        layers = fit_alone(
            lesson(seen_by, scaling, self.scale),
            self.samples,
            seen_by.seen,
            settings.training.hidden,
            self.loss,
            self.steps,
            stream(settings.seed, "alone", site.number),
        )
        return _Pupil(site, scaling, layers, time.perf_counter() - started)

    def teach_together(self, pupils: Sequence[_Pupil], pool: Executor) -> None:
        started, samples, settings = time.perf_counter(), self.samples, self.study.settings
        lessons, columns = map(list, zip(*pool.map(self._lesson_and_terms, pupils), strict=True))
        terms = Terms(*(np.stack(parts, axis=-1) for parts in zip(*columns, strict=True)))
        del columns
        response = linearise(self.study, self.dataset, samples, [pupil.site for pupil in pupils])
        mean_cost = float(terms.cost(terms.reserve_mw, terms.shed_mw)[samples.acts & samples.train].mean())
        stakes = Stakes(self.loss, settings.training.penalty, self.scale, max(mean_cost, self.scale))
        networks, rng = [pupil.layers for pupil in pupils], stream(settings.seed, "together")
        with progress("tune together", self.steps, "step") as bar:
            tuned = fit_together(
                lessons, networks, samples, terms, response, stakes, self.steps, rng, pool, bar.update
            )
        for pupil, layers in zip(pupils, tuned, strict=True):
            pupil.layers = layers
            pupil.seconds += (time.perf_counter() - started) / len(pupils)

    def export(self, pupil: _Pupil) -> bytes:
        layers = without_padding(pupil.layers, len(pupil.site.signals))
        return export(self.study, self.view(pupil.site), self.samples, pupil.scaling, layers)

    def _lesson_and_terms(self, pupil: _Pupil) -> tuple[Lesson, Terms]:
        seen_by, names = self.view(pupil.site), pupil.site.signals
        true, (reserve, shed) = seen_by.true, site_offers(self.study, pupil.site)
        nothing = np.zeros(len(true.alpha))
        low, high = reserve_bounds(reserve, true.pre[:, names.index(PG)]) if reserve else (nothing, nothing)
        most = shed_bound(shed, (true.pre + true.step)[:, names.index(PD)]) if shed else nothing
        terms = (
            reserve.a1 if reserve else 1.0,
            *((shed.a2, shed.b2) if shed else (1.0, 0.0)),
            *(bound * seen_by.plausible for bound in (low, high, most)),
            true.reserve_mw,
            true.shed_mw,
        )
        return lesson(seen_by, pupil.scaling, self.scale), Terms(*(np.asarray(x, np.float32) for x in terms))
