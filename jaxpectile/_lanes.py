"""Reshapes a batch so that a CPU takes its short rows, or their few levels, side by side in its vectors.

XLA's vectors run along the batch's last axis. It uses none if that axis is short, or if it is the only one
and the threads get unequal shares of it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax
from jax.custom_batching import custom_vmap

from jaxpectile._arguments import Shape
from jaxpectile._compiling import stored_if
from jaxpectile._samples import Sample

MOST_UNSHARED_ROWS = 512  # XLA gives about this many to one thread
DIVISIBLE_ROWS = 48  # most counts of threads divide it
LONGEST_ROW_IN_A_LANE = 256  # in a longer one, the work within the row is most of the cost
SHORTEST_AXIS_IN_VECTORS = 16


def ends_in_a_short_axis(sample: Sample) -> bool:
    """Only for a large batch of short rows, whose weights can be flattened with no copy."""
    *batch, length = sample.values.shape
    axes, rows = [size for size in batch if size > 1], math.prod(batch)
    return (
        len(axes) > 1
        and axes[-1] < SHORTEST_AXIS_IN_VECTORS
        and _in_lanes(rows, length)
        and all(math.prod(array.shape[:-1]) in (1, rows) for array in sample.arrays)
    )


def shared_unequally(shape: Shape) -> bool:
    """Whether 2, 4 or 8 threads would get unequal shares of a `Sample`'s rows, which lie along one axis."""
    rows = math.prod(shape[:-1])
    return _in_lanes(rows, shape[-1]) and rows in shape[:-1] and rows % 8 != 0


def _in_lanes(rows: int, length: int) -> bool:
    return rows > MOST_UNSHARED_ROWS and 0 < length <= LONGEST_ROW_IN_A_LANE


def over_one_axis(function: Callable[[Sample], Any], sample: Sample) -> Any:
    """`function` of the flattened batch. Its results begin with the batch's axes."""
    found = function(jax.tree.map(lambda array: lax.collapse(array, 0, -1), sample))
    return jax.tree.map(lambda field: field.reshape(sample.values.shape[:-1] + field.shape[1:]), found)


def along_one_axis(function: Callable[..., Any], levels: int) -> Callable[..., Any]:
    """For a function that is elementwise along a first axis of `levels`, which is its results' only one.
    If that is short, each enclosing `vmap` lengthens it.
    """
    if export.is_symbolic_dim(levels) or not 1 < levels < SHORTEST_AXIS_IN_VECTORS:
        return function
    through = custom_vmap(function)

    @through.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def spread(array: Array, has_axis: bool) -> Array:
            return array if has_axis else lax.broadcast(array, (size,))

        # Barriers fence each reshape: a kernel that took one in would divide its index, and get no vectors.
        whole = lax.optimization_barrier(jax.tree.map(spread, list(arguments), list(batched)))
        flattened = lax.optimization_barrier(jax.tree.map(lambda array: lax.collapse(array, 0, 2), whole))
        found, shape = lax.optimization_barrier(through(*flattened)), jax.tree.leaves(whole)[0].shape[:2]
        return jax.tree.map(lambda field: field.reshape(shape), found), jax.tree.map(lambda _: True, found)

    return through


def over_padded_rows(
    function: Callable[..., Any], axes_after: int, shared: Any, sample: Sample, *per_row: Any
) -> Any:
    """`function(shared, sample, *per_row)` with the last row repeated. Zeros would trip `checkify`."""
    batch = sample.values.shape[:-1]
    axis, rows = int(np.argmax(batch)), max(batch)

    def padded(array: Array, axis: int) -> Array:
        widths = [(0, -rows % DIVISIBLE_ROWS if own == axis else 0) for own in range(array.ndim)]
        return array if array.shape[axis] == 1 else jnp.pad(array, widths, mode="edge")

    arrays, stored_axis = sample.as_stored(axes_after), sample.stored_axis(axis, axes_after)
    copies = stored_if(lax.optimization_barrier(True), lambda: [padded(one, stored_axis) for one in arrays])
    per_row = jax.tree.map(lambda array: padded(array, axis), per_row)
    found = function(shared, Sample.from_stored(copies, axes_after), *per_row)
    return jax.tree.map(lambda field: lax.slice_in_dim(field, 0, rows, axis=axis), found)
