"""Solves a problem whose variable is a distribution. Levels lead, and the parameters' batch follows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpectile import _arguments as arguments
from jaxpectile._arguments import AnyArray, Shape
from jaxpectile._grid import spread_levels
from jaxpectile._implicit import Equation, fixed_point
from jaxpectile._iteration import (
    Tolerance,
    iterate,
    one_sided_step,
    rounding_of,
    trace,
    two_sided_step,
    with_slope,
)
from jaxpectile._tails import Level, Root, Wanted, level_of, level_pair, nan_tangent_unless, nan_unless
from jaxpectile.distributions._base import Distribution, Population

# φ never arrives on a continuous distribution, and needs about 1/α steps a digit, so ψ finishes after these.
MOST_ONE_SIDED_STEPS = 1000


def _broadcasting(function: Callable[..., Any]) -> Callable[..., Any]:
    """A family's formulas broadcast parameters against points by NumPy's rule, also in JAX's strict mode."""

    @functools.wraps(function)
    def allowed(*given: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*given)

    return allowed


def refuse(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is for samples, but a is a distribution; leave {name} out")


def read_method(method: str) -> str:
    arguments.option(method, "for a distribution, method", ("auto", "one_sided", "two_sided"))
    return "two_sided" if method == "auto" else method


def read_levels(distribution: Distribution, alpha: Any) -> AnyArray:
    return level_pair(alpha, arguments.working_type(distribution.dtype))


@dataclass(frozen=True)
class _Search(Equation):
    method: str
    max_steps: int | None

    @_broadcasting
    def solve(
        self, distribution: Distribution, level: Level, extras: tuple[Array, Array], wanted: Wanted
    ) -> Root:
        variable = Population(distribution)
        root = iterate(
            self.method,
            variable,
            level,
            *extras,
            self.max_steps,
            MOST_ONE_SIDED_STEPS,
            Tolerance(smooth=not distribution.discrete, noise=256),
        )
        if wanted == Wanted.VALUE:
            return root
        if distribution.discrete:
            return with_slope(root, variable, level, root.value, Wanted.SLOPE)
        return root._replace(slope=level.slope(variable.tails(root.value)))

    @_broadcasting
    def balance(self, distribution: Distribution, level: Level, x: Array, root: Root) -> tuple[Array, Array]:
        tails = Population(distribution).tails(x)
        return level.balance(tails) / 2, level.slope(tails)


@jax.custom_jvp
def _undefined_where(condition: Array, inputs: Array) -> Array:
    """Zeros, whose derivative in the inputs is NaN where the condition holds."""
    zeros = jnp.zeros_like(inputs)
    return jnp.where(condition & (inputs > 0), zeros, zeros)  # so that a vmap batches them with their tangent


_undefined_where.defjvps(None, lambda dot, _, condition, __: nan_tangent_unless(~condition, dot))


def _prepare(distribution: Distribution, pair: Array, leading: Shape) -> tuple[Population, Level]:
    variable, batch = Population.of(distribution, pair.dtype), distribution.batch_shape
    spread = spread_levels(pair, leading).reshape(2, *leading, *(1 for _ in batch))
    spread += jnp.zeros_like(variable.footprint, spread.dtype)  # sharded as the parameters are
    return variable, Level(*jnp.broadcast_to(spread, (2, *leading, *batch)))


def _first_point(variable: Population, level: Level, start: Array | None) -> Array:
    return jnp.zeros_like(level.alpha) + (variable.mean if start is None else start.astype(level.alpha.dtype))


@jax.jit(static_argnums=(3, 4, 5))
@_broadcasting
def solution_of(
    distribution: Distribution,
    pair: Array,
    start: Array | None,
    leading: Shape,
    method: str,
    max_steps: int | None,
) -> tuple[Array, Array, Array]:
    variable, level = _prepare(distribution, pair, leading)
    low, high = variable.support
    x = lax.stop_gradient(_first_point(variable, level, start))
    sound = variable.valid & jnp.isfinite(x)
    inner = Level(*(jnp.where(level.interior, part, 0.5) for part in level))
    root = fixed_point(
        _Search(method, max_steps), Wanted.VALUE, variable.distribution, inner, (x, sound & level.interior)
    )

    value = jnp.where(level.alpha == 0, low, jnp.where(level.complement == 0, high, root.value))
    smooth = variable.valid & (level.interior | distribution._ends_have_derivatives)
    value += _undefined_where(~level.interior, level.alpha)
    value += _undefined_where(~smooth, variable.footprint + jnp.zeros_like(x))
    sound &= level.valid
    value = jnp.where(sound, value, value + jnp.nan)
    return value.astype(distribution.dtype), root.steps, sound & (root.converged | ~level.interior)


@jax.jit(static_argnums=2)
@_broadcasting
def expectile_of(distribution: Distribution, pair: Array, method: str) -> Array:
    variable, level = _prepare(distribution, pair, pair.shape[1:])
    start = variable.distribution._start(
        jnp.log(jnp.where(level.interior, level.alpha / level.complement, 1))
    )
    value, _, converged = solution_of(distribution, pair, start, pair.shape[1:], method, None)
    return value + nan_unless(converged, value.dtype)


@jax.jit(static_argnums=(3, 4, 5))
@_broadcasting
def iterates_of(
    distribution: Distribution, pair: Array, start: Array | None, leading: Shape, method: str, steps: int
) -> Array:
    variable, level = _prepare(distribution, pair, leading)

    def one_sided(x: Array) -> Array:
        return x + one_sided_step(variable.tails(x), level)

    def two_sided(x: Array) -> tuple[Array, Array]:
        tails = variable.tails(x)
        step = two_sided_step(tails, level)
        # Beyond the distribution ψ is the mean, which the step from far away would lose.
        beyond = ((tails.upper == 0) | (tails.lower == 0)) & (tails.above * tails.below == 0) & level.interior
        return jnp.where(beyond, variable.mean, x + step), rounding_of(step, x, tails, level)

    x = _first_point(variable, level, start)
    path = jnp.moveaxis(
        trace(one_sided if method == "one_sided" else None, two_sided, level, x, steps), -1, 0
    )
    return jnp.where(variable.valid & level.valid, path, jnp.nan).astype(distribution.dtype)


@jax.jit
@_broadcasting
def levels_of(distribution: Distribution, x: Array) -> Array:
    variable = Population.of(distribution, arguments.working_type(distribution.dtype))
    x = x.astype(variable.footprint.dtype)
    found = jnp.where(
        jnp.isinf(x), (x > 0).astype(x.dtype), level_of(variable.tails(jnp.where(jnp.isinf(x), 0, x)))
    )
    return jnp.where(variable.valid & ~jnp.isnan(x), found, jnp.nan).astype(distribution.dtype)
