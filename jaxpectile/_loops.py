"""What a loop needs to run well on a large batch, however many `vmap`s made that batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, export, lax
from jax.custom_batching import custom_vmap

from jaxpectile._compiling import each, reduce_jointly

# With fewer reads in a turn, waking other threads costs more than they save.
THREADED_READS = 2**18


def _any_in_one_kernel(flags: Array) -> Array:
    return reduce_jointly((flags,), each(lax.bitwise_or), False, range(flags.ndim))[0]


@custom_vmap
def any_in_batch(flags: Array) -> Array:
    """Also across each enclosing `vmap`, for a loop whose further turns leave a finished result as it is.

    If its condition differed along a `vmap`, JAX would guard each field of the state at each turn.
    """
    if jax.device_count() > 1:  # the flags of a joint reduction would be gathered
        return flags.any()
    return lax.platform_dependent(flags, cpu=_any_in_one_kernel, default=jnp.any)


any_in_batch.def_vmap(lambda _, __, flags: (any_in_batch(flags), False))


def threaded(counter: Array, results: Array, reads_each: int) -> Array:
    """A loop's scalar counter, unchanged. If a turn reads much, the loop gets all the cores of a CPU.

    JAX 0.12 compiles a loop that reads under 1 GiB a turn into one kernel for one thread, unless it holds
    something like a sort. So this sorts the counter with its successor, which XLA cannot simplify away.
    Only the size of `results` matters, and that grows with each enclosing `vmap`.
    """

    @custom_vmap
    def through(counter: Array, results: Array) -> Array:
        if export.is_symbolic_dim(results.size) or results.size * reads_each < THREADED_READS:
            return counter
        return lax.platform_dependent(
            cpu=lambda: lax.sort(jnp.stack([counter + 1, counter]))[0], default=lambda: counter
        )

    @through.def_vmap
    def _(_: int, batched: Any, counter: Array, results: Array) -> tuple[Array, bool]:
        return (counter, True) if batched[0] else (through(counter, results), False)

    return through(counter, lax.stop_gradient(results))  # `custom_vmap` has no reverse mode
