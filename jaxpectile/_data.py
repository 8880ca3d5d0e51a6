"""A sample as the caller laid it out, and the way from there to rows of points."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import AnyArray, Axis, Shape
from jaxpectile._placement import LOCAL, Placement, on_pieces, on_shards, placement_of
from jaxpectile._reduce import like
from jaxpectile._samples import AxisNames, Sample
from jaxpectile._sorted import Sorted

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Data:
    """Checked arguments. The three arrays broadcast against each other."""

    values: AnyArray
    weights: AnyArray | None
    where: AnyArray | None
    tables: Sorted | None = None  # of a SortedSample
    axes: Shape = dataclasses.field(default=(), metadata=STATIC)  # negative, in increasing order
    omit_nan: bool = dataclasses.field(default=False, metadata=STATIC)
    weight_exponent: int = dataclasses.field(default=0, metadata=STATIC)  # see `weight_array`
    axis_names: AxisNames = dataclasses.field(default=(), metadata=STATIC)
    placement: Placement = dataclasses.field(default=LOCAL, metadata=STATIC)

    @property
    def arrays(self) -> tuple[AnyArray, AnyArray | None, AnyArray | None]:
        return self.values, self.weights, self.where

    @property
    def shape(self) -> Shape:
        if self.weights is None and self.where is None:
            return self.values.shape
        return arguments.broadcast(*(array.shape for array in self.arrays if array is not None))

    @property
    def batch_shape(self) -> Shape:
        return tuple(size for axis, size in enumerate(self.shape, -len(self.shape)) if axis not in self.axes)

    @property
    def length(self) -> int:
        """The number of points in a row."""
        return math.prod(self.shape[axis] for axis in self.axes)

    @property
    def result_type(self) -> np.dtype:
        return arguments.float_type(self.values.dtype)

    @property
    def working_type(self) -> np.dtype:
        return arguments.working_type(self.values.dtype)

    @property
    def is_weighted(self) -> bool:
        """Whether its rows get weights, as they do for any kind of absence."""
        return self.weights is not None or self.where is not None or self.omit_nan

    @property
    def axes_after(self) -> int:
        """How many axes follow the points, if those lie along a single one."""
        return -1 - self.axes[0] if len(self.axes) == 1 else 0

    @property
    def is_split(self) -> bool:
        """Whether the points of a row are known to lie on several devices."""
        return bool(self.axis_names or self.placement.names_along(self.axes))

    def place(self, *others: Any) -> None:
        """Reads the placement off the arrays. Call it outside jit, where more of that shows."""
        self.placement = placement_of(self.arrays, others, len(self.shape))

    def require_whole_rows(self, name: str) -> None:
        if self.is_split:
            raise ValueError(
                f"{name} needs each row on one device, but a is split along its axis; shard the batch "
                "instead. expectile serves a split sample, with method='auto', 'streaming' or 'two_sided'"
            )

    def map_rows(
        self, function: Callable[..., Any], per_row: Any = None, shared: Any = None, *, cut: bool = True
    ) -> Any:
        """Runs `function(sample, tables, per_row, shared, axis_names)` where the data lies.

        `per_row` and the results begin with the batch's dimensions. With `cut` false the function
        needs whole rows, and gets no axis names of a hidden split.
        """
        ndim = len(self.shape)
        arrays = jax.tree.map(lambda a: jnp.expand_dims(a, range(ndim - a.ndim)), self.arrays)
        tables = None if self.is_split else self.tables
        if tables is not None and self.omit_nan:
            tables = tables._replace(
                survey=tables.survey._replace(has_nan=jnp.zeros_like(tables.survey.has_nan))
            )
        names = self.axis_names + self.placement.names_along(self.axes)
        pieces = self.placement.hidden if cut and tables is None else 1

        def on_device(arrays: Any, by_row: Any, shared: Any) -> Any:
            shape = arguments.broadcast(*(array.shape for array in jax.tree.leaves(arrays)))

            def on_piece(part: Any, more: AxisNames) -> Any:
                return function(self._rows(*part), *by_row, shared, names + more)

            return on_pieces(on_piece, pieces, self.axes, shape, arrays)

        return on_shards(on_device, self.placement, self.axes, arrays, (tables, per_row), shared)

    def _spread(self) -> tuple[Array, Array | None, Array | None]:
        """The arrays at the full shape, split as the sample is, with the values in the working type."""
        arrays = jnp.asarray(self.values, self.working_type), self.weights, self.where
        values, weights, where = jax.tree.map(lambda array: self.placement.spread(array, self.shape), arrays)
        if self.placement.on_hidden_mesh:  # a vmap over the mesh refuses the gradient of an array on none
            for other in jax.tree.leaves((weights, where)):
                values = like(other, values)
        return values, weights, where

    def widened(self) -> "Data":
        """With a value for each point, in the working type."""
        return dataclasses.replace(self, values=self._spread()[0])

    def filled(self) -> "Data":
        """If it `is_weighted`: a value and a weight for each point in the working type, absence as 0."""
        values, weights = _fold(*self._spread(), self.working_type, self.omit_nan)
        assert weights is not None
        return dataclasses.replace(self, values=values, weights=like(values, weights), where=None)

    def unflatten(self, rows: Array) -> Array:
        """From the layout of a `Sample`, after any leading axes, back to the caller's."""
        sizes = [self.shape[axis] for axis in self.axes]
        points = rows[..., : math.prod(sizes)].reshape(*rows.shape[:-1], *sizes)
        return jnp.moveaxis(points, range(-len(sizes), 0), self.axes)

    def _rows(self, values: Array, weights: Array | None, where: Array | None) -> Sample:
        """Brings the points to one last axis."""
        values, weights = _fold(values, weights, where, self.working_type, self.omit_nan)
        sizes, last = [values.shape[axis] for axis in self.axes], range(-len(self.axes), 0)

        def flatten(array: Array) -> Array:
            moved = jnp.moveaxis(array, self.axes, last)
            batch = moved.shape[: moved.ndim - len(sizes)]
            return jnp.broadcast_to(moved, (*batch, *sizes)).reshape(*batch, math.prod(sizes))

        if 0 in sizes:  # one absent point stands in for none
            nothing = flatten(values).sum(-1, keepdims=True)
            return Sample(nothing, nothing)
        return Sample(flatten(values), None if weights is None else flatten(weights))


def _fold(
    values: Any, weights: Any, where: Any, dtype: np.dtype, omit_nan: bool
) -> tuple[Array, Array | None]:
    """Broadcasts the values to the full shape, and folds every kind of absence into the weights."""
    shape = arguments.broadcast(*(array.shape for array in (values, weights, where) if array is not None))
    values = jnp.broadcast_to(values.astype(dtype), shape)
    weights = None if weights is None else weights.astype(dtype)
    for present in (where, ~jnp.isnan(values) if omit_nan else None):
        if present is not None:
            weights = present.astype(dtype) if weights is None else jnp.where(present, weights, 0)
    return values, weights


def read_sample(a: Any, weights: Any, axis: Axis, where: Any, name: str = "a") -> Data:
    values, unmasked = arguments.split_mask(arguments.real_array(a, name))
    values = arguments.to_float(values, name)
    if weights is None and where is None:
        return Data(values, None, unmasked, axes=arguments.sample_axes(axis, values.ndim))

    shapes, exponent = {name: values.shape}, 0
    if where is not None:
        where = arguments.boolean_array(where, "where")
        shapes["where"] = where.shape
    if weights is not None:
        weights = arguments.split_mask(arguments.real_array(weights, "weights"))[0]
        weights, exponent = arguments.weight_array(weights, arguments.working_type(values.dtype))
        if weights.ndim == 1 and axis is not None and not isinstance(axis, tuple | list):
            (along,) = arguments.sample_axes(axis, max(1, *map(len, shapes.values())))
            weights = weights if along == -1 else weights.reshape(weights.size, *(1,) * (-1 - along))
        shapes["weights"] = weights.shape
    ndim = len(arguments.common_shape(**shapes))
    if unmasked is not None:
        where = unmasked if where is None else _both(unmasked, where)
    return Data(values, weights, where, axes=arguments.sample_axes(axis, ndim), weight_exponent=exponent)


def _both(unmasked: np.ndarray, where: AnyArray) -> AnyArray:
    return (
        unmasked & where
        if isinstance(where, np.ndarray)
        else jnp.logical_and(*jnp.broadcast_arrays(unmasked, where))
    )
