"""The two maps of Ha, Hamel and Kostner, and the loops that run them to their fixed point.

Everything here is elementwise in the level and the point, and sees a variable only through its tails.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile._compiling import flat, in_one_kernel, nested
from jaxpectile._loops import any_in_batch, threaded
from jaxpectile._reduce import like
from jaxpectile._tails import Level, Root, Tails, Variable, Wanted, ulp

# Each step of ψ cuts |h|·γ by four or more, so it crosses the whole range of float64 in fewer.
MAX_PASSES = 4096
# Counts stop here, well inside int32.
MAX_COUNT = 2**30


class Tolerance(NamedTuple):
    """Reasons for ψ to end sooner than it must on a sample."""

    straight: bool = False  # where h is one line, a step is exact unless it is long
    smooth: bool = False  # with a density, the error after a step is about its square
    noise: int = 0  # roundings that the tails may be off, as special functions are; ψ would cycle within them


EXACT = Tolerance()


def one_sided_step(tails: Tails, level: Level) -> Array:
    """φ(x) − x."""
    return level.balance(tails) / (jnp.maximum(level.alpha, level.complement) * tails.mass)


def two_sided_step(tails: Tails, level: Level) -> Array:
    """ψ(x) − x. The slope is 0 only at α = 0 or 1 beyond the last point, where h is 0 too."""
    slope = level.slope(tails)
    return level.balance(tails) / jnp.where(slope == 0, 1, slope)


def rounding_of(step: Array, x: Array, tails: Tails, level: Level) -> Array:
    """The rounding error that a step of ψ from x may carry."""
    slope = level.slope(tails)
    return float(jnp.finfo(x.dtype).eps) * (
        abs(x + step) + level.gross(tails) / jnp.where(slope == 0, 1, slope)
    )


def side_of(level: Level) -> Array:
    """1 where ψ lands above the expectile (α < ½), and −1 for the mirror image."""
    return jnp.where(level.alpha < 0.5, 1, -1).astype(level.alpha.dtype)


@nested
def _while_active(variable: Variable, advance: Callable[[Any], Any], start: Any, most_turns: int) -> Any:
    return lax.while_loop(
        lambda state: (state[0] < most_turns) & any_in_batch(state[1].active),
        lambda state: (threaded(state[0] + 1, state[1].active, variable.reads), advance(state[1])),
        (jnp.zeros_like(start.steps.sum()), start),  # typed with the mesh, as a vmap over one needs
    )[1]


class _Verdict(NamedTuple):
    """What a pass found. The loop carries it as bits, since a CPU compiles a kernel for each array."""

    active: Array
    converged: Array
    descending: Array
    short: Array

    def packed(self) -> Array:
        bits = (lax.shift_left(flag.astype(np.uint8), np.uint8(i)) for i, flag in enumerate(self))
        return functools.reduce(lax.bitwise_or, bits)

    @classmethod
    def of(cls, bits: Array) -> "_Verdict":
        return cls(*(lax.bitwise_and(bits, np.uint8(1 << i)).astype(bool) for i in range(len(cls._fields))))


class _Descent(NamedTuple):
    x: Array
    verdict: Array  # these three are of the pass before
    slope: Array
    slack: Array
    steps: Array

    @property
    def active(self) -> Array:
        return _Verdict.of(self.verdict).active


@flat
def two_sided(
    variable: Variable,
    level: Level,
    x: Array,
    active: Array,
    max_steps: int | None,
    steps: Array | None = None,
    tolerance: Tolerance = EXACT,
) -> Root:
    """Iterates ψ from x wherever `active` holds.

    Mirrored to α < ½, ψ never lands below the expectile, and descends to it. A small step down proves
    nothing, as a heavy point just below x can hide a long way still to go. So the loop ends when h is
    zero to rounding, or when rounding has carried x past the root, which pins the root from both sides.
    """
    eps, side = float(jnp.finfo(x.dtype).eps), side_of(level)
    negligible = math.sqrt(eps) / 64 if tolerance.smooth else 2 * eps

    @flat
    def advance(last: _Descent, tails: Tails) -> _Descent:
        x, before, slope = last.x, _Verdict.of(last.verdict), level.slope(tails)
        step, spread = two_sided_step(tails, level), level.gross(tails) / slope
        length, rounding = abs(step), eps * (abs(x + step) + spread)
        descending, short = side * step < 0, length <= 8 * rounding
        active = before.active & jnp.isfinite(rounding)

        # An unchanged slope means an unchanged partition: that pass only confirms the step before it.
        counted = ~short & (slope != last.slope)
        if max_steps is not None:
            active &= ~(counted & (last.steps >= max_steps))

        # Past the root, the step back is exact if h is straight between the last two points, and the step
        # too short to bring much rounding along. If a point bends h, x itself is good, provided that it
        # came from close by.
        crossed = before.descending & ~descending
        unbent = length * abs(last.slope / slope - 1) <= eps * (abs(x) + spread * (slope / last.slope))
        lands = (tolerance.straight or (crossed & unbent)) & (4 * length <= abs(x + step) + spread)
        exact = (length <= negligible * spread) | lands | (~descending & (x + step == x))
        if tolerance.noise:
            exact |= crossed & (length <= tolerance.noise * rounding)
        done = active & (exact | (crossed & before.short))
        now = _Verdict(active & ~done, before.converged | done, descending, short)
        value = jnp.where(exact, x + step, x + side * jnp.minimum(length, ulp(x)))

        # Go down by one float at least. Go back up by no more than the rounding that overshot, or
        # ψ would jump to the mean from beyond the extreme point, and cycle.
        move = jnp.where(descending, -jnp.maximum(length, ulp(x)), jnp.minimum(length, last.slack))
        x = jnp.where(done, value, jnp.where(active, x + side * move, x))
        slack = 4 * jnp.where(descending, rounding, last.slack)
        steps = jnp.where(counted & active, jnp.minimum(last.steps + 1, MAX_COUNT), last.steps)
        return _Descent._make((*in_one_kernel(x, now.packed(), slope, slack), steps))

    x = jnp.where(active, x, 0)
    zero, no = jnp.zeros_like(x), jnp.zeros_like(x, bool)
    steps = jnp.zeros_like(x, jnp.int32) if steps is None else steps
    verdict = _Verdict(active | no, no, no, no).packed()
    x, verdict, infinity = in_one_kernel(x, like(x, verdict), like(x, zero + jnp.inf))
    start = _Descent(x, verdict, infinity, infinity, steps)
    end = _while_active(variable, lambda last: advance(last, variable.tails(last.x)), start, MAX_PASSES)
    return Root(end.x, zero, zero, end.steps, _Verdict.of(end.verdict).converged)


class _Creep(NamedTuple):
    x: Array
    steps: Array
    active: Array
    direction: Array


def one_sided(
    variable: Variable,
    level: Level,
    x: Array,
    active: Array,
    max_steps: int | None,
    max_turns: int,
    tolerance: Tolerance,
) -> Root:
    """Iterates φ until its closed form, which is one step of ψ, lies in the current interval.

    Within an interval φ is affine, and in the tails it takes very many steps to cross one. A turn of
    the loop takes all of those at once, as a geometric series, and counts them.
    """

    def advance(last: _Creep) -> _Creep:
        x, tails = last.x, variable.tails(last.x)
        left, right = variable.interval(x)
        step = two_sided_step(tails, level)
        room = jnp.where(step < 0, x - left, right - x)
        active = last.active & (abs(step) > room + 4 * rounding_of(step, x, tails, level))
        active &= step * last.direction >= 0  # φ keeps to its side, so turning round means arrival

        rate = level.slope(tails) / (jnp.maximum(level.alpha, level.complement) * tails.mass)
        decay = jnp.log1p(-jnp.minimum(rate, 1))
        needed = jnp.floor(jnp.log1p(-jnp.where(active, room / abs(step), 0)) / decay) + 1
        taken = needed if max_steps is None else jnp.minimum(needed, (max_steps - last.steps).astype(x.dtype))
        active &= taken > 0
        moved = x - step * jnp.expm1(jnp.maximum(taken, 1) * decay)
        outside = jnp.where(step < 0, jnp.minimum(moved, left - ulp(left)), jnp.maximum(moved, right))
        count = jnp.minimum(jnp.minimum(taken, MAX_COUNT).astype(jnp.int32), MAX_COUNT - last.steps)
        return _Creep(
            x=jnp.where(active, jnp.where(taken == needed, outside, moved), x),
            steps=jnp.where(active, last.steps + count, last.steps),
            active=active,
            direction=jnp.sign(step),
        )

    x = jnp.where(active, x, 0)
    start = _Creep(x, jnp.zeros_like(x, jnp.int32), active | jnp.zeros_like(x, bool), jnp.zeros_like(x))
    end = _while_active(variable, advance, start, min(max_turns, MAX_COUNT))
    return two_sided(variable, level, end.x, active, max_steps, end.steps, tolerance)


def iterate(
    method: str,
    variable: Variable,
    level: Level,
    x: Array,
    active: Array,
    max_steps: int | None,
    max_turns: int,
    tolerance: Tolerance = EXACT,
) -> Root:
    if method == "one_sided":
        return one_sided(variable, level, x, active, max_steps, max_turns, tolerance)
    return two_sided(variable, level, x, active, max_steps, tolerance=tolerance)


def with_slope(root: Root, variable: Variable, level: Level, x: Array, wanted: Wanted) -> Root:
    """Adds what a derivative needs at the root x, in the variable's units.

    Points equal to x count half on each side if x is the root. If x is only the float nearest to the
    root, the sign of h says on which side of it they really are.
    """
    at, before = variable.tails(x), variable.tails(x - ulp(x))
    balance, noise = level.balance(at), 4 * float(jnp.finfo(x.dtype).eps) * level.gross(at)
    below, above = (balance > noise) | (level.alpha == 0), (balance < -noise) | (level.complement == 0)
    share = jnp.where(below, 1, jnp.where(above, 0, jnp.full_like(x, 0.5)))
    slope = share * level.slope(at) + (1 - share) * level.slope(before)
    deviation = (at.upper / 2 + at.lower / 2) / at.mass if wanted == Wanted.DEVIATION else None
    return root._replace(slope=slope / at.mass, tie_share=share, half_deviation=deviation)


def trace(
    one_sided: Callable[[Array], Array] | None,
    two_sided: Callable[[Array], tuple[Array, Array]],
    level: Level,
    start: Array,
    steps: int,
) -> Array:
    """The iterates, along a new last axis."""

    def advance(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        x, slack = state
        if one_sided is not None:
            moved = one_sided(x)
        else:
            # After its first step ψ never turns back by more than rounding, so do not let it cycle.
            moved, rounding = two_sided(x)
            turned = side_of(level) * (moved - x) > slack
            moved, slack = (
                jnp.where(turned, x, moved),
                jnp.where(turned, slack, lax.stop_gradient(4 * rounding)),
            )
        return (moved, slack), moved

    later = lax.scan(advance, (start, jnp.full_like(start, jnp.inf)), length=steps)[1]
    return jnp.moveaxis(jnp.concatenate([start[None], later]), 0, -1)
