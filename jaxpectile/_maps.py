"""The two maps and their iterates, for study. JAX differentiates these as the plain formulas they are."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpectile import _arguments as arguments
from jaxpectile import _population as population
from jaxpectile._arguments import Axis, Shape
from jaxpectile._data import Data
from jaxpectile._grid import flat_levels, levels_first, levels_last, read_points, spread_levels
from jaxpectile._iteration import one_sided_step, rounding_of, trace, two_sided_step
from jaxpectile._methods import METHODS
from jaxpectile._plain import inside_for_two_sided
from jaxpectile._problem import read_problem, read_start
from jaxpectile._rows import Row, on_rows
from jaxpectile._samples import (
    mean_of,
)
from jaxpectile._tails import Level
from jaxpectile.distributions import Distribution


def one_sided_map(
    x: Any, a: Any, alpha: Any, *, weights: Any = None, axis: Axis = None, where: Any = None
) -> Array:
    """The paper's φ: x + h(x) / max(α, 1 − α), where h(x) = α·E(X − x)₊ − (1 − α)·E(X − x)₋.

    It is a contraction with constant |2α − 1| / max(α, 1 − α), and keeps to its side of the expectile.

    Args:
        x: Points, which broadcast against the result of `expectile`.
        a: As for `expectile`, and so are the other arguments.

    Examples:
        >>> print(f"{jxp.one_sided_map(1, [1, 2, 7], 1 / 6):.5f}")  # 22/15
        1.46667
    """
    return _map(x, a, alpha, weights, axis, where, "one_sided")


def two_sided_map(
    x: Any, a: Any, alpha: Any, *, weights: Any = None, axis: Axis = None, where: Any = None
) -> Array:
    """The paper's ψ: the mean in which points above x weigh α and the others 1 − α.

    It is Newton's step on h, and on a sample it is constant from each point up to the next.

    Args:
        x: Points, which broadcast against the result of `expectile`.
        a: As for `expectile`, and so are the other arguments.

    Examples:
        >>> print(jxp.two_sided_map([0, 1, 2, 5, 8], [1, 2, 5, 8], 1 / 4))
        [4.   3.   2.75 3.2  4.  ]
    """
    return _map(x, a, alpha, weights, axis, where, "two_sided")


def iterates(
    a: Any,
    alpha: Any,
    steps: int,
    *,
    method: str = "two_sided",
    x0: Any = None,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
) -> Array:
    """The start and the first `steps` iterates of a map, along a new first axis.

    Args:
        a: As for `expectile`, and so are `alpha`, `weights`, `axis` and `where`.
        steps: How many times to apply the map.
        method: `"one_sided"` applies φ, with no closed form; the other methods of `expectile` apply ψ.
        x0: The start, which broadcasts against the result of `expectile`. The default is the mean.

    Examples:
        >>> print(np.round(jxp.iterates([1, 2, 3, 6], 1 / 8, 4, x0=6).tolist(), 3))
        [6.    3.    2.182 1.875 1.8  ]
    """
    steps, method = arguments.integer(steps, "steps", least=0), arguments.option(method, "method", METHODS)
    if isinstance(a, Distribution):
        population.refuse(weights=weights, axis=axis, where=where)
        pair = population.read_levels(a, alpha)
        start, leading = read_start(x0, pair.dtype, pair.shape[1:], a.batch_shape)
        return population.iterates_of(a, pair, start, leading, population.read_method(method), steps)
    data, pair = read_problem(a, alpha, weights, axis, where, points=x0)
    start, leading = read_start(x0, data.working_type, pair.shape[1:], data.batch_shape)
    return _iterates(data, pair, start, leading, method, steps)


def _map(x: Any, a: Any, alpha: Any, weights: Any, axis: Axis, where: Any, method: str) -> Array:
    if isinstance(a, Distribution):
        population.refuse(weights=weights, axis=axis, where=where)
        pair = population.read_levels(a, alpha)
        points, leading = read_points(x, "x", pair.dtype, pair.shape[1:], a.batch_shape)
        return population.iterates_of(a, pair, points, leading, method, 1)[1]
    data, pair = read_problem(a, alpha, weights, axis, where, points=x)
    points, leading = read_points(x, "x", data.working_type, pair.shape[1:], data.batch_shape)
    return _iterates(data, pair, points, leading, method, 1)[1]


def _one_sided(row: Row, level: Level, x: Array) -> Array:
    near = row.nearest(x)
    inner = (near + one_sided_step(row.variable.tails(near), level)) / row.scale
    # Beyond the points φ is affine.
    pull = jnp.where(x < row.survey.low, level.alpha, level.complement) / jnp.maximum(*level)
    beyond = (x < row.survey.low) | (x > row.survey.high)
    return inner + (1 - pull) * jnp.where(beyond & (pull < 1), x - near / row.scale, 0)


def _two_sided(row: Row, level: Level, x: Array) -> tuple[Array, Array]:
    """ψ(x), and the rounding error that it may carry."""
    near = inside_for_two_sided(x, row.survey) * row.scale
    tails = row.variable.tails(near)
    step = two_sided_step(tails, level)
    return jnp.where(jnp.isnan(x), x, (near + step) / row.scale), rounding_of(
        step, near, tails, level
    ) / row.scale


@jax.jit(static_argnums=(3, 4, 5))
def _iterates(data: Data, pair: Array, start: Array | None, leading: Shape, method: str, steps: int) -> Array:
    def of_row(row: Row, start: Array | None, level: Level) -> Array:
        survey = row.survey
        finite = jnp.isfinite(survey.low) & jnp.isfinite(survey.high)
        limit = jnp.where(survey.defined, survey.low + survey.high, jnp.nan)
        if start is None:
            start = jnp.where(finite, mean_of(row.variable, survey, row.scale) / row.scale, limit)
        sound = survey.defined & level.valid
        one_sided = (lambda x: _one_sided(row, level, x)) if method == "one_sided" else None
        path = trace(one_sided, lambda x: _two_sided(row, level, x), level, jnp.where(sound, start, 0), steps)
        kept = finite[..., None] | (jnp.arange(steps + 1) == 0)
        return jnp.where(sound[..., None], jnp.where(kept, path, limit[..., None]), jnp.nan)

    if start is not None:
        start = levels_last(start.astype(data.working_type), leading, data.batch_shape)
    paths = on_rows(of_row, data, start, flat_levels(spread_levels(pair, leading)))
    return jax.vmap(lambda step: levels_first(step, leading), -1)(paths).astype(data.result_type)
