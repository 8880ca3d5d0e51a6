"""What moves an expectile: its derivatives as arrays, and its allocation to the parts of a total."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import Axis
from jaxpectile._balance import finite_or_zero, half_gap
from jaxpectile._data import Data
from jaxpectile._problem import read_problem, resolve_method
from jaxpectile._roots import expectile_of


class Sensitivity(NamedTuple):
    """An expectile and its derivatives.

    Attributes:
        value: As from `expectile`.
        d_sample: In each point, of shape `alpha.shape + a.shape`. These are the worst-case scenario
            weights: not negative, and adding up to 1 in each row.
        d_weights: In the weight of each point, of the same shape. Times the total weight, this is the
            influence function.
        d_alpha: In the level, shaped like `value`.
    """

    value: Array
    d_sample: Array
    d_weights: Array
    d_alpha: Array


def sensitivity(
    a: Any,
    alpha: Any,
    *,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    nan_policy: str = "propagate",
    method: str = "auto",
) -> Sensitivity:
    """The expectile, with its derivatives in each point, each weight and the level.

    They are those that `jax.grad` gives, for every row and level at once. Without `weights`, each point
    has weight 1. They are 0 for an absent point, and NaN where the expectile is not finite.

    Args:
        a: As for `expectile`, and so are the other arguments.

    Returns:
        A `Sensitivity`.

    Examples:
        >>> found = jxp.sensitivity([1, 2, 5, 8], 0.25)
        >>> print(found.d_sample, found.d_alpha)
        [0.375 0.375 0.125 0.125] 5.0
    """
    data, pair = read_problem(a, alpha, weights, axis, where, nan_policy)
    return _sensitivity(data, pair, resolve_method(method, data, levels=1))


class Influences(NamedTuple):
    """Each weight times the derivative in it, which equals the point's gradient times its residual."""

    data: Data
    value: Array
    d_sample: Array

    def halved(self, factor: Any = 1) -> Array:
        """Half of each, or 0 if the expectile is not finite. `factor` applies before they can underflow."""
        centre = jnp.expand_dims(finite_or_zero(self.value), self.data.axes)
        return half_gap(finite_or_zero(self.data.values), centre, finite_or_zero(self.d_sample) * factor)


def influences_at(data: Data, level: Array, method: str) -> Influences:
    """For `widened` data at one level."""
    # Rows do not interact, so one pull-back serves them all.
    value, pull_back = jax.vjp(
        lambda values: expectile_of(dataclasses.replace(data, values=values), level, method), data.values
    )
    (d_sample,) = pull_back(jnp.ones_like(value))
    return Influences(data, value, d_sample)


def _in_points_and_weights(data: Data, level: Array, method: str) -> tuple[Array, Array, Array]:
    def value_at(values: Any, weights: Any) -> Array:
        return expectile_of(dataclasses.replace(data, values=values, weights=weights), level, method)

    value, pull_back = jax.vjp(value_at, data.values, data.weights)
    d_sample, d_weights = pull_back(jnp.ones_like(value))
    return value, d_sample, d_weights


def _derivatives_at(data: Data, level: Array, method: str) -> Sensitivity:
    """For one level, stacked on its complement, in the working type."""
    if data.weights is None:
        data = data.widened()
        found = influences_at(data, level, method)
        value, d_sample, d_weights = found.value, found.d_sample, 2 * found.halved()
    else:
        data = data.filled()
        value, d_sample, d_weights = _in_points_and_weights(data, level, method)
    # Where a row's expectile is not finite, its gradient is NaN just at the points that are present.
    undefined = ~jnp.expand_dims(jnp.isfinite(value), data.axes) & jnp.isnan(d_sample)
    d_weights = jnp.where(undefined, jnp.nan, d_weights)
    upward = jnp.array([1, -1], level.dtype)
    _, d_alpha = jax.jvp(lambda moved: expectile_of(data, moved, method), (level,), (upward,))
    return Sensitivity(value, d_sample, d_weights, jnp.where(jnp.isfinite(value), d_alpha, jnp.nan))


@jax.jit(static_argnums=2)
def _sensitivity(data: Data, pair: Array, method: str) -> Sensitivity:
    at = functools.partial(_derivatives_at, data, method=method)
    if pair.size == 2:  # a vmap would take half as long again to trace
        found = jax.tree.map(lambda part: part[None], at(pair.reshape(2)))
    else:
        found = jax.vmap(at, 1)(pair.reshape(2, pair.size // 2))
    if data.weight_exponent:
        found = found._replace(d_weights=jnp.ldexp(found.d_weights, -data.weight_exponent))
    return Sensitivity(
        *(part.reshape(pair.shape[1:] + part.shape[1:]).astype(data.result_type) for part in found)
    )


def risk_contributions(
    parts: Any, alpha: Any, *, weights: Any = None, where: Any = None, nan_policy: str = "propagate"
) -> Array:
    """The Euler allocation of the expectile of a total to its parts.

    A part's contribution is the derivative of that expectile in the size of the part, which is the part's
    mean under the total's worst-case scenario weights. The contributions add up to the expectile.

    Args:
        parts: `[..., N, D]`: the outcomes of D positions in N scenarios.
        alpha: As for `expectile`, and so is `nan_policy`.
        weights: Of the scenarios; they broadcast against `[..., N]`.
        where: Which scenarios are present, shaped likewise. One with a masked part is absent too.

    Returns:
        `alpha.shape + [..., D]`; NaN where the expectile is not finite.

    Examples:
        >>> print(jxp.risk_contributions([[1, 0], [0, 2], [1, 4], [8, 0]], 0.25))
        [1.5  1.25]
    """
    parts, present = arguments.split_mask(arguments.real_array(parts, "parts"))
    if parts.ndim < 2:
        raise ValueError(
            f"parts must be [..., N, D], with scenarios before positions, but has shape {parts.shape}"
        )
    parts = arguments.to_float(parts, "parts")
    dtype = arguments.float_type(parts.dtype)
    parts = parts.astype(arguments.working_type(dtype))
    with np.errstate(invalid="ignore", over="ignore"):
        total = parts.sum(-1) if present is None else np.ma.array(parts.sum(-1), mask=~present.all(-1))
    data, pair = read_problem(total, alpha, weights, -1, where, nan_policy, name="the scenarios of parts")
    return _contributions(data, parts, pair, resolve_method("auto", data, pair.size // 2)).astype(dtype)


@jax.jit(static_argnums=3)
def _contributions(data: Data, parts: Array, pair: Array, method: str) -> Array:
    def value_at(total: Array) -> Array:
        return expectile_of(dataclasses.replace(data, values=total), pair, method)

    value, change = jax.linearize(value_at, data.values)
    return jnp.where(jnp.isfinite(value)[..., None], jax.vmap(change, -1, -1)(parts), jnp.nan)
