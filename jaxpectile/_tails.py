"""The vocabulary of the iterations: a variable's tails at a point, a level, and a root."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpectile._arguments import FLOAT64, AnyArray, require, unmasked, working_type


class Tails(NamedTuple):
    """The four may share any positive factor, so a sample need not divide by its weight."""

    upper: Array  # E(X − x)₊
    lower: Array  # E(X − x)₋
    above: Array  # P(X > x)
    below: Array  # P(X ≤ x)

    @property
    def mass(self) -> Array:
        return self.above + self.below


class Variable(Protocol):
    """All that the iterations ask of a sample or a distribution."""

    @property
    def reads(self) -> int:
        """About what the tails at one x cost, in points read."""
        ...

    def tails(self, x: Array) -> Tails: ...

    def interval(self, x: Array) -> tuple[Array, Array]:
        """The nearest points at or below x and above x: between them the tails are linear."""
        ...


class Level(NamedTuple):
    """α, and 1 − α kept apart from it, because float32 cannot hold an α very near 1."""

    alpha: Array
    complement: Array

    @property
    def valid(self) -> Array:
        return (self.alpha >= 0) & (self.complement >= 0)

    @property
    def interior(self) -> Array:
        return (self.alpha > 0) & (self.complement > 0)

    def balance(self, tails: Tails) -> Array:
        """The paper's h, whose one root is the expectile."""
        return self.alpha * tails.upper - self.complement * tails.lower

    def gross(self, tails: Tails) -> Array:
        """The size of the two terms of h, which sets its rounding error."""
        return self.alpha * tails.upper + self.complement * tails.lower

    def slope(self, tails: Tails) -> Array:
        """The paper's γ, which is −h′."""
        return self.alpha * tails.above + self.complement * tails.below


class Wanted(IntEnum):
    """How much of a `Root` a method must fill in. Each includes those before it."""

    VALUE = 0
    SLOPE = 1  # and the tie share, for any derivative
    DEVIATION = 2  # for a sample's derivative in the level


class Root(NamedTuple):
    """What a method finds."""

    value: Array
    slope: Array  # γ at the value, per unit of weight
    tie_share: Array  # how far the points equal to the value count as below it: 1, ½ or 0
    steps: Array
    converged: Array
    half_deviation: Array | None = None  # half of E|X − value|, since the whole could overflow


def level_pair(alpha: Any, dtype: np.dtype, name: str = "alpha") -> AnyArray:
    """α and 1 − α stacked on a new first axis; the subtraction comes before any narrowing."""
    if type(alpha) is float and 0 <= alpha <= 1:
        return np.array([alpha, 1 - alpha], dtype)
    alpha = unmasked(alpha, name)
    if isinstance(alpha, np.ndarray):
        require(alpha, lambda a: (a >= 0) & (a <= 1), name, "in [0, 1]")
        return np.array([alpha, 1 - alpha.astype(FLOAT64)], dtype)
    return _device_level_pair(alpha, dtype)


@jax.jit(static_argnums=1)
def _device_level_pair(alpha: Array, dtype: np.dtype) -> Array:
    wide = alpha.astype(np.promote_types(working_type(alpha.dtype), dtype))
    return jnp.stack([wide, 1 - wide]).astype(dtype)


def level_of(tails: Tails) -> Array:
    """The level at which these tails balance; any does where both are 0."""
    spread = tails.upper + tails.lower
    return jnp.where(spread == 0, 0.5, tails.lower / jnp.where(spread == 0, 1, spread))


def nan_unless(condition: Array, dtype: np.dtype) -> Array:
    """0 where the condition holds and NaN elsewhere, to add to a result or multiply into a tangent."""
    return jnp.where(condition, np.zeros((), dtype), np.full((), np.nan, dtype))


def nan_tangent_unless(condition: Array, tangent: Array) -> Array:
    """NaN times the tangent, but 0 where the condition holds. There it stops a NaN cotangent too."""
    return jnp.where(condition, 0, nan_unless(condition, tangent.dtype) * tangent)


def ulp(x: Array) -> Array:
    """An amount that moves x to the next float when it is added or taken away."""
    limits = jnp.finfo(x.dtype)
    return jnp.maximum(abs(x) * (0.625 * float(limits.eps)), float(limits.tiny))
