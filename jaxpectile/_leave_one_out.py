"""The expectile without each point, exactly, from one sort.

Taking a point's term out of the sorted sample's tails gives the tails without it. That subtraction is
accurate unless the point makes up most of a tail, and on each side of the expectile only two can: the
one that pulls hardest, and the heaviest. Those four are solved afresh.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._arguments import Axis
from jaxpectile._data import Data
from jaxpectile._grid import flat_levels
from jaxpectile._iteration import two_sided_step
from jaxpectile._problem import read_problem, resolve_method
from jaxpectile._reduce import like
from jaxpectile._roots import row_expectiles
from jaxpectile._samples import Sample, over_rows, survey_of
from jaxpectile._sorted import Sorted, count_where, pick, sort_row
from jaxpectile._tails import Level, Tails


def leave_one_out(
    a: Any,
    alpha: Any,
    *,
    weights: Any = None,
    axis: Axis = None,
    where: Any = None,
    nan_policy: str = "propagate",
) -> Array:
    """The expectile of each row without each of its points, in O(N log N) time and O(N) memory a level.

    It is exact, not a linearisation. Leaving out an absent point gives the expectile of the row, and
    leaving out the only point gives NaN.

    Args:
        a: As for `expectile`, and so are the other arguments.

    Returns:
        An array of shape `alpha.shape + a.shape`.

    Examples:
        >>> print(jxp.leave_one_out([0, 4, 8], 0.25))
        [5. 2. 1.]
    """
    data, pair = read_problem(a, alpha, weights, axis, where, nan_policy)
    data.require_whole_rows("leave_one_out")
    data = dataclasses.replace(data, tables=None)
    return _leave_one_out(data, pair, resolve_method("auto", data, levels=1))


@jax.jit(static_argnums=2)
def _leave_one_out(data: Data, pair: Array, method: str) -> Array:
    def of_row(row: Sample, level: Level) -> Array:
        table = sort_row(row, survey_of(row))
        return jax.vmap(lambda one: _at_level(row, table, one, method))(level)

    def of_batch(sample: Sample, _: Any, __: Any, level: Level, ___: Any) -> Array:
        return over_rows(lambda row: of_row(row, level), sample)

    found = data.unflatten(jnp.moveaxis(data.map_rows(of_batch, None, flat_levels(pair), cut=False), -2, 0))
    return found.reshape(pair.shape[1:] + data.shape).astype(data.result_type)


def _root_after(
    table: Sorted, count: Array, level: Level, point: Any = 0, above: Any = 0, below: Any = 0
) -> Array:
    """The root in the interval after `count` knots, without the weights `above` and `below` at `point`."""
    stretch = table.stretch(count)
    left, right = lax.stop_gradient((stretch.left, stretch.right))
    x = jnp.where(level.alpha < 0.5, left, right)
    for _ in range(2):  # the second step takes out the rounding of a far knot
        whole = stretch.tails(x := lax.stop_gradient(jnp.clip(x, left, right)))
        own = above * (point - x), below * (x - point), above, below
        x = x + two_sided_step(Tails(*(part - less for part, less in zip(whole, own, strict=True))), level)
    return x


def _at_level(row: Sample, table: Sorted, level: Level, method: str) -> Array:
    survey, size = table.survey, row.values.size
    weights = jnp.ones_like(row.values) if row.weights is None else row.weights
    present, masses = weights != 0, weights * survey.weight_scale
    points = jnp.where(present & survey.regular, row.values, 0) * survey.scale

    # The signs of h at the knots split the points more finely than the rounded expectile could.
    balance = level.alpha * table.upper - level.complement * table.lower
    split = jnp.where(level.alpha < 0.5, balance >= 0, balance > 0).sum(dtype=jnp.int32)
    is_above = points > jnp.where(split > 0, pick(table.knots, jnp.maximum(split - 1, 0)), -jnp.inf)
    above, below = jnp.where(is_above, masses, 0), jnp.where(is_above, 0, masses)
    pull = level.alpha * above + level.complement * below

    def at_or_below_the_root(index: Array) -> Array:
        passed = pick(balance, index) >= pull * (points - pick(table.knots, index))
        return jnp.where(is_above, passed & (index < split), passed | (index < split))

    count = count_where(at_or_below_the_root, size, points)
    count = jnp.clip(count, 1, jnp.maximum(jnp.sum(table.knots < table.knots[-1], dtype=count.dtype), 1))
    found = _root_after(table, count, level, points, above, below) / survey.scale
    found = survey.or_limit(found, level)

    # Where there is nothing to iterate, only leaving out an extreme point or a NaN changes the result.
    distance = abs(points - _root_after(table, split, level))
    scores = jnp.stack([above * distance, below * distance, above, below])
    kinds = row.values == survey.high, row.values == survey.low, jnp.isnan(row.values), present
    extremes = jnp.stack([like(points, kind) for kind in kinds])
    chosen = jnp.argmax(
        jnp.where(survey.regular & level.interior, scores, (extremes & present[None]).astype(scores.dtype)),
        axis=1,
    )
    kept = jnp.where(lax.iota(chosen.dtype, size)[None] == chosen[:, None], 0, weights[None])
    afresh = jax.vmap(
        lambda own: row_expectiles(Sample(row.values, own), Level(*(part[None] for part in level)), method)
    )(kept)
    for index, value in zip(chosen, afresh[:, 0], strict=True):
        found = jnp.where(lax.iota(chosen.dtype, size) == index, value, found)
    return found
