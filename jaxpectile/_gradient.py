"""The commonest derivative in one pass: that of one expectile in its points, with no weights.

The kernel writes it while the row is in cache, and the tangent is its product with that of the points. For
a cotangent of ones XLA drops the product. The main gain is that the kernel can ask for huge pages, and XLA's
own loop cannot. All other derivatives come from the rule in `_implicit`.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpectile._implicit import fixed_point, is_defined
from jaxpectile._methods import Search
from jaxpectile._native import native_gradient, takes_as_stored
from jaxpectile._rules import CustomJvp, partial_jvp
from jaxpectile._samples import Sample
from jaxpectile._tails import Level


def kernel_gives_gradient(search: Search, sample: Sample, level: Level) -> bool:
    by_kernel = search.method in ("auto", "native") and not search.counts_steps
    simple = sample.weights is None and level.alpha.size == 1
    return by_kernel and simple and takes_as_stored(sample.values.shape, search.axes_after)


def _value(search: Search, values: Array, level: Level) -> Array:
    return fixed_point(search, False, Sample(values, None), level, (None, None)).value


def _in_two_passes(search: Search, values: Array, level: Level) -> tuple[Array, Array]:
    """The value and its derivative in each point, in a form that JAX can differentiate again."""
    root = fixed_point(search, True, Sample(values, None), level, (None, None))
    defined = is_defined(root)
    alpha, complement = (jnp.where(defined, part.reshape(()), 0.5) for part in level)
    unit = 1 / (jnp.where(defined, root.slope, 1) * values.shape[-1])
    tied = root.tie_share * complement + (1 - root.tie_share) * alpha
    above, below, on = (jnp.where(defined, pull * unit, jnp.nan) for pull in (alpha, complement, tied))
    return root.value, jnp.where(values > root.value, above, jnp.where(values < root.value, below, on))


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def _value_and_gradient(search: Search, values: Array, level: Level) -> tuple[Array, Array]:
    elsewhere = functools.partial(_in_two_passes, search, values, level) if search.method == "auto" else None
    return lax.platform_dependent(
        cpu=lambda: native_gradient(values, level, search.axes_after), default=elsewhere
    )


_value_and_gradient.defjvp(
    lambda search, *given: partial_jvp(functools.partial(_in_two_passes, search), *given), symbolic_zeros=True
)


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def value_by_kernel(search: Search, values: Array, level: Level) -> Array:
    return _value(search, values, level)


def _value_jvp(search: Search, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not all(isinstance(dot, SymbolicZero) for dot in tangents[1]):
        return partial_jvp(functools.partial(_value, search), primals, tangents)
    value, gradient = _value_and_gradient(search, *primals)
    axis = -1 - search.axes_after  # where the caller had the points, so that nothing is transposed
    terms = jnp.moveaxis(gradient, -1, axis) * jnp.moveaxis(tangents[0], -1, axis)
    return value, terms.sum(axis)[..., None]


value_by_kernel.defjvp(_value_jvp, symbolic_zeros=True)
