"""Calls the kernel, with its operands laid out as src/batch.h describes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export
from jax.sharding import NamedSharding, PartitionSpec

from jaxpectile._arguments import Shape
from jaxpectile._iteration import MAX_PASSES
from jaxpectile._native._loader import TARGET
from jaxpectile._rules import varying_alike
from jaxpectile._samples import Sample
from jaxpectile._tails import Level, Root, Wanted

# Up to this length (src/strategy.h) the kernel takes a row to each lane, and with few adjacent rows XLA's
# transposition is quicker. Longer rows the kernel reads in place, or transposes itself.
LONGEST_STRIDED_ROW = 2**13
FEWEST_ADJACENT_ROWS = 8
FEWEST_POINTS_IN_WEIGHTED_TABLE = 2**10  # for its gradient, which takes a while to set up
SHORT_FLOATS = np.dtype(jnp.bfloat16), np.dtype(np.float16)


def _takes_as_stored(shape: Shape, axes_after: int) -> bool:
    """For rows of this shape, whose points had `axes_after` axes after them in the caller's array."""
    adjacent_rows = math.prod(shape[-1 - axes_after : -1])
    return axes_after == 0 or shape[-1] > LONGEST_STRIDED_ROW or adjacent_rows >= FEWEST_ADJACENT_ROWS


def gives_gradient(sample: Sample, axes_after: int) -> bool:
    """Along a leading axis, weights must lie as the points do, or be shared by all the columns of a table."""
    shape, columns = sample.values.shape, slice(-1 - axes_after, -1)
    if sample.weights is None or axes_after == 0:
        return _takes_as_stored(shape, axes_after)
    own, points = sample.weights.shape[columns], math.prod(shape[-1 - axes_after :])
    if export.is_symbolic_dim(points) or points < FEWEST_POINTS_IN_WEIGHTED_TABLE:
        return False
    return (own == shape[columns] or math.prod(own) == 1) and _takes_as_stored(shape, axes_after)


def _ffi_call(operands: tuple[Array, ...], shapes: list[Shape], dtype: Any) -> Callable[..., Sequence[Array]]:
    """Inside a shard_map, XLA's operands and results must all vary over the same mesh axes."""
    operands = varying_alike(operands)
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    if varying := jax.typeof(operands[0]).manual_axis_type.varying:
        whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        manual = jax.sharding.ManualAxisType(varying=varying)
        types = [kind.update(sharding=whole, manual_axis_type=manual) for kind in types]
    return functools.partial(jax.ffi.ffi_call(TARGET, types, vmap_method="expand_dims"), *operands)


def _run(
    sample: Sample,
    level: Level,
    others: tuple[Array | None, ...],
    widths: Shape,
    axes_after: int,
    **options: Any,
) -> list[Array]:
    """The kernel's results, which have `widths` numbers for each row, on their last axes."""
    batch = sample.values.shape[:-1]
    axes_after = axes_after if _takes_as_stored(sample.values.shape, axes_after) else 0
    axis, before = -1 - axes_after, len(batch) - axes_after
    levels = jnp.concatenate(level).reshape(*(1 for _ in batch), 2 * level.alpha.size)
    given = (levels if unused is None else unused for unused in (*sample, levels, *others))
    operands = tuple(jnp.moveaxis(array, -1, axis) for array in given)
    shapes = [(*batch[:before], width, *batch[before:]) for width in widths]

    call = _ffi_call(operands, shapes, levels.dtype)
    results = call(axes_after=np.int64(axes_after), weighted=sample.weights is not None, **options)
    return [jnp.moveaxis(result, axis, -1) for result in results]


def _solve(
    sample: Sample,
    level: Level,
    start: Array | None,
    widths: Shape,
    axes_after: int,
    slope: bool,
    max_steps: int | None = None,
) -> list[Array]:
    steps = np.int64(MAX_PASSES if max_steps is None else max_steps)
    options = {"max_steps": steps, "slope": slope, "from_starts": start is not None}
    return _run(sample, level, (start,), widths, axes_after, **options)


class Packing(NamedTuple):
    """The types from which a sample was widened. The kernel takes some, and XLA then drops the widening."""

    values: np.dtype | None = None
    weights: np.dtype | None = None  # bool for a mask

    def of(self, sample: Sample) -> Sample:
        """Weights that rows share are few, and stay as they are."""
        values, weights = sample
        if weights is not None and weights.shape == values.shape:
            if self.weights == np.dtype(bool):
                weights = weights.astype(np.uint8)
            elif self.weights in SHORT_FLOATS and values.dtype == np.float32:
                weights = weights.astype(self.weights)
        return Sample(values.astype(self.values) if self.values in SHORT_FLOATS else values, weights)


def native_root(
    sample: Sample,
    level: Level,
    start: Array | None,
    *,
    max_steps: int | None,
    wanted: Wanted,
    axes_after: int,
    packing: Packing,
) -> Root:
    """Solves every row and level.

    Args:
        start: None lets the kernel pick a strategy and not count steps. NaN asks for the mean.
        axes_after: How many axes followed the sample's in the caller's array. Moving it back there
            cancels the transposition that brought it last, so the kernel gets the array as stored.
    """
    sample = packing.of(sample)
    slope, deviates = wanted >= Wanted.SLOPE, wanted == Wanted.DEVIATION
    fields = (5 if start is not None else 3 if slope else 1) + deviates
    (results,) = _solve(sample, level, start, (fields * level.alpha.size,), axes_after, slope, max_steps)
    value, *rest = jnp.split(results, fields, axis=-1)
    zero, deviation = jnp.zeros_like(value), rest.pop() if deviates else None
    gamma, tie_share = rest[:2] or (zero, zero)
    steps, converged = rest[2:] or (zero, ~jnp.isnan(value))
    return Root(value, gamma, tie_share, steps.astype(jnp.int32), converged.astype(bool), deviation)


def native_gradient(sample: Sample, level: Level, axes_after: int, packing: Packing) -> tuple[Array, Array]:
    """The expectile of each row at one level, and its gradient. See `gives_gradient`."""
    widths = 3, sample.values.shape[-1]
    results, gradient = _solve(packing.of(sample), level, None, widths, axes_after, slope=True)
    return results[..., :1], gradient


def _joined(root: Root) -> Array:
    return jnp.concatenate((root.value, root.slope, root.tie_share), axis=-1)


def native_pullback(
    sample: Sample,
    level: Level,
    root: Root,
    cotangent: Array,
    *,
    in_points: bool,
    in_weights: bool,
    axes_after: int,
    packing: Packing,
) -> list[Array]:
    """The gradients that are asked for, each with the shape of the values."""
    sample = packing.of(sample)
    widths = sample.values.shape[-1:] * (in_points + in_weights)
    return _run(sample, level, (cotangent, _joined(root)), widths, axes_after, in_points=in_points)


def native_pushforward(
    sample: Sample,
    level: Level,
    root: Root,
    tangent: Array,
    *,
    in_points: bool,
    axes_after: int,
    packing: Packing,
) -> Array:
    """How the roots move with a tangent of the points, or else of the weights, in the shape of the values."""
    others, widths = (tangent, _joined(root)), (level.alpha.size,)
    return _run(packing.of(sample), level, others, widths, axes_after, in_points=in_points, forward=True)[0]
