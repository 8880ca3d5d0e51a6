"""`expectile` beside SciPy, Numba, NumPy and one read of the data."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxpectile as jxp
from benchmarks.peers import NUMBA_PAUSE, numba_expectile, numpy_expectile
from benchmarks.timing import Call, Figure, agree, bound, heavy_tailed, in_turns, noting_page_faults, once
from jaxpectile._keys import sort_with

LEVELS = (0.001, 0.1, 0.5, 0.9, 0.999)


def ours(z: jax.Array, alpha: Any, axis: int = -1, method: str = "auto", weights: Any = None) -> Call:
    return bound(lambda z, w: jxp.expectile(z, alpha, axis=axis, method=method, weights=w), z, weights)


def over_levels(
    work: str,
    pair: Callable[[float], tuple[Call, Call]],
    against: str,
    target: float,
    ahead: bool = True,
    **timing: Any,
) -> Figure:
    """The ratio of the total times over LEVELS, with the range of the ratios at single levels."""
    mine, theirs = np.transpose([in_turns(*pair(alpha), **timing) for alpha in LEVELS])
    top, bottom = (theirs, mine) if ahead else (mine, theirs)
    low, high = (
        f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.2g}" for ratio in np.quantile(top / bottom, [0, 1])
    )
    return Figure(
        work,
        statistics.mean(mine),
        top.sum() / bottom.sum(),
        against,
        target,
        ahead,
        f"{low} to {high} by level",
    )


def checked(mine: Call, theirs: Call, tolerance: float) -> tuple[Call, Call]:
    agree(mine(), theirs(), tolerance)
    return mine, theirs


def beside_numba(shape: tuple[int, int], dtype: Any) -> Figure:
    z = heavy_tailed(shape, dtype)
    host, tolerance = np.asarray(z), 5e-3 if dtype == np.float32 else 1e-9  # Numba's error, not ours

    def pair(alpha: float) -> tuple[Call, Call]:
        return checked(ours(z, alpha), partial(numba_expectile, host, alpha), tolerance)

    work = f"{shape[0]} × {shape[1]}, {z.dtype}"
    return over_levels(work, pair, "× faster than Numba", 2, rounds=9, pause=NUMBA_PAUSE)


def beside_scipy(method: str, target: float) -> Figure:
    z = heavy_tailed((4096, 1024))

    def pair(alpha: float) -> tuple[Call, Call]:
        return checked(
            ours(z, alpha, method=method), partial(scipy.stats.expectile, np.asarray(z), alpha, axis=-1), 1e-4
        )

    return over_levels(f'4096 × 1024, `"{method}"`', pair, "× faster than SciPy", target, rounds=3)


def beside_one_read(length: int, name: str) -> Figure:
    z = heavy_tailed((length,))
    exact = dict(zip(LEVELS, numpy_expectile(np.asarray(z)[None], np.array(LEVELS))[:, 0], strict=True))

    def pair(alpha: float) -> tuple[Call, Call]:
        agree((call := ours(z, alpha))(), exact[alpha], 1e-6)
        return call, bound(jnp.sum, z)

    return over_levels(f"one sample of {name}", pair, " reads", 2, ahead=False)


def beside_numpy(shape: tuple[int, int], count: int, name: str, target: float) -> Figure:
    z, levels = heavy_tailed(shape), np.linspace(0.001, 0.999, count)
    mine, theirs = in_turns(*checked(ours(z, levels), partial(numpy_expectile, np.asarray(z), levels), 1e-6))
    return Figure(f"{name}, {count} levels", mine, theirs / mine, "× faster than NumPy", target)


def beside_ourselves() -> Iterator[Figure]:
    z, weights = heavy_tailed((4096, 1024)), abs(heavy_tailed((4096, 1024), seed=1))
    columns = jnp.asarray(np.asarray(z).T.copy())
    faults: dict[float, list[int]] = {alpha: [] for alpha in LEVELS}

    def weighted(alpha: float) -> tuple[Call, Call]:
        call = ours(z, alpha, weights=weights)
        agree(
            call()[:64],
            scipy.stats.expectile(np.asarray(z[:64]), alpha, weights=np.asarray(weights[:64]), axis=-1),
            1e-4,
        )
        return call, ours(z, alpha)

    def gradient(alpha: float) -> tuple[Call, Call]:
        call = bound(jax.value_and_grad(lambda z: jxp.expectile(z, alpha, axis=-1).sum()), z)
        agree((call()[1] * z).sum(-1), ours(z, alpha)(), 1e-5)  # Euler's theorem
        return noting_page_faults(call, faults[alpha]), ours(z, alpha)

    def leading(alpha: float) -> tuple[Call, Call]:
        return checked(ours(columns, alpha, axis=0), ours(z, alpha), 1e-6)

    yield over_levels("4096 × 1024 with weights", weighted, "× the unweighted time", 2.5, ahead=False)
    yield over_levels("the same rows along axis 0", leading, "× the last axis", 2, ahead=False)
    figure = over_levels("value and gradient", gradient, "× the value", 3, ahead=False)
    (doubling,) = in_turns(bound(lambda z: 2 * z, z))  # the least that a result of this size can cost
    detail = f"{figure.detail}; `2 * z` alone takes {doubling * 1e3:.3g} ms"
    if usual := [statistics.median_low(counts) for counts in faults.values() if counts]:
        detail += f"; {min(usual)} to {max(usual)} page faults a call"
    yield figure._replace(detail=detail)


def streamed_levels(count: int) -> Figure:
    z, levels = heavy_tailed((4096, 1024)), np.linspace(0.001, 0.999, count)
    agree((call := ours(z, levels, method="streaming"))(), ours(z, levels)(), 1e-5)
    together, *alone = in_turns(call, *(ours(z, alpha, method="streaming") for alpha in levels), rounds=3)
    work = f'4096 × 1024, `"streaming"`, {count} levels'
    return Figure(work, together, together / sum(alone), "× a call for each", 1, False)


def beside_the_sort(shape: tuple[int, int], name: str, alpha: Any = 0.9) -> Figure:
    """Against the quickest sort that we know in XLA, which is the method's own."""
    z = heavy_tailed(shape)
    agree((call := ours(z, alpha, method="two_sided"))(), ours(z, alpha)(), 1e-5)
    mine, own, usual = in_turns(call, bound(jax.vmap(sort_with), z), bound(jnp.sort, z), rounds=3)
    detail = f"{mine / usual:.2f}× `jnp.sort`"
    return Figure(f'{name}, `"two_sided"`', mine, mine / own, "× its sort", 1.5, False, detail)


def eager_call() -> Figure:
    z = np.array(heavy_tailed((1000,)))

    def pair(alpha: float) -> tuple[Call, Call]:
        return checked(partial(jxp.expectile, z, alpha), partial(scipy.stats.expectile, z, alpha), 1e-4)

    return over_levels("one eager call on 1000 NumPy points", pair, "× faster than SciPy", 30)


def first_eager_call() -> Figure:
    z = np.array(heavy_tailed((1000,)))
    seconds = statistics.median(once(partial(jxp.expectile, z[:size], 0.9)) for size in range(990, 999))
    return Figure("the first eager call at a new length", seconds, seconds, " s", 1, False)


def value(z: jax.Array, levels: Any, **options: Any) -> jax.Array:
    return jxp.expectile(z, levels, **{"axis": -1} | options)


def seconds_to_compile(function: Callable[..., Any], shape: tuple[int, ...]) -> float:
    def afresh() -> float:
        jax.clear_caches()
        start = time.perf_counter()
        jax.jit(function).lower(jax.ShapeDtypeStruct(shape, jnp.float32)).compile()
        return time.perf_counter() - start

    return statistics.median(afresh() for _ in range(3))


def compiling() -> Figure:
    cases = {
        "one level": (partial(value, levels=0.9), (4096, 1024)),
        "2²⁶ points": (partial(value, levels=0.9), (2**26,)),
        "999 levels": (partial(value, levels=np.linspace(0.001, 0.999, 999)), (2**20,)),
        "99 levels": (partial(value, levels=np.linspace(0.001, 0.999, 99)), (4096, 1024)),
        "weights": (lambda z: value(z, 0.9, weights=z * z), (4096, 1024)),
        "axis 0": (partial(value, levels=0.9, axis=0), (1024, 4096)),
        "the gradient": (jax.value_and_grad(lambda z: value(z, 0.9).sum()), (4096, 1024)),
        '`"streaming"`': (partial(value, levels=0.9, method="streaming"), (4096, 1024)),
    }
    seconds = {name: seconds_to_compile(*case) for name, case in cases.items()}
    *_, second, slowest = sorted(seconds, key=seconds.__getitem__)
    detail = f"for {slowest}; the others take {seconds[second]:.2f} s at most"
    return Figure(
        "tracing and compiling", seconds[slowest], seconds[slowest], " s at worst", 1, False, detail
    )


def compiling_streamed_levels() -> Figure:
    function = partial(value, levels=np.linspace(0.001, 0.999, 20), method="streaming")
    seconds = seconds_to_compile(function, (4099, 1000))
    return Figure('the same for `"streaming"`, 4099 × 1000, 20 levels', seconds, seconds, " s", 1, False)


def figures() -> Iterator[Figure]:
    yield beside_scipy("auto", 100)
    yield beside_numba((4096, 1024), np.float32)
    if jax.default_backend() != "tpu":
        with jax.enable_x64():
            yield beside_numba((4096, 1024), np.float64)
    yield beside_numba((4099, 1000), np.float32)
    yield beside_numba((65536, 64), np.float32)
    yield beside_numba((70001, 59), np.float32)
    yield beside_one_read(2**26, "2²⁶")
    yield beside_one_read(50_000_017, "50 000 017")
    yield beside_numpy((1, 2**20), 999, "one sample of 2²⁰", 5)
    yield beside_numpy((4096, 1024), 99, "4096 × 1024", 3)
    yield beside_numpy((4096, 1024), 9, "4096 × 1024", 3)
    yield beside_numpy((65536, 64), 9, "65536 × 64", 3)
    yield from beside_ourselves()
    yield beside_scipy("streaming", 10)
    yield streamed_levels(9)
    yield beside_the_sort((4096, 1024), "4096 × 1024")
    yield beside_the_sort((4096, 1024), "4096 × 1024, 99 levels", np.linspace(0.001, 0.999, 99))
    yield beside_the_sort((1, 2**20), "one sample of 2²⁰")
    yield beside_the_sort((65536, 64), "65536 × 64")
    yield eager_call()
    yield first_eager_call()
    yield compiling()
    yield compiling_streamed_levels()
