"""The optimiser, and the bank of noise that training draws from."""

from functools import cache
from typing import Any

import numpy as np
import optax

from gridshed_trainer.learning.runtime import jax, jnp

BANK_ROWS = 2**15


def optimiser(peak_rate: float, steps: Any, step: Any) -> Any:
    """For step `step` of `steps`: a short warm-up, then a straight fall to zero."""
    share = (step + 0.5) / steps
    rate = peak_rate * jnp.minimum(share / 0.02, 1 - share)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


@cache
def noise_bank(width: int) -> Any:
    """Standard normal draws. Taking a slice of these costs far less than drawing anew for each batch."""
    return jnp.asarray(np.random.default_rng(width).standard_normal((3, BANK_ROWS, width), dtype=np.float32))


def draws_from(bank: Any, offset: Any, rows: int) -> Any:
    return jax.lax.dynamic_slice_in_dim(bank, offset % (BANK_ROWS - rows), rows, axis=1)
