"""The network of one bus: ReLU layers with three outputs, for α, for α_shed and for the gate."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.learning.scaling import Scaling

Layers = list[tuple[Any, Any]]  # weights and biases

# α = price scale · sinh(z): linear over the prices at which a bus still responds, and logarithmic in the
# thousands that α reaches close to infeasibility. The bound on z keeps α finite.
LARGEST_Z = 9.0


def initial_layers(inputs: int, hidden: Sequence[int], rng: np.random.Generator) -> Layers:
    layers = [
        (rng.normal(0, np.sqrt(1 / fan_in), (fan_in, fan_out)), np.zeros(fan_out))
        for fan_in, fan_out in pairwise((inputs, *hidden))
    ]
    return [*layers, (np.zeros((hidden[-1], 3)), np.zeros(3))]


def scaled(scaling: Scaling, pre: Any, step: Any) -> Any:
    linear = (jnp.concatenate((pre, step), axis=-1) - scaling.mean) @ scaling.weights + scaling.offset
    return scaling.gain * asinh(linear)


def asinh(values: Any) -> Any:
    """In a form that XLA vectorises."""
    return jnp.sign(values) * jnp.log(jnp.abs(values) + jnp.sqrt(values**2 + 1))


def forward(layers: Layers, inputs: Any) -> Any:
    """[..., 3]: z of α, z of α_shed less that of α, and the gate's logit."""
    for weights, biases in layers[:-1]:
        inputs = jax.nn.relu(inputs @ weights + biases)
    return inputs @ layers[-1][0] + layers[-1][1]


def price_z(outputs: Any) -> Any:
    """[..., 2]: z of α and of α_shed."""
    return jnp.stack((outputs[..., 0], outputs[..., 0] + outputs[..., 1]), axis=-1)


def to_price(z: Any) -> Any:
    """In units of the price scale."""
    return jnp.sinh(jnp.clip(z, -LARGEST_Z, LARGEST_Z))
