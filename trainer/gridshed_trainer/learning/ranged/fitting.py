"""The steps from views to fitted networks to graphs, for a whole grid and for a neighbourhood alike."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.samples import Catalogue, SiteSamples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.learning.bus_data import View, price_scale, view
from gridshed_trainer.learning.export import site_lines
from gridshed_trainer.learning.network import Layers, forward, initial_layers, price_z, to_price
from gridshed_trainer.learning.ranged.ambient import with_ambient
from gridshed_trainer.learning.ranged.encoding import Encoder, encode, encoded_size, fit_encoder
from gridshed_trainer.learning.ranged.graph import build_range_graph
from gridshed_trainer.learning.ranged.guard import MOST_NUMBERS, RangeGuard, fit_range_guard
from gridshed_trainer.learning.ranged.joint import ROUND, Objective, TrainingSet, fit_jointly
from gridshed_trainer.learning.ranged.teams import Member, form_teams, member
from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.study.study import Study

# How much more often these are drawn. An export through the grid moves flows as a distant outage does.
CHANCES = {Kind.FREQUENCY_STEP: 2.5, Kind.RAMP: 1.5, Kind.SWITCHING: 1.5, Kind.QUIET: 0.7}
_CHUNK = 4096


class Fitted(NamedTuple):
    encoder: Encoder
    layers: Layers

    def outputs(self, features: Floats) -> Floats:
        """[sample, 3]: both prices over the price scale, and the gate's logit."""
        spare = len(self.encoder.direction) - features.shape[1] // 2
        halves = np.pad(
            features.reshape(len(features), 2, -1), ((0, -len(features) % _CHUNK), (0, 0), (0, spare))
        )
        found = [
            _outputs(self.encoder, self.layers, part) for part in np.split(halves, len(halves) // _CHUNK)
        ]
        return np.concatenate(found)[: len(features)]


def moving_view(study: Study, site: Site, true: SiteSamples, samples: Catalogue) -> View:
    rng = stream(study.settings.seed, "ambient", site.number)
    return with_ambient(view(study, site, true, samples), _ambient(study), samples.quiet, rng)


def member_for(study: Study, seen_by: View, trained: Flags, width: int) -> Member:
    rows = trained & seen_by.seen
    rows = rows if rows.sum() >= 10 * width else trained
    band_pu = study.settings.limits.voltage_pu
    encoder = fit_encoder(seen_by, rows, site_lines(study, seen_by.site), band_pu, width)
    return member(seen_by, encoder, price_scale(study))


def fit_members(
    study: Study,
    members: dict[int, Member],
    problem: Callable[[list[Member], list[int], tuple[int, ...]], tuple[TrainingSet, Objective]],
    chance: Floats,
    steps: float,
    rng: np.random.Generator,
    on_round: Callable[[], None] = lambda: None,
) -> list[Fitted]:
    """`members` are numbered from 0, and are taken out as they are stacked, so that none is in memory twice.

    `problem` gets the teams, the members' order in them, and each team's batch.
    """
    encoders = [own.encoder for own in members.values()]
    noticed = [float(chance @ own.seen) for own in members.values()]
    teams, rooms = zip(*form_teams([len(own.centre) for own in members.values()], noticed), strict=True)
    order = [i for team in teams for i in team]
    data, objective = problem([_stacked([members.pop(i) for i in team]) for team in teams], order, rooms)
    hidden = study.settings.training.hidden
    networks = [_stacked([initial_layers(encoded_size(encoders[i]), hidden, rng) for i in t]) for t in teams]
    fitted = fit_jointly(networks, data, objective, chance, math.ceil(steps / ROUND), rng, on_round)
    by_member = {
        i: [(weights[k], biases[k]) for weights, biases in layers]
        for team, layers in zip(teams, fitted, strict=True)
        for k, i in enumerate(team)
    }
    return [Fitted(encoder, by_member[i]) for i, encoder in enumerate(encoders)]


def guarded_graph(
    study: Study,
    seen_by: View,
    samples: Catalogue,
    fitted: Fitted,
    most_numbers: tuple[int, int] = MOST_NUMBERS,
) -> tuple[onnx.ModelProto, Callable[[Floats], Floats]]:
    """With the function that gives the graph's prices, over the price scale."""
    acts = samples.acts & seen_by.seen
    if acts.any():
        acts[acts] = fitted.outputs(seen_by.features(acts))[:, 2] >= 0
    if not (acts & samples.train).any():  # nothing has taught this gate when to open
        closed = (0 * fitted.layers[-1][0], np.array((0, 0, -10), np.float32))
        fitted = fitted._replace(layers=[*fitted.layers[:-1], closed])
    guard = guard_for(study, seen_by, samples.train, acts, most_numbers)
    return build_range_graph(*fitted, price_scale(study), guard), lambda rows: fitted.outputs(rows)[:, :2]


def guard_for(
    study: Study, seen_by: View, trained: Flags, acts: Flags, most_numbers: tuple[int, int]
) -> RangeGuard:
    rng = stream(study.settings.seed, "guard", seen_by.site.number)
    return fit_range_guard(seen_by, trained, acts, rng, _ambient(study), most_numbers)


def _ambient(study: Study) -> float:
    return 0.0 if study.settings.noise == "none" else study.settings.training.ambient


def _stacked(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *values: jnp.asarray(np.stack(values)), *parts)


@jax.jit
def _outputs(encoder: Encoder, layers: Layers, halves: Any) -> Any:
    outputs = forward(layers, encode(encoder, halves[:, 0], halves[:, 1]))
    return jnp.column_stack((to_price(price_z(outputs)), outputs[:, 2]))
