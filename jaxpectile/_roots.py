"""Solves a checked problem of samples."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax

from jaxpectile._arguments import Shape
from jaxpectile._data import Data
from jaxpectile._gradient import kernel_gives_gradient, value_by_kernel
from jaxpectile._grid import flat_levels, levels_first, levels_last, spread_levels
from jaxpectile._implicit import fixed_point, pooled_fixed_point
from jaxpectile._methods import Search
from jaxpectile._native import Packing
from jaxpectile._pullback import KernelSearch
from jaxpectile._samples import AxisNames, Sample
from jaxpectile._sorted import Sorted
from jaxpectile._tails import Level, Wanted

# The fields of a `Solution`. Unless the steps are counted, the value may come alone.
Outcome: TypeAlias = tuple[Array, ...]


def row_expectiles(sample: Sample, level: Level, method: str) -> Array:
    """For whole rows on one device; the levels come last."""
    return fixed_point(Search(method), Wanted.VALUE, sample, level, (None, None)).value


def _roots(
    data: Data, pair: Array, start: Array | None, method: str, max_steps: int | None, counts_steps: bool
) -> Outcome:
    as_stored = data.result_type == data.working_type and (
        len(data.axes) <= 1 or data.axes[0] == -len(data.axes)
    )
    packing = Packing(data.result_type, np.dtype(bool) if data.weights is None else data.weights.dtype)

    def find(
        sample: Sample, tables: Sorted | None, start: Array | None, level: Level, names: AxisNames
    ) -> Outcome:
        options = method, max_steps, counts_steps, names, data.axes_after, packing
        search = Search(*options)
        if method in ("auto", "native") and not counts_steps and not export.is_symbolic_dim(pair.size):
            search = KernelSearch(*options, as_stored)
            if kernel_gives_gradient(search, sample, level):
                return (value_by_kernel(search, sample, level),)
        problem = sample, level, (tables, start)
        root = pooled_fixed_point(search, *problem) if names else fixed_point(search, Wanted.VALUE, *problem)
        return root.value, root.steps, root.converged

    if pair.size == 0:
        nothing = jnp.zeros((*data.batch_shape, 0), data.working_type)
        return nothing, nothing.astype(jnp.int32), nothing.astype(bool)
    return data.map_rows(find, start, flat_levels(pair), cut=method != "native")


@jax.jit(static_argnums=(2, 3))
def expectile_of(data: Data, pair: Array, method: str, keepdims: bool = False) -> Array:
    # Nothing may compute on the value. XLA runs a program that is only the kernel on the caller's thread,
    # which saves two waits for another.
    value, *_ = _roots(data, pair, None, method, None, False)
    value = levels_first(value, pair.shape[1:]).astype(data.result_type)
    return jnp.expand_dims(value, data.axes) if keepdims else value


@jax.jit(static_argnums=(3, 4, 5))
def solution_of(
    data: Data, pair: Array, start: Array | None, leading: Shape, method: str, max_steps: int | None
) -> Outcome:
    if start is not None:
        start = levels_last(lax.stop_gradient(start).astype(data.working_type), leading, data.batch_shape)
    value, steps, converged = _roots(data, spread_levels(pair, leading), start, method, max_steps, True)
    if start is not None:
        usable = jnp.isfinite(start)
        value, steps, converged = (
            jnp.where(usable, value, jnp.nan),
            jnp.where(usable, steps, 0),
            usable & converged,
        )
    return tuple(levels_first(field, leading) for field in (value.astype(data.result_type), steps, converged))
