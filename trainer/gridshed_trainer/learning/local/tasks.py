"""The work that `train` hands out for a local study: the models of one neighbourhood, or of waiting buses."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import onnx

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.layout import LABELS
from gridshed_trainer.data.local.labels import LIMITS
from gridshed_trainer.data.local.records import ROOM, SLOPES, SiteRecords
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.learning.bus_data import View, price_scale
from gridshed_trainer.learning.export import finished_model
from gridshed_trainer.learning.losses import Loss
from gridshed_trainer.learning.ranged.fitting import (
    fit_members,
    guard_for,
    guarded_graph,
    member_for,
    moving_view,
)
from gridshed_trainer.learning.ranged.graph import build_waiting_graph
from gridshed_trainer.learning.ranged.joint import Objective, TrainingSet, label_means
from gridshed_trainer.learning.ranged.plant import Plant, Rule
from gridshed_trainer.learning.ranged.teams import BATCH, Member
from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.study.study import Study

# Each width is a team, and compiling a team takes about as long as training it.
_WIDTHS = (11, 18, 28)
_GUARD_NUMBERS, _WAITING_GUARD_NUMBERS = (6000, 4000), (0, 4000)
# Of a batch: the outages that the neighbourhood has to act on at times, other outages, and disturbances.
_MIX = (0.6, 0.2, 0.2)
# For a study that sets no `epochs`: this many, within a range of steps.
_EPOCHS, _STEPS = 400, (500, 5000)


@dataclass(frozen=True)
class TrainingJob:
    study: Study
    loss: Loss
    samples: Catalogue
    chance: Floats  # by sample, for its kind
    stress: Floats  # [sample, limit], at the labels


class Bus(NamedTuple):
    site: Site
    records: SiteRecords
    # Rows of the records. They are None for a bus that gets no network.
    acting: Indices | None = None
    concerned: Indices | None = None


def make_models(job: TrainingJob, buses: Sequence[Bus]) -> tuple[list[bytes], float]:
    """With the seconds that it took. Their cards have the fields of format 1 only."""
    started, study, models = time.perf_counter(), job.study, []
    own_samples = [_own_samples(job.samples, bus) for bus in buses]

    def view_of(k: int) -> View:
        return moving_view(study, buses[k].site, buses[k].records.true(), own_samples[k])

    if buses[0].concerned is None:
        networks = None
    else:
        members = (
            member_for(study, view_of(k), own.train, _width(buses[k])) for k, own in enumerate(own_samples)
        )
        networks = _Neighbourhood(job, buses).fit(list(members))
    calm = int(np.sum(job.samples.validation & job.samples.calm))
    for k, own in enumerate(own_samples):
        seen_by = view_of(k)
        if networks:
            graph, prices = guarded_graph(study, seen_by, own, networks[k], _GUARD_NUMBERS)
        else:
            graph, prices = _waiting_graph(study, seen_by, own)
        models.append(finished_model(study, seen_by, own, graph, prices, version=1, calm_samples=calm))
    return models, time.perf_counter() - started


def _waiting_graph(
    study: Study, seen_by: View, samples: Catalogue
) -> tuple[onnx.ModelProto, Callable[[Floats], Floats]]:
    guard = guard_for(study, seen_by, samples.train, np.zeros_like(samples.train), _WAITING_GUARD_NUMBERS)
    return build_waiting_graph(guard), lambda rows: np.zeros((len(rows), 2))


def _own_samples(samples: Catalogue, bus: Bus) -> Catalogue:
    """Quiet periods count among the outages here, for the range: a remote bus sees few events."""
    own = Catalogue(**{name: values[bus.records.sample] for name, values in vars(samples).items()})
    acts = np.zeros_like(own.acts)
    acts[bus.concerned if bus.concerned is not None else []] = True
    return replace(own, acts=acts, outage=own.outage | own.quiet)


def _width(bus: Bus) -> int:
    return next((width for width in _WIDTHS if width >= len(bus.site.signals)), len(bus.site.signals))


class _Neighbourhood:
    """Its samples are those that some member sees. Buses outside it are taken to follow their labels."""

    def __init__(self, job: TrainingJob, buses: Sequence[Bus]) -> None:
        self._job, self._buses = job, buses
        self._samples = np.unique(np.concatenate([bus.records.sample for bus in buses]))
        self._places = [np.searchsorted(self._samples, bus.records.sample) for bus in buses]

    def fit(self, members: list[Member]) -> list[Any]:
        study, spread = self._job.study, {}
        for k, own in enumerate(members):
            by_sample = ("features", "seen", "price", "ambient")
            spread[k] = own._replace(**{name: self._spread(k, getattr(own, name)) for name in by_sample})
        members.clear()
        chance, theirs = self._chance()
        epoch, epochs = theirs / (_MIX[0] * BATCH), study.settings.training.epochs
        steps = max(epochs * epoch, 1) if epochs else np.clip(_EPOCHS * epoch, *_STEPS)
        rng = stream(study.settings.seed, "jointly", self._buses[0].site.number)
        return fit_members(study, spread, self._problem, chance, steps, rng)

    def _spread(self, member: int, values: Any) -> Any:
        """From a member's records to the neighbourhood's samples."""
        spread = np.zeros((len(self._samples), *values.shape[1:]), values.dtype)
        spread[self._places[member]] = values
        return spread

    def _flagged(self, member: int, rows: Indices | None) -> Flags:
        flags = np.zeros(len(self._samples), np.bool_)
        flags[self._places[member][rows]] = True
        return flags

    def _chance(self) -> tuple[Floats, int]:
        """Of each sample to be drawn, and the number of those of the first kind in the mix."""
        samples, rows = self._job.samples, self._samples
        called = np.concatenate([samples.scenario[bus.records.sample[bus.concerned]] for bus in self._buses])
        theirs, outage = np.isin(samples.scenario[rows], called), samples.outage[rows]
        weights = [self._job.chance[rows] * kind for kind in (theirs, outage & ~theirs, ~outage)]
        # A rare overload is drawn more often than it happens, and a common one less.
        weights[0] /= np.sqrt(np.bincount(samples.scenario[rows])[samples.scenario[rows]])
        chance = sum(share * kind / max(kind.sum(), 1) for share, kind in zip(_MIX, weights, strict=True))
        return chance / np.sum(chance), int(np.count_nonzero(weights[0]))

    def _problem(
        self, teams: list[Member], order: list[int], rooms: tuple[int, ...]
    ) -> tuple[TrainingSet, Objective]:
        job, rows, buses = self._job, self._samples, [self._buses[k] for k in order]
        (reserve, shed), at = job.study.model_offers, np.array([bus.site.index for bus in buses])
        generating, loaded = np.flatnonzero(reserve.up_mw[at] > 0), np.flatnonzero(shed.share[at] > 0)
        values = np.stack([self._spread(k, self._buses[k].records.values) for k in order], axis=-1)
        acting = np.stack([self._flagged(k, self._buses[k].acting) for k in order], axis=-1)
        reserve_mw, shed_mw = (values[:, LABELS.index(name)] * acting for name in ("reserve_mw", "shed_mw"))
        room, slopes = values[:, ROOM], values[:, SLOPES].reshape(len(rows), 2, LIMITS, -1)
        # The room upwards is within the reserve already, so it stands for the capacity, at a share of 1.
        rule = Rule(
            reserve.a1[at[generating]], np.ones(len(generating)), shed.a2[at[loaded]], shed.b2[at[loaded]]
        )
        plant = Plant(
            job.stress[rows],
            np.concatenate((slopes[:, 0][..., generating], slopes[:, 1][..., loaded]), axis=-1),
            np.ones((len(rows), 1), np.float16),
            room[:, [0, 1, 1]][..., generating],
            *(room[:, 2, loaded], reserve_mw[:, generating], shed_mw[:, loaded]),
        )
        concerned = np.array([self._flagged(k, self._buses[k].concerned) for k in order])
        flags = (job.samples.acts[rows], job.samples.calm[rows], job.samples.outage[rows], concerned)
        data = TrainingSet(teams, *jax.tree.map(jnp.asarray, (rule, plant, generating, loaded, *flags)))
        scale, penalty = price_scale(job.study), job.study.settings.training.penalty
        means = label_means(data, concerned.any(axis=0) & job.samples.train[rows], scale)
        return data, Objective(job.loss, penalty, scale, *means, rooms)
