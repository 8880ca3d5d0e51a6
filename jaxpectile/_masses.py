"""Weights brought to a size at which no sum of them overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._reduce import Terms, sums_at
from jaxpectile._samples import AxisNames, Sample, pooled_sum, scale_to
from jaxpectile._stages import along


class Units(NamedTuple):
    """Two constants for each row. They cancel between h and γ, so they have no derivative."""

    scale: Array  # brings the mean weight near 1
    per_mass: Array  # one over the total of the scaled weights

    def masses(self, values: Array, weights: Array | None = None) -> Array:
        """The scaled weights of some of the points."""
        if weights is None:
            return jnp.ones_like(values)
        scale = along(values, self.scale)
        return _allowed(weights, scale) * scale


def _allowed(weights: Array, positive: Array) -> Array:
    """0 for the others. The limits are made from any positive number, so that they stay inside its loop."""
    return jnp.where((weights > positive * 0) & (weights < positive * jnp.inf), weights, 0)


def _shrink(like: Array) -> float:
    return 2.0 ** -(jnp.finfo(like.dtype).maxexp // 2)


def units_of(sample: Sample, axis_names: AxisNames, axes_after: int = 0) -> Units:
    *batch, length = sample.values.shape
    count = length * (lax.axis_size(axis_names) if axis_names else 1)
    one = jnp.ones_like(sample.values, shape=batch)
    if sample.weights is None:
        return Units(one, one / float(count))
    total, shrunk = pooled_sum(_totals(lax.stop_gradient(sample.weights), axes_after), axis_names)
    fits, shrink = total < jnp.inf, _shrink(one)
    total = jnp.where(fits, total, shrunk)
    scale = scale_to(total / float(count), 0)
    scale = jnp.where(fits, scale, jnp.maximum(scale, float(jnp.finfo(one.dtype).tiny) / shrink))
    mass, scale = total * scale, jnp.where(fits, scale, scale * shrink)
    return Units(one * scale, one / jnp.where(mass > 0, mass, 1))


@jax.jit(static_argnums=1)
def _totals(weights: Array, axes_after: int) -> Terms:
    """The total of each row, and the same shrunk, in case that overflows."""

    def terms(shrink: Array, weights: Array) -> Terms:
        shrink = along(weights, shrink)
        allowed = _allowed(weights, shrink)
        return allowed, allowed * shrink

    # XLA would apply a constant after the sum, and take seconds to add constant weights while it compiles.
    shrink = lax.optimization_barrier(jnp.full_like(weights, _shrink(weights), shape=weights.shape[:-1]))
    return sums_at(terms, shrink, (jnp.moveaxis(weights, -1, -1 - axes_after),), axes_after, rough=True)
