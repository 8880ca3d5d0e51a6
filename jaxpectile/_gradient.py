"""The commonest derivative in one pass: that of one expectile in its points.

The kernel writes it while the row is in cache, and the tangent is its product with that of the points. For
a cotangent of ones and no weights XLA drops the product. The kernel can ask for huge pages, which XLA's own
loop cannot, and it totals weights in cache. Other derivatives come from `_pullback` or `_implicit`.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._implicit import fixed_point, is_defined
from jaxpectile._masses import units_of
from jaxpectile._methods import Search
from jaxpectile._native import gives_gradient, native_gradient
from jaxpectile._pullback import KernelSearch
from jaxpectile._rules import CustomJvp, any_moves, partial_jvp
from jaxpectile._samples import Sample
from jaxpectile._stages import along
from jaxpectile._tails import Level, Wanted


def kernel_gives_gradient(search: KernelSearch, sample: Sample, level: Level) -> bool:
    return search.as_stored and level.alpha.size == 1 and gives_gradient(sample, search.axes_after)


def _value(search: Search, sample: Sample, level: Level) -> Array:
    return fixed_point(search, Wanted.VALUE, sample, level, (None, None)).value


def _in_two_passes(search: Search, sample: Sample, level: Level) -> tuple[Array, Array]:
    """The value and its derivative in each point, in a form that JAX can differentiate again."""
    values, weights = sample
    root = fixed_point(search, Wanted.SLOPE, sample, level, (None, None))
    defined = is_defined(root)
    alpha, complement = (jnp.where(defined, part.reshape(()), 0.5) for part in level)
    units = units_of(sample, ())
    unit = along(values, units.per_mass) / jnp.where(defined, root.slope, 1)
    tied = root.tie_share * complement + (1 - root.tie_share) * alpha
    undefined = jnp.nan if weights is None else 0  # a NaN factor would reach the derivative in shared weights
    above, below, on = (jnp.where(defined, pull * unit, undefined) for pull in (alpha, complement, tied))
    gradient = jnp.where(values > root.value, above, jnp.where(values < root.value, below, on))
    if weights is None:
        return root.value, gradient
    gradient *= units.masses(values, weights)
    return root.value, jnp.where(weights != 0, jnp.where(defined, gradient, jnp.nan), 0)


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def _value_and_gradient(search: Search, sample: Sample, level: Level) -> tuple[Array, Array]:
    elsewhere = functools.partial(_in_two_passes, search, sample, level) if search.method == "auto" else None
    return lax.platform_dependent(
        cpu=lambda: native_gradient(sample, level, search.axes_after, search.packing), default=elsewhere
    )


_value_and_gradient.defjvp(
    lambda search, *given: partial_jvp(functools.partial(_in_two_passes, search), *given), symbolic_zeros=True
)


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def value_by_kernel(search: Search, sample: Sample, level: Level) -> Array:
    return _value(search, sample, level)


def _value_jvp(search: Search, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (sample, _), (sample_dot, level_dot) = primals, tangents
    if any_moves((sample_dot.weights, level_dot)):
        return partial_jvp(functools.partial(_value, search), primals, tangents)
    value, gradient = _value_and_gradient(search, *primals)
    # Not even a NaN passes between an absent point and the value.
    moves = (
        sample_dot.values if sample.weights is None else jnp.where(sample.weights != 0, sample_dot.values, 0)
    )
    axis = -1 - search.axes_after  # where the caller had the points, so that nothing is transposed
    terms = jnp.moveaxis(gradient, -1, axis) * jnp.moveaxis(moves, -1, axis)
    return value, terms.sum(axis)[..., None]


value_by_kernel.defjvp(_value_jvp, symbolic_zeros=True)
