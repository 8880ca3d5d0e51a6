"""`leave_one_out` beside one sorted solve, and the time to compile `sensitivity` and `standard_error`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxpectile as jxp
from benchmarks.core import seconds_to_compile
from benchmarks.peers import numpy_expectile
from benchmarks.timing import Figure, agree, bound, heavy_tailed, in_turns


def figures() -> Iterator[Figure]:
    z = heavy_tailed((10**6,))
    ours = bound(lambda z: jxp.leave_one_out(z, 0.9), z)
    for index in (0, int(z.argmax())):
        agree(ours()[index], numpy_expectile(np.delete(z, index)[None], np.array([0.9]))[0, 0], 1e-6)
    mine, theirs = in_turns(ours, bound(lambda z: jxp.expectile(z, 0.9, method="two_sided"), z))
    yield Figure("`leave_one_out`, 10⁶ points", mine, mine / theirs, '× `"two_sided"`', 5, False)
    for function in (jxp.sensitivity, jxp.standard_error):
        seconds = seconds_to_compile(partial(function, alpha=0.9, axis=-1), (4096, 1024))
        yield Figure(f"compiling `{function.__name__}`, 4096 × 1024", seconds, seconds, " s", 1, False)
