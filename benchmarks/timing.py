"""Warm timings taken in turns, after the answers have been compared."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Call = Callable[[], Any]
HEADER = "| work | time | result | target | met | note |\n| --- | --- | --- | --- | --- | --- |"


class Figure(NamedTuple):
    """One row of a report. `ratio` must be at least `target` if `ahead`, and otherwise at most that."""

    work: str
    seconds: float
    ratio: float
    against: str
    target: float
    ahead: bool = True
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.ratio >= self.target if self.ahead else self.ratio <= self.target

    def row(self) -> str:
        shown = f"{self.ratio:.{0 if self.ratio >= 100 else 1 if self.ratio >= 10 else 2}f}"
        target = f"{'≥' if self.ahead else '≤'} {self.target:g}"
        taken = f"{self.seconds:.3g} s" if self.seconds >= 1 else f"{self.seconds * 1e3:.3g} ms"
        cells = self.work, taken, f"{shown}{self.against}", target
        return f"| {' | '.join(cells)} | {'yes' if self.met else '**no**'} | {self.detail} |"


def heavy_tailed(shape: Sequence[int], dtype: Any = np.float32, seed: int = 0) -> jax.Array:
    """Student's t with three degrees of freedom, on the default device."""
    return jnp.asarray(np.random.default_rng(seed).standard_t(3, shape).astype(dtype))


def bound(function: Callable[..., Any], *arguments: Any) -> Call:
    jitted = jax.jit(function)
    return lambda: jitted(*arguments)


def once(call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def in_turns(*calls: Call, rounds: int = 5, turn: float = 0.04, pause: float = 0) -> list[float]:
    """The median seconds of each call. A turn holds several calls, and its first is dropped if it can be:
    the caches are still those of the turn before. Each turn begins `pause` seconds after the last.

    A call that has ever fitted in a turn gets at least four. Otherwise one stall of the machine would end
    the turn, and be its median.
    """
    quickest = [once(call) for call in calls]
    samples: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for i, call in enumerate(calls):
            time.sleep(pause)
            times = [once(call)]
            while sum(times) < turn or (len(times) < 4 and min(quickest[i], *times) < turn):
                times.append(once(call))
            quickest[i] = min(quickest[i], *times)
            samples[i].append(statistics.median(times[1:] or times))
    return [statistics.median(own) for own in samples]


def noting_page_faults(call: Call, counts: list[int]) -> Call:
    """The call, which now appends its page faults to `counts`. Windows does not report them."""
    if sys.platform == "win32":
        return call
    from resource import RUSAGE_SELF, getrusage

    def noted() -> None:
        before = getrusage(RUSAGE_SELF).ru_minflt
        jax.block_until_ready(call())
        counts.append(getrusage(RUSAGE_SELF).ru_minflt - before)

    return noted


def agree(ours: Any, theirs: Any, tolerance: float) -> None:
    np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=tolerance, atol=tolerance)
