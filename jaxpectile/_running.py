"""Running sums of terms that are not negative, each right to a few roundings at any length."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile._compiling import by_platform, flat, nested
from jaxpectile._reduce import pairwise_sum, restored

RUN = 8
FEWEST_TERMS_IN_RUNS = 2 * RUN


@nested
@jax.jit(static_argnames=("reverse", "on_cpu"), inline=True)
@flat
def running_sums(terms: Array, on_cpu: bool | None = None, reverse: bool = False) -> Array:
    if terms.size < FEWEST_TERMS_IN_RUNS:
        return _compensated(terms, reverse)
    return by_platform(
        on_cpu, cpu=lambda: _in_runs(terms, reverse), default=lambda: _compensated(terms, reverse)
    )


def shifted(terms: Array, reverse: bool = False) -> Array:
    """Running sums without each one's own term."""
    return jnp.pad(terms[1:], (0, 1)) if reverse else jnp.pad(terms[:-1], (1, 0))


def _compensated(terms: Array, reverse: bool) -> Array:
    """`cumsum`, with what each step rounded away summed as well."""
    sums = lax.cumsum(terms, reverse=reverse)
    return restored(sums, lax.cumsum(terms - (sums - shifted(sums, reverse)), reverse=reverse))


def _in_runs(terms: Array, reverse: bool) -> Array:
    """A CPU's `cumsum` gets no vectors. Here a run's sums are pairwise, side by side in one vector."""
    # Stored first, since a kernel that also computed the terms would get no vectors either.
    runs = lax.optimization_barrier(jnp.pad(terms, (0, -terms.size % RUN)).reshape(-1, RUN))
    places, columns = np.arange(RUN)[None], enumerate(lax.split(runs, [1] * RUN, 1))
    parts = tuple(jnp.where(places <= i if reverse else places >= i, column, 0) for i, column in columns)
    own = pairwise_sum(parts)
    before = _compensated(shifted(own[:, 0 if reverse else -1], reverse), reverse)
    return (own + before[:, None]).reshape(-1)[: terms.size]
