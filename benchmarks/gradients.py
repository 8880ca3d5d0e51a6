"""Values with their gradients, beside the values alone."""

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
    masses, found = np.ones(z.shape) if weights is None else np.asarray(weights, np.float64), []
    for alpha, expectile in zip(
        np.asarray(levels), np.asarray(value(z, levels, weights=weights)), strict=True
    ):
        residuals = np.asarray(z, np.float64) - expectile[:, None]
        pull = np.where(residuals > 0, alpha, 1 - alpha)
        slope = (masses * pull).sum(-1, keepdims=True)
        found.append((masses * pull, pull * residuals, masses * abs(residuals))[argument] / slope)
    return np.sum(found, (1, 2) if argument == LEVELS else 0)


def beside_the_value(work: str, argument: int, z: jax.Array, weights: Any, levels: Any) -> Figure:
    given, faults = (z, weights, jnp.asarray(levels, z.dtype)), []
    call = bound(jax.value_and_grad(lambda z, w, levels: value(z, levels, weights=w).sum(), argument), *given)
    # In a few rows a point equals a rounded expectile, and may lie on either side of it.
    errors = abs(call()[1] - (expected := by_formula(*given, argument))) / abs(expected).max()
    agree(np.quantile(errors, 0.99), 0, 1e-5)
    mine, alone = in_turns(noting_page_faults(call, faults), ours(z, given[LEVELS], weights=weights))
    detail = f"{statistics.median_low(faults)} page faults a call" if faults else ""
    return Figure(work, mine, mine / alone, "× the value", 3, False, detail)


def figures() -> Iterator[Figure]:
    z, weights = heavy_tailed((4096, 1024)), abs(heavy_tailed((4096, 1024), seed=1))
    yield beside_the_value("in the points, 16 384 × 1024", SAMPLE, heavy_tailed((16384, 1024)), None, [0.9])
    yield beside_the_value("in the level", LEVELS, z, None, [0.9])
    yield beside_the_value("in weighted points", SAMPLE, z, weights, [0.9])
    yield beside_the_value("in the weights", WEIGHTS, z, weights, [0.9])
    for count in (3, 9, 99):
        levels = np.arange(1, count + 1) / (count + 1)
        yield beside_the_value(f"in the points, {count} levels", SAMPLE, z, None, levels)
