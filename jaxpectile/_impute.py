"""From expectiles back to a distribution, in closed form.

An expectile e at level α, with the mean m, fixes the spread S = E|X − e| = (e − m) / (2α − 1), and so
both tails at e: L = αS and U = (1 − α)S. Straight lines between them are the tails of a discrete
distribution, whose cumulative probabilities are the slopes of L. One number is left free. Taking it to
be the spread at the level nearest ½, and not m, serves with or without that level.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile import _arguments as arguments
from jaxpectile._keys import sort_with
from jaxpectile._tails import Level, level_pair, nan_unless


def impute(expectiles: Any, alpha: Any) -> tuple[Array, Array]:
    """A weighted sample that has the given expectiles, with no root finder.

    It has an atom at each expectile and one more beyond each end. Input that no distribution has still
    gives a valid one, with its mean at the level ½ if that is given: the expectiles are sorted, and the
    cumulative probabilities that they imply are brought into (0, 1) and rearranged to increase.

    Args:
        expectiles: `[..., K]`.
        alpha: The K distinct levels in [0, 1], in any order.

    Returns:
        `(atoms, weights)`, each `[..., K + 2]`, both differentiable. The atoms increase and the weights
        add up to 1. A row with an expectile that is not finite is NaN.

    Examples:
        >>> atoms, weights = jxp.impute([-1.0, 0.0, 2.0], [0.1, 0.5, 0.9])
        >>> print(jnp.allclose(jxp.expectile(atoms, 0.9, weights=weights), 2.0))
        True
    """
    expectiles = arguments.float_array(expectiles, "expectiles")
    pair = level_pair(alpha, arguments.working_type(expectiles.dtype))
    if pair.ndim != 2 or pair.shape[1:] != expectiles.shape[-1:] or pair.size == 0:
        raise ValueError(
            f"expectiles must be [..., K] and alpha [K] with K > 0, "
            f"but they are {expectiles.shape} and {pair.shape[1:]}"
        )
    if isinstance(pair, np.ndarray) and np.unique(pair, axis=1).size < pair.size:
        raise ValueError(f"the levels in alpha must be distinct, but got {pair[0]}")
    return _impute(expectiles, pair)


@jax.jit
def _impute(expectiles: Array, pair: Array) -> tuple[Array, Array]:
    level = Level(*pair[:, jnp.lexsort(lax.stop_gradient((-pair[1], pair[0])))])
    rows = expectiles.reshape(-1, pair.shape[1]).astype(pair.dtype)
    distinct = (jnp.diff(level.alpha) > 0) | (jnp.diff(level.complement) < 0)
    sound = jnp.isfinite(rows).all(1, keepdims=True) & level.valid.all() & distinct.all()
    if pair.shape[1] == 1:
        found = jnp.tile(rows, (1, 3)), jnp.broadcast_to(jnp.array([[0, 1, 0]], rows.dtype), (len(rows), 3))
    else:
        found = jax.vmap(_of_row, (0, None))(jnp.where(sound, rows, 0), level)
    shape, flaw = (*expectiles.shape[:-1], pair.shape[1] + 2), nan_unless(sound, rows.dtype)
    atoms, weights = ((part + flaw).reshape(shape).astype(expectiles.dtype) for part in found)
    return atoms, weights


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom != 0, top, 0) / jnp.where(bottom != 0, bottom, 1)


def _slopes(spread: Array, gaps: Array, level: Level) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x) between the expectiles, each from its own tail."""
    return _ratio(jnp.diff(level.alpha * spread), gaps), _ratio(-jnp.diff(level.complement * spread), gaps)


def _steps(below: Array, above: Array, low: Array) -> Array:
    """The probability around each end of the stretches, taken from `below` where `low` holds."""
    return jnp.concatenate([below[:1], jnp.where(low[1:], jnp.diff(below), -jnp.diff(above)), above[-1:]])


def _central_spread(knots: Array, level: Level, centre: Array, fixed: Array, moving: Array) -> Array:
    """The middle of the range of t in which the spreads `fixed + t * moving` give no negative weight."""
    gaps, low = jnp.diff(knots), level.alpha[:-1] < 0.5
    base, rate = (_steps(*_slopes(part, gaps, level), low) for part in (fixed, moving))
    # The neighbours of the centre bound t in a way that is sensible for any input.
    distance = jnp.arange(knots.size) - centre
    beside = abs(distance) == 1
    rise = jnp.where(beside, _ratio(knots - knots[centre], level.alpha - level.alpha[centre]), 0)
    least, most = (
        (rise * part).sum() / beside.sum(dtype=knots.dtype)
        for part in (jnp.minimum(*level), jnp.maximum(*level))
    )

    # A weight that is 0 but for rounding must not set a bound.
    tilt = jnp.where(distance == 0, 1, abs(level.alpha - level.complement))
    noise = jnp.minimum(*level) * (abs(knots) + abs(knots[centre]) + abs(fixed) + most) / tilt
    noise = 2 * float(jnp.finfo(knots.dtype).eps) * _ratio(noise[1:] + noise[:-1], gaps)
    base += lax.stop_gradient(jnp.pad(noise, (0, 1)) + jnp.pad(noise, (1, 0)))

    binding = (base + rate * least < 0) != (base + rate * most < 0)
    bound = _ratio(-base, jnp.where(binding, rate, 0))
    return (
        jnp.where(binding & (rate > 0), bound, least).max()
        + jnp.where(binding & (rate < 0), bound, most).min()
    ) / 2


def _of_row(expectiles: Array, level: Level) -> tuple[Array, Array]:
    (knots,) = sort_with(expectiles)
    tilt, gaps = level.alpha - level.complement, jnp.diff(knots)
    centre = jnp.argmin(abs(tilt))
    is_centre = jnp.arange(knots.size) == centre
    fixed, moving = (
        _ratio(knots - knots[centre], jnp.where(is_centre, 0, tilt)),
        _ratio(tilt[centre], jnp.where(is_centre, 0, tilt)),
    )
    moving = jnp.where(is_centre, 1, moving)
    central = _central_spread(knots, level, centre, fixed, moving)
    spread = fixed + central * moving

    below, above = _slopes(spread, gaps, level)
    rarest_low, rarest_high = level.alpha[0] / 2, level.complement[-1] / 2
    below, above = (
        jnp.where(below <= 0, rarest_low, jnp.where(above <= 0, 1 - rarest_high, below)),
        jnp.where(below <= 0, 1 - rarest_low, jnp.where(above <= 0, rarest_high, above)),
    )
    # Each stretch keeps its length as the probabilities are put in order.
    order = jnp.argsort(lax.stop_gradient(below / above))
    below, above = below[order], above[order]
    inner = knots - knots[centre] + jnp.pad(lax.cumsum(gaps[order] - gaps), (1, 0))

    # Half of the probability at each end moves out, as far as it takes to make the tail there.
    steps = _steps(below, above, below < 0.5)
    first, last = steps[:1] / 2, steps[-1:] / 2
    weights = jnp.maximum(jnp.concatenate([first, first, steps[1:-1], last, last]), 0)
    weights /= weights.sum()
    reach = (
        _ratio(level.alpha[0] * abs(spread[0]), first),
        _ratio(level.complement[-1] * abs(spread[-1]), last),
    )
    atoms = lax.cummax(jnp.concatenate([inner[:1] - reach[0], inner, inner[-1:] + reach[1]]))
    return knots[centre] + (atoms - (weights * atoms).sum() - tilt[centre] * central), weights
