"""How many levels to stream before a sort pays. Streaming costs a few passes a level; a sort is paid once."""

import math
from typing import Any, NamedTuple

import jax

MOST_STREAMED_LEVELS = 20
# A pass over a row this short costs less than a search in it.
LONGEST_SHORT_ROW, MOST_LEVELS_OF_SHORT_ROWS = 16, 300

# From this release on, XLA's CPU sort shares rows among threads, and weights slow it much less.
QUICK_SORT = jax.__version_info__ >= (0, 11, 2)
# A CPU never sorts the tiniest rows. Where a level takes only one pass, nor short ones that fill its vectors.
LONGEST_TINY_ROW, FEWEST_UNSORTED_ROWS = 4, 16
LONGEST_VERY_SHORT_ROW = 48
CHEAPLY_STREAMED_ROW_BYTES = 64  # up to this, twice as many levels stream
LONG_ROW, VERY_LONG_ROW = {"float32": 1000, "float64": 500, "weighted": 350}, 2**15


class Crossings(NamedTuple):
    """The levels at which the two methods take the same time on a CPU with much data."""

    very_short_rows: int
    short_rows: int
    long_rows: int
    very_long_rows: int
    one_long_row: int
    overhead: int  # the number of points that cost a level as much as its fixed work, and so halve those
    overhead_of_one_long_row: int = 16_000


CROSSINGS = {
    (True, "float32"): Crossings(17, 19, 23, 25, 66, 900),
    (True, "float64"): Crossings(13, 15, 14, 13, 32, 600),
    (True, "weighted"): Crossings(13, 12, 17, 28, 60, 5000),
    (False, "float32"): Crossings(30, 46, 85, 110, 100, 18_000, 32_000),
    (False, "float64"): Crossings(18, 32, 46, 58, 46, 12_000),
    (False, "weighted"): Crossings(32, 70, 120, 200, 210, 7000),
}
# From about this many bytes each pass waits for memory, and a sort hardly does, unless the rows fit in tiles.
CACHED_BYTES, TILED_ROW_BYTES = 24e6, 4e6
SHARE_OUT_OF_CACHE, SHARE_OF_LONG_ROWS_OUT_OF_CACHE = 0.6, 1 / 3


def general_limit(length: int) -> int:
    """For any platform."""
    return MOST_LEVELS_OF_SHORT_ROWS if length <= LONGEST_SHORT_ROW else MOST_STREAMED_LEVELS


def kind_of(dtype: Any, weighted: bool) -> str:
    return "weighted" if weighted else dtype.name


def cpu_limit(rows: int, length: int, kind: str, tiles: bool = True, one_pass: bool = False) -> float:
    """`one_pass` is for `expectile_level`, which takes no tiles and may be one part of an unseen vmap."""
    if length <= (LONGEST_SHORT_ROW if one_pass and rows >= FEWEST_UNSORTED_ROWS else LONGEST_TINY_ROW):
        return math.inf
    measured, points = CROSSINGS[QUICK_SORT, kind], rows * length
    point_bytes, overhead = 4 if kind == "float32" else 8, measured.overhead
    tiled = tiles and not one_pass and length * point_bytes <= TILED_ROW_BYTES
    cached, share = tiled or points * point_bytes <= CACHED_BYTES, SHARE_OUT_OF_CACHE
    if length <= LONGEST_VERY_SHORT_ROW and not one_pass:
        in_cache = measured.very_short_rows * (2 if length * point_bytes <= CHEAPLY_STREAMED_ROW_BYTES else 1)
    elif length < LONG_ROW[kind]:
        in_cache = measured.short_rows * (2 if one_pass else 1)  # sorting them costs that function more
    elif rows == 1:
        in_cache, overhead = measured.one_long_row, measured.overhead_of_one_long_row
    elif length < VERY_LONG_ROW:
        in_cache, share = measured.long_rows, SHARE_OF_LONG_ROWS_OUT_OF_CACHE
    else:
        in_cache = measured.very_long_rows
    crossing = in_cache if cached else share * in_cache
    least = min(crossing, general_limit(length)) if one_pass else 1
    return max(least, round(crossing * points / (points + overhead)))


def plain_method(levels: int, limit: float) -> str:
    return "streaming" if not jax.export.is_symbolic_dim(levels) and levels <= limit else "two_sided"
