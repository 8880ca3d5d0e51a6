"""`leave_one_out` beside one sorted solve, and `sensitivity` and `standard_error` beside their formulas."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpectile as jxp
from benchmarks.core import seconds_to_compile
from benchmarks.peers import numpy_expectile
from benchmarks.timing import Figure, agree, bound, heavy_tailed, in_turns


def sensitivity_by_hand(z: jax.Array, alpha: float, axis: int) -> jxp.Sensitivity:
    """From our own expectile, with no care for ties, NaN or overflow."""
    value = jxp.expectile(z, alpha, axis=axis)
    residuals = z - jnp.expand_dims(value, axis)
    pull = jnp.where(residuals > 0, alpha, 1 - alpha)
    slope = pull.sum(axis, keepdims=True)
    return jxp.Sensitivity(value, pull / slope, pull * residuals / slope, (abs(residuals) / slope).sum(axis))


def standard_error_by_hand(z: jax.Array, alpha: float, axis: int) -> jax.Array:
    squares = (sensitivity_by_hand(z, alpha, axis).d_weights ** 2).sum(axis)
    return jnp.sqrt(squares * z.shape[axis] / (z.shape[axis] - 1))


def beside_the_formula(function: Callable[..., Any], by_hand: Callable[..., Any]) -> Figure:
    z = heavy_tailed((4096, 1024))
    calls = [bound(partial(own, alpha=0.9, axis=-1), z) for own in (function, by_hand)]
    for found, expected in zip(*(jax.tree.leaves(call()) for call in calls), strict=True):
        agree(np.quantile(abs(found - expected) / abs(expected).max(), 0.99), 0, 1e-5)  # but for ties
    mine, theirs = in_turns(*calls)
    work = f"`{function.__name__}`, 4096 × 1024"
    return Figure(work, mine, mine / theirs, "× its formula on our value", 1.1, False, "1.1 allows for noise")


def figures() -> Iterator[Figure]:
    z = heavy_tailed((10**6,))
    ours = bound(lambda z: jxp.leave_one_out(z, 0.9), z)
    for index in (0, int(z.argmax())):
        agree(ours()[index], numpy_expectile(np.delete(z, index)[None], np.array([0.9]))[0, 0], 1e-6)
    mine, theirs = in_turns(ours, bound(lambda z: jxp.expectile(z, 0.9, method="two_sided"), z))
    yield Figure("`leave_one_out`, 10⁶ points", mine, mine / theirs, '× `"two_sided"`', 5, False)
    yield beside_the_formula(jxp.sensitivity, sensitivity_by_hand)
    yield beside_the_formula(jxp.standard_error, standard_error_by_hand)
    for function in (jxp.sensitivity, jxp.standard_error):
        seconds = seconds_to_compile(partial(function, alpha=0.9, axis=-1), (4096, 1024))
        yield Figure(f"compiling `{function.__name__}`, 4096 × 1024", seconds, seconds, " s", 1, False)
