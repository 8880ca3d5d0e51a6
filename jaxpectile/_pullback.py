"""Derivatives in the sample from a second call of the kernel, where `_gradient` does not give them.

The tangent is that of the rule in `_implicit`. The kernel computes it, or its transpose once the cotangent
is known. The way in which either moves with the sample and the level is plain JAX.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._balance import MOST_COUNTED_EDGES, MOST_DIRECT_LEVELS
from jaxpectile._implicit import defined_tangent
from jaxpectile._methods import Search
from jaxpectile._native import native_pullback, native_pushforward
from jaxpectile._reduce import tied
from jaxpectile._rules import any_moves, linear_map, still, varying_alike
from jaxpectile._samples import Sample
from jaxpectile._tails import Level, Root

SHORTEST_ROW_OF_FEW_LEVELS = 64  # the kernel takes one row at a time


@dataclass(frozen=True)
class KernelSearch(Search):
    """For `"auto"` and `"native"`, with a known number of levels and no count of the steps."""

    as_stored: bool = True  # the gradient need not be narrowed or transposed, as XLA's own loop can

    def tangent(self, root: Root, primals: Any, tangents: Any) -> Array:
        (sample, level), (sample_dot, level_dot) = primals, tangents
        if not any_moves(sample_dot):
            return super().tangent(root, primals, tangents)
        moves = _by_the_sample(self, sample, level, root, sample_dot)
        if any_moves(level_dot):
            moves += defined_tangent(self, root, primals, (still(sample), level_dot))
        return moves


def _pullback_pays(search: KernelSearch, sample: Sample, level: Level) -> bool:
    """For the transpose alone: on a CPU the tangent is always the kernel's.

    With a few levels XLA's loop is about as quick, but it reads weights twice more and gets no huge pages.
    The kernel must copy columns, which only those two reads make up for.
    """
    if not search.as_stored:
        return level.alpha.size > MOST_COUNTED_EDGES
    if level.alpha.size > MOST_DIRECT_LEVELS:
        return True
    is_long = sample.values.shape[-1] >= SHORTEST_ROW_OF_FEW_LEVELS
    return is_long and (sample.weights is not None or search.axes_after == 0)


def _by_the_sample(
    search: KernelSearch, sample: Sample, level: Level, root: Root, sample_dot: Sample
) -> Array:
    in_points, in_weights = map(any_moves, sample_dot)
    sample, root, dots = varying_alike((sample, root, list(filter(any_moves, sample_dot))))

    # Reverse mode saves what these functions close over, and `debug_nans` would see an absent point's NaN.
    values, weights = sample
    cleaned = sample if weights is None else Sample(jnp.where(weights != 0, values, 0), weights)
    bits = values if weights is None else lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")

    # Without the checkpoint JAX saves arrays for its own transpose, and 0.10 fails at second order.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def linear(*dots: Array) -> Array:
        # Weights that rows share get a gradient for each row, and XLA adds those up.
        given = Sample(*jnp.broadcast_arrays(*cleaned.arrays)) if in_weights else cleaned
        moved = Sample(
            dots[0] if in_points else still(given.values), dots[-1] if in_weights else still(given.weights)
        )
        return Search.tangent(search, root, (given, level), (moved, still(level)))

    def solved() -> tuple[Sample, Level, Root]:
        return Sample(lax.bitcast_convert_type(bits, values.dtype), weights), level, root

    layout: dict[str, Any] = {"axes_after": search.axes_after, "packing": search.packing}

    def on_a_cpu(native: Callable[[], Any], usual: Callable[[], Any]) -> Any:
        return lax.platform_dependent(cpu=native, default=usual if search.method == "auto" else None)

    def forward(*dots: Array) -> Array:
        def native() -> Array:
            each = zip(dots, (in_points, False), strict=False)
            moves = (native_pushforward(*solved(), dot, in_points=own, **layout) for dot, own in each)
            return functools.reduce(lax.add, moves)

        return on_a_cpu(native, lambda: linear(*dots))

    def transpose(usual: Callable[[], Sequence[Array]], cotangent: Array) -> Sequence[Array]:
        if not _pullback_pays(search, sample, level):
            return usual()
        return on_a_cpu(
            lambda: native_pullback(
                *solved(), cotangent, in_points=in_points, in_weights=in_weights, **layout
            ),
            usual,
        )

    # A tangent that rows or a vmap share must be copied before `linear_map` joins it to the result's.
    one = tied(jnp.ones_like(root.value), lax.stop_gradient(root.value))[..., :1]
    return linear_map(linear, forward, transpose, [dot * one for dot in dots], root.value)
