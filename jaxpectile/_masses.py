"""Weights brought to a size at which no sum of them overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._reduce import maxima, sums_at
from jaxpectile._samples import AxisNames, Sample, pooled_max, pooled_sum, scale_to
from jaxpectile._stages import along


class Units(NamedTuple):
    """Two constants for each row. They cancel between h and γ, so they have no derivative."""

    scale: Array  # brings the heaviest weight near 1
    per_mass: Array  # one over the total of the scaled weights

    def masses(self, values: Array, weights: Array | None = None) -> Array:
        """The scaled weights of some of the points."""
        return jnp.ones_like(values) if weights is None else _scaled(self.scale, weights)


def _scaled(scale: Array, weights: Array) -> Array:
    """0 for a weight that is not allowed. Limits made from the scale keep that test inside its loop."""
    scale = along(weights, scale)
    return jnp.where((weights > scale * 0) & (weights < scale * jnp.inf), weights, 0) * scale


@jax.jit(static_argnums=(1, 2))
def _weighed(weights: Array, axis_names: AxisNames, axes_after: int) -> Units:
    rows = (jnp.moveaxis(weights, -1, -1 - axes_after),)
    # If the weights are constants, XLA would take seconds to reduce them while it compiles.
    one = lax.optimization_barrier(jnp.ones((), weights.dtype))
    (heaviest,) = pooled_max(maxima(lambda _, part: (_scaled(one, part),), rows, axes_after), axis_names)
    scale = scale_to(heaviest, 0)
    sums = sums_at(lambda *given: (_scaled(*given),), scale, rows, axes_after, rough=True)
    (total,) = pooled_sum(sums, axis_names)
    return Units(scale, 1 / jnp.where(total > 0, total, 1))


def units_of(sample: Sample, axis_names: AxisNames, axes_after: int = 0) -> Units:
    *batch, length = sample.values.shape
    one = jnp.ones_like(sample.values, shape=batch)
    if sample.weights is None:
        return Units(one, one / float(length * (lax.axis_size(axis_names) if axis_names else 1)))
    return Units(
        *(one * part for part in _weighed(lax.stop_gradient(sample.weights), axis_names, axes_after))
    )
