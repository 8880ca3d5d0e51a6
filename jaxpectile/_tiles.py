"""Cuts a large batch into tiles of rows, so that a CPU makes all its passes over one in its cache."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile._arguments import Shape
from jaxpectile._compiling import nested, stored_if
from jaxpectile._lanes import DIVISIBLE_ROWS, MOST_UNSHARED_ROWS
from jaxpectile._samples import Sample

TILE_BYTES = 2**22  # for two cores
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
FEWEST_TILES = 3
FEWEST_ROWS = 2  # XLA compiles a lone row differently, which can change its last bits
NARROWEST_TILE = 256  # of rows that lie side by side
LINE = 16  # such rows come in an odd number of these, which fills vectors and spreads them over the cache


class Tiling(NamedTuple):
    axis: int  # of the batch
    rows: int  # along that axis
    tiles: int  # the last ends with the batch, so it may overlap the one before


def tiling_of(shape: Shape, point_bytes: int, axes_after: int) -> Tiling | None:
    """Along the longest axis of a `Sample`'s batch that allows it.

    XLA shares each pass among all the cores, so a tile grows with them, as the cache does. Whether there are
    tiles does not depend on them, since that can change the last bits.
    """
    batch, total = shape[:-1], math.prod(shape) * point_bytes

    def cut(axis: int, pieces: int) -> Tiling:
        rows = max(-(-batch[axis] // pieces), FEWEST_ROWS)
        if axes_after and axis == len(batch) - 1:
            rows = (-(-rows // LINE) | 1) * LINE
        elif rows > MOST_UNSHARED_ROWS:
            rows += -rows % DIVISIBLE_ROWS
        return Tiling(axis, rows, -(-batch[axis] // rows))

    pieces = max(-(-total // TILE_BYTES), 1)
    for axis in sorted(range(len(batch)), key=lambda axis: -batch[axis]):
        _, rows, tiles = cut(axis, pieces)
        too_narrow = axis >= len(batch) - axes_after and rows * math.prod(batch[axis + 1 :]) < NARROWEST_TILE
        if tiles >= FEWEST_TILES and total // batch[axis] * rows <= 2 * TILE_BYTES and not too_narrow:
            return cut(axis, max(2 * pieces // max(CORES, 2), FEWEST_TILES))
    return None


@nested
def over_tiles(
    function: Callable[..., Any], tiling: Tiling, axes_after: int, shared: Any, sample: Sample, *per_row: Any
) -> Any:
    """`function(shared, sample, *per_row)`, a tile at a time. Its results begin with the batch's axes."""
    axis, rows, count = tiling
    batch = sample.values.shape[:-1]
    # Cut from the arrays as they are stored, or XLA would first transpose them whole.
    stored, stored_axis = sample.as_stored(axes_after), sample.stored_axis(axis, axes_after)

    def solve(first: Array) -> Any:
        def cut(array: Array, axis: int) -> Array:
            return array if array.shape[axis] == 1 else lax.dynamic_slice_in_dim(array, first, rows, axis)

        # This also hides that `shared` is the same at each turn, or each term of it would be compiled as a
        # kernel of its own.
        own, arrays = stored_if(first >= 0, lambda: (shared, [cut(array, stored_axis) for array in stored]))
        tile = Sample.from_stored(arrays, axes_after)
        return function(own, tile, *jax.tree.map(lambda array: cut(array, axis), per_row))

    def joined(tiles: Array) -> Array:
        whole = lax.collapse(jnp.moveaxis(tiles, 0, axis), axis, axis + 2)
        if not (overlap := count * rows - batch[axis]):
            return whole
        before, _, last = lax.split(whole, [(count - 1) * rows, overlap, rows - overlap], axis)
        return lax.concatenate([before, last], axis)

    return jax.tree.map(joined, lax.map(solve, np.minimum(np.arange(count) * rows, batch[axis] - rows)))
