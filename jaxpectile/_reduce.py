"""Several reductions over a row in one pass, spelt the way each platform runs well."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Terms: TypeAlias = tuple[Array, ...]

# XLA's CPU back end takes the terms of a fused reduction one after another. It uses vectors only for a
# chain along the major axis that is small enough to unroll, so a row with weights gets half the first
# block. One reduction a sum is 20 times slower.
# After one huge term, equal ones in a chain all round the same way. So no plain chain of a sum that
# reaches a result has more than 8 terms, and the later ones carry their rounding along.
FIRST_BLOCK = 16
LATER_BLOCKS = 8
LAST_BLOCK = 64  # of a reduction that runs once: it gets no vectors, but is one kernel fewer to compile


def like(points: Array, term: Array) -> Array:
    """A term that rows share, sharded as their points are. Otherwise its sums would be gathered."""
    return jnp.where(points > 0, term, term)


def _tied(term: Array, *others: Array) -> Array:
    """The term itself, but batched, sharded and differentiated wherever one of the others is."""
    return functools.reduce(lambda own, other: lax.select(True, own, other), others, term)


def _reduce(terms: Terms, combine: Callable[[Terms, Terms], Terms], identity: float, axis: int = 0) -> Terms:
    return tuple(lax.reduce(terms, tuple(np.array(identity, term.dtype) for term in terms), combine, (axis,)))


def _maxima(terms: Terms) -> Terms:
    return _reduce(terms, lambda a, b: tuple(map(lax.max, a, b)), -np.inf)


def _add(a: Terms, b: Terms) -> Terms:
    return tuple(map(lax.add, a, b))


def _compensated(terms: Terms, axis: int) -> Terms:
    n = len(terms)

    def add(a: Terms, b: Terms) -> Terms:
        totals = _add(a[:n], b[:n])
        lost = tuple(map(lax.sub, b[:n], map(lax.sub, totals, a[:n])))
        return *totals, *_add(a[n:], _add(b[n:], lost))

    both = _reduce((*terms, *(_tied(jnp.zeros_like(term), term) for term in terms)), add, 0, axis)
    return tuple(map(_restored, both[:n], both[n:]))


def _restored(total: Array, lost: Array) -> Array:
    return total + jnp.where(lax.is_finite(lost), lost, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _sums(terms: Terms, axis: int = 0, compensated: bool = False) -> Terms:
    return _compensated(terms, axis) if compensated else _reduce(terms, _add, 0, axis)


@_sums.defjvp
def _sums_jvp(axis: int, compensated: bool, primals: Any, tangents: Any) -> tuple[Terms, Terms]:
    """JAX's own rule for a reduction of several arrays fails when some of them do not move. At second
    order JAX 0.10 can fall back on that rule, so the terms are made to move together."""
    terms = tuple(_tied(term, *primals[0]) for term in primals[0])
    return _sums(terms, axis, compensated), tuple(dot.sum(axis) for dot in tangents[0])


def sums_in_pairs(terms_of: Callable[..., Terms], blocks: Terms, axis: int) -> Terms:
    """The sums of `terms_of(*blocks)` along a short axis, by a chain of half its length."""
    halves = zip(*(lax.split(block, [block.shape[axis] // 2] * 2, axis) for block in blocks), strict=True)
    return _sums(_add(*(terms_of(*half) for half in halves)), axis)


def sums_in_fours(terms_of: Callable[..., Terms], blocks: Terms) -> Terms:
    """The sums along a short last axis, which `terms_of` sees as two. The first stage gets vectors."""
    axis = blocks[0].ndim - 1
    return _sums(_sums(terms_of(*(block.reshape(*block.shape[:-1], 4, -1) for block in blocks)), axis), axis)


def _in_blocks(
    reduce: Callable[[Terms], Terms], terms_of: Callable[..., Terms], rows: Terms, in_pairs: bool = False
) -> Terms:
    """With `in_pairs` the first blocks, which hold most of the work, go to `sums_in_pairs`."""
    block, longest, parts = FIRST_BLOCK // len(rows), FIRST_BLOCK, []
    last = FIRST_BLOCK if in_pairs else LAST_BLOCK
    while (size := rows[0].shape[0]) > longest:
        whole = size - size % block
        if whole < size:
            parts.append(reduce(terms_of(*(row[whole:] for row in rows))))
        blocks = tuple(row[:whole].reshape(block, -1) for row in rows)
        rows = sums_in_pairs(terms_of, blocks, 0) if in_pairs else reduce(terms_of(*blocks))
        block, longest, terms_of, in_pairs = LATER_BLOCKS, last, lambda *partial: partial, False
    parts.append(reduce(terms_of(*rows)))
    return parts[0] if len(parts) == 1 else reduce(tuple(map(jnp.stack, zip(*parts, strict=True))))


def _apart(terms_of: Callable[..., Terms], point: Array, rows: Terms) -> Terms:
    """The GPU compiler stores what two terms share, so each term gets a copy of the point to itself."""
    terms_of = jax.jit(terms_of, inline=True)  # traced once
    copies = lax.optimization_barrier((point,) * len(terms_of(point, *rows)))
    return tuple(terms_of(copy, *rows)[i] for i, copy in enumerate(copies))


def maxima(terms_of: Callable[..., Terms], rows: Terms) -> Terms:
    """The maximum of each of `terms_of(0, *rows)`."""
    zero = jnp.zeros((), rows[0].dtype)
    return lax.platform_dependent(
        cpu=lambda: _in_blocks(_maxima, lambda *parts: terms_of(zero, *parts), rows),
        default=lambda: _maxima(_apart(terms_of, zero, rows)),
    )


def sums_at(terms_of: Callable[..., Terms], x: Array, rows: Terms, rough: bool = False) -> Terms:
    """The sum of each of `terms_of(point, *rows)` for each point of x, with no array of x by row.

    Rough sums may be off by many roundings, and are quicker to compile.
    """
    reduce = functools.partial(_sums, compensated=not rough)

    def in_blocks(point: Array) -> Terms:
        return _in_blocks(reduce, lambda *parts: terms_of(point, *parts), rows, in_pairs=not rough)

    def on_cpu(points: Array) -> Terms:
        return jax.vmap(in_blocks)(points) if points.size <= 1 else lax.map(in_blocks, points)

    fused = jax.vmap(lambda point: _sums(_apart(terms_of, point, rows)))
    sums = lax.platform_dependent(x.ravel(), cpu=on_cpu, default=fused)
    return tuple(jnp.reshape(total, x.shape) for total in sums)


def running_sums(terms: Array, reverse: bool = False) -> Array:
    """`cumsum`, with what each step rounded away summed as well."""
    sums = lax.cumsum(terms, reverse=reverse)
    before = jnp.pad(sums[1:], (0, 1)) if reverse else jnp.pad(sums[:-1], (1, 0))
    return _restored(sums, lax.cumsum(terms - (sums - before), reverse=reverse))


def sums_by_slot(terms: Array, place: Array, slots: int) -> Array:
    """A scatter adds one term after another, so it fills many short strips that are summed afterwards."""
    strips = max(1, min(place.size // (16 * slots), 4096))
    strip = jnp.repeat(lax.iota(place.dtype, strips), -(-place.size // strips))[: place.size]
    empty = jnp.zeros_like(terms, shape=(strips * slots, *terms.shape[1:]))
    filled = empty.at[strip * slots + place].add(terms, mode="promise_in_bounds")
    return filled.reshape(strips, slots, *terms.shape[1:]).sum(0)
