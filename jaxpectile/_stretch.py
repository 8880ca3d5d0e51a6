"""A sorted row between two of its points, as a variable whose tails need no search."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._compiling import Terms, each, in_one_kernel
from jaxpectile._reduce import pairwise_sum
from jaxpectile._tails import Level, Tails


class Stretch(NamedTuple):
    """The tails of the points that lie at or beyond its ends. They are linear, and go on so outside it."""

    left: Array
    right: Array
    upper: Array  # at `right`
    lower: Array  # at `left`
    above: Array
    below: Array

    @property
    def reads(self) -> int:
        return 16  # none is read, but the loop's own arithmetic takes about this long

    def tails(self, x: Array) -> Tails:
        upper, lower = self.upper + self.above * (self.right - x), self.lower + self.below * (x - self.left)
        return Tails(upper, lower, self.above, self.below)

    def interval(self, x: Array) -> tuple[Array, Array]:
        return jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)

    def narrowed(self, points: Terms, weights: Terms, level: Level) -> "Stretch":
        """The gap that holds the root, among sorted points that these tails leave out. The first is `left`,
        and their number is a power of two.

        Each point is an array of its own, so that a CPU bisects in one kernel, with levels in its vectors.
        """
        stretch = self
        while half := len(points) // 2:
            middle, outer = points[half], stretch.tails(points[half])
            pulls = tuple(
                lax.mul(weight, lax.sub(point, middle)) for point, weight in zip(points, weights, strict=True)
            )
            upper, lower = outer.upper + pairwise_sum(pulls[half:]), outer.lower - pairwise_sum(pulls[:half])
            later = stretch._replace(
                left=middle, lower=lower, below=stretch.below + pairwise_sum(weights[:half])
            )
            earlier = stretch._replace(
                right=middle, upper=upper, above=stretch.above + pairwise_sum(weights[half:])
            )
            choose = each(functools.partial(lax.select, level.alpha * upper > level.complement * lower))
            stretch = Stretch(*choose(later, earlier))
            points, weights = (choose(both[half:], both[:half]) for both in (points, weights))
        return Stretch(*in_one_kernel(*stretch._replace(below=stretch.below + weights[0])))
