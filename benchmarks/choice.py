"""How far `"auto"` falls behind the best method, with the kernel and without it."""

from collections.abc import Iterator

import jax

import jaxpectile as jxp
from benchmarks.core import ours
from benchmarks.robustness import label, levels_of
from benchmarks.timing import Figure, agree, heavy_tailed, in_turns
from jaxpectile._choice import plain_method
from jaxpectile._problem import most_streamed_levels, read_problem

SHAPES = [
    (1, 100),
    (1, 2000),
    (1, 10**4),
    (1, 10**6),
    (30, 30),
    (30, 10**4),
    (333, 600),
    (3000, 1),
    (3000, 8),
    (3000, 24),
    (3000, 300),
    (4096, 1024),
    (65536, 64),
    (100_001, 8),
]
WEIGHTED_SHAPES = [(1, 700), (1, 200_000), (30, 200), (60, 5000), (500, 600), (2000, 100), (4096, 1024)]


def behind(rows: int, length: int, weighted: bool) -> Iterator[tuple[Figure, Figure]]:
    """The levels include both sides of the limit, where the plain choice is at its worst."""
    methods = ["auto", "streaming", "two_sided"] + ["native"] * (jxp.choose_method([0.0]) == "native")
    z, weights = heavy_tailed((rows, length)), abs(heavy_tailed((rows, length), seed=1)) if weighted else None
    limit = most_streamed_levels(read_problem(z, 0.5, weights, -1, None)[0])
    many = [] if z.size > 10**6 else [300, 30_000] if z.size <= 10**4 and rows == 1 else [300]
    for count in sorted({1, 6, *many} | {int(n) for n in (limit, limit + 1) if n < 1000}):
        calls = [ours(z, levels_of(count), method=method, weights=weights) for method in methods]
        for call in calls[1:]:
            agree(call(), calls[0](), 1e-5)
        times = in_turns(*calls, turn=0.01, rounds=25 if z.size * count < 10**7 else 5)
        seconds = dict(zip(methods, times, strict=True))
        auto, plain = seconds.pop("auto"), seconds[plain_method(count, limit)]
        best, best_plain = min(seconds.values()), min(seconds["streaming"], seconds["two_sided"])
        work = label(rows, length, count) + ", weights" * weighted
        yield (
            Figure(work, auto, auto / best, "× the best method", 1.5, False),
            Figure(work, plain, plain / best_plain, "× the best method", 1.5, False),
        )
    jax.clear_caches()


def figures() -> Iterator[Figure]:
    pairs = [pair for shape in SHAPES for pair in behind(*shape, weighted=False)]
    pairs += [pair for shape in WEIGHTED_SHAPES for pair in behind(*shape, weighted=True)]
    names = f'`"auto"` over {len(pairs)} cases', "the same without the kernel"
    for name, cases in zip(names, zip(*pairs, strict=True), strict=True):
        worst, *rest = sorted(cases, key=lambda case: -case.ratio)
        misses = "".join(f"; also missed: {case.work}" for case in rest if not case.met)
        met = sum(case.met for case in cases)
        yield worst._replace(work=name, detail=f"{met} cases meet it; worst: {worst.work}{misses}")
