"""How many levels to stream before a sort pays. Streaming costs a few passes a level; a sort is paid once."""

import math

import jax

MOST_STREAMED_LEVELS = 20
# A pass over a row this short costs less than a search in it.
LONGEST_SHORT_ROW, MOST_LEVELS_OF_SHORT_ROWS = 16, 300

# From this release on, XLA's CPU sort shares rows among threads, and weights slow it much less.
QUICK_SORT = jax.__version_info__ >= (0, 11, 2)
LONGEST_UNSORTED_ROW = 8
LONG_ROW = {"float32": 1000, "float64": 500, "weighted": 500}
# A sample with fewer of both may be one part of a vmap, so it says little about the work.
FEWEST_TELLING_ROWS, FEWEST_TELLING_POINTS = 16, 2**15
# Where the two methods take the same time on a CPU: for rows that are not long, one long row, and several.
CROSSINGS = {
    (True, "float32"): (40, 32, 17),
    (True, "float64"): (26, 18, 13),
    (True, "weighted"): (16, 28, 10),
    (False, "float32"): (64, 40, 50),
    (False, "float64"): (56, 28, 32),
    (False, "weighted"): (64, 120, 85),
}


def general_limit(length: int) -> int:
    """For any platform."""
    return MOST_LEVELS_OF_SHORT_ROWS if length <= LONGEST_SHORT_ROW else MOST_STREAMED_LEVELS


def cpu_limit(rows: int, length: int, kind: str) -> float:
    if length <= LONGEST_UNSORTED_ROW:
        return math.inf
    if length <= LONGEST_SHORT_ROW or (rows < FEWEST_TELLING_ROWS and rows * length < FEWEST_TELLING_POINTS):
        return general_limit(length)
    not_long, one_long, several_long = CROSSINGS[QUICK_SORT, kind]
    return not_long if length < LONG_ROW[kind] else one_long if rows == 1 else several_long


def plain_method(levels: int, limit: float) -> str:
    return "streaming" if levels <= limit else "two_sided"
