"""h and γ of a sample as plain sums, for the derivative rule to differentiate at the root.

The side on which each point lies is held fixed, so nothing is differentiated through a sort or a loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax
from jax.custom_derivatives import SymbolicZero

from jaxpectile._arguments import AnyArray
from jaxpectile._compiling import Terms
from jaxpectile._keys import sort_with
from jaxpectile._masses import Units, units_of
from jaxpectile._reduce import sums_by_slot, tied
from jaxpectile._rules import CustomJvp, partial_jvp, still
from jaxpectile._samples import AxisNames, Sample, axes_left_after, over_rows, pooled_sum
from jaxpectile._sorted import count_at_most, pick
from jaxpectile._tails import Level, Root

# Beyond this many levels the points are binned, which takes O(N + K) memory and not O(N·K).
MOST_DIRECT_LEVELS = 4
# Comparing a point with every edge beats a bisection, until XLA begins to store the comparisons.
MOST_COUNTED_EDGES = 32


def finite_or_zero(array: AnyArray) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def half_gap(top: Array, bottom: Array, unit: Array) -> Array:
    """Halved and scaled first, because the difference of two finite numbers can overflow."""
    return (top / 2 - bottom / 2) * unit


def _direct(values: Array, masses: Array, unit: Array, level: Level, x: Array, on_tie: Array) -> Terms:
    finite = finite_or_zero(values)

    def at(one: Terms) -> Terms:
        alpha, complement, point, on = one
        pull = masses * jnp.where(values > point, alpha, jnp.where(values < point, complement, on))
        return jnp.sum(pull * half_gap(finite, point, unit)), jnp.sum(pull) * unit

    if export.is_symbolic_dim(x.size):  # without the checkpoint, reverse mode keeps a row for each level
        return lax.map(jax.checkpoint(at), (*level, x, on_tie))
    balances, slopes = zip(*(at(one) for one in zip(*level, x, on_tie, strict=True)), strict=True)
    return jnp.stack(balances), jnp.stack(slopes)


def _slots(edges: Array, points: Array) -> Array:
    """Slot 2j lies before edge j, and 2j + 1 on it. Points on equal edges share one of their slots."""
    if edges.size <= MOST_COUNTED_EDGES:
        passed = (
            test(points[None], edges[:, None]).astype(np.uint8) for test in (jnp.greater, jnp.greater_equal)
        )
        # Stored by itself the count gets vectors, which it would not beside the gathers that use it.
        return lax.optimization_barrier(jnp.add(*passed).sum(0, np.uint8)).astype(np.int32)
    count = count_at_most(edges, points)
    return jnp.where(pick(edges, jnp.maximum(count - 1, 0)) == points, 2 * count - 1, 2 * count)


def _binned(values: Array, masses: Array, unit: Array, level: Level, x: Array, on_tie: Array) -> Terms:
    """Sums the points by their slots between the points x, and accumulates those sums."""
    (edges,) = sort_with(lax.stop_gradient(x))
    slots = 2 * edges.size + 1
    anchors = edges[jnp.maximum(jnp.arange(slots) - 1, 0) // 2]

    place = _slots(edges, lax.stop_gradient(values))
    residuals = half_gap(finite_or_zero(values), pick(anchors, place), unit)
    mass, moment = sums_by_slot(masses, place, slots), sums_by_slot(masses * residuals, place, slots)
    gaps = half_gap(anchors[1:], anchors[:-1], unit)
    above, below = lax.cumsum(mass[1:], reverse=True), lax.cumsum(mass[:-1])
    upper = lax.cumsum(moment[1:] + above * gaps, reverse=True)
    lower = lax.cumsum(moment[:-1] - below * gaps)

    own = _slots(edges, lax.stop_gradient(x))
    slope = level.alpha * above[own] + level.complement * below[own - 1] + on_tie * mass[own]
    balance = level.alpha * upper[own] + level.complement * lower[own - 1] + on_tie * moment[own]
    return balance + slope * half_gap(anchors[own], x, unit), slope * unit


def _plain(sample: Sample, units: Units, x: Array, tie_share: Array, level: Level) -> Terms:
    """Half of h, and γ, for each row and level. Both are linear in the level."""

    def of_row(row: Sample, units: Units, x: Array, tie_share: Array) -> Terms:
        on_tie = tie_share * level.complement + (1 - tie_share) * level.alpha
        values = row.values if row.weights is None else jnp.where(row.weights != 0, row.values, 0)
        sums = _direct if export.is_symbolic_dim(x.size) or 0 < x.size <= MOST_DIRECT_LEVELS else _binned
        return sums(values, units.masses(*row.arrays), units.per_mass, level, x, on_tie)

    return over_rows(of_row, sample, units, x, tie_share)


@CustomJvp
def _half_deviation(known: Array, sample: Sample, units: Units, x: Array, tie_share: Array) -> Array:
    """The method has found it already, so only its own derivative takes a pass."""
    return known


def _half_deviation_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def summed(sample: Sample, units: Units, x: Array, tie_share: Array) -> Array:
        one = jnp.ones(x.shape[-1], x.dtype)
        return _plain(sample, units, x, tie_share, Level(one, -one))[0]

    return _half_deviation(*primals), partial_jvp(summed, primals[1:], tangents[1:])[1]


_half_deviation.defjvp(_half_deviation_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _balance(
    known: Array | None, sample: Sample, units: Units, x: Array, tie_share: Array, level: Level
) -> Terms:
    return _plain(sample, units, x, tie_share, level)


def _balance_jvp(primals: Any, tangents: Any) -> tuple[Terms, Terms]:
    """The complement moves against α, so h moves with α as much as the points deviate from x."""
    (known, sample, units, x, tie_share, level), level_dot = primals, tangents[-1]
    if known is None or any(isinstance(dot, SymbolicZero) for dot in level_dot):
        return partial_jvp(_plain, primals[1:], tangents[1:])
    found, (half_dot, slope_dot) = partial_jvp(_plain, primals[1:], (*tangents[1:-1], still(level)))
    # Infinity is applied as two finite factors, so that a tangent or a cotangent of 0 gives 0 and not NaN.
    largest = jnp.finfo(known.dtype).max
    deviation = _half_deviation(jnp.minimum(known, largest), sample, units, x, tie_share)
    excess = jnp.where(known > largest, largest, 1)
    half_dot += deviation * (excess * jnp.broadcast_to(level_dot.alpha, known.shape))
    return found, (half_dot, slope_dot + _plain(sample, units, x, tie_share, level_dot)[1])


_balance.defjvp(_balance_jvp, symbolic_zeros=True)


def sample_balance(
    axis_names: AxisNames, axes_after: int, sample: Sample, level: Level, x: Array, root: Root
) -> tuple[Array, Array]:
    """Half of h, and γ, per unit of weight, for each row and level. x is the root's value."""
    units, known = units_of(sample, axis_names, axes_left_after(sample, axes_after)), root.half_deviation
    if axis_names and known is not None:  # each part takes a share, batched and sharded as its sums are
        own = (jnp.broadcast_to(array[..., :1], known.shape) for array in sample.arrays)
        known = tied(known / lax.axis_size(axis_names), *own)
    half, slope = pooled_sum(_balance(known, sample, units, x, root.tie_share, level), axis_names)
    return half, slope
