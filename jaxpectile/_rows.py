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
    over_rows,
    scale_to,
    survey_of,
)
from jaxpectile._sorted import Sorted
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
    """Runs a differentiable `function(row, per_row, shared)` of the tails of each row."""

    def on_batch(sample: Sample, tables: Sorted | None, per_row: Any, shared: Any, names: AxisNames) -> Array:
        def as_it_lies(sample: Sample, per_row: Any, shared: Any) -> Array:
            def of_row(row: Sample, own: Any) -> Array:
                survey = survey_of(row, names)
                scale = _gentle_scale(survey)
                variable = Pooled(Unsorted(row.arrays, scale, survey.weight_scale), names)
                return function(Row(variable, survey, scale), own, shared)

            return over_rows(of_row, sample, per_row)

        if tables is None:
            return as_it_lies(sample, per_row, shared)

        @CustomJvp
        def from_tables(tables: Sorted, sample: Sample, per_row: Any, shared: Any) -> Array:
            def of_row(_: Sample, table: Sorted, own: Any) -> Array:
                return function(Row(table, table.survey, table.survey.scale), own, shared)

            return over_rows(of_row, sample, tables, per_row)

        from_tables.defjvp(lambda primals, tangents: jax.jvp(as_it_lies, primals[1:], tangents[1:]))
        return from_tables(tables, sample, per_row, shared)

    return data.map_rows(on_batch, per_row, shared)
