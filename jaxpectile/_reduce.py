"""Several reductions over each row at once, spelt the way each platform runs well.

The rows are read where they lie, with `axes_after` axes after their points. `terms_of` always sees the
points last: XLA fuses that transposition and the one back, so that nothing moves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpectile._compiling import Terms, by_platform, each, flat, nested, reduce_jointly, traced_once
from jaxpectile._loops import threaded
from jaxpectile._stages import Stages

_add = each(lax.add)


def like(points: Array, term: Array) -> Array:
    """A term that rows share, sharded as their points are.

    Otherwise a joint reduction would gather them, and under a `vmap` a stack would refuse the mixture.
    """
    return jnp.where(points > 0, term, term)


def tied(term: Array, *others: Array) -> Array:
    """The term itself, but batched, sharded and differentiated wherever one of the others is."""
    return functools.reduce(lambda own, other: lax.select(True, own, other), others, term)


def _larger(a: Terms, b: Terms) -> Terms:
    """One instruction each on a CPU, where `lax.max` takes several to look out for NaN."""
    return tuple(map(lax.select, map(lax.gt, a, b), a, b))


def _maxima(terms: Terms, axis: int) -> Terms:
    return reduce_jointly(terms, _larger, -np.inf, (axis,))


def _compensated(terms: Terms, axis: int) -> Terms:
    n = len(terms)

    def add(a: Terms, b: Terms) -> Terms:
        totals = _add(a[:n], b[:n])
        lost = tuple(map(lax.sub, b[:n], map(lax.sub, totals, a[:n])))
        return *totals, *_add(a[n:], _add(b[n:], lost))

    both = reduce_jointly((*terms, *(tied(jnp.zeros_like(term), term) for term in terms)), add, 0, (axis,))
    return tuple(map(restored, both[:n], both[n:]))


def restored(total: Array, lost: Array) -> Array:
    return total + jnp.where(lax.is_finite(lost), lost, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _sums(terms: Terms, axis: int, compensated: bool = False) -> Terms:
    return _compensated(terms, axis) if compensated else reduce_jointly(terms, _add, 0, (axis,))


@_sums.defjvp
def _sums_jvp(axis: int, compensated: bool, primals: Any, tangents: Any) -> tuple[Terms, Terms]:
    """JAX's own rule for a reduction of several arrays fails when some of them do not move. At second
    order JAX 0.10 can fall back on that rule, so the terms are made to move together."""
    terms = tuple(tied(term, *primals[0]) for term in primals[0])
    return _sums(terms, axis, compensated), tuple(dot.sum(axis) for dot in tangents[0])


def count_true(flags: Array) -> Array:
    """Of a few, in the kernel that computes them."""
    return reduce_jointly((flags.astype(np.int32),), _add, 0, (0,))[0]


def pairwise_sum(terms: Terms) -> Array:
    """Of a few arrays, elementwise, so that it needs no kernel of its own."""
    half = len(terms) // 2
    return lax.add(pairwise_sum(terms[:half]), pairwise_sum(terms[half:])) if half else terms[0]


def short_sums(terms_of: Callable[..., Terms], blocks: Terms) -> Terms:
    """The sums of `terms_of(*blocks)` along a short last axis, by a chain of a quarter of its length."""
    a, b, c, d = map(traced_once(terms_of), *(jnp.split(block, 4, -1) for block in blocks))
    return _sums(_add(_add(a, b), _add(c, d)), blocks[0].ndim - 1)


def _apart(
    reduce: Callable[..., Array], terms_of: Callable[..., Terms], point: Array, rows: Terms, axis: int
) -> Terms:
    """Reduces each term by itself, and leaves it to an accelerator's compiler to join them.

    A GPU's would store what two terms share, so each gets its own copy of the point. It would also store
    the terms of a joint reduction along a leading axis, since three of those exceed its shared memory.
    """
    rows = tuple(jnp.moveaxis(row, axis, -1) for row in rows)
    copies = lax.optimization_barrier((point,) * len(terms_of(point, *rows)))
    terms = (terms_of(copy, *rows)[i] for i, copy in enumerate(copies))
    return tuple(reduce(jnp.moveaxis(term, -1, axis), (axis,)) for term in terms)


def maxima(
    terms_of: Callable[..., Terms], rows: Terms, axes_after: int = 0, on_cpu: bool | None = None
) -> Terms:
    """The maximum over a row of each of `terms_of(0, *rows)`, which hold no NaN. It has no derivative."""
    zero, axis = jnp.zeros((), rows[0].dtype), rows[0].ndim - 1 - axes_after
    terms_of = traced_once(terms_of)

    def staged() -> Terms:
        stages = Stages.of(rows, axis, runs_once=True)
        pairs = _larger(*(terms_of(zero, *half) for half in stages.halves(rows)))
        return stages.finish_soonest(_maxima, stages.begin(_maxima, pairs))

    return by_platform(on_cpu, cpu=staged, default=lambda: _apart(lax.reduce_max, terms_of, zero, rows, axis))


def reads_for_a_point(rows: Terms) -> int:
    """What a point costs a pass. Its terms take about as long again as reading it."""
    return 2 * len(rows)


def sums_at(
    terms_of: Callable[..., Terms],
    x: Array,
    rows: Terms,
    axes_after: int = 0,
    rough: bool = False,
    on_cpu: bool | None = None,
    differentiable: bool = True,
) -> Terms:
    """The sum over a row of each of `terms_of(point, *rows)`, with no array of x by row.

    The last axes of x are the batch's. Rough sums may be off by many roundings, and are quicker to compile.
    """
    terms_of, axis = traced_once(terms_of), rows[0].ndim - 1 - axes_after
    batch = rows[0].shape[:axis] + rows[0].shape[axis + 1 :]
    count = math.prod(x.shape[: x.ndim - len(batch)])

    def staged(point: Array) -> Terms:
        stages = Stages.of(rows, axis, runs_once=rough)
        front, back = (terms_of(point, *half) for half in stages.halves(rows))
        partials = stages.begin(_sums, _add(front, stages.without_overlap(back, point)))
        finish = stages.finish if differentiable else functools.partial(stages.finish_soonest, repeats=count)
        return finish(lambda terms, axis: _sums(terms, axis, not rough), partials)

    @nested
    def in_turn(points: Array) -> Terms:
        @flat
        def turn(index: Array, _: Array) -> tuple[Array, Terms]:
            at = threaded(index, rows[0], reads_for_a_point(rows)).astype(np.uint32)
            return index + 1, staged(lax.dynamic_index_in_dim(points, at, keepdims=False))

        return lax.scan(turn, jnp.int32(0), points)[1]  # `length=` refuses a symbolic count

    def fused(point: Array) -> Terms:
        return _apart(lax.reduce_sum, terms_of, point, rows, axis)

    if count == 1:
        sums = by_platform(on_cpu, x.reshape(batch), cpu=staged, default=fused)
    else:
        points, at_once = x.reshape(count, *batch), jax.vmap(fused)
        sums = by_platform(on_cpu, points, cpu=at_once if count == 0 else in_turn, default=at_once)
    return tuple(total.reshape(x.shape) for total in sums)


def sums_by_slot(terms: Array, place: Array, slots: int) -> Array:
    """A scatter adds one term after another, so it fills many short strips that are summed afterwards."""
    strips = max(1, min(place.size // (16 * slots), 4096))
    strip = jnp.repeat(lax.iota(place.dtype, strips), -(-place.size // strips))[: place.size]
    empty = jnp.zeros_like(terms, shape=(strips * slots, *terms.shape[1:]))
    filled = empty.at[strip * slots + place].add(terms, mode="promise_in_bounds")
    return filled.reshape(strips, slots, *terms.shape[1:]).sum(0)
