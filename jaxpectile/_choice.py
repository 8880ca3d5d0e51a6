"""How many levels to stream before a sort pays. Streaming costs a few passes a level; a sort is paid once."""

import math
from typing import Any

import jax

MOST_STREAMED_LEVELS = 20
# A pass over a row this short costs less than a search in it.
LONGEST_SHORT_ROW, MOST_LEVELS_OF_SHORT_ROWS = 16, 300

# From this release on, XLA's CPU sort shares rows among threads, and weights slow it much less.
QUICK_SORT = jax.__version_info__ >= (0, 11, 2)
# A CPU never sorts the tiniest rows, nor short ones if they fill its vectors.
LONGEST_TINY_ROW, FEWEST_UNSORTED_ROWS = 4, 16
LONGEST_UNSORTED_ROW = {"float32": 16, "float64": 16, "weighted": 8}
LONG_ROW = {"float32": 1000, "float64": 500, "weighted": 150}
# Where the two methods take the same time on a CPU with large data: for rows that are not long, one long row,
# and several. Last, the number of points that cost a level as much as its fixed work, and so halve those.
CROSSINGS = {
    (True, "float32"): (38, 38, 17, 500),
    (True, "float64"): (36, 18, 12, 800),
    (True, "weighted"): (30, 28, 12, 1200),
    (False, "float32"): (90, 45, 52, 6000),
    (False, "float64"): (85, 26, 31, 25_000),
    (False, "weighted"): (125, 125, 75, 10_000),
}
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
    not_long, one_long, several_long, overhead = CROSSINGS[QUICK_SORT, kind]
    crossing = not_long if length < LONG_ROW[kind] else several_long
    if length >= LONG_ROW[kind] and rows == 1:
        crossing, overhead = one_long, max(overhead, LEAST_OVERHEAD_OF_ONE_LONG_ROW)
    least = min(crossing, general_limit(length)) if may_be_mapped else 1
    return max(least, round(crossing * rows * length / (rows * length + overhead)))


def plain_method(levels: int, limit: float) -> str:
    return "streaming" if levels <= limit else "two_sided"
