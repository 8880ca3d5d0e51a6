"""The one derivative rule: at a root of h, the expectile moves by the change in h over γ.

It serves every method, samples and distributions, both modes and all orders: γ is an output too, and
its own derivative comes from this same rule.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpectile._rules import CustomJvp, any_moves, partial_jvp, still
from jaxpectile._tails import Level, Root, Wanted, nan_tangent_unless


class Equation(Protocol):
    """A hashable way to solve h = 0 for some kind of variable."""

    def solve(self, variable: Any, level: Level, extras: Any, wanted: Wanted) -> Root:
        """Never differentiated. `extras` holds the arrays on which the root does not depend."""
        ...

    def balance(self, variable: Any, level: Level, x: Array, root: Root) -> tuple[Array, Array]:
        """h/2 and γ at x, the root's value, in a form that JAX can differentiate. h itself could overflow."""
        ...

    def undefined_tangent(self, variable: Any, tangent: Any, defined: Array) -> Array | float:
        """NaN times the tangents that belong to undefined results alone, and otherwise 0."""
        return 0.0

    def tangent(self, root: Root, primals: Any, tangents: Any) -> Array:
        """How the roots move with the variable and the level."""
        moves = defined_tangent(self, root, primals, tangents)
        return moves + self.undefined_tangent(primals[0], tangents[0], is_defined(root))

    def moves_slope(self, tangent: Any) -> bool:
        """Whether γ at the root can change with this tangent of the variable."""
        return True


@functools.partial(CustomJvp, nondiff_argnums=(0, 1))
def fixed_point(equation: Equation, wanted: Wanted, variable: Any, level: Level, extras: Any) -> Root:
    return equation.solve(variable, level, extras, wanted)


def is_defined(root: Root) -> Array:
    return jnp.isfinite(root.value) & root.converged & (root.slope > 0)


def _guarded_balance(
    equation: Equation, root: Root, variable: Any, level: Level, x: Array
) -> tuple[Array, Array]:
    """An undefined result must not reach the weights or the levels that it shares with others."""
    defined = is_defined(root)
    safe = Level(*(jnp.where(level.valid, part, 0.5) for part in level))
    share, deviation = jax.tree.map(
        lambda field: jnp.where(defined, field, 0), (root.tie_share, root.half_deviation)
    )
    half, slope = equation.balance(
        variable, safe, x, root._replace(tie_share=share, half_deviation=deviation)
    )
    return jnp.where(defined, half, 0), jnp.where(defined, slope, 0)


def defined_tangent(equation: Equation, root: Root, primals: Any, tangents: Any) -> Array:
    """How the defined roots move with the variable and the level. It is 0 for the others."""
    defined = is_defined(root)
    x = jnp.where(defined, root.value, 0)
    _, half_dot = partial_jvp(
        lambda *given: _guarded_balance(equation, root, given[0], given[1], x)[0], primals, tangents
    )
    return half_dot * (2 / jnp.where(defined, root.slope, 1))


def _fixed_point_jvp(equation: Equation, wanted: Wanted, primals: Any, tangents: Any) -> tuple[Root, Root]:
    variable, level, extras = primals
    needed = Wanted.DEVIATION if any_moves(tangents[1]) else Wanted.SLOPE
    root = fixed_point(equation, max(wanted, needed), variable, level, extras)
    value_dot = equation.tangent(root, primals[:2], tangents[:2])

    slope_dot = still(root.slope)
    if wanted >= Wanted.SLOPE and (equation.moves_slope(tangents[0]) or any_moves(tangents[1])):
        x, x_dot = (jnp.where(is_defined(root), array, 0) for array in (root.value, value_dot))
        _, slope_dot = partial_jvp(
            lambda *moved: _guarded_balance(equation, root, *moved)[1],
            (variable, level, x),
            (*tangents[:2], x_dot),
        )

    if not isinstance(alpha_dot := tangents[1].alpha, SymbolicZero):
        value_dot += jnp.broadcast_to(nan_tangent_unless(level.valid, alpha_dot), root.value.shape)
    if wanted < Wanted.DEVIATION:
        root = root._replace(half_deviation=None)
    return root, Root(value_dot, slope_dot, *still(root[2:]))


fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)


class _Line(NamedTuple):
    """A sample's h near its root, where it is straight."""

    half: Array
    slope: Array
    x: Array
    undefined: Array


@dataclass(frozen=True)
class _KnownRoot(Equation):
    def solve(self, line: _Line, level: Level, root: Root, wanted: Wanted) -> Root:
        return root._replace(half_deviation=None)

    def balance(self, line: _Line, level: Level, x: Array, root: Root) -> tuple[Array, Array]:
        return line.half + line.slope * (line.x / 2 - x / 2), line.slope

    def undefined_tangent(self, line: _Line, tangent: _Line, defined: Array) -> Array | float:
        return 0.0 if isinstance(tangent.undefined, SymbolicZero) else tangent.undefined


def pooled_fixed_point(equation: Equation, sample: Any, level: Level, extras: Any) -> Root:
    """`fixed_point` for a sample that continues along named axes.

    JAX may trace a derivative rule after a named `vmap` has ended, so the collectives stay outside it.
    """
    root = equation.solve(*lax.stop_gradient((sample, level, extras)), Wanted.DEVIATION)
    defined = is_defined(root)
    x = jnp.where(defined, root.value, 0)
    undefined = jnp.asarray(equation.undefined_tangent(sample, sample, defined))
    line = _Line(*_guarded_balance(equation, root, sample, level, x), x, undefined)
    return fixed_point(_KnownRoot(), Wanted.VALUE, line, level, root)
