"""Where to start nearer to the expectile than the mean, for about the price of the mean."""

import jax.numpy as jnp
from jax import Array

from jaxpectile._blocks import Blocks, OpenBlock
from jaxpectile._compiling import Terms, by_platform
from jaxpectile._iteration import side_of
from jaxpectile._reduce import count_true, like
from jaxpectile._samples import AxisNames, Survey, Unsorted, pooled_sum
from jaxpectile._sorted import Sorted, count_where, pick
from jaxpectile._stretch import Stretch
from jaxpectile._tails import Level

MOST_COUNTED_KNOTS = 129  # up to this, a CPU tests them all in vectors sooner than it bisects


def guess(part: Unsorted, survey: Survey, level: Level, axis_names: AxisNames, points: int) -> Array:
    """From the mean, the deviation and the range, in the variable's units. It never changes the answer."""
    low, high = survey.low * part.scale, survey.high * part.scale
    origin, weighted = jnp.clip(0, survey.low, survey.high) * part.scale, len(part.arrays) > 1
    # The scaled points are about this large, so their squares would overflow.
    size = 2.0 ** (jnp.finfo(low.dtype).maxexp // 2)

    def terms(point: Array, *arrays: Array) -> Terms:
        residuals, weights = part.residuals(point, *arrays)
        moments = weights * residuals, weights * abs(residuals), weights * (residuals / size) ** 2
        return (*moments, like(residuals, weights)) if weighted else moments

    sums = pooled_sum(part.sums(terms, origin, rough=True), axis_names)
    per_mass = 1 / (sums[3] if weighted else points)
    shift, absolute, square = (total * per_mass for total in sums[:3])
    mean, deviation = origin + shift, size * jnp.sqrt(abs(square - (shift / size) ** 2))
    # All rows wait for the slowest, which is one whose deviation comes from a single outlier.
    deviation = jnp.minimum(deviation, 1.6 * absolute)

    major, minor = jnp.maximum(*level), jnp.minimum(*level)
    reach = jnp.where(level.alpha < 0.5, mean - low, high - mean)
    # The extreme point alone pulls the expectile this far, and no sample of this deviation and range farther.
    nearest, farthest = (
        reach * (major - minor) / (major - minor + minor * n) for n in (float(points), 2 * reach / deviation)
    )
    root_odds = jnp.sqrt(jnp.sqrt(minor / major))
    distance = jnp.minimum(jnp.maximum(3 * deviation * (1 - root_odds) / (1 + root_odds), nearest), farthest)
    return jnp.clip(mean - side_of(level) * jnp.where(distance > 0, distance, 0), low, high)


def around_the_root(table: Sorted | Blocks, level: Level, on_cpu: bool | None) -> Stretch | OpenBlock:
    """Where h changes its sign. If rounding misleads, the root is that near to an end."""
    size = table.knots.size

    def is_before(upper: Array, lower: Array) -> Array:
        return level.alpha * upper > level.complement * lower

    def bisected() -> Array:
        return count_where(lambda i: is_before(pick(table.upper, i), pick(table.lower, i)), size, level.alpha)

    def counted() -> Array:
        return count_true(is_before(table.upper, table.lower))

    few = size <= MOST_COUNTED_KNOTS
    count = by_platform(on_cpu, cpu=counted, default=bisected) if few else bisected()
    count = jnp.clip(count, 1, max(size - 1, 1))
    return table.stretch(count) if isinstance(table, Sorted) else table.opened(count - 1)
