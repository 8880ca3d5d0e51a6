"""Gradients of several levels, and in the weights, which the kernel writes once the cotangent is known.

The tangent is that of the rule in `_implicit`. Only its transpose is the kernel's, so forward mode is plain
JAX, and so is the way in which a gradient moves with the sample and the level.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, export, lax
from jax.custom_derivatives import zero_from_primal

from jaxpectile._balance import MOST_COUNTED_EDGES, MOST_DIRECT_LEVELS
from jaxpectile._implicit import fixed_point, is_defined, value_tangent
from jaxpectile._methods import Search
from jaxpectile._native import native_pullback
from jaxpectile._reduce import tied
from jaxpectile._rules import any_moves, partial_jvp, varying_alike, with_transpose
from jaxpectile._samples import Sample
from jaxpectile._tails import Level, Root, Wanted

SHORTEST_ROW_OF_FEW_LEVELS = 64  # the kernel takes one row at a time


def pullback_pays(search: Search, sample: Sample, level: Level, as_stored: bool = True) -> bool:
    """With a few levels XLA's loop is about as quick, but it reads weights twice more and gets no huge pages.

    The kernel must copy columns, which only those two reads make up for.
    """
    if export.is_symbolic_dim(level.alpha.size):
        return False
    if not as_stored:
        return level.alpha.size > MOST_COUNTED_EDGES
    if level.alpha.size > MOST_DIRECT_LEVELS:
        return True
    is_long = sample.values.shape[-1] >= SHORTEST_ROW_OF_FEW_LEVELS
    return is_long and (sample.weights is not None or search.axes_after == 0)


def _still(tree: Any) -> Any:
    return zero_from_primal(tree, symbolic_zeros=True)


def _by_the_sample(search: Search, sample: Sample, level: Level, root: Root, sample_dot: Sample) -> Array:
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
        still = _still(given)
        moved = Sample(dots[0] if in_points else still.values, dots[-1] if in_weights else still.weights)
        tangent = value_tangent(search, root, (given, level), (moved, _still(level)))
        return tangent + search.undefined_tangent(given, moved, is_defined(root))

    def native(cotangent: Array) -> Sequence[Array]:
        stored = Sample(lax.bitcast_convert_type(bits, values.dtype), weights)
        return native_pullback(
            stored,
            level,
            root,
            cotangent,
            in_points=in_points,
            in_weights=in_weights,
            axes_after=search.axes_after,
            packing=search.packing,
        )

    def transpose(usual: Callable[[], Sequence[Array]], cotangent: Array) -> Sequence[Array]:
        elsewhere = usual if search.method == "auto" else None
        return lax.platform_dependent(cpu=lambda: native(cotangent), default=elsewhere)

    # A tangent that rows or a vmap share must be copied before `with_transpose` joins it to the result's.
    one = tied(jnp.ones_like(root.value), root.value)[..., :1]
    return with_transpose(linear, transpose, [dot * one for dot in dots], root.value)


def jvp_with_pullback(search: Search, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (sample, level), (sample_dot, level_dot) = primals, tangents

    def root_at(level: Level) -> Root:
        return fixed_point(search, Wanted.SLOPE, sample, level, (None, None))

    if not any_moves(level_dot):
        root = root_at(level)
        return root.value, _by_the_sample(search, sample, level, root, sample_dot)
    root, root_dot = partial_jvp(root_at, (level,), (level_dot,))
    return root.value, root_dot.value + _by_the_sample(search, sample, level, root, sample_dot)
