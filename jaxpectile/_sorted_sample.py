"""`SortedSample`: a sample that is sorted once and asked many times."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpectile._arguments import Axis, Shape
from jaxpectile._data import Data, read_sample
from jaxpectile._placement import LOCAL
from jaxpectile._samples import Sample, over_rows, survey_of
from jaxpectile._sorted import Sorted, sort_row


@jax.tree_util.register_pytree_node_class
class SortedSample:
    """A sample sorted once, so that each later level costs O(log N).

    It goes wherever `a` goes, with its weights, axis and mask inside it. It is a pytree, and gradients
    reach the arrays from which it was made.

    Args:
        a: The sample.
        weights: As for `expectile`.
        axis: As for `expectile`.
        where: As for `expectile`.
        is_sorted: Whether the present points already increase along the axis, which saves the sort.
            If they do not, NumPy data raises ValueError and a JAX array gives NaN.

    Examples:
        >>> sample = jxp.SortedSample([8.0, 1.0, 5.0, 2.0])
        >>> print(jxp.expectile(sample, [0.25, 0.5]))
        [2.75 4.  ]
    """

    _data: Data

    def __init__(
        self, a: Any, *, weights: Any = None, axis: Axis = None, where: Any = None, is_sorted: bool = False
    ) -> None:
        data = read_sample(a, weights, axis, where)
        data.place()
        data.require_whole_rows("a SortedSample")
        if is_sorted and all(array is None or isinstance(array, np.ndarray) for array in data.arrays):
            _require_order(data)
        self._data = _sort(data, bool(is_sorted))

    @property
    def shape(self) -> Shape:
        """The shape of the array from which it was made."""
        return self._data.shape

    def __repr__(self) -> str:
        return f"SortedSample(shape={self.shape}, axis={self._data.axes})"

    def tree_flatten(self) -> tuple[tuple[Data], None]:
        return (self._data,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Data]) -> Self:
        sample = object.__new__(cls)
        (sample._data,) = children
        return sample


def _require_order(data: Data) -> None:
    values = np.broadcast_to(data.values, data.shape).astype(data.working_type)
    for present in (data.weights, data.where):
        values = values if present is None else np.where(present != 0, values, np.nan)
    rows = np.moveaxis(values, data.axes, range(-len(data.axes), 0))
    if rows.size and (np.fmax.accumulate(rows := rows.reshape(*data.batch_shape, -1), -1) > rows).any():
        raise ValueError("is_sorted is True, but a does not increase along its axis")


def tables_of(data: Data, is_sorted: bool = False) -> Sorted:
    def sort(sample: Sample, *_: Any) -> Sorted:
        return over_rows(lambda row: sort_row(row, survey_of(row), is_sorted), lax.stop_gradient(sample))

    return data.map_rows(sort, cut=False)


@jax.jit(static_argnums=1)
def _sort(data: Data, is_sorted: bool) -> Data:
    # Every leaf is a float array with the batch's axes, so that grad and vmap can take the whole pytree.
    weights = (
        None if data.weights is None else jnp.broadcast_to(data.weights.astype(data.working_type), data.shape)
    )
    if data.where is not None:
        ones = jnp.ones((), data.working_type)
        weights = jnp.where(jnp.broadcast_to(data.where, data.shape), ones if weights is None else weights, 0)
    values = jnp.broadcast_to(data.values.astype(data.result_type), data.shape)
    tables = tables_of(data, is_sorted)
    return dataclasses.replace(
        data, values=values, weights=weights, where=None, tables=tables, placement=LOCAL
    )


def read_data(a: Any, weights: Any, axis: Axis, where: Any, name: str) -> Data:
    """The checked form of a sample, sorted or not."""
    if not isinstance(a, SortedSample):
        return read_sample(a, weights, axis, where, name)
    for option, value in {"weights": weights, "axis": axis, "where": where}.items():
        if value is not None:
            raise ValueError(
                f"a SortedSample carries its own {option}; give it to SortedSample(a, {option}=...)"
            )
    return dataclasses.replace(a._data, tables=lax.stop_gradient(a._data.tables))
