"""Standard errors against formulas, and intervals against seeded simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxpectile as jxp

BOOTSTRAP = {"method": "bootstrap", "key": jax.random.key(0), "n_resamples": 299}
LEVELS = np.array([0.1, 0.5, 0.9])
TRUTH = np.array([-0.861592, 0, 0.861592])  # of a standard normal


def coverage(rows, truth=TRUTH, levels=LEVELS, **options):
    low, high = jxp.confidence_interval(rows, levels, axis=1, **options)
    return ((low <= truth[:, None]) & (truth[:, None] <= high)).mean(1)


def test_the_mean_has_its_usual_standard_error():
    z = np.random.default_rng(0).normal(size=(30, 2))
    for factor in (1, 1e30, 1e-30):
        assert_allclose(jxp.standard_error(z * factor, 0.5, axis=0), scipy.stats.sem(z) * factor, rtol=1e-5)
    low, high = jxp.confidence_interval(z[:, 0], 0.5, confidence_level=0.8)
    assert_allclose(
        [low, high], scipy.stats.norm.interval(0.8, z[:, 0].mean(), scipy.stats.sem(z[:, 0])), rtol=1e-5
    )


@pytest.mark.parametrize("lags", [0, 3])
@pytest.mark.optimised
def test_many_points_near_either_end_of_the_floats(lags):
    z, factors = np.random.default_rng(0).normal(size=10**5), np.array([1e-33, 1e-31, 1e-10, 1, 1e33, 7e37])
    residuals = z - scipy.stats.expectile(z, 0.8)
    pull = np.where(residuals > 0, 0.8, 0.2)
    sums = np.convolve(pull * residuals / pull.sum(), np.ones(lags + 1))
    found = jxp.standard_error(np.float32(factors[:, None] * z), 0.8, axis=1, lags=lags)
    assert_allclose(found, factors * np.sqrt(sums @ sums / (lags + 1)), rtol=1e-4)


def test_huge_points_that_cancel():
    z = np.tile([-3e38, 3e38], 500)
    assert_allclose(jxp.standard_error(np.float32(z), 0.5), scipy.stats.sem(z), rtol=1e-5)


@pytest.mark.parametrize("lags", [0, 3])
def test_the_weighted_sandwich_with_bartlett_weights(x64, lags):
    z, w = np.random.default_rng(0).random((2, 40))
    residuals = z - scipy.stats.expectile(z, 0.8, weights=w)
    pull = w * np.where(residuals > 0, 0.8, 0.2)
    scores = pull * residuals / pull.sum()
    kernel = np.maximum(1 - abs(np.subtract.outer(np.arange(40), np.arange(40))) / (lags + 1), 0)
    found = jax.jit(lambda z: jxp.standard_error(z, 0.8, weights=7 * w, lags=lags))(z)
    assert_allclose(found, np.sqrt(scores @ kernel @ scores * 40 / 39), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, BOOTSTRAP], ids=["sandwich", "bootstrap"])
@pytest.mark.optimised
def test_coverage(options):
    rng = np.random.default_rng(1)
    assert_allclose(coverage(rng.normal(size=(600, 300)), **options), 0.95, atol=0.03)
    wide = 1.5 * rng.normal(size=(600, 300))  # importance sampling
    assert_allclose(coverage(wide, weights=np.exp(wide**2 * (1 / 4.5 - 0.5)), **options), 0.95, atol=0.03)


@pytest.mark.parametrize("options", [{}, BOOTSTRAP], ids=["sandwich", "bootstrap"])
@pytest.mark.optimised
def test_dependent_data_needs_lags(options):
    noise = np.random.default_rng(2).normal(size=(300, 1050))
    rows = scipy.signal.lfilter([0.8], [1, -0.6], noise)[:, 50:]
    assert (coverage(rows, **options) < 0.83).all()
    assert (coverage(rows, lags=20, **options) > 0.89).all()


@pytest.mark.parametrize("options", [{}, BOOTSTRAP], ids=["sandwich", "bootstrap"])
def test_absent_points_and_too_few(options):
    z = np.float32(np.random.default_rng(0).normal(size=(5, 50)))
    where = np.arange(50) < np.array([[40], [1], [0], [50], [50]])
    z[0, 45], z[3, 0], z[4] = np.nan, np.inf, 2
    found = jxp.standard_error(z, [0, 0.7, 1], where=where, axis=1, **options)
    assert np.isnan(found[::2]).all()
    assert_allclose(
        found[1],
        [jxp.standard_error(z[0, :40], 0.7), np.nan, np.nan, np.nan, 0],
        rtol=0.15 if options else 1e-5,
    )
    assert np.isnan(jxp.standard_error(z[0, :5], 0.7, lags=10**9, **options))
    assert np.isnan(jxp.confidence_interval([], 0.7, **options)).all()
    assert np.isnan(jxp.confidence_interval([1, 2], 0.7, confidence_level=jnp.array(1.5), **options)).all()


@pytest.mark.optimised
def test_the_bootstrap_repeats_and_its_memory_is_bounded():
    z = np.random.default_rng(0).normal(size=100)
    first, again, other = (
        jxp.standard_error(z, 0.9, **BOOTSTRAP | {"key": jax.random.key(seed)}) for seed in (0, 0, 1)
    )
    assert first == again != other
    many = jax.jit(lambda z: jxp.standard_error(z, 0.9, **BOOTSTRAP | {"n_resamples": 10_000}))
    assert many.lower(jnp.ones(10**6)).compile().memory_analysis().temp_size_in_bytes < 4 * 20 * 10**6


def test_huge_weights_and_the_gradient_beside_a_constant_row():
    rows = jnp.array([[1.0, 2, 5, 8], [1, 1, 1, 1]]) * 1e-3
    heavy = jxp.standard_error(rows, 0.9, axis=1, weights=jnp.full(4, 1e37))
    assert_allclose(heavy, jxp.standard_error(rows, 0.9, axis=1), rtol=1e-5)
    gradient = jax.grad(lambda z: jxp.standard_error(z, 0.5, axis=1)[0])(rows)
    assert_allclose(gradient, [np.array([-3, -2, 1, 4]) / 12 / np.sqrt(2.5), np.zeros(4)], rtol=1e-4)


def test_a_row_with_nan_does_not_spoil_the_gradient_in_shared_weights():
    rows, weights = jnp.array([[1.0, 2, 5, 8], [1, np.nan, 1, 3]]), jnp.array([1.0, 2, 0, 1])
    gradients = jax.jit(jax.grad(lambda z, w: jxp.standard_error(z, 0.7, weights=w, axis=1)[0], (0, 1)))
    in_points, in_weights = gradients(rows, weights)
    assert_allclose(in_weights, gradients(rows[:1], weights)[1], rtol=1e-5)
    assert np.isfinite(in_weights).all() and in_points[1, 2] == 0


def test_automatic_lags():
    z = np.random.default_rng(0).normal(size=1000)
    assert_array_equal(jxp.standard_error(z, 0.9, lags="auto"), jxp.standard_error(z, 0.9, lags=6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bootstrap"}, "key"),
        ({"key": jax.random.key(0)}, "method='bootstrap'"),
        ({"method": "native"}, "'sandwich'"),
        ({"lags": -1}, "at least 0"),
        ({"lags": "many"}, "'auto'"),
        ({"lags": 2}, "one axis of time"),
        ({"confidence_level": 95}, "between 0 and 1"),
        (BOOTSTRAP | {"key": 0}, "one PRNG key"),
        (BOOTSTRAP | {"n_resamples": 1}, "n_resamples"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jxp.confidence_interval(np.ones((3, 4)), 0.9, **options)
