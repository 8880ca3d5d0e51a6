"""Shapes, types, absent and bad points, and refusals."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Exact

import jaxpectile as jxp

nan, inf = np.nan, np.inf
CUBE = np.float32(np.random.default_rng(0).normal(size=(3, 4, 9)))


def exact(values, alpha, weights=None):
    return float(Exact(np.ravel(values), None if weights is None else np.ravel(weights)).expectile(alpha))


@pytest.mark.parametrize("axis", [None, 0, 1, -1, (0, 2), (2, 1), ()])
@pytest.mark.parametrize("keepdims", [False, True])
def test_shapes_follow_numpy_quantile(axis, keepdims):
    levels = np.array([[1.0, 0.5], [0.5, 0.0]])
    found = jxp.expectile(CUBE, levels, axis=axis, keepdims=keepdims)
    assert found.shape == np.quantile(CUBE, levels, axis=axis, keepdims=keepdims).shape
    expected = [reduce(CUBE, axis=axis, keepdims=keepdims) for reduce in (np.max, np.mean, np.mean, np.min)]
    assert_allclose(found, np.reshape(expected, found.shape), atol=1e-6)


def test_weights_and_masks_broadcast(method):
    weights, where = np.float32([1, 2, 0, 5]), (np.arange(12) % 5 > 0).reshape(3, 4, 1)
    found = jxp.expectile(CUBE, 0.8, weights=weights, where=where, axis=1, method=method)
    expected = [[exact(CUBE[i, :, k], 0.8, weights * where[i, :, 0]) for k in range(9)] for i in range(3)]
    assert_allclose(found, expected, atol=1e-6)


def test_weights_can_add_a_batch_or_span_part_of_the_sample():
    weights = abs(CUBE[0])
    assert_allclose(
        jxp.expectile(CUBE[1, 0], 0.3, weights=weights, axis=-1),
        [exact(CUBE[1, 0], 0.3, w) for w in weights],
        atol=1e-6,
    )
    assert_allclose(
        jxp.expectile(CUBE, 0.3, weights=weights), exact(CUBE, 0.3, np.tile(weights, (3, 1, 1))), atol=1e-6
    )


@pytest.mark.parametrize(
    "sample",
    [
        (1, 2, 5, 8),
        [Fraction(1), 2.0, 5, 8],
        [jnp.array(1.0), 2, 5, 8],
        np.array([1, 2, 5, 8], ">f4"),
        np.array([1, 2, 5, 8], ">i2"),
        np.array([1, 2, 5, 8], np.longdouble),
        np.array([8, 0, 5, 0, 2, 0, 1], np.float32)[::-2],
        np.ma.masked_invalid([1, 2, nan, 5, 8]),
        [np.ma.masked_equal([1, 2, 99], 99), [5, np.ma.masked, 8]],
        pd.Series([1, 2, 5, 8], index=[3, 1, 0, 2]),
        pd.Series([1, 2, 5, 8], dtype="Int64"),
        jnp.array([1, 2, 5, 8], jnp.uint8),
    ],
)
def test_kinds_of_array(sample):
    found = jxp.expectile(sample, 0.25)
    assert found == 2.75 and found.dtype == np.float32


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
def test_floats_keep_their_type(x64, method, dtype):
    values = np.tile([100, 200, 500, 800], 1000).astype(dtype)
    found = jxp.expectile(values, jnp.float64(0.25), weights=np.ones(4000), method=method)
    assert found.dtype == dtype and found == dtype(275)


def test_integers_become_floats_before_they_can_wrap():
    assert jxp.expectile(np.array([2**40, 3 * 2**40])) == 2.0**41
    assert jxp.expectile([2**70, 3 * 2**70]) == 2.0**71
    assert jxp.expectile([0, 1], weights=np.array([2**40, 3 * 2**40])) == 0.75
    assert jxp.expectile([0, 1], weights=[2.0**-400, 3 * 2.0**-400]) == 0.75
    assert jxp.expectile([True, False]) == 0.5
    assert not jax.config.jax_enable_x64


ROWS = [  # points, weights, and the results at α = 0, ¼, 1
    ([1, 2, 5, 8, 8], [1, 1, 1, 1, 0], [1, 2.75, 8]),
    ([1, 2, 5, 8, nan], [1, 1, 1, 1, 0], [1, 2.75, 8]),
    ([-inf, 1, 2, 5, 8], [0, 1, 1, 1, 1], [1, 2.75, 8]),
    ([1, 2, 5, 8, nan], [1, 1, 1, 1, 1], [nan, nan, nan]),
    ([1, 2, 5, 8, inf], [1, 1, 1, 1, 1], [1, inf, inf]),
    ([1, 2, -inf, 8, 5], [1, 1, 1, 1, 1], [-inf, -inf, 8]),
    ([1, 2, -inf, 8, inf], [1, 1, 1, 1, 1], [-inf, nan, inf]),
    ([inf, inf, inf, inf, inf], [1, 1, 1, 1, 1], [inf, inf, inf]),
    ([1, 2, 5, 8, 9], [0, 0, 0, 0, 0], [nan, nan, nan]),
    ([1, 2, 5, 8, 9], [0, 0, 3, 0, 0], [5, 5, 5]),
    ([1, 2, 5, 8, 9], [1, 1, 1, 1, -0.01], [nan, nan, nan]),
    ([1, 2, 5, 8, 9], [1, 1, 1, 1, nan], [nan, nan, nan]),
    ([1, 2, 5, 8, 9], [1, 1, 1, 1, inf], [nan, nan, nan]),
]
POINTS, WEIGHTS, RESULTS = (np.float32(column) for column in zip(*ROWS, strict=True))


def test_each_row_gets_its_own_verdict(method):
    levels = jnp.array([0, 0.25, 1, -0.1, 1.1, nan])
    expected = np.vstack([RESULTS.T, np.full_like(RESULTS.T, nan)])
    assert_allclose(
        jxp.expectile(POINTS, levels, weights=jnp.array(WEIGHTS), axis=1, method=method), expected, rtol=1e-6
    )
    solution = jxp.solve(POINTS, levels, weights=jnp.array(WEIGHTS), axis=1, method=method)
    assert_allclose(solution.value, expected, rtol=1e-6)
    assert_array_equal(solution.converged, ~np.isnan(expected))
    assert_allclose(jxp.expectile(POINTS[3:8], levels, axis=1, method=method), expected[:, 3:8])


def test_nan_policy(method):
    rows = np.float32([[1, 2, nan, 5, 8], [nan] * 5])
    assert_allclose(jxp.expectile(rows, 0.25, axis=1, nan_policy="omit", method=method), [2.75, nan])
    assert_allclose(
        jxp.expectile(jxp.SortedSample(rows, axis=1), 0.25, nan_policy="omit", method=method), [2.75, nan]
    )
    assert_allclose(jxp.expectile(jxp.SortedSample(rows, axis=1), 0.25, method=method), [nan, nan])


def test_nan_policy_raise():
    for array in (np.float32, jnp.array):
        with pytest.raises(ValueError, match="holds NaN"):
            jxp.expectile(array([1, nan]), nan_policy="raise")
        assert jxp.expectile(array([1, nan]), where=[True, False], nan_policy="raise") == 1
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda z: jxp.expectile(z, nan_policy="raise"))(jnp.ones(3))


def test_empty_input(method):
    assert_array_equal(jxp.expectile(np.zeros((2, 0)), [0, 0.3], axis=1, method=method), np.full((2, 2), nan))
    assert jxp.expectile(np.zeros((0, 3)), 0.3, axis=1, method=method).shape == (0,)
    assert jxp.expectile(np.zeros((2, 3)), [], axis=1, method=method).shape == (0, 2)
    assert jxp.expectile(4.0, 0.3, method=method) == 4


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"alpha": 1.5}, ValueError, r"alpha must be in \[0, 1\], but got 1.5"),
        ({"alpha": np.array([0.5, nan])}, ValueError, "alpha.*nan"),
        ({"alpha": "0.5"}, TypeError, "alpha must hold real numbers"),
        ({"alpha": None}, TypeError, "alpha must hold real numbers"),
        ({"alpha": np.ma.masked_all(2)}, ValueError, "alpha has masked"),
        ({"weights": [1, -1, 1]}, ValueError, "weights must be finite and not negative, but got -1"),
        ({"weights": [1, inf, 1]}, ValueError, "weights.*inf"),
        ({"weights": [1, 1]}, ValueError, r"a \(3,\), weights \(2,\)"),
        ({"where": [1, 0, 1]}, TypeError, "where must be boolean"),
        ({"where": [True, False]}, ValueError, r"where \(2,\)"),
        ({"axis": 1}, ValueError, "axis 1 is out of range"),
        ({"axis": (0, -1)}, ValueError, "twice"),
        ({"axis": 0.0}, TypeError, "axis must be a Python integer"),
        ({"a": [1j]}, TypeError, "a must hold real numbers.*complex"),
        ({"a": jnp.array([1j])}, TypeError, "a must hold real numbers.*complex"),
        ({"a": ["1"]}, TypeError, "a must hold real numbers"),
        ({"a": pd.Series(["1", "2"])}, TypeError, "a must hold real numbers"),
        ({"a": np.array(["2020"], "datetime64[Y]")}, TypeError, "a must hold real numbers"),
        ({"a": jax.random.key(0)}, TypeError, "a must hold real numbers"),
        ({"a": [[1], [2, 3]]}, ValueError, "a must be a rectangular"),
        ({"a": [1e300]}, ValueError, "too large for float32.*x64"),
        ({"method": "newton"}, ValueError, "method must be one of 'auto'.*'newton'"),
        ({"nan_policy": "skip"}, ValueError, "nan_policy must be one of"),
        ({"axis_name": "batch"}, ValueError, "axis_name 'batch' is no axis"),
    ],
)
def test_refusals(arguments, error, words):
    with pytest.raises(error, match=words):
        jxp.expectile(**{"a": [1, 2, 3]} | arguments)


def test_refusals_of_the_iterations():
    with pytest.raises(ValueError, match="x0 must be finite"):
        jxp.solve([1, 2], 0.3, x0=nan)
    with pytest.raises(ValueError, match="max_steps must be at least 0"):
        jxp.solve([1, 2], 0.3, max_steps=-1)
    with pytest.raises(TypeError, match="steps must be a Python integer"):
        jxp.iterates([1, 2], 0.3, 2.5)
    with pytest.raises(ValueError, match=r"x \(2,\), the result \(3,\)"):
        jxp.two_sided_map([1, 2], [1, 2], [0.1, 0.2, 0.3])


def test_a_traced_start_that_is_not_finite_gives_nan(method):
    solution = jxp.solve([1, 2, 5, 8], 0.25, x0=jnp.array([nan, 1, inf]), method=method)
    assert_allclose(solution.value, [nan, 2.75, nan])
    assert_array_equal(solution.converged, [False, True, False])


@pytest.mark.parametrize(
    "function",
    [
        lambda z: jxp.expectile(z, axis=1),
        lambda z: jxp.expectile(z, weights=z),
        lambda z: jxp.expectile_loss(z, z, 0.9),
        lambda z: jxp.expectile(jxp.distributions.Normal(z)),
    ],
)
def test_a_symbolic_size_is_refused_with_the_remedy(function):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 4"), jnp.float32)
    with pytest.raises(TypeError, match=r"must be fixed, but got \(rows, 4\).*jax.vmap"):
        jax.eval_shape(function, batch)
