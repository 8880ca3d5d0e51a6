"""A mixture, whose tails are the weighted sums of its components'."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import Shape
from jaxpectile._reduce import like
from jaxpectile._tails import Tails
from jaxpectile.distributions._base import Distribution, Population, read_parameter


class Mixture(Distribution):
    """A weighted mixture, such as a mixture density network puts out.

    Attributes:
        components: One distribution whose last batch axis runs over the components, or a list of them.
        weights: `[..., components]`, not negative; only their ratios matter. By default all are equal.

    Examples:
        >>> normals = jxp.distributions.Normal(jnp.array([-1.0, 3.0]), 0.5)
        >>> print(jxp.expectile(jxp.distributions.Mixture(normals, [0.75, 0.25]), 0.5))
        0.0
    """

    discrete: ClassVar[bool] = True  # a component may have atoms
    components: Any
    weights: Any = None

    def __post_init__(self) -> None:
        given = self.components
        if isinstance(given, list | tuple) and given and all(isinstance(one, Distribution) for one in given):
            given, count = tuple(given), len(given)
        elif isinstance(given, Distribution) and given.batch_shape and given.batch_shape[-1]:
            count = given.batch_shape[-1]
        else:
            raise TypeError(
                f"components must be a list of distributions, or one with a batch axis, but got {given!r}"
            )
        weights = None if self.weights is None else read_parameter(self.weights, "weights")
        if weights is not None and np.shape(weights)[-1:] != (count,):
            raise ValueError(
                f"weights must be [..., {count}], one for each component, but has shape {np.shape(weights)}"
            )
        vars(self).update(components=given, weights=weights)
        self._check()

    @property
    def batch_shape(self) -> Shape:
        if isinstance(self.components, Distribution):
            shapes = {"components": self.components.batch_shape[:-1]}
        else:
            shapes = {f"component {i}": one.batch_shape for i, one in enumerate(self.components)}
        return arguments.common_shape(**shapes, weights=np.shape(self.weights)[:-1])

    def constraints(self) -> dict[str, Any]:
        if self.weights is None:
            return {}
        return {"weights ≥ 0, and not all 0": (self.weights >= 0).all(-1) & (self.weights > 0).any(-1)}

    def _each(self, function: Callable[..., Any], *points: Array) -> list[Array]:
        """Each result of `function(component, *points)`, with the components along a last axis."""
        if isinstance(self.components, Distribution):
            variable = Population(self.components)
            found = function(variable, *(x[..., None] for x in points))
            return [jnp.broadcast_arrays(part, variable.footprint)[0] for part in found]
        found = [function(Population(one), *points) for one in self.components]
        return [_side_by_side(parts) for parts in zip(*found, strict=True)]

    def _average(self, parts: Array) -> Array:
        if self.weights is None:
            return parts.mean(-1)
        return (parts * (self.weights / self.weights.sum(-1, keepdims=True))).sum(-1)

    def mean(self) -> Array:
        return self._average(*self._each(lambda one: [one.mean]))

    def support(self) -> tuple[Array, Array]:
        low, high = self._each(lambda one: [end + one.footprint for end in one.support])
        present = True if self.weights is None else self.weights > 0
        return jnp.where(present, low, jnp.inf).min(-1), jnp.where(present, high, -jnp.inf).max(-1)

    def tails(self, x: Array) -> Tails:
        return Tails(*map(self._average, self._each(Population.tails, x)))

    def _footprint(self) -> Array:
        return self._average(*self._each(lambda one: [one.footprint])) + (
            0 if self.weights is None else (0 * self.weights).sum(-1)
        )

    def _valid(self) -> Array:
        return super()._valid() & self._each(lambda one: [one.valid])[0].all(-1)


def _side_by_side(parts: tuple[Array, ...]) -> Array:
    model = functools.reduce(like, parts)
    return jnp.stack([like(model, part) for part in parts], -1)
