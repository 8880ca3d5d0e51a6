"""Lets a solver see the `vmap`s around it, which otherwise hide how many rows and levels there are."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, export
from jax.custom_batching import custom_vmap

from jaxpectile._samples import Sample
from jaxpectile._tails import Level, Root

# Its first argument is the number of such problems that run side by side.
Solver: TypeAlias = Callable[[int, Sample, Level], Root]

SYMBOLIC_COPIES = 1024  # stands for a batch whose size is not known yet


def seeing_vmaps(solve: Solver, copies: int = 1, joins_rows: bool = False) -> Callable[[Sample, Level], Root]:
    """A `vmap` over the levels alone becomes more levels, and with `joins_rows` one over the points but not
    the levels becomes an axis of the batch. Any other multiplies `copies`.
    """

    @custom_vmap
    def through(sample: Sample, level: Level) -> Root:
        return solve(copies, sample, level)

    @through.def_vmap
    def _(size: int, batched: Any, sample: Sample, level: Level) -> tuple[Root, Any]:
        symbolic, (own, own_level) = export.is_symbolic_dim(size), batched
        can_join = not symbolic and size > 0
        if can_join and all(own_level) and not any(own) and not _is_split(level.alpha):
            joined = through(sample, Level(*map(_joined, level)))
            root = jax.tree.map(lambda field: _parted(field, size), joined)
        elif can_join and joins_rows and own.values and not any(own_level):
            weights = sample.weights if sample.weights is None or own.weights else sample.weights[None]
            root = through(Sample(sample.values, weights), level)
        else:
            axes = tuple(jax.tree.map(lambda has_axis: 0 if has_axis else None, batched))

            def mapped(total: int, sample: Sample, level: Level) -> Root:
                return jax.vmap(lambda *problem: solve(total, *problem), axes)(sample, level)

            root = seeing_vmaps(mapped, copies * (SYMBOLIC_COPIES if symbolic else size))(sample, level)
        return root, jax.tree.map(lambda _: True, root)

    return through


def _is_split(array: Array) -> bool:
    return any(jax.typeof(array).sharding.spec)


def _joined(levels: Array) -> Array:
    return jnp.moveaxis(levels, 0, -2).reshape(*levels.shape[1:-1], len(levels) * levels.shape[-1])


def _parted(results: Array, size: int) -> Array:
    return jnp.moveaxis(results.reshape(*results.shape[:-1], size, results.shape[-1] // size), -2, 0)
