"""A sorted row between two of its points, as a variable whose tails need no search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpectile._tails import Tails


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
