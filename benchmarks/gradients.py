"""Values with their derivatives, beside the values alone."""

import statistics
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.core import ours, value
from benchmarks.timing import Figure, agree, bound, heavy_tailed, in_turns, noting_page_faults

SAMPLE, WEIGHTS, LEVELS = range(3)


def by_formula(z: jax.Array, weights: Any, levels: jax.Array, argument: int) -> np.ndarray:
    """The gradient of the sum of the expectiles."""
    masses, total, by_level = np.ones(z.shape) if weights is None else np.asarray(weights, np.float64), 0, []
    for alpha, expectile in zip(
        np.asarray(levels), np.asarray(value(z, levels, weights=weights)), strict=True
    ):
        residuals = np.asarray(z, np.float64) - expectile[:, None]
        pull = np.where(residuals > 0, alpha, 1 - alpha)
        slope = (masses * pull).sum(-1, keepdims=True)
        total += (masses * pull if argument == SAMPLE else pull * residuals) / slope
        by_level.append((masses * abs(residuals) / slope).sum())
    if argument == WEIGHTS and len(weights) == 1:
        total = np.sum(total, 0, keepdims=True)
    return np.asarray(by_level if argument == LEVELS else total)


def beside_the_value(
    work: str, argument: int, z: jax.Array, weights: Any, levels: Any, axis: int = -1
) -> Figure:
    rows, faults = (z, weights, jnp.asarray(levels, z.dtype)), []
    given = (*jax.tree.map(lambda array: jnp.moveaxis(array, -1, axis), (z, weights)), rows[LEVELS])
    call = bound(
        jax.value_and_grad(lambda z, w, levels: value(z, levels, weights=w, axis=axis).sum(), argument),
        *given,
    )
    # In a few rows a point equals a rounded expectile, and may lie on either side of it.
    expected = np.moveaxis(by_formula(*rows, argument), -1, axis)
    errors = abs(call()[1] - expected) / abs(expected).max()
    agree(np.quantile(errors, 0.99), 0, 1e-5)
    value_alone = ours(given[SAMPLE], given[LEVELS], weights=given[WEIGHTS], axis=axis)
    mine, alone = in_turns(noting_page_faults(call, faults), value_alone)
    detail = f"{statistics.median_low(faults)} page faults a call" if faults else ""
    return Figure(work, mine, mine / alone, "× the value", 3, False, detail)


def forward_beside_the_value(work: str, argument: int, z: jax.Array, weights: Any, levels: Any) -> Figure:
    given = z, weights, jnp.asarray(levels, z.dtype)

    def moved(z: jax.Array, w: Any, levels: jax.Array, dot: jax.Array) -> tuple[jax.Array, jax.Array]:
        if argument == SAMPLE:
            return jax.jvp(lambda z: value(z, levels, weights=w), (z,), (dot,))
        return jax.jvp(lambda w: value(z, levels, weights=w), (w,), (dot,))

    call = bound(moved, *given, dot := heavy_tailed(z.shape, seed=2))
    terms = by_formula(*given, argument) * np.asarray(dot)
    agree(np.median(abs(call()[1].sum(0) - terms.sum(-1)) / abs(terms).sum(-1)), 0, 1e-5)
    mine, alone = in_turns(call, ours(z, given[LEVELS], weights=weights))
    return Figure(f"forward mode {work}", mine, mine / alone, "× the value", 3, False)


def spaced(count: int) -> np.ndarray:
    return np.arange(1, count + 1) / (count + 1)


def figures() -> Iterator[Figure]:
    z, weights = heavy_tailed((4096, 1024)), abs(heavy_tailed((4096, 1024), seed=1))
    yield beside_the_value("in the points, 16 384 × 1024", SAMPLE, heavy_tailed((16384, 1024)), None, [0.9])
    yield beside_the_value("in the level", LEVELS, z, None, [0.9])
    yield beside_the_value("in 99 levels", LEVELS, z, None, spaced(99))
    yield beside_the_value("in weighted points", SAMPLE, z, weights, [0.9])
    yield beside_the_value("in weighted points, along axis 0", SAMPLE, z, weights, [0.9], axis=0)
    yield beside_the_value("in the weights", WEIGHTS, z, weights, [0.9])
    for count in (3, 9, 99):
        yield beside_the_value(f"in the points, {count} levels", SAMPLE, z, None, spaced(count))
    yield beside_the_value("in the points, 9 levels, along axis 0", SAMPLE, z, None, spaced(9), axis=0)
    yield beside_the_value("in the weights, 99 levels", WEIGHTS, z, weights, spaced(99))
    yield beside_the_value("in weights that rows share, 9 levels", WEIGHTS, z, weights[:1], spaced(9))
    yield beside_the_value(
        "in the points, 999 levels of 2²⁰", SAMPLE, heavy_tailed((1, 2**20)), None, spaced(999)
    )
    for count in (9, 99):
        yield forward_beside_the_value(f"in the points, {count} levels", SAMPLE, z, None, spaced(count))
    yield forward_beside_the_value("in the points", SAMPLE, z, None, [0.9])
    yield forward_beside_the_value("in the weights", WEIGHTS, z, weights, [0.9])
