"""Differentiable functions of the tails of each row."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpectile._data import Data
from jaxpectile._rules import CustomJvp
from jaxpectile._samples import (
    AxisNames,
    Pooled,
    Sample,
    Survey,
    Unsorted,
    axes_left_after,
    over_rows,
    scale_to,
    survey_of,
)
from jaxpectile._sorted import Sorted
from jaxpectile._stages import along
from jaxpectile._tails import Variable, ulp


class Row(NamedTuple):
    """A row as a variable, with what it takes to go between its units and the caller's."""

    variable: Variable
    survey: Survey
    scale: Array

    def nearest(self, x: Array) -> Array:
        """x in the variable's units, brought to the range of the points or just below it."""
        low, high = self.survey.low * self.scale, self.survey.high * self.scale
        return jnp.where(
            x < self.survey.low, low - ulp(low), jnp.where(x > self.survey.high, high, x * self.scale)
        )


RowFunction: TypeAlias = Callable[[Row, Any, Any], Array]


def _gentle_scale(survey: Survey) -> Array:
    """Derivatives are scaled too, and could leave the range. So most rows get none, and no row very much."""
    size = jnp.maximum(abs(survey.low), abs(survey.high))
    most = 2.0 ** (jnp.finfo(size.dtype).maxexp * 5 // 8)
    usual = (size == 0) | ((size > 2.0**-24) & (size < 2.0**64))
    return jnp.where(usual, 1, jnp.clip(scale_to(size, 0), 1 / most, most))


def on_rows(function: RowFunction, data: Data, per_row: Any, shared: Any) -> Array:
    """Runs a differentiable `function(row, per_row, shared)` of the tails of each row.

    The levels come last in `per_row` and `shared`, and follow the batch's axes in the result. The function
    has them first, and may get a whole batch of rows, whose axes then follow.
    """

    def on_batch(sample: Sample, tables: Sorted | None, per_row: Any, shared: Any, names: AxisNames) -> Array:
        @jax.numpy_rank_promotion("allow")
        def as_it_lies(sample: Sample, per_row: Any, shared: Any) -> Array:
            after = axes_left_after(sample, data.axes_after)  # a vmap over the rows would transpose them
            survey = survey_of(sample, names, after)
            scale = _gentle_scale(survey)
            variable = Pooled(Unsorted(sample.as_stored(after), scale, survey.weight_scale, after), names)
            own = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), per_row)
            levels = jax.tree.map(lambda array: along(sample.values, array), shared)
            return jnp.moveaxis(function(Row(variable, survey, scale), own, levels), 0, scale.ndim)

        if tables is None:
            return as_it_lies(sample, per_row, shared)

        @CustomJvp
        def from_tables(tables: Sorted, sample: Sample, per_row: Any, shared: Any) -> Array:
            @jax.numpy_rank_promotion("allow")
            def of_row(_: Sample, table: Sorted, own: Any) -> Array:
                return function(Row(table, table.survey, table.survey.scale), own, shared)

            return over_rows(of_row, sample, tables, per_row)

        from_tables.defjvp(lambda primals, tangents: jax.jvp(as_it_lies, primals[1:], tangents[1:]))
        return from_tables(tables, sample, per_row, shared)

    return data.map_rows(on_batch, per_row, shared)
