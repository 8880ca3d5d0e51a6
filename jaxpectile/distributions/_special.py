"""The incomplete beta and gamma functions, as pairs (P, 1 − P) in which the small one is accurate.

JAX's `betainc` has no derivative in its shapes, and its `gammainc` only a first one. Both also subtract
large log-gammas, which costs float32 most of its digits at shapes in the thousands. Here both functions
are one continued fraction (DiDonato and Morris's, and Legendre's), with derivatives of every order.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpectile._loops import threaded
from jaxpectile._rules import CustomJvp

Pair: TypeAlias = tuple[Array, Array]

# Enough for shapes up to 1e8. A fraction that needs more gives NaN.
MOST_TERMS = 6000
# Of Stirling's series in 1/x², which is exact to float64 from STIRLING_FROM on.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_FROM = 10
LOG_ROOT_TAU = math.log(math.tau) / 2


def polynomial(coefficients: Any, x: Array) -> Array:
    """With the constant first."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _stirling_error(x: Array) -> Array:
    large, small = jnp.where(x < STIRLING_FROM, STIRLING_FROM, x), jnp.where(x < STIRLING_FROM, x, 1)
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_TAU
    return jnp.where(x < STIRLING_FROM, direct, polynomial(STIRLING, 1 / large**2) / large)


def _log_ratio(ratio: Array, excess: Array) -> Array:
    """The log of a ratio that is also known as 1 + excess."""
    near = ratio > 0.5
    return jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(jnp.where(near, 1, ratio)))


def _log_beta_peak(a: Array, b: Array) -> Array:
    """log(xᵃ yᵇ / B(a, b)) at x = a / (a + b) and y = 1 − x."""
    return (
        jnp.log(a * (b / (a + b))) / 2
        - LOG_ROOT_TAU
        + _stirling_error(a + b)
        - _stirling_error(a)
        - _stirling_error(b)
    )


def log_beta(a: Array, b: Array) -> Array:
    return -a * jnp.log1p(b / a) - b * jnp.log1p(a / b) - _log_beta_peak(a, b)


def _differentiable(function: Callable[..., Array]) -> Callable[..., Array]:
    """For an elementwise function with a loop, which JAX differentiates in forward mode only.

    Each partial derivative is computed forward as a value, and is such a function in turn.
    """

    def partial_in(index: int, *primals: Array) -> Array:
        def along(moved: Array) -> Array:
            return function(*primals[:index], moved, *primals[index + 1 :])

        return jax.jvp(along, (primals[index],), (jnp.ones_like(primals[index]),))[1]

    def jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
        moving = [i for i, dot in enumerate(tangents) if not isinstance(dot, SymbolicZero)]
        return wrapped(*primals), sum(partials(i)(*primals) * tangents[i] for i in moving)

    partials = functools.cache(lambda index: _differentiable(functools.partial(partial_in, index)))
    wrapped = CustomJvp(jax.jit(function))
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _continued_fraction(first: Array, terms: Callable[[Array], tuple[Array, Array, Array]]) -> Array:
    """first + a₁/(b₁ + a₂/(b₂ + …)), by Steed's sum of differences.

    `terms(m)` gives a factor of aₘ, the rest of it, and bₘ. The factor is 0 where a shape is the integer m.
    The fraction ends there but its derivative does not, so the test for the end takes that factor as 1.
    """
    eps = float(jnp.finfo(first.dtype).eps)

    def unsettled(total: Array, size: Array) -> Array:
        return size > eps / 8 * abs(total)

    def advance(state: Any) -> Any:
        m, total, ratio, change, size = state
        factor, rest, denominator = terms(m)
        following = 1 / (denominator + factor * rest * ratio)
        shrink = rest * following * jnp.where(m == 1, -1, ratio)
        change *= -factor * shrink
        size = lax.stop_gradient(size * jnp.maximum(abs(factor), 1) * abs(shrink))
        return threaded(m + 1, size > 0, reads_each=8), total + change, following, change, size

    one = jnp.ones_like(first)
    start = jnp.ones_like(first.sum()), first, 0 * one, one, one
    _, total, _, _, size = lax.while_loop(
        lambda s: (s[0] <= MOST_TERMS) & unsettled(s[1], s[4]).any(), advance, start
    )
    return jnp.where(unsettled(total, size), jnp.nan, total)


@_differentiable
def _beta_fraction(a: Array, b: Array, x: Array, y: Array) -> Array:
    def terms(m: Array) -> tuple[Array, Array, Array]:
        share = x / (a + 2 * m - 1)
        denominator = m + m * (b - m) * share + (a + m) / (a + 2 * m + 1) * (offset + m * (1 + y))
        return b - m, (a + m - 1) * share * (a + b + m - 1) * share * m, denominator

    offset = a * y - b * x + 1
    return _continued_fraction(a / (a + 1) * offset, terms)


@_differentiable
def _gamma_fraction(a: Array, x: Array) -> Array:
    """For the upper tail beyond a + 1; before that, the limit of the beta's as its b grows."""

    def terms(m: Array) -> tuple[Array, Array, Array]:
        share = x / (a + 2 * m - 1)
        lower = m + m * share + (a + m) / (a + 2 * m + 1) * (a - x + 1 + 2 * m)
        return (
            jnp.where(beyond, a - m, 1),
            jnp.where(beyond, m, (a + m - 1) * share * share * m),
            jnp.where(beyond, x - a + 1 + 2 * m, lower),
        )

    beyond = _in_upper_tail(a, x)
    return _continued_fraction(jnp.where(beyond, x - a + 1, a / (a + 1) * (a - x + 1)), terms)


def _in_upper_tail(a: Array, x: Array) -> Array:
    return x - a > 0.9  # short of 1, where the other fraction's first term is 0


def _with_complement(part: Array, is_upper: Array) -> Pair:
    return jnp.where(is_upper, 1 - part, part), jnp.where(is_upper, part, 1 - part)


def beta_front(a: Any, b: Any, x: Array, y: Array) -> Array:
    """xᵃ yᵇ / B(a, b), given y = 1 − x too."""
    x, y = (jnp.maximum(part, jnp.finfo(part.dtype).tiny) for part in (x, y))
    excess = x * b - y * a
    powers = a * _log_ratio(x * (1 + b / a), excess / a) + b * _log_ratio(y * (1 + a / b), -excess / b)
    return jnp.exp(powers + _log_beta_peak(a, b))


def incomplete_beta(a: Any, b: Any, x: Array, y: Array, front: Array | None = None) -> Pair:
    """Iₓ(a, b) and its complement. A caller may know the `beta_front` better than x and y tell it."""
    front = beta_front(a, b, x, y) if front is None else front
    is_upper = x * (b + 1) > y * (a + 1)
    mirrored = (jnp.where(is_upper, one, other) for one, other in ((b, a), (a, b), (y, x), (x, y)))
    return _with_complement(front / _beta_fraction(*jnp.broadcast_arrays(*mirrored)), is_upper)


def _within_range(x: Array) -> Array:
    return jnp.clip(x, jnp.finfo(x.dtype).tiny, jnp.finfo(x.dtype).max / 16)


def gamma_front(a: Array, x: Array) -> Array:
    """xᵃ e⁻ˣ / Γ(a)."""
    x = _within_range(x)
    powers = a * _log_ratio(x / a, (x - a) / a) - (x - a)
    return jnp.exp(powers - LOG_ROOT_TAU - _stirling_error(a)) * jnp.sqrt(a)


def incomplete_gamma(a: Array, x: Array) -> Pair:
    """The regularised lower and upper functions."""
    fraction = _gamma_fraction(*jnp.broadcast_arrays(a, _within_range(x)))
    return _with_complement(gamma_front(a, x) / fraction, _in_upper_tail(a, x))
