"""Spellings that keep tracing and compiling short. None changes a result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Terms: TypeAlias = tuple[Array, ...]
Combine: TypeAlias = Callable[[Terms, Terms], Terms]

_is_flat = ContextVar("is_flat", default=False)


@contextmanager
def _flattened(wanted: bool) -> Iterator[None]:
    disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined, unused-ignore]
    if disabled and not _is_flat.get():  # the caller's own setting stands
        yield
        return
    token = _is_flat.set(wanted)
    try:
        with jax.disable_jit(wanted):
            yield
    finally:
        _is_flat.reset(token)


# Decorators for functions that run under `jit`. Each operation of `jax.numpy` is a `jit` of its own, which
# triples the time to trace it at a new shape, and `flat` skips those. JAX would then also unroll a `scan`
# and forget what it has traced, so a function that holds a loop or a `jit` that matters must be `nested`.
flat = _flattened(True)
nested = _flattened(False)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """For each set of shapes, even where its caller is `flat`."""
    return nested(jax.jit(flat(function), inline=True))


def by_platform(
    on_cpu: bool | None, *operands: Any, cpu: Callable[..., Any], default: Callable[..., Any]
) -> Any:
    """`lax.platform_dependent`, which traces both spellings, unless an enclosing one has settled `on_cpu`."""
    if on_cpu is None:
        return lax.platform_dependent(*operands, cpu=cpu, default=default)
    return (cpu if on_cpu else default)(*operands)


def stored_if(always: Array | bool, compute: Callable[[], Any]) -> Any:
    """`compute()`, kept out of the kernels that read it by a condition that XLA cannot see is true.

    A pass that took in a slice or a padding would get no vectors, and JAX 0.10 fuses those even across an
    optimization barrier.
    """
    return lax.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, compute()))


def each(operation: Callable[[Array, Array], Array]) -> Combine:
    return lambda a, b: tuple(map(operation, a, b))


def reduce_jointly(terms: Terms, combine: Combine, identity: float, axes: Sequence[int]) -> Terms:
    """One kernel. A CPU would store the terms of a lone reduction, and cut it into stages."""
    if len(terms) == 1:
        return (lax.max(*reduce_jointly(terms * 2, combine, identity, axes)),)
    return tuple(lax.reduce(terms, tuple(np.array(identity, term.dtype) for term in terms), combine, axes))


def in_one_kernel(*arrays: Array) -> Terms:
    """Arrays of numbers of one shape, unchanged, with the elementwise work that leads to them done once.

    A CPU gives each array a kernel of its own, unless they come from a joint reduction. So each is summed
    with a padding of −0: XLA would drop a sum of one term, and would fuse no division into a broadcast.
    """
    padding = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim
    pairs = tuple(
        lax.pad(lax.broadcast(array, (1,)), np.array(-0.0, array.dtype), padding) for array in arrays
    )
    return reduce_jointly(pairs, each(lax.add), -0.0, (0,))
