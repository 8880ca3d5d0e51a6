"""A sample as a variable: its survey, and its tails as it lies or spread over devices."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._compiling import Terms, flat
from jaxpectile._reduce import like, maxima, reads_for_a_point, sums_at
from jaxpectile._stages import along
from jaxpectile._tails import Level, Tails, Variable

AxisNames: TypeAlias = tuple[Hashable, ...]

FEWEST_ADJACENT_ROWS = 4  # fewer fill no vector, and are quicker transposed


class Piece(str):
    """The name of a `vmap` over pieces of a sample; see `_placement`."""


class Sample(NamedTuple):
    """Points along the last axis. One of weight 0 is absent, whatever it holds."""

    values: Array
    weights: Array | None  # its other axes may have length 1

    @property
    def arrays(self) -> Terms:
        return (self.values,) if self.weights is None else (self.values, self.weights)

    def as_stored(self, axes_after: int) -> Terms:
        """The arrays with their points back where the caller had them, which cancels the transposition."""
        return tuple(jnp.moveaxis(array, -1, -1 - axes_after) for array in self.arrays)

    @classmethod
    def from_stored(cls, arrays: Sequence[Array], axes_after: int) -> "Sample":
        values, *weights = (jnp.moveaxis(array, -1 - axes_after, -1) for array in arrays)
        return cls(values, weights[0] if weights else None)

    def stored_axis(self, axis: int, axes_after: int) -> int:
        """Where `as_stored` puts an axis of the batch."""
        return axis + (axis >= self.values.ndim - 1 - axes_after)


def axes_left_after(sample: Sample, axes_after: int) -> int:
    """Of the axes that followed the points in the caller's array, how many a pass should leave there."""
    return axes_after if math.prod(sample.values.shape[-1 - axes_after : -1]) >= FEWEST_ADJACENT_ROWS else 0


def over_rows(function: Callable[..., Any], sample: Sample, *per_row: Any) -> Any:
    """Maps a function of one row over the batch, without copying weights that rows share."""
    if sample.values.ndim == 1:
        return function(sample, *per_row)
    weights = sample.weights
    if weights is not None and weights.shape[0] != sample.values.shape[0]:
        return jax.vmap(lambda row, *rest: over_rows(function, Sample(row, weights[0]), *rest))(
            sample.values, *per_row
        )
    return jax.vmap(lambda *rows: over_rows(function, *rows))(sample, *per_row)


def _pooled(own: Callable[..., Array], across: Callable[..., Array], parts: Terms, names: AxisNames) -> Terms:
    """JAX cannot export a collective over a named `vmap` beside a symbolic size, so pieces take none."""
    if not names:
        return parts
    stacked, others = jnp.stack(parts), tuple(name for name in names if not isinstance(name, Piece))
    for piece in (name for name in names if isinstance(name, Piece)):
        stacked = own(lax.all_gather(stacked, piece), 0)
    return tuple(across(stacked, others) if others else stacked)


def pooled_sum(parts: Terms, axis_names: AxisNames) -> Terms:
    """Adds across devices in one collective."""
    return _pooled(jnp.sum, lax.psum, parts, axis_names)


def pooled_max(parts: Terms, axis_names: AxisNames) -> Terms:
    return _pooled(jnp.max, lax.pmax, parts, axis_names)


def scale_to(size: Array, exponent: int) -> Array:
    """The power of two that brings `size` near 2**exponent, as far as a float can hold it."""
    limits = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, f"int{limits.bits}")
    bias = limits.maxexp - 1
    shift = jnp.clip(exponent - ((bits >> limits.nmant & (2 * bias + 1)) - bias), 1 - bias, bias - 1)
    return lax.bitcast_convert_type((shift + bias) << limits.nmant, size.dtype)


class Survey(NamedTuple):
    """The extremes of a row, and what is wrong with it. The flags are floats, to ride along in a maximum."""

    low: Array
    high: Array
    heaviest: Array
    has_nan: Array
    has_fault: Array

    @property
    def defined(self) -> Array:
        return (self.has_nan == 0) & (self.has_fault == 0) & (self.low <= self.high)

    @property
    def regular(self) -> Array:
        """Whether there is anything to iterate on."""
        return self.defined & (self.low < self.high) & jnp.isfinite(self.low) & jnp.isfinite(self.high)

    @property
    def scale(self) -> Array:
        """Times this, no sum of the points overflows, and no product with a small level underflows."""
        return scale_to(jnp.maximum(abs(self.low), abs(self.high)), jnp.finfo(self.low.dtype).maxexp // 2)

    @property
    def weight_scale(self) -> Array:
        return scale_to(self.heaviest, 0)

    def or_limit(self, value: Array, level: Level) -> Array:
        """`value` for a regular row at an interior level; elsewhere the extreme, the infinity or NaN."""
        limit = jnp.where(self.low == self.high, self.low, self.low + self.high)
        value = jnp.where(self.regular, value, limit)
        value = jnp.where(level.alpha == 0, self.low, jnp.where(level.complement == 0, self.high, value))
        return jnp.where(self.defined & level.valid, value, jnp.nan)


def survey_of(
    row: Sample, axis_names: AxisNames = (), axes_after: int = 0, on_cpu: bool | None = None
) -> Survey:
    def terms(zero: Array, values: Array, weights: Array | None = None) -> Terms:
        counts = values >= zero - jnp.inf
        is_nan = ~counts
        if weights is not None:
            counts, is_nan = (flag & (weights != zero) for flag in (counts, is_nan))
        found = tuple(jnp.where(counts, signed, -jnp.inf) for signed in (-values, values))
        has_nan = is_nan.astype(values.dtype)
        if weights is None:
            return *found, has_nan
        allowed = (weights >= 0) & (weights < jnp.inf)
        return *found, has_nan, like(values, jnp.where(allowed, weights, jnp.inf))

    arrays = lax.stop_gradient(row.as_stored(axes_after))
    depth, high, has_nan, *weighed = pooled_max(maxima(terms, arrays, axes_after, on_cpu), axis_names)
    heaviest = weighed[0] if weighed else jnp.ones_like(high)
    return Survey(-depth, high, heaviest, has_nan, (heaviest == jnp.inf).astype(high.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unsorted:
    """Tails by one pass over a row, in the units of the two scales. For a batch, x ends in its axes."""

    arrays: Terms  # the values and any weights, as stored
    scale: Array
    weight_scale: Array
    axes_after: int = field(default=0, metadata={"static": True})  # those that follow the points
    on_cpu: bool | None = field(default=None, metadata={"static": True})  # see `by_platform`
    differentiable: bool = field(default=True, metadata={"static": True})  # a solver's passes need not be

    @property
    def length(self) -> int:
        return self.arrays[0].shape[-1 - self.axes_after]

    @property
    def reads(self) -> int:
        return self.length * reads_for_a_point(self.arrays)

    def sums(self, terms: Callable[..., Terms], x: Array, rough: bool = False) -> Terms:
        return sums_at(terms, x, self.arrays, self.axes_after, rough, self.on_cpu, self.differentiable)

    def residuals(self, point: Array, values: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Those of some of the row's points, with their weights."""

        def moving(constant: Array) -> Array:
            """If it depends on the point, XLA stores no masked or scaled copy of the row."""
            return along(values, jnp.where(jnp.isnan(point), jnp.nan, constant))

        if weights is None:
            weights = jnp.ones_like(values)
        else:
            values = jnp.where(weights != moving(jnp.zeros_like(point)), values, 0)
            weights = weights * moving(self.weight_scale)
        return values * moving(self.scale) - along(values, point), weights

    @jax.jit
    @flat
    def tails(self, x: Array) -> Tails:
        def terms(point: Array, *arrays: Array) -> Terms:
            residuals, weights = self.residuals(point, *arrays)
            is_above = residuals > 0  # a choice takes a CPU one instruction, and `maximum` three
            upper, lower = jnp.where(is_above, residuals, 0), jnp.where(is_above, 0, -residuals)
            above, below = jnp.where(is_above, weights, 0), jnp.where(is_above, 0, weights)
            return weights * upper, weights * lower, above, below

        size = self.length
        if len(self.arrays) > 1 or size > 2**24:
            return Tails(*self.sums(terms, x))
        upper, lower, above = self.sums(lambda *given: terms(*given)[:3], x)
        return Tails(upper, lower, above, size - above)  # counts this small are exact

    def interval(self, x: Array) -> tuple[Array, Array]:
        return x, x


class Pooled(NamedTuple):
    """A sample with a part on each device: its tails are the sums of theirs."""

    part: Variable
    axis_names: AxisNames

    @property
    def reads(self) -> int:
        return self.part.reads

    def tails(self, x: Array) -> Tails:
        return Tails(*pooled_sum(self.part.tails(x), self.axis_names))

    def interval(self, x: Array) -> tuple[Array, Array]:
        left, right = self.part.interval(x)
        left, negated_right = pooled_max((left, -right), self.axis_names)
        return left, -negated_right


def mean_of(variable: Variable, survey: Survey, scale: Array) -> Array:
    """In the variable's units. Residuals from the point of the range nearest 0 lose the fewest digits."""
    origin = jnp.clip(0, survey.low, survey.high) * scale
    tails = variable.tails(origin)
    return origin + (tails.upper - tails.lower) / tails.mass
