"""The loss of K predictions against M samples, in O((K + M) log K) time and O(K + M) memory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile import _arguments as arguments
from jaxpectile._data import Data, read_sample
from jaxpectile._keys import sort_with
from jaxpectile._masses import units_of
from jaxpectile._reduce import like, sums_by_slot, tied
from jaxpectile._samples import AxisNames, Sample, over_rows, pooled_sum
from jaxpectile._sorted import count_at_most, pick
from jaxpectile._tails import Level, level_pair, nan_unless


def pairwise_expectile_loss(predictions: Any, samples: Any, alpha: Any, *, weights: Any = None) -> Array:
    """The mean squared error of all pairs, times α where the sample is above the prediction, else 1 − α.

    It is the mean over the levels of the weighted mean over the samples, and is least where the
    predictions are the samples' expectiles. Neither it nor its gradient holds a K × M array.

    Args:
        predictions: `[..., K]`, one for each level.
        samples: `[..., M]`, with as many dimensions as `predictions`, or 1-D for all rows alike.
        alpha: The K levels.
        weights: Of the samples, as for `expectile`. A sample of weight 0 is absent, even if it is NaN.

    Returns:
        The loss of each row, `[...]`. It is NaN for a row with no samples or a non-finite number.

    Examples:
        >>> print(jxp.pairwise_expectile_loss([0.0, 2.0], [0.0, 4.0], [0.25, 0.75]))
        2.0
    """
    predictions = arguments.unmasked(predictions, "predictions")
    samples = arguments.real_array(samples, "samples")
    if predictions.ndim == 0 or samples.ndim not in (1, predictions.ndim) or predictions.shape[-1] == 0:
        raise ValueError(
            "predictions must be [..., K] with K > 0, and samples [..., M] with as many dimensions or [M], "
            f"but they are {predictions.shape} and {samples.shape}"
        )
    dtype = arguments.common_type(predictions, samples)
    working = arguments.working_type(dtype)
    pair = level_pair(alpha, working)
    if pair.shape[1:] != predictions.shape[-1:] and (pair.ndim, predictions.shape[-1]) != (1, 1):
        raise ValueError(
            f"alpha must hold one level for each prediction, shape {predictions.shape[-1:]}, but has shape "
            f"{pair.shape[1:]}; check that predictions come before samples"
        )
    samples = (
        samples.astype(working)
        if isinstance(samples, Array)
        else arguments.to_float(samples, "samples", working)
    )
    data = read_sample(samples, weights, -1, None, "samples")
    batch = arguments.common_shape(
        **{"the rows of predictions": predictions.shape[:-1], "those of samples": data.batch_shape}
    )
    if batch != data.batch_shape:
        data.values = jnp.broadcast_to(data.values, (*batch, data.shape[-1]))
    data.place(predictions, pair)
    return _pairwise(
        data, arguments.to_float(predictions, "predictions", working), pair.reshape(2, -1), dtype
    )


@jax.jit(static_argnums=3)
def _pairwise(data: Data, predictions: Array, pair: Array, dtype: np.dtype) -> Array:
    def of_batch(sample: Sample, _: Any, predictions: Array, level: Level, names: AxisNames) -> Array:
        return over_rows(lambda row, own: _of_row(row, own, level, names), sample, predictions)

    whole = jnp.broadcast_to(predictions.astype(pair.dtype), (*data.batch_shape, predictions.shape[-1]))
    return data.map_rows(of_batch, whole, Level(*pair)).astype(dtype)


def _of_row(row: Sample, predictions: Array, level: Level, names: AxisNames) -> Array:
    """The predictions in order cut the samples into K + 1 bins."""
    # Under a vmap over a split axis, JAX cannot look up in a table that the rows share.
    model = tied(*lax.stop_gradient((predictions, jnp.broadcast_to(row.values[0], predictions.shape))))
    edges, alpha, complement = sort_with(*(tied(part, model) for part in (predictions, *level)))
    units = units_of(row, names)
    masses, unit = units.masses(*row.arrays), units.per_mass
    values = row.values if row.weights is None else jnp.where(row.weights != 0, row.values, 0)
    place = count_at_most(*lax.stop_gradient((edges, values)))
    over, under = (
        values - pick(edges, jnp.maximum(place - 1, 0)),
        pick(edges, jnp.minimum(place, edges.size - 1)) - values,
    )
    masses = like(over, masses)
    terms = jnp.stack([masses, masses * over, masses * over**2, masses * under, masses * under**2], axis=1)
    mass, *moments = (sums_by_slot(terms, place, edges.size + 1) * unit).T

    gaps = edges[1:] - edges[:-1]
    upper = _squares(mass[:0:-1], moments[0][:0:-1], moments[1][:0:-1], gaps[::-1])[::-1]
    lower = _squares(mass[:-1], moments[2][:-1], moments[3][:-1], gaps)
    sound = level.valid.all() & jnp.isfinite(values).all() & jnp.isfinite(edges).all()
    if row.weights is not None:
        sound &= ((row.weights >= 0) & (row.weights < jnp.inf)).all()
    loss = (alpha * upper + complement * lower).mean() * (1 + nan_unless(sound, edges.dtype))
    loss, total = pooled_sum((loss, mass.sum()), names)
    return loss / jnp.where(total > 0, total, 1) + nan_unless(total > 0, total.dtype)


def _squares(mass: Array, first: Array, second: Array, gaps: Array) -> Array:
    """The squared distances from each edge to the samples behind it, from each bin's moments about its edge.

    Moving on by a gap adds to the sums and takes nothing away, so nothing cancels.
    """
    carried = lax.cumsum(mass)[:-1] * gaps
    distance = lax.cumsum(first + jnp.pad(carried, (1, 0)))
    return lax.cumsum(second + jnp.pad((2 * distance[:-1] + carried) * gaps, (1, 0)))
