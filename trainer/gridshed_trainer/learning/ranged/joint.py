"""Trains all networks at once: briefly on their labels, then on what their actions together do to the grid.

No bus knows how loaded a distant line was, so its best guess of its own label relieves little. Trained
together, the buses at the ends of a line learn to make up for what the others cannot know.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import optax

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.learning.losses import Loss, cvar, sample_losses
from gridshed_trainer.learning.network import Layers, price_z, to_price
from gridshed_trainer.learning.optimiser import BANK_ROWS, noise_bank, optimiser
from gridshed_trainer.learning.ranged.plant import Plant, Rule, delivered, stress_after, with_slope_of
from gridshed_trainer.learning.ranged.teams import BATCH, Member, run_team
from gridshed_trainer.learning.runtime import jax, jnp

ROUND = 50  # steps in one call to XLA, which cannot be interrupted
_PEAK_RATE = 6e-3
# Of the steps: the labels alone teach until the first, and the grid has taken over by the second.
_HANDOVER = (0.1, 0.15)

# The loss of a limit is log(1 + excess / _EXCESS_UNIT): an overload that cannot be helped must not drown
# those that can. The aim is short of 1 by about the error of the slopes.
_EXCESS_UNIT, _SOFTNESS = 0.01, 0.003
_AIM, _AIM_IF_SECURE = 0.995, 0.999
_PER_INSECURED = 2.0
# In units of the optimal response's mean. Up to the label, action is cheap: were it priced in full, the
# networks would learn to give up on the worst overloads.
_PER_COST, _PER_COST_BEYOND, _PER_SHED_BEYOND = 0.15, 0.4, 0.25
_LEAST_SHED_SHARE = 0.25
_PER_NEEDLESS_SHED, _NEEDLESS_SHED_MW = 0.7, 0.25
_PER_NEEDLESS_RESERVE, _NEEDLESS_RESERVE_MW = 0.3, 2.0
_NO_OUTAGE_WEIGHT = 2.0  # load steps and the like are far more common in service than in the dataset
_PER_LABEL_ERROR, _PER_LABEL_ERROR_AT_FIRST = 2.0, 5.0


@dataclass(frozen=True)
class Objective:
    """What is fixed when XLA compiles."""

    loss: Loss
    penalty: float
    price_scale: float
    mean_cost: float  # of the labels that act
    mean_shed_mw: float
    rooms: tuple[int, ...]  # the batch of each team


class TrainingSet(NamedTuple):
    teams: Sequence[Member]
    rule: Rule
    plant: Plant
    # For each control, its network's place among the members of all teams; past the last if it has none.
    reserve_by: Any
    shed_by: Any
    acts: Any  # [sample]
    calm: Any
    outage: Any
    # Only for a part of the grid, [member, sample]: whether the member has a share in the relief.
    concerned: Any = None


def label_means(data: TrainingSet, rows: Flags, price_scale: float) -> tuple[float, float]:
    """The cost and the shed of these labels, with floors, since the loss divides by them."""
    reserve_mw, shed_mw = (
        np.asarray(x, np.float32)[rows] for x in (data.plant.reserve_mw, data.plant.shed_mw)
    )
    count = max(len(shed_mw), 1)
    cost = max(float(data.rule.cost(reserve_mw, shed_mw).sum()) / count, price_scale)
    return cost, max(float(shed_mw.sum()) / count, _LEAST_SHED_SHARE * cost / price_scale)


def fit_jointly(
    networks: list[Layers],
    data: TrainingSet,
    objective: Objective,
    chance: Floats,
    rounds: int,
    rng: np.random.Generator,
    on_round: Callable[[], None],
) -> list[Layers]:
    """`networks` are stacked by team. `chance` is that of each sample to be drawn."""
    banks = [noise_bank(team.centre.shape[1]) for team in data.teams]
    state, steps = optimiser(_PEAK_RATE, 1, 0).init(networks), rounds * ROUND
    for start in range(0, steps, ROUND):
        batches = rng.choice(len(chance), (ROUND, BATCH), p=chance)
        schedule = (np.arange(start, start + ROUND), batches, rng.integers(BANK_ROWS, size=ROUND))
        networks, state = _round(objective, networks, state, data, banks, steps, schedule)
        on_round()
    return jax.tree.map(np.asarray, networks)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=0)
def _round(
    objective: Objective, networks: Any, state: Any, data: TrainingSet, banks: Any, steps: int, schedule: Any
) -> Any:
    def one_step(carry: Any, planned: Any) -> Any:
        (networks, state), (step, rows, offset) = carry, planned
        joint = jnp.interp(step / steps, jnp.array(_HANDOVER), jnp.array((0.0, 1.0)))
        gradient = jax.grad(_loss)(networks, objective, data, banks, rows, offset, joint)
        updates, state = optimiser(_PEAK_RATE, steps, step).update(gradient, state, networks)
        return (optax.apply_updates(networks, updates), state), None

    return jax.lax.scan(one_step, (networks, state), schedule)[0]


def _loss(
    networks: Any, objective: Objective, data: TrainingSet, banks: Any, rows: Any, offset: Any, joint: Any
) -> Any:
    teams = zip(networks, data.teams, objective.rooms, banks, strict=True)
    ran = (
        run_team(layers, team, room, rows, bank, offset, data.outage) for layers, team, room, bank in teams
    )
    outputs, asked = map(jnp.concatenate, zip(*ran, strict=True))
    price = jnp.concatenate([team.price[:, rows] for team in data.teams]).astype(jnp.float32)
    acts, calm = data.acts[rows], data.calm[rows]
    if data.concerned is not None:
        acts, calm = data.concerned[:, rows], calm | (acts & ~data.concerned[:, rows])
    errors = sample_losses(objective.loss, outputs, price, acts, calm)
    label_error = (asked * errors).mean(axis=0)
    if objective.loss.kind != "constraint":
        return cvar(label_error, objective.loss.cvar)
    weight = joint * _PER_LABEL_ERROR + (1 - joint) * _PER_LABEL_ERROR_AT_FIRST
    return joint * _grid_loss(objective, data, rows, outputs, asked) + weight * label_error.mean()


def _grid_loss(objective: Objective, data: TrainingSet, rows: Any, outputs: Any, asked: Any) -> Any:
    plant = jax.tree.map(lambda values: values[rows].astype(jnp.float32), data.plant)
    acts, calm, outage = data.acts[rows], data.calm[rows], data.outage[rows]
    # The gate is open or shut, as in the agent, and has the slope of a sigmoid.
    acting = asked * with_slope_of(outputs[..., 2] >= 0, jax.nn.sigmoid(outputs[..., 2]))
    prices = objective.price_scale * to_price(price_z(outputs))

    def of(values: Any, controls: Any) -> Any:
        return values.at[controls].get(mode="fill", fill_value=0).T

    alpha, alpha_shed = of(prices[..., 0], data.reserve_by), of(prices[..., 1], data.shed_by)
    reserve_mw, shed_mw = delivered(data.rule, plant, alpha, alpha_shed)
    reserve_mw, shed_mw = reserve_mw * of(acting, data.reserve_by), shed_mw * of(acting, data.shed_by)

    stress = stress_after(plant, reserve_mw, shed_mw, whole_grid=data.concerned is None)
    beyond = stress - jnp.where(acts, _AIM, _AIM_IF_SECURE)[:, None]
    excess = _SOFTNESS * jax.nn.softplus(beyond / _SOFTNESS).sum(axis=1)
    insecurity = jnp.log1p(excess / _EXCESS_UNIT) * outage * jnp.where(acts, 1.0, _PER_INSECURED)
    needless = _PER_NEEDLESS_SHED * jnp.log1p(shed_mw.sum(axis=1) / _NEEDLESS_SHED_MW)
    needless += _PER_NEEDLESS_RESERVE * jnp.log1p(jnp.abs(reserve_mw).sum(axis=1) / _NEEDLESS_RESERVE_MW)
    spent, least = data.rule.cost(reserve_mw, shed_mw), data.rule.cost(plant.reserve_mw, plant.shed_mw)
    # The overloads of a large grid differ a hundredfold in cost, and the dear ones must not be given up.
    usual = objective.mean_cost if data.concerned is None else jnp.maximum(least, objective.mean_cost)
    cost = (_PER_COST * spent + _PER_COST_BEYOND * jax.nn.relu(spent - least)) / usual
    cost += _PER_SHED_BEYOND * jax.nn.relu((shed_mw - plant.shed_mw).sum(axis=1)) / objective.mean_shed_mw
    share = objective.loss.cvar
    return (
        objective.penalty * share * cvar(insecurity, share)
        + (cost + needless * calm * jnp.where(outage, 1.0, _NO_OUTAGE_WEIGHT)).mean()
    )
