"""At most 8 roundings against exact fractions, and the laws of the expectile."""

import functools

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from oracle import LEVELS, Exact, hard_samples, hard_weights

import jaxpectile as jxp

pytestmark = pytest.mark.optimised


@functools.cache
def problems(size, dtype, weighted):
    samples, weights = hard_samples(size, dtype), hard_weights(size, dtype) if weighted else None
    return np.stack(list(samples.values())), weights, {name: Exact(z, weights) for name, z in samples.items()}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [5, 3001])
def test_hard_data(x64, method, size, dtype, weighted):
    rows, weights, oracles = problems(size, dtype, weighted)
    found = np.asarray(jxp.expectile(rows, LEVELS, weights=weights, axis=-1, method=method))
    errors = {name: exact.worst(found[:, i], LEVELS) for i, (name, exact) in enumerate(oracles.items())}
    assert {name: error for name, error in errors.items() if error > 8} == {}


def test_more_points_than_float32_can_count(method):
    size, levels = 2**24 + 1001, np.array([1e-12, 0.3, 1 - 1e-6])
    values = np.float32(np.random.default_rng(0).integers(1, 50, size) * 0.1)
    values[7] = -3
    assert Exact(values).worst(jxp.expectile(values, levels, method=method), levels) <= 8


def test_a_light_point_behind_a_heavy_one(method):
    """The step from the heavy point is smaller than a float, yet the expectile is far away."""
    values, weights = np.float32([0, 1, 1.5]), np.float32([1e-9, 1, 1e-3])
    assert (
        Exact(values, weights).roundings(jxp.expectile(values, 1e-12, weights=weights, method=method), 1e-12)
        <= 8
    )


@pytest.mark.parametrize(("sign", "light", "alpha"), [(1, 1e-27, 1e-12), (-1, 1e-30, 1 - 1e-9)])
def test_a_far_point_pulls_even_if_level_times_weight_underflows(method, sign, light, alpha):
    values, weights = sign * np.float32([*np.arange(7) * 1e-10, 1e30]), np.float32([1] * 7 + [light])
    found = jxp.expectile(values, alpha, weights=weights, method=method)
    assert Exact(values, weights).roundings(found, alpha) <= 8


def test_a_root_on_a_steep_kink(method):
    """One rounding of the level moves these expectiles further than the gradient at them foretells."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        values, weights = np.float32(rng.normal(size=3001)), np.float32(rng.lognormal(0, 2, 3001))
        values[:2], weights[:2] = (-1e18, 1e24), 1e-6 * weights.sum()
        residuals = values - np.float64(rng.choice(values[2:], (3, 1)))
        lower, upper = np.maximum(-residuals, 0) @ weights, np.maximum(residuals, 0) @ weights
        levels = lower / (lower + upper)
        found = jxp.expectile(values, levels, weights=weights, method=method)
        assert Exact(values, weights).worst(found, levels, leeway=4) <= 8


def test_a_start_far_from_the_root(method):
    """The first step overshoots by its own rounding, so far that the step back is inexact too."""
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(size=(100, 3)) * [1, 1, 1e15])
    weights = np.float32(rng.uniform(1, 2, rows.shape) * [1, 1, 1e-15])
    levels = np.array([0.49, 0.5, 0.51])
    found = np.asarray(jxp.solve(rows, levels, weights=weights, axis=1, x0=rows[:, 2], method=method).value)
    assert max(Exact(z, w).worst(e, levels) for z, w, e in zip(rows, weights, found.T, strict=True)) <= 8


@pytest.mark.parametrize("count", [2, 130])
def test_equal_weights_after_a_huge_one(method, count):
    """In one chain of additions each of them would round the same way. Many levels take other tables."""
    levels, repeats = np.resize([0.001, 0.3], count), [1, 1022, 1]
    values = np.float32([-1.01, -1.01, 0])
    weights = np.float32([[2**23, light, 2**36] for light in np.linspace(0.01, 2, 200)])
    rows = np.tile(np.repeat(values, repeats), (len(weights), 1))
    found = jxp.expectile(rows, levels, weights=np.repeat(weights, repeats, 1), axis=1, method=method)
    exact = [Exact(values, masses) for masses in weights * repeats]
    assert max(own.worst(e, levels[:2]) for own, e in zip(exact, np.asarray(found[:2]).T, strict=True)) <= 8


@pytest.mark.parametrize("factor", [1e-30, 1e37])
def test_only_the_ratios_of_weights_matter(method, factor):
    values, weights = np.float32(np.arange(100)), np.float32(np.arange(100) % 7 + 1) * np.float32(factor)
    assert (
        Exact(values, weights).worst(jxp.expectile(values, LEVELS, weights=weights, method=method), LEVELS)
        <= 8
    )


@pytest.mark.parametrize("seed", range(3))
def test_laws(x64, method, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.standard_t(2, (2, 30, 24))
    levels = np.sort(rng.random(6))

    def expectile(z, alpha=levels, weights=None):
        return np.asarray(jxp.expectile(z, alpha, weights=weights, axis=-1, method=method))

    e = expectile(x)
    assert_allclose(expectile(x + 7), e + 7, rtol=1e-13)
    assert_allclose(expectile(3 * x), 3 * e, atol=1e-13)
    assert_allclose(expectile(-x, 1 - levels), -e, atol=1e-12)
    assert_allclose(expectile(rng.permuted(x, axis=1)), e, atol=1e-13)
    assert (np.diff(e, axis=0) > 0).all()
    assert (expectile(x + abs(y)) > e).all()
    assert ((e + expectile(y) - expectile(x + y)) * np.sign(levels - 0.5)[:, None] > -1e-13).all()
    counts = rng.permutation(np.arange(24) % 3)
    assert_allclose(expectile(x, weights=counts), expectile(np.repeat(x, counts, axis=1)), atol=1e-13)


def test_agrees_with_scipy(x64):
    rng = np.random.default_rng(0)
    values, weights = rng.lognormal(size=200), rng.random(200)
    for alpha in (0, 0.01, 0.5, 0.8, 1):
        assert_allclose(
            jxp.expectile(values, alpha, weights=weights),
            scipy.stats.expectile(values, alpha, weights=weights),
        )


def test_constant_rows_are_exact(method):
    rows = np.float32(np.random.default_rng(0).normal(size=(40, 1))).repeat(77, 1)
    assert_array_equal(
        jxp.expectile(rows, [0.01, 0.5, 0.9], axis=1, method=method), np.tile(rows[:, 0], (3, 1))
    )
