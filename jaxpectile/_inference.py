"""How sure an expectile is: standard errors and intervals, by the sandwich or the bootstrap."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import Axis
from jaxpectile._data import Data
from jaxpectile._grid import flat_levels, levels_first
from jaxpectile._problem import read_problem, resolve_method
from jaxpectile._roots import expectile_of, row_expectiles
from jaxpectile._samples import Sample, over_rows, scale_to
from jaxpectile._sensitivity import influences_at
from jaxpectile._tails import Level

# The bootstrap holds about this many resampled points at a time, or one resample if that is more.
POINTS_AT_ONCE = 2**20
# Influences are about √N times smaller than their norm, and can underflow around an expectile this small.
TINY_VALUE = 1e-15


def standard_error(
    a: Any,
    alpha: Any,
    *,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    nan_policy: str = "propagate",
    method: str = "sandwich",
    lags: int | str = 0,
    key: Array | None = None,
    n_resamples: int = 999,
) -> Array:
    """The standard error of the expectile of a random sample.

    Each present point is one draw, and `weights` are sampling or importance weights, of which only the
    ratios matter; they are not counts. The estimate needs a finite variance and enough points beyond the
    expectile. At α = ½ the sandwich is the usual standard error of the mean.

    Args:
        a: As for `expectile`, and so are `alpha`, `weights`, `axis`, `where` and `nan_policy`.
        method: `"sandwich"` or `"bootstrap"`.
        lags: For a time series, how many lags of dependence to allow for, or `"auto"` for
            ⌊4 (N/100)^(2/9)⌋. The sandwich is then Newey and West's, and the bootstrap draws circular
            blocks of `lags + 1` points.
        key: The bootstrap's PRNG key.
        n_resamples: The bootstrap's number of resamples.

    Returns:
        An array shaped like `expectile`'s. It is NaN for fewer than `lags + 2` points, at α = 0 and 1, and
        where the expectile is not finite.

    Examples:
        >>> print(f"{jxp.standard_error([1, 2, 5, 8], 0.5):.4f}")
        1.5811
    """
    data, pair, plan = _read(a, alpha, weights, axis, where, nan_policy, method, lags, key, n_resamples)
    return _standard_error(data, pair, key, plan)


def confidence_interval(
    a: Any,
    alpha: Any,
    *,
    confidence_level: Any = 0.95,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    nan_policy: str = "propagate",
    method: str = "sandwich",
    lags: int | str = 0,
    key: Array | None = None,
    n_resamples: int = 999,
) -> tuple[Array, Array]:
    """A two-sided interval for the expectile: the normal one, or the bootstrap's percentiles.

    Args:
        a: As for `standard_error`, and so are the other arguments.
        confidence_level: A scalar between 0 and 1.

    Returns:
        `(low, high)`, each shaped like `expectile`'s result, and NaN where `standard_error` is.

    Examples:
        >>> print("{:.2f} {:.2f}".format(*jxp.confidence_interval([1, 2, 5, 8], 0.5)))
        0.90 7.10
    """
    data, pair, plan = _read(a, alpha, weights, axis, where, nan_policy, method, lags, key, n_resamples)
    confidence = arguments.unmasked(confidence_level, "confidence_level")
    if confidence.ndim:
        raise ValueError(f"confidence_level must be a scalar, but has shape {confidence.shape}")
    arguments.require(confidence, lambda c: (c > 0) & (c < 1), "confidence_level", "between 0 and 1")
    return _interval(data, pair, key, ((1 - confidence) / 2).astype(data.working_type), plan)


class _Plan(NamedTuple):
    method: str  # of the expectile
    lags: int
    resamples: int  # 0 for the sandwich


def _read(
    a: Any,
    alpha: Any,
    weights: Any,
    axis: Axis,
    where: Any,
    nan_policy: str,
    method: str,
    lags: Any,
    key: Any,
    resamples: int,
) -> tuple[Data, Any, _Plan]:
    data, pair = read_problem(a, alpha, weights, axis, where, nan_policy)
    resampled = arguments.option(method, "method", ("sandwich", "bootstrap")) == "bootstrap"
    if resampled != (key is not None):
        raise ValueError(
            "key and method='bootstrap' go together, as in method='bootstrap', key=jax.random.key(0)"
        )
    if isinstance(lags, str):
        arguments.option(lags, "lags, unless it is an integer,", ("auto",))
        lags = int(4 * (data.length / 100) ** (2 / 9))
    if (lags := arguments.integer(lags, "lags", least=0)) and len(data.axes) != 1:
        raise ValueError(f"lags needs one axis of time, but the points lie along {len(data.axes)}; give axis")
    if lags:
        lags = min(lags, data.shape[data.axes[0]])
    if not resampled:
        return data, pair, _Plan(resolve_method("auto", data, levels=1), lags, 0)
    is_key = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (key.ndim == 0 if is_key else getattr(key, "dtype", None) == np.uint32 and key.ndim == 1):
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), but got {key!r}")
    data.require_whole_rows("the bootstrap")
    data = dataclasses.replace(data, tables=None)
    resamples = arguments.integer(resamples, "n_resamples", least=2)
    return data, pair, _Plan(resolve_method("auto", data, pair.size // 2), lags, resamples)


def _norm(terms: Array, axes: tuple[int, ...]) -> Array:
    """The root of the sum of squares, which neither overflows nor underflows."""
    scale = scale_to(lax.stop_gradient(abs(terms)).max(axes, keepdims=True, initial=0), 0)
    squares = ((terms * scale) ** 2).sum(axes)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares))) / scale.squeeze(axes)


def _count(data: Data) -> Array:
    if not data.is_weighted:
        return jnp.asarray(data.length, data.working_type)
    return jnp.sum(data.filled().weights != 0, data.axes, dtype=data.working_type)


def _where_meaningful(result: Array, value: Array, data: Data, pair: Array, lags: int) -> Array:
    interior = Level(*pair).interior.reshape(pair.shape[1:] + (1,) * len(data.batch_shape))
    meaningful = jnp.broadcast_to(_count(data) >= lags + 2, value.shape) & interior & jnp.isfinite(value)
    return jnp.where(meaningful, result, jnp.nan).astype(data.result_type)


def _sandwich(data: Data, pair: Array, plan: _Plan) -> tuple[Array, Array]:
    widened, count = data.widened(), _count(data)

    def at_level(level: Array) -> tuple[Array, Array]:
        found = influences_at(widened, level, plan.method)
        lift = jnp.where(abs(found.value) < TINY_VALUE, jnp.sqrt(jnp.maximum(count, 1)), 1)
        influence = found.halved(jnp.expand_dims(lift, data.axes))
        if window := plan.lags and plan.lags + 1:
            # Bartlett's weighted sum of autocovariances is the mean square of moving sums.
            padding = [(0, 0)] * (influence.ndim - 1) + [(window, plan.lags)]
            running = jnp.cumsum(jnp.pad(jnp.moveaxis(influence, data.axes[0], -1), padding), -1)
            error = _norm(running[..., window:] - running[..., :-window], (-1,)) / math.sqrt(window)
        else:
            error = _norm(influence, data.axes)
        return found.value, error * (2 / lift) * jnp.sqrt(count / jnp.maximum(count - 1, 1))

    value, error = lax.map(at_level, pair.reshape(2, pair.size // 2).T)
    return value.reshape(pair.shape[1:] + data.batch_shape), error.reshape(pair.shape[1:] + data.batch_shape)


def _resample(row: Sample, key: Array, lags: int) -> Sample:
    """As many draws as there are points present, as counts that multiply the weights."""
    size, weights = row.values.size, jnp.ones_like(row.values) if row.weights is None else row.weights
    present_so_far = (
        jnp.arange(1, size + 1, dtype=np.int32)
        if row.weights is None
        else jnp.cumsum(weights != 0, dtype=np.int32)
    )
    present, draw = jnp.maximum(present_so_far[-1], 1), jnp.arange(size, dtype=np.int32)
    starts = jax.random.randint(key, (-(-size // (lags + 1)),), 0, present, np.int32)
    drawn = (jnp.repeat(starts, lags + 1)[:size] + draw % (lags + 1)) % present
    counts = jnp.zeros_like(row.values).at[drawn].add((draw < present).astype(weights.dtype))
    return Sample(
        row.values, weights * scale_to(lax.stop_gradient(weights).max(), 0) * counts[present_so_far - 1]
    )


def _bootstrap(data: Data, pair: Array, key: Array, plan: _Plan) -> tuple[Array, Array]:
    """The expectile, and those of the resamples along a new first axis."""

    def of_batch(sample: Sample, _: Any, __: Any, shared: tuple[Level, Array], ___: Any) -> Array:
        def once(key: Array) -> Array:
            return row_expectiles(
                over_rows(lambda row: _resample(row, key, plan.lags), sample), shared[0], plan.method
            )

        at_once = min(max(1, POINTS_AT_ONCE // max(sample.values.size, 1)), plan.resamples)
        turns = -(-plan.resamples // at_once)
        numbers = jnp.arange(turns * at_once, dtype=np.uint32).reshape(turns, at_once)
        found = lax.map(jax.vmap(lambda number: once(jax.random.fold_in(shared[1], number))), numbers)
        return jnp.moveaxis(found.reshape(turns * at_once, *found.shape[2:])[: plan.resamples], 0, -1)

    found = data.map_rows(of_batch, None, (flat_levels(pair), key), cut=False)
    return expectile_of(data, pair, plan.method), jax.vmap(lambda one: levels_first(one, pair.shape[1:]), -1)(
        found
    )


@jax.jit(static_argnums=3)
def _standard_error(data: Data, pair: Array, key: Any, plan: _Plan) -> Array:
    if plan.resamples:
        value, resampled = _bootstrap(data, pair, key, plan)
        shifts = resampled - resampled[:1]
        error = _norm(shifts - shifts.mean(0, keepdims=True), (0,)) / math.sqrt(plan.resamples - 1)
    else:
        value, error = _sandwich(data, pair, plan)
    return _where_meaningful(error, value, data, pair, plan.lags)


@jax.jit(static_argnums=4)
def _interval(data: Data, pair: Array, key: Any, tail: Array, plan: _Plan) -> tuple[Array, Array]:
    if plan.resamples:
        value, resampled = _bootstrap(data, pair, key, plan)
        ends = tuple(jnp.quantile(resampled, jnp.stack([tail, 1 - tail]), axis=0))
    else:
        value, error = _sandwich(data, pair, plan)
        margin = jax.scipy.special.ndtri(tail) * error  # JAX imports this module on first use
        ends = value + margin, value - margin
    value = jnp.where((tail > 0) & (tail < 0.5), value, jnp.nan)
    low, high = (_where_meaningful(end, value, data, pair, plan.lags) for end in ends)
    return low, high
