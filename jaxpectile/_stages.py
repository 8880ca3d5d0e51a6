"""A reduction along one axis as a CPU needs it: at most four stages, of short chains side by side.

XLA's CPU back end takes the terms of a fused reduction one after another, and uses vectors only across
chains that are short enough to unroll. It compiles each stage by itself, so their number must not grow
with the row, and a remainder gets none: the first stage pairs two halves, which overlap to fill it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax
from jax.custom_batching import custom_vmap

from jaxpectile._compiling import Terms

Reduce: TypeAlias = Callable[[Terms, int], Terms]

# After one huge term, equal ones in a chain all round the same way. So a first chain has at most this
# many pairs, and half as many with weights. The later ones of a sum can carry their rounding along.
FIRST_CHAIN = 8
SECOND_CHAIN = 8
STRETCHED_CHAIN = 11  # a second chain this long beats a last one of 16
LONGEST_LAST_CHAIN = 64  # it gets no vectors, but saves a stage
# At every call XLA allocates a record for each instruction of each stage's reducer, which is most of a tiny
# call's time. So few partial results get one later stage. They are counted over the batch, and again over
# all the points x at which a pass is repeated.
FEW_PARTIALS, FEW_REPEATED_PARTIALS = 255, 768


def along(points: Array, per_row: Array) -> Array:
    """A number for each row, shaped to broadcast against some of their points."""
    return lax.expand_dims(per_row, range(per_row.ndim, points.ndim))


def _in_vectors(count: int) -> int:
    """Rounded up to fill vectors. With one chain to a row, those run across the rows."""
    return count if count == 1 else 4 if count <= 4 else -(-count // 8) * 8


def _later_chains(partials: int, longest: int) -> list[int]:
    """The lengths of the chains that reduce this many partial results, or a few more, to one."""
    if partials <= longest:
        return [_in_vectors(partials)]
    rest = _in_vectors(-(-partials // SECOND_CHAIN))
    if rest == 16 and partials <= 8 * STRETCHED_CHAIN:
        rest = 8
    # An even chain makes the first stage fill vectors of 8, and keeps it from a width of 40, at which a
    # pass over overlapping halves takes half as long again (measured with AVX2).
    if partials <= 48:
        return [2 * math.ceil(partials / (2 * rest)), rest]
    last = rest if rest <= LONGEST_LAST_CHAIN else _in_vectors(math.isqrt(rest))
    return [length for length in (-(-partials // rest), -(-rest // last), last) if length > 1]


class Stages(NamedTuple):
    """How rows of `size` points along `axis` are reduced."""

    axis: int
    size: int
    first: int  # the length of the first chains, in pairs
    later: list[int]

    @classmethod
    def of(cls, rows: Terms, axis: int, runs_once: bool) -> "Stages":
        size, most = rows[0].shape[axis], FIRST_CHAIN // len(rows)
        later = _later_chains(-(-size // (2 * most)), LONGEST_LAST_CHAIN if runs_once else SECOND_CHAIN)
        return cls(axis, size, -(-size // (2 * math.prod(later))), later)

    @property
    def width(self) -> int:
        return math.prod(self.later)

    def _folded(self, term: Array, length: int) -> Array:
        before, (size, *after) = term.shape[: self.axis], term.shape[self.axis :]
        return term.reshape(*before, length, size // length, *after)

    def halves(self, rows: Terms) -> tuple[Terms, Terms]:
        """The front and the back of the rows, each with the last axes (first, width)."""
        half = self.first * self.width

        def part(row: Array, begin: int) -> Array:
            points = self._folded(lax.slice_in_dim(row, begin, begin + half, axis=self.axis), self.first)
            return jnp.moveaxis(points, (self.axis, self.axis + 1), (-2, -1))

        return tuple(part(row, 0) for row in rows), tuple(part(row, self.size - half) for row in rows)

    def without_overlap(self, back: Terms, point: Array) -> Terms:
        """Terms of the back half, with 0 for the points that the front has too.

        The mask seems to depend on the point of the pass, or XLA would store it outside the loop.
        """
        whole, part = divmod(2 * self.first * self.width - self.size, self.width)
        if whole == part == 0:
            return back
        shape = back[0].shape
        down, across = (lax.broadcasted_iota(np.int32, shape, len(shape) - axis) for axis in (2, 1))
        in_part = across < along(across, jnp.where(jnp.isnan(point), 0, np.int32(part)))
        fresh = down >= jnp.where(in_part, np.int32(whole + 1), np.int32(whole))
        return tuple(jnp.where(fresh, term, 0) for term in back)

    def begin(self, reduce: Reduce, pairs: Terms) -> Terms:
        """From the pairs of the halves to partial results. Every stage keeps the order of the rows' axes."""
        stored = tuple(jnp.moveaxis(pair, (-2, -1), (self.axis, self.axis + 1)) for pair in pairs)
        return reduce(stored, self.axis)

    def finish(self, reduce: Reduce, partials: Terms) -> Terms:
        for length in self.later[:-1]:
            partials = reduce(tuple(self._folded(term, length) for term in partials), self.axis)
        return reduce(partials, self.axis)

    def finish_soonest(self, reduce: Reduce, partials: Terms, repeats: int = 1) -> Terms:
        """In one stage if they are few. It cannot be differentiated, as `custom_vmap` has no reverse mode."""
        size = partials[0].size
        known = not export.is_symbolic_dim(size * repeats)
        few = known and size <= FEW_PARTIALS and size * repeats <= FEW_REPEATED_PARTIALS
        if len(self.later) == 1 or not few:
            return self.finish(reduce, partials)

        @custom_vmap
        def in_one_stage(partials: Terms) -> Terms:
            return reduce(partials, self.axis)

        @in_one_stage.def_vmap
        def _(_: int, batched: Any, partials: Terms) -> tuple[Terms, Any]:
            """They come from one reduction, so all are batched, and may no longer be few."""
            return self._replace(axis=self.axis + 1).finish_soonest(reduce, partials, repeats), batched[0]

        return in_one_stage(partials)
