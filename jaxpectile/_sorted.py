"""A sorted row as a variable: running sums make its tails one bisection away."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile._compiling import nested
from jaxpectile._keys import sort_with
from jaxpectile._loops import threaded
from jaxpectile._running import running_sums, shifted
from jaxpectile._samples import Sample, Survey
from jaxpectile._stretch import Stretch
from jaxpectile._tails import Tails


def index_type(size: int) -> np.dtype:
    dtype = jax.dtypes.canonicalize_dtype(np.int32 if size < 2**31 else np.int64)
    if size > np.iinfo(dtype).max:
        raise ValueError(
            f"sorting {size} points on one device needs jax_enable_x64; or use method='streaming'"
        )
    return dtype


@nested
def count_where(holds: Callable[[Array], Array], size: int, like: Array) -> Array:
    """How many of the first `size` indices pass a test that fails from some index on."""
    none = jnp.zeros_like(like, index_type(size))
    none = jnp.zeros_like(holds(none), none.dtype)  # in a shard_map it varies as the test does
    strides = []
    while size > 1:
        strides.append(size // 2)
        size -= size // 2

    def halve(found: Array, stride: Any) -> Array:
        return jnp.where(holds(found + stride), found + stride, found)

    def looped() -> Array:
        def turn(found: Array, stride: Any) -> tuple[Array, None]:
            return halve(found, threaded(stride, found, reads_each=4)), None

        return lax.scan(turn, none, np.array(strides, none.dtype))[0]

    # A GPU must nest no loop in the caller's. Unrolled on a CPU, each step would redo all earlier ones.
    found = lax.platform_dependent(
        cpu=looped, default=lambda: functools.reduce(jax.jit(halve, inline=True), strides, none)
    )
    return jnp.where(holds(found), found + 1, found)


def count_at_most(keys: Array, x: Array) -> Array:
    return count_where(lambda index: pick(keys, index) <= x, keys.shape[0], x)


def pick(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Sorted(NamedTuple):
    """Tables over the points in order, in the units of the survey's two scales."""

    survey: Survey
    knots: Array
    upper: Array  # the upper tail at each knot
    lower: Array
    above: Array | None  # the weight from each knot on, where there are weights
    below: Array | None  # the weight up to each knot, its own included
    missing: Array  # without weights: how many knots at the end stand in for a NaN

    @property
    def reads(self) -> int:
        return self.knots.size.bit_length()

    def _weights_around(self, count: Array) -> tuple[Array, Array]:
        """The weight after the first `count` knots, and that of them."""
        size, dtype = self.knots.shape[0], self.knots.dtype
        if self.above is None or self.below is None:
            present = size - self.missing.astype(count.dtype)
            return jnp.maximum(present - count, 0).astype(dtype), jnp.minimum(count, present).astype(dtype)
        above, below = (
            pick(self.above, jnp.minimum(count, size - 1)),
            pick(self.below, jnp.maximum(count - 1, 0)),
        )
        return jnp.where(count < size, above, 0), jnp.where(count > 0, below, 0)

    def neighbours(self, count: Array) -> tuple[Array, Array]:
        return jnp.maximum(count - 1, 0), jnp.minimum(count, self.knots.shape[0] - 1)

    def stretch(self, count: Array) -> Stretch:
        """The one after the first `count` knots."""
        left, right = self.neighbours(count)
        ends = pick(self.knots, left), pick(self.knots, right)
        return Stretch(*ends, pick(self.upper, right), pick(self.lower, left), *self._weights_around(count))

    def tails(self, x: Array) -> Tails:
        return self.stretch(count_at_most(self.knots, x)).tails(x)

    def interval(self, x: Array) -> tuple[Array, Array]:
        count = count_at_most(self.knots, x)
        left, right = self.neighbours(count)
        return (
            jnp.where(count > 0, pick(self.knots, left), -jnp.inf),
            jnp.where(count < self.knots.shape[0], pick(self.knots, right), jnp.inf),
        )


def tabulate(
    survey: Survey, knots: Array, weights: Array | None, missing: Array, on_cpu: bool | None
) -> Sorted:
    """Accumulates weight times gap, from each end. No term is negative, so nothing cancels."""
    places, sums = (
        lax.iota(index_type(knots.size), knots.size),
        functools.partial(running_sums, on_cpu=on_cpu),
    )
    if weights is None:
        above = below = None
        weights_around = Sorted(survey, knots, knots, knots, None, None, missing)._weights_around
        after, before = weights_around(places + 1)[0], weights_around(places)[1]
    else:
        above, below = sums(weights, reverse=True), sums(weights)
        after, before = shifted(above, reverse=True), shifted(below)
    # A CPU takes slices of this in vectors, and padded gaps one at a time.
    padded = jnp.concatenate([knots[:1], knots, knots[-1:]])
    upper = sums(jnp.where(places < knots.size - 1, after * (padded[2:] - knots), 0), reverse=True)
    lower = sums(jnp.where(places > 0, before * (knots - padded[:-2]), 0))
    return Sorted(survey, knots, upper, lower, above, below, missing)


def sort_row(row: Sample, survey: Survey, is_sorted: bool = False, on_cpu: bool | None = None) -> Sorted:
    """A NaN is left out of the tables, and remembered by the survey."""
    values, weights = row
    present = ~jnp.isnan(values) if weights is None else ~jnp.isnan(values) & (weights != 0)
    # The stand-in for an absent point repeats a point, so that it splits no interval.
    stand_in = jnp.where(survey.low <= survey.high, survey.low if is_sorted else survey.high, 0)
    knots = jnp.where(present, values, stand_in)
    missing = jnp.sum(~present, dtype=values.dtype) if weights is None else jnp.zeros_like(stand_in)
    if weights is not None:
        weights = jnp.where(present, weights * survey.weight_scale, 0)
    if is_sorted:
        knots = lax.cummax(knots)
        disordered = jnp.any(present & (knots != values))
        survey = survey._replace(has_fault=jnp.where(disordered, 1, survey.has_fault))
        weights = present.astype(values.dtype) if weights is None else weights
    elif weights is None:
        (knots,) = sort_with(knots)
    else:
        knots, weights = sort_with(knots, weights)
    return tabulate(survey, knots * survey.scale, weights, missing, on_cpu)
