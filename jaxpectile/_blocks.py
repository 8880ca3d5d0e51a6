"""A sorted row for a few levels: running sums only at block edges, so the sort is most of the cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, export, lax

from jaxpectile._compiling import Terms
from jaxpectile._keys import from_keys, sort_as_keys
from jaxpectile._reduce import short_sums
from jaxpectile._running import running_sums
from jaxpectile._samples import Sample, Survey
from jaxpectile._sorted import count_at_most, index_type, pick
from jaxpectile._stretch import Stretch
from jaxpectile._tails import Level, Tails

BLOCK = 16
# Below 8 points a level, a block for each level takes more memory than full tables. Where one CPU reads
# it only once, it is still much quicker.
FEWEST_POINTS_FOR_A_LEVEL, FEWEST_FOR_ONE_READ = 8, 4


def blocks_pay(size: int, levels: int, one_read_on_a_cpu: bool) -> bool:
    """Each level reads a block, where full tables take a few passes once."""
    fewest = FEWEST_FOR_ONE_READ if one_read_on_a_cpu else FEWEST_POINTS_FOR_A_LEVEL
    return not export.is_symbolic_dim(levels) and fewest * levels <= size


class OpenBlock(NamedTuple):
    """A copy of one block, with the tails of all the others. Any axes before the last are elementwise."""

    outside: Array  # the fields of a `Stretch`; without weights, all but the last two
    keys: Array
    weights: Array | None
    before: Array  # without weights: the number of points before the block,
    rest: Array  # and of those from its start on

    def narrowed(self, level: Level) -> Stretch:
        """The gap in which h changes its sign."""
        fields, dtype = jnp.unstack(self.outside, axis=-1), self.outside.dtype
        if self.weights is None:  # XLA would store `_ones` for this many readers
            weights = tuple((self.rest > place).astype(dtype) for place in range(BLOCK))
            fields += jnp.maximum(self.rest - BLOCK, 0).astype(dtype), self.before.astype(dtype)
        else:
            weights = jnp.unstack(self.weights, axis=-1)
        return Stretch(*fields).narrowed(
            tuple(map(from_keys, jnp.unstack(self.keys, axis=-1))), weights, level
        )


class Blocks(NamedTuple):
    """In the units of the survey's two scales. Block b lies between knots b and b + 1."""

    keys: Array  # a block to each row; each reader turns them into points, which saves a copy of the row
    weights: Array | None
    size: Array | int  # without weights, the points from this index on are padding
    knots: Array
    upper: Array  # the upper tail at each knot
    lower: Array
    above: Array | None  # the weight of the blocks from each knot on, where there are weights
    below: Array | None  # the weight of the blocks before each knot

    @property
    def reads(self) -> int:
        return self.knots.size.bit_length() + BLOCK

    def _block_at(self, x: Array) -> Array:
        return jnp.maximum(count_at_most(self.knots[:-1], x) - 1, 0)

    def _inside(self, block: Array) -> tuple[Array, Array | None]:
        """The keys and any weights of a block. They are stored, as a CPU uses no vectors where it gathers."""
        weights = None if self.weights is None else pick(self.weights, block)
        return lax.optimization_barrier((pick(self.keys, block), weights))

    def _outside(self, block: Array) -> Stretch:
        """The points of all the other blocks."""
        if self.above is None or self.below is None:
            weights = _counts_around(block, self.size, self.knots)
        else:
            weights = pick(self.above, block + 1), pick(self.below, block)
        ends = pick(self.knots, block), pick(self.knots, block + 1)
        return Stretch(*ends, pick(self.upper, block + 1), pick(self.lower, block), *weights)

    def tails(self, x: Array) -> Tails:
        block, at = self._block_at(x), x[..., None]
        keys, weights = self._inside(block)

        def terms(keys: Array, weights: Array) -> Terms:
            points = from_keys(keys)
            up, down = jnp.where(points > at, weights, 0), jnp.where(points > at, 0, weights)
            return up * (points - at), down * (at - points), up, down

        inner = short_sums(terms, (keys, _ones(block, self.size, x) if weights is None else weights))
        return Tails(*map(jnp.add, self._outside(block).tails(x), inner))

    def opened(self, block: Array) -> OpenBlock:
        """One gather from a stored table is about twice as quick as one for each field."""
        fields = [self.knots[:-1], self.knots[1:], self.upper[1:], self.lower[:-1]]
        if self.above is not None and self.below is not None:
            fields += self.above[1:], self.below[:-1]
        outside = lax.optimization_barrier(pick(lax.optimization_barrier(jnp.stack(fields, -1)), block))
        return OpenBlock(outside, *self._inside(block), BLOCK * block, self.size - BLOCK * block)

    def interval(self, x: Array) -> tuple[Array, Array]:
        block, at = self._block_at(x), x[..., None]
        near = jnp.concatenate(
            [from_keys(pick(self.keys, block)), pick(self.knots, block + 1)[..., None]], -1
        )
        return jnp.where(near <= at, near, -jnp.inf).max(-1), jnp.where(near > at, near, jnp.inf).min(-1)


def _ones(block: Array, size: Array | int, model: Array) -> Array:
    places = lax.broadcasted_iota(block.dtype, (*block.shape, BLOCK), block.ndim)
    return (places < size - BLOCK * block[..., None]).astype(model.dtype)


def _counts_around(block: Array, size: Array | int, model: Array) -> tuple[Array, Array]:
    before, through = (jnp.minimum(BLOCK * index, size) for index in (block, block + 1))
    return (size - through).astype(model.dtype), before.astype(model.dtype)


def sort_in_blocks(row: Sample, survey: Survey, on_cpu: bool | None = None) -> Blocks:
    """As in `tabulate`, no term is negative. A row with a NaN gets no useful sums."""
    values, weights = row
    size, padding = values.size, (0, -values.size % BLOCK)
    # The stand-in for an absent point repeats a point, so that it splits no interval.
    stand_in = jnp.where(survey.low <= survey.high, survey.high, 0)
    values = values if weights is None else jnp.where(weights != 0, values, stand_in)
    values = jnp.pad(values, padding, constant_values=stand_in) * survey.scale
    blocks = lax.iota(index_type(values.size), values.size // BLOCK)
    if weights is None:
        keys = sort_as_keys(values)[0].reshape(-1, BLOCK)
        masses = _ones(blocks, size, values)
    else:
        both = sort_as_keys(values, jnp.pad(weights * survey.weight_scale, padding))
        keys, masses = (array.reshape(-1, BLOCK) for array in both)

    knots = from_keys(jnp.append(keys[:, 0], keys[-1, -1]))
    left, right = knots[:-1], knots[1:]

    def terms(keys: Array, masses: Array) -> Terms:
        points = from_keys(keys)
        return masses * (points - left[:, None]), masses * (right[:, None] - points), masses

    def from_the_start(terms: Array) -> Array:
        return running_sums(jnp.pad(terms, (1, 0)), on_cpu)

    def from_the_end(terms: Array) -> Array:
        return running_sums(jnp.pad(terms, (0, 1)), on_cpu, reverse=True)

    upper, lower, mass = short_sums(terms, (keys, masses))
    if weights is None:
        above = below = None
        after, before = _counts_around(blocks, size, values)
    else:
        above, below = from_the_end(mass), from_the_start(mass)
        after, before = above[1:], below[:-1]
    upper, lower = upper + after * (right - left), lower + before * (right - left)
    kept = None if weights is None else masses
    return Blocks(keys, kept, size, knots, from_the_end(upper), from_the_start(lower), above, below)
