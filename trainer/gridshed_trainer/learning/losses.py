"""What a network is charged for its errors on each sample. docs/reference/method.md compares the options."""

from dataclasses import dataclass
from typing import Any

from gridshed_trainer.learning.network import price_z, to_price
from gridshed_trainer.learning.runtime import jax, jnp

# An error beyond the study's threshold counts this many times.
_THRESHOLD_WEIGHT = 5.0
# Where no action is needed the gate decides. A light pull of α to 0 keeps a wrongly open gate cheap.
_NO_ACTION_WEIGHT = 0.1
_GATE_WEIGHT = 0.1
# |e| is rounded off under this, in units of the price scale.
_SMOOTHING = 1e-3


@dataclass(frozen=True)
class Loss:
    kind: str
    threshold: float  # in units of the price scale
    cvar: float


def sample_losses(loss: Loss, outputs: Any, price: Any, acts: Any, calm: Any) -> Any:
    """The price error and the gate's cross-entropy. A sample that neither acts nor is calm is free."""
    z = price_z(outputs)
    # The constraint loss leaves large prices, at which a bus already gives all it has, nearly unweighed.
    error = z - jnp.arcsinh(price) if loss.kind == "constraint" else to_price(z) - price
    size = jnp.sqrt(error**2 + _SMOOTHING**2)
    if loss.kind == "squared":
        size = error**2
    elif loss.kind == "threshold":
        size += (_THRESHOLD_WEIGHT - 1) * jax.nn.relu(size - loss.threshold)
    logit = outputs[..., 2]
    gate = acts * jax.nn.softplus(-logit) + calm * jax.nn.softplus(logit)
    return size.mean(axis=-1) * (acts + _NO_ACTION_WEIGHT * calm) + _GATE_WEIGHT * gate


def cvar(losses: Any, share: float) -> Any:
    """The mean of the worst `share` of the last axis; of all of it at 1."""
    if share < 1:
        losses, _ = jax.lax.top_k(losses, max(round(share * losses.shape[-1]), 1))
    return losses.mean(axis=-1)
