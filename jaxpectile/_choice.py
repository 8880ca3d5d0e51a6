"""How many levels to stream before a sort pays. Streaming costs a few passes a level; a sort is paid once."""

import math
from typing import Any, NamedTuple

import jax

MOST_STREAMED_LEVELS = 20
# A pass over a row this short costs less than a search in it.
LONGEST_SHORT_ROW, MOST_LEVELS_OF_SHORT_ROWS = 16, 300

# From this release on, XLA's CPU sort shares rows among threads, and weights slow it much less.
QUICK_SORT = jax.__version_info__ >= (0, 11, 2)
# A CPU never sorts the tiniest rows, nor short ones if they fill its vectors.
LONGEST_TINY_ROW, FEWEST_UNSORTED_ROWS = 4, 16
LONGEST_UNSORTED_ROW = {"float32": 16, "float64": 16, "weighted": 8}
# On as many float32 rows that are a little longer, the two methods part slowly, however small the data.
LONGEST_SLOWLY_PARTING_ROW, MOST_LEVELS_BEFORE_PARTING = 32, 60
LONG_ROW, VERY_LONG_ROW = {"float32": 1000, "float64": 500, "weighted": 350}, 2**15


class Crossings(NamedTuple):
    """The levels at which the two methods take the same time on a CPU with much data."""

    short_rows: int
    long_rows: int
    long_rows_out_of_cache: int
    very_long_rows: int
    one_long_row: int
    overhead: int  # the number of points that cost a level as much as its fixed work, and so halve those


CROSSINGS = {
    (True, "float32"): Crossings(42, 14, 10, 19, 38, 400),
    (True, "float64"): Crossings(34, 12, 7, 14, 24, 800),
    (True, "weighted"): Crossings(22, 9, 4, 15, 28, 1200),
    (False, "float32"): Crossings(75, 48, 28, 56, 45, 4000),
    (False, "float64"): Crossings(85, 31, 18, 31, 26, 25_000),
    (False, "weighted"): Crossings(70, 70, 28, 90, 125, 7000),
}
# From about this many bytes each pass waits for memory, and a sort hardly does. Long rows feel it first.
CACHED_BYTES, CACHED_BYTES_OF_LONG_ROWS, SHARE_OUT_OF_CACHE = 24e6, 10e6, 0.6
LEAST_OVERHEAD_OF_ONE_LONG_ROW = 8000


def general_limit(length: int) -> int:
    """For any platform."""
    return MOST_LEVELS_OF_SHORT_ROWS if length <= LONGEST_SHORT_ROW else MOST_STREAMED_LEVELS


def kind_of(dtype: Any, weighted: bool) -> str:
    return "weighted" if weighted else dtype.name


def cpu_limit(rows: int, length: int, kind: str, may_be_mapped: bool = False) -> float:
    """With `may_be_mapped`, small data could be one part of a vmap, so it lowers the limit only so far."""
    if length <= (LONGEST_UNSORTED_ROW[kind] if rows >= FEWEST_UNSORTED_ROWS else LONGEST_TINY_ROW):
        return math.inf
    if kind == "float32" and rows >= FEWEST_UNSORTED_ROWS and length <= LONGEST_SLOWLY_PARTING_ROW:
        return MOST_LEVELS_BEFORE_PARTING
    measured, points = CROSSINGS[QUICK_SORT, kind], rows * length
    size, overhead = points * (4 if kind == "float32" else 8), measured.overhead
    share = SHARE_OUT_OF_CACHE if size > CACHED_BYTES else 1
    if length < LONG_ROW[kind]:
        crossing = share * measured.short_rows
    elif rows == 1:
        crossing, overhead = share * measured.one_long_row, max(overhead, LEAST_OVERHEAD_OF_ONE_LONG_ROW)
    elif length < VERY_LONG_ROW:
        crossing = measured.long_rows_out_of_cache if size > CACHED_BYTES_OF_LONG_ROWS else measured.long_rows
    else:
        crossing = share * measured.very_long_rows
    least = min(crossing, general_limit(length)) if may_be_mapped else 1
    return max(least, round(crossing * points / (points + overhead)))


def plain_method(levels: int, limit: float) -> str:
    return "streaming" if levels <= limit else "two_sided"
