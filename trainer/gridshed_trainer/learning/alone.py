"""Trains the network of one bus on its own labels, with fresh instrument errors in every batch."""

from functools import partial
from typing import Any

import numpy as np
import optax

from gridshed_agent.core.signals import Flags
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.learning.bus_data import BusTrainingSet
from gridshed_trainer.learning.losses import Loss, cvar, sample_losses
from gridshed_trainer.learning.network import Layers, forward, initial_layers, scaled
from gridshed_trainer.learning.optimiser import BANK_ROWS, draws_from, noise_bank, optimiser
from gridshed_trainer.learning.runtime import jax, jnp

BATCH = 256
_PEAK_RATE = 1e-2
# Steps in one call to XLA, which cannot be interrupted.
_ROUND = 250


def fit_alone(
    lesson: BusTrainingSet,
    samples: Catalogue,
    seen: Flags,
    hidden: tuple[int, ...],
    loss: Loss,
    steps: int,
    rng: np.random.Generator,
) -> Layers:
    layers = initial_layers(len(lesson.preprocessing.scaling.gain), hidden, rng)
    rows = np.flatnonzero(samples.train & seen & (samples.acts | samples.calm))
    if not samples.acts[rows].any():
        # No outage that needs action reaches this bus: its gate stays shut.
        layers[-1][1][2] = -10.0
        return jax.tree.map(np.float32, layers)  # type: ignore[no-any-return]
    layers, data = jax.tree.map(
        lambda values: jnp.asarray(values, jnp.float32), (layers, (lesson, samples.acts, samples.calm))
    )
    state = optimiser(_PEAK_RATE, 1, 0).init(layers)
    bank, rounds = noise_bank(lesson.pre.shape[1]), -(-steps // _ROUND)
    for start in range(0, rounds * _ROUND, _ROUND):
        batches = rng.choice(rows, (_ROUND, BATCH))
        schedule = (np.arange(start, start + _ROUND), batches, rng.integers(BANK_ROWS, size=_ROUND))
        layers, state = _round(loss, layers, state, data, bank, rounds * _ROUND, schedule)
    return jax.tree.map(np.asarray, layers)  # type: ignore[no-any-return]


@partial(jax.jit, static_argnums=0)
def _round(loss: Loss, layers: Layers, state: Any, data: Any, bank: Any, steps: int, schedule: Any) -> Any:
    bus, acts, calm = data

    def one_step(carry: Any, planned: Any) -> Any:
        (layers, state), (step, rows, offset) = carry, planned
        draws = draws_from(bank, offset, BATCH)
        measured = bus.preprocessing.instruments.measure(bus.pre[rows], bus.step[rows], draws)
        inputs = scaled(bus.preprocessing.scaling, *measured)

        def batch_loss(layers: Layers) -> Any:
            outputs = forward(layers, inputs)
            return cvar(sample_losses(loss, outputs, bus.price[rows], acts[rows], calm[rows]), loss.cvar)

        updates, state = optimiser(_PEAK_RATE, steps, step).update(
            jax.grad(batch_loss)(layers), state, layers
        )
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(one_step, (layers, state), schedule)[0]
