"""JAX, set up for many small jobs on the CPU. The other modules import it from here."""

import jax
import jax.numpy as jnp

jax.config.update("jax_platforms", "cpu")
# A call then runs in its own thread, so networks can train side by side.
jax.config.update("jax_cpu_enable_async_dispatch", False)

__all__ = ["jax", "jnp"]
