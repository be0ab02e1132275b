"""The constraint loss: tunes all networks at once on what their actions, taken together, do to the grid.

Each network still reads only its own bus. But the loss sees the sum, so a bus that knows much about a line
learns to make up for the buses that know little, and each outage gets just the margin that it needs.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import optax

from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.learning.alone import BATCH
from gridshed_trainer.learning.bus_data import BusTrainingSet
from gridshed_trainer.learning.losses import Loss, cvar, sample_losses
from gridshed_trainer.learning.network import Layers, forward, price_z, scaled, to_price
from gridshed_trainer.learning.optimiser import BANK_ROWS, draws_from, noise_bank, optimiser
from gridshed_trainer.learning.response import Response
from gridshed_trainer.learning.runtime import jax, jnp

_PEAK_RATE = 1e-3
_TEAM_SIZE = 12
# Load steps and the like are few in the dataset and common in service, so they are drawn more often.
_NO_OUTAGE_WEIGHT = 3

# The weights of the loss, whose unit is the mean cost of the optimal response.
_PER_STRESS = 60.0
_STRESS_SOFTNESS = 0.002
_STRESS_AIM = 0.997  # short of 1 by about the error of the linear response
_PER_NEEDLESS_SHED = 1.0
_NEEDLESS_MW = 0.25
_SOLVER_MW = 1e-3  # a smaller label is the solver's zero
_PER_LABEL_ERROR = 2.0
_PER_OPEN_GATE = 2.0  # on a calm sample it costs no MW at most buses, but it would set off their guards
# In price scales. The power flow's slack covers any imbalance for free, and left unpriced the networks learn
# to lean on it instead of shedding.
_IMBALANCE_PRICE = 2.0
# Likewise, for each MW by which a bus departs from its label. Cost alone is so flat around the optimum that
# whole sheds would wander from one bus to its neighbours.
_DEPARTURE_PRICE = 0.6


class Terms(NamedTuple):
    """The closed-form rule and the optimal action, for each sample and site."""

    a1: Any  # [site]
    a2: Any
    b2: Any
    reserve_low: Any  # [sample, site]
    reserve_high: Any
    shed_high: Any
    reserve_mw: Any
    shed_mw: Any

    def cost(self, reserve_mw: Any, shed_mw: Any) -> Any:
        return (self.a1 * reserve_mw**2 + (self.a2 * shed_mw + self.b2) * shed_mw).sum(axis=1)


@dataclass(frozen=True)
class LossParameters:
    loss: Loss
    penalty: float
    price_scale: float
    mean_cost: float


@dataclass
class _Team:
    """Networks of one width, stacked."""

    members: list[int]
    training_sets: BusTrainingSet
    layers: Layers
    state: Any


def fit_together(
    lessons: list[BusTrainingSet],
    networks: Sequence[Layers],
    samples: Catalogue,
    terms: Terms,
    response: Response,
    stakes: LossParameters,
    steps: int,
    rng: np.random.Generator,
    pool: Executor,
    on_step: Callable[[], None],
) -> list[Layers]:
    """Empties `lessons`, so that they are never in memory twice."""
    teams = _form_teams(lessons, networks)
    order = np.argsort([member for team in teams for member in team.members])
    edges = np.cumsum([len(team.members) for team in teams])[:-1]
    truth = jax.tree.map(jnp.asarray, (terms, response, samples.acts, samples.calm))
    training = np.repeat(
        np.arange(len(samples.train)), samples.train * np.where(samples.outage, 1, _NO_OUTAGE_WEIGHT)
    )
    for step in range(steps):
        rows, offset = rng.choice(training, BATCH), int(rng.integers(BANK_ROWS))
        inputs, *rest = zip(*pool.map(partial(_run, rows=rows, offset=offset), teams), strict=True)
        outputs, triggered, price = (np.concatenate(part)[order] for part in rest)
        slope = np.asarray(_slope(stakes, outputs, triggered, price, rows, truth))
        slopes = np.split(slope[np.argsort(order)], edges)
        list(pool.map(partial(_learn, steps=steps, step=step), teams, inputs, slopes))
        on_step()
    tuned = [
        [(np.asarray(weights[i]), np.asarray(biases[i])) for weights, biases in team.layers]
        for team in teams
        for i in range(len(team.members))
    ]
    return [tuned[i] for i in order]


def _form_teams(training_sets: list[BusTrainingSet], networks: Sequence[Layers]) -> list[_Team]:
    waiting = dict(enumerate(training_sets))
    training_sets.clear()
    teams = []
    while waiting:
        width = max(training_set.pre.shape[1] for training_set in waiting.values())
        members = [i for i, training_set in waiting.items() if training_set.pre.shape[1] == width][
            :_TEAM_SIZE
        ]
        stacked, layers = jax.tree.map(
            lambda *parts: jnp.asarray(np.stack(parts)), *((waiting.pop(i), networks[i]) for i in members)
        )
        teams.append(_Team(members, stacked, layers, jax.vmap(optimiser(_PEAK_RATE, 1, 0).init)(layers)))
    return teams


def _run(team: _Team, rows: Any, offset: int) -> Any:
    return _outputs(
        team.layers,
        team.training_sets,
        noise_bank(team.training_sets.pre.shape[2]),
        rows,
        offset + 997 * np.array(team.members),
    )


def _learn(team: _Team, inputs: Any, slope: Any, steps: int, step: int) -> None:
    team.layers, team.state = _update(team.layers, team.state, inputs, slope, steps, step)


@jax.jit
def _outputs(layers: Layers, training_sets: BusTrainingSet, bank: Any, rows: Any, offsets: Any) -> Any:
    def one_site(arguments: Any) -> Any:
        layers, preprocessing, pre, step, offset = arguments
        pre, step = preprocessing.instruments.measure(pre, step, draws_from(bank, offset, BATCH))
        inputs = scaled(preprocessing.scaling, pre, step)
        return inputs, forward(layers, inputs), (jnp.abs(step) > preprocessing.trigger).any(axis=-1)

    sites = (
        layers,
        training_sets.preprocessing,
        training_sets.pre[:, rows],
        training_sets.step[:, rows],
        offsets,
    )
    return *jax.lax.map(one_site, sites), training_sets.price[:, rows]


@jax.jit
def _update(layers: Layers, state: Any, inputs: Any, slope: Any, steps: int, step: int) -> Any:
    def one_site(arguments: Any) -> Any:
        layers, state, inputs, slope = arguments
        gradient = jax.grad(lambda layers: jnp.vdot(forward(layers, inputs), slope))(layers)
        updates, state = optimiser(_PEAK_RATE, steps, step).update(gradient, state, layers)
        return optax.apply_updates(layers, updates), state

    return jax.lax.map(one_site, (layers, state, inputs, slope))


def _joint_loss(
    parameters: LossParameters, outputs: Any, triggered: Any, price: Any, rows: Any, truth: Any
) -> Any:
    """`outputs`, `triggered` and `price` are [site, sample, …]."""
    terms, response, acts, calm = truth
    acts, calm, outage = acts[rows], calm[rows], response.outage[rows]
    alpha, alpha_shed = (parameters.price_scale * to_price(price_z(outputs))).T
    # The gate is open or shut, as in the agent, and has the slope of a sigmoid.
    soft = jax.nn.sigmoid(outputs[..., 2].T)
    acting = triggered.T * (soft + jax.lax.stop_gradient((soft >= 0.5) - soft))
    reserve = acting * jnp.clip(alpha / (2 * terms.a1), terms.reserve_low[rows], terms.reserve_high[rows])
    wanted = jnp.minimum((alpha_shed - terms.b2) / (2 * terms.a2), terms.shed_high[rows])
    shed = acting * jax.nn.relu(wanted)
    best_reserve, best_shed = terms.reserve_mw[rows], terms.shed_mw[rows]

    stress = (
        response.stress[rows]
        + jnp.einsum("nls,ns->nl", response.by_reserve[outage], reserve - best_reserve)
        + jnp.einsum("nls,ns->nl", response.by_shed[outage], shed - best_shed)
    )
    excess = _STRESS_SOFTNESS * jax.nn.softplus((stress - _STRESS_AIM) / _STRESS_SOFTNESS).sum(axis=1)
    # A margin costs more on a costly outage. Weighing its excess more gives every outage the same safety.
    excess *= 1 + terms.cost(best_reserve, best_shed) / parameters.mean_cost
    imbalance = jnp.abs((reserve + shed - best_reserve - best_shed).sum(axis=1))
    # A bus that should shed is pulled back even from a price at which it sheds nothing.
    shed_error = jnp.abs(jnp.where(best_shed > _SOLVER_MW, acting * wanted, shed) - best_shed)
    departure = acts * (shed_error + jnp.abs(reserve - best_reserve)).sum(axis=1)
    surcharge = parameters.price_scale * (_IMBALANCE_PRICE * imbalance + _DEPARTURE_PRICE * departure)
    cost = (terms.cost(reserve, shed) + surcharge) / parameters.mean_cost
    needless = calm * jnp.log1p(shed.sum(axis=1) / _NEEDLESS_MW)
    open_gate = calm * (triggered * jax.nn.softplus(outputs[..., 2])).mean(axis=0)
    label_error = (triggered * sample_losses(parameters.loss, outputs, price, acts, calm)).mean(axis=0)
    return (
        parameters.penalty * _PER_STRESS * cvar(excess * ~calm, parameters.loss.cvar) * parameters.loss.cvar
        + (
            cost + _PER_NEEDLESS_SHED * needless + _PER_OPEN_GATE * open_gate + _PER_LABEL_ERROR * label_error
        ).mean()
    )


_slope = jax.jit(jax.grad(_joint_loss, argnums=1), static_argnums=0)

Stakes = LossParameters  # the released name
