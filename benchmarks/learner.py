"""CPU time of one Adam step on a default network: JAX with optax beside scikit-learn.

python benchmarks/learner.py
"""

import time
import warnings
from typing import Any

import numpy as np
import optax
from sklearn.neural_network import MLPRegressor
from threadpoolctl import threadpool_limits

from gridshed_trainer.learning.alone import BATCH
from gridshed_trainer.learning.network import forward, initial_layers
from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.study.settings import Training

INPUTS, BATCHES, EPOCHS = 33, 200, 10


def main() -> None:
    rng, hidden = np.random.default_rng(0), Training().hidden
    inputs = rng.standard_normal((BATCHES, BATCH, INPUTS), dtype=np.float32)
    targets = np.tanh(inputs[..., :3])
    adam = optax.adam(1e-3)

    def step(carry: Any, batch: Any) -> Any:
        layers, state = carry
        gradient = jax.grad(lambda layers: jnp.mean((forward(layers, batch[0]) - batch[1]) ** 2))(layers)
        updates, state = adam.update(gradient, state)
        return (optax.apply_updates(layers, updates), state), None

    epoch = jax.jit(lambda carry: jax.lax.scan(step, carry, (inputs, targets))[0])
    layers = jax.tree.map(jnp.asarray, initial_layers(INPUTS, hidden, rng))
    carry = epoch((layers, adam.init(layers)))  # compiles
    started = time.process_time()
    for _ in range(EPOCHS):
        carry = jax.block_until_ready(epoch(carry))
    ours = time.process_time() - started

    started = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        other = MLPRegressor(hidden_layer_sizes=hidden, batch_size=BATCH, max_iter=EPOCHS, shuffle=False)
        other.fit(inputs.reshape(-1, INPUTS), targets.reshape(-1, 3))
    theirs = time.process_time() - started
    print(f"JAX: {1e3 * ours / EPOCHS / BATCHES:.2f} ms a step; scikit-learn takes {theirs / ours:.1f}× that")


if __name__ == "__main__":
    main()
