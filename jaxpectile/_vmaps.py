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


def seeing_vmaps(solve: Solver, copies: int = 1) -> Callable[[Sample, Level], Root]:
    """A `vmap` over the levels alone becomes more levels. Any other multiplies `copies`."""

    @custom_vmap
    def through(sample: Sample, level: Level) -> Root:
        return solve(copies, sample, level)

    @through.def_vmap
    def _(size: int, batched: Any, sample: Sample, level: Level) -> tuple[Root, Any]:
        symbolic = export.is_symbolic_dim(size)
        if symbolic or size == 0 or any(batched[0]) or not all(batched[1]) or _is_split(level.alpha):
            axes = tuple(jax.tree.map(lambda has_axis: 0 if has_axis else None, batched))

            def mapped(total: int, sample: Sample, level: Level) -> Root:
                return jax.vmap(lambda *problem: solve(total, *problem), axes)(sample, level)

            root = seeing_vmaps(mapped, copies * (SYMBOLIC_COPIES if symbolic else size))(sample, level)
        else:
            joined = through(sample, Level(*map(_joined, level)))
            root = Root(*(_parted(field, size) for field in joined))
        return root, jax.tree.map(lambda _: True, root)

    return through


def _is_split(array: Array) -> bool:
    return any(jax.typeof(array).sharding.spec)


def _joined(levels: Array) -> Array:
    return jnp.moveaxis(levels, 0, -2).reshape(*levels.shape[1:-1], len(levels) * levels.shape[-1])


def _parted(results: Array, size: int) -> Array:
    return jnp.moveaxis(results.reshape(*results.shape[:-1], size, results.shape[-1] // size), -2, 0)
