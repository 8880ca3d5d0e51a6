"""`sensitivity`, `risk_contributions`, `expectile_level` and `leave_one_out`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from oracle import LEVELS, Exact, hard_samples, hard_weights

import jaxpectile as jxp

RNG = np.random.default_rng(0)
VALUES, WEIGHTS, GRID = RNG.normal(size=(9, 2)), RNG.random(9), np.array([[0.1, 0.5], [0.7, 0.99]])


@pytest.mark.parametrize(
    ("weights", "levels"), [(WEIGHTS, GRID), (None, GRID[1:, :1])], ids=["weights", "plain"]
)
def test_sensitivity_follows_the_formulas(x64, method, weights, levels):
    found = jax.jit(lambda z: jxp.sensitivity(z, levels, weights=weights, axis=0, method=method))(VALUES)
    residuals, alpha = VALUES - found.value[:, :, None], levels[..., None, None]
    w = 1 if weights is None else weights[:, None]
    pull = np.where(residuals > 0, alpha, 1 - alpha)
    total = (w * pull).sum(2, keepdims=True)
    assert_allclose(found.value, jxp.expectile(VALUES, levels, weights=weights, axis=0), rtol=1e-13)
    assert_allclose(found.d_sample, w * pull / total, rtol=1e-12)
    assert_allclose(found.d_weights, pull * residuals / total, rtol=1e-12)
    assert_allclose(found.d_alpha, (w * abs(residuals) / total).sum(2), rtol=1e-12)


def test_sensitivity_at_the_ends_of_the_range_and_its_derivatives(x64):
    found = jxp.sensitivity(np.float32([-3e38, 3e38]), 0.25)
    assert_allclose(found.d_weights, [-1.125e38, 1.125e38], rtol=1e-6)
    assert_array_equal(jxp.sensitivity([1, 2, np.inf], 0).d_weights, 0)
    far_apart = np.float32([1e20, 1, 1e-20])
    assert_array_equal(jxp.sensitivity(np.float32([1, 2, 3]), 1, weights=far_apart).d_weights, 0)
    check_grads(jax.jit(jxp.sensitivity), (VALUES[:, 0], 0.3), order=1, eps=1e-6)


def test_sensitivity_of_absent_points_and_bad_rows():
    rows, where = [[1, 2, 5, 8, np.nan], [1, np.nan, 3, 4, 5], [1, np.inf, 3, 4, 5]], np.arange(5) < 4
    for a, options in (
        (rows, {"axis": 1, "where": where}),
        (jxp.SortedSample(rows, axis=1, where=where), {}),
    ):
        found = jxp.sensitivity(a, 0.25, **options)
        assert_allclose(
            found.d_sample, [[3 / 8, 3 / 8, 1 / 8, 1 / 8, 0], *[[np.nan] * 4 + [0]] * 2], rtol=1e-6
        )
        assert_array_equal(np.isnan(found.d_weights), np.isnan(found.d_sample))
        assert_allclose(found.d_alpha, [5, np.nan, np.nan], rtol=1e-6)
    assert np.isfinite(jxp.sensitivity(rows[1], 0.25, nan_policy="omit").d_weights).all()
    assert np.isnan(jxp.sensitivity([1, 2], jnp.array(1.5)).d_sample).all()
    assert_allclose(
        jxp.sensitivity([0, 2], 0.5, weights=np.full(2, 1e30)).d_weights, [-5e-31, 5e-31], rtol=1e-6
    )


@pytest.mark.parametrize("levels", [0.05, np.linspace(0, 1, 7)], ids=["one", "many"])
def test_contributions_are_derivatives_that_add_up(x64, levels):
    parts = RNG.normal(size=(2, 9, 3))

    def total(sizes):
        return jxp.expectile(parts @ sizes, levels, weights=WEIGHTS, axis=-1)

    found = jax.jit(lambda p: jxp.risk_contributions(p, levels, weights=WEIGHTS))(parts)
    assert_allclose(found.sum(-1), total(np.ones(3)), rtol=1e-12)
    differences = [(total(1 + step) - total(1 - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(found, np.stack(differences, -1), atol=1e-8)


def test_contributions_without_some_scenarios():
    parts, expected = np.array([[1, 0], [0, 2], [np.nan, 1], [1, 4], [8, 0]]), [1.5, 1.25]
    assert_allclose(jxp.risk_contributions(parts, 0.25, weights=[1, 1, 0, 1, 1]), expected, rtol=1e-6)
    assert_allclose(jxp.risk_contributions(np.ma.masked_invalid(parts), 0.25), expected, rtol=1e-6)
    assert_allclose(jxp.risk_contributions(parts, 0.25, nan_policy="omit"), expected, rtol=1e-6)
    assert np.isnan(jxp.risk_contributions(parts, 0.25)).all()
    with pytest.raises(ValueError, match=r"\[\.\.\., N, D\]"):
        jxp.risk_contributions([1, 2], 0.5)
    with pytest.raises(ValueError, match="must broadcast"):
        jxp.risk_contributions(parts, 0.5, weights=[1, 1])


@pytest.mark.parametrize(("levels", "sorts"), [(LEVELS[2:-1], False), (np.linspace(0, 1, 2500), True)])
def test_the_level_inverts_the_expectile(x64, levels, sorts):
    points = jxp.expectile(VALUES, levels, weights=WEIGHTS, axis=0)
    level_at = jax.jit(lambda x: jxp.expectile_level(VALUES, x, weights=WEIGHTS, axis=0))
    assert ("stablehlo.sort" in level_at.lower(points).as_text()) == sorts
    assert_allclose(level_at(points), np.tile(levels[:, None], 2), rtol=1e-8)


def test_the_level_gives_omega_and_has_derivatives(x64):
    z = VALUES[:, 0]
    assert_allclose(
        1 / jxp.expectile_level(z, 0.1) - 1, np.maximum(z - 0.1, 0).sum() / np.maximum(0.1 - z, 0).sum()
    )
    check_grads(
        jax.jit(lambda z, x: jxp.expectile_level(jxp.SortedSample(z), x)), (z, 0.1), order=1, eps=1e-6
    )


def test_the_level_at_the_edges():
    inf, nan = np.inf, np.nan
    rows = [[1, 3], [2, 2], [1, inf], [-inf, 1], [-inf, inf], [1, nan], [-3e38, 3e38]]
    expected = [
        [0, 0, 0, 1, nan, nan, 0],
        [0.5, 0.5, 0, 1, nan, nan, 0.5],
        [1, 1, 0, 1, nan, nan, 1],
        [nan] * 7,
    ]
    assert_allclose(jxp.expectile_level(rows, [[-inf], [2], [inf], [nan]], axis=1), expected)
    assert jxp.expectile_level([1, nan, 3], 2, nan_policy="omit") == 0.5
    assert np.isnan(jxp.expectile_level([], 2))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_leave_one_out_against_exact_brute_force(x64, dtype, weighted):
    samples, weights = hard_samples(14, dtype), hard_weights(14, dtype) if weighted else None
    found = np.asarray(jxp.leave_one_out(np.stack(list(samples.values())), LEVELS, weights=weights, axis=1))
    errors = {
        name: max(
            Exact(np.delete(z, i), np.delete(weights, i) if weighted else None).worst(
                found[:, row, i], LEVELS
            )
            for i in range(14)
        )
        for row, (name, z) in enumerate(samples.items())
    }
    assert {name: error for name, error in errors.items() if error > 8} == {}


def test_leave_one_out_of_special_rows():
    inf, nan = np.inf, np.nan
    rows = np.float32(
        [
            [1, 5, 2, 5],
            [3, 3, 3, 3],
            [1, nan, 2, 7],
            [1, inf, 2, 7],
            [-inf, 1, inf, 2],
            [nan, nan, 1, 2],
            [9, 1, 2, 3],
        ]
    )
    levels = np.array([0, 0.3, 1])
    for where in (None, np.arange(28).reshape(7, 4) < 25):
        present = ~np.eye(4, dtype=bool)[:, None] & (True if where is None else where)
        expected = jxp.expectile(rows, levels, where=present, axis=-1)
        found = jxp.leave_one_out(rows.T, levels, where=None if where is None else where.T, axis=0)
        assert_allclose(found, expected, rtol=1e-6)
    assert jxp.leave_one_out(np.ones((2, 0)), 0.5, axis=1).shape == (2, 0)
    assert np.isnan(jxp.leave_one_out([1.0, 2, 3], 0.5, weights=jnp.array([1.0, -1, 1]))[::2]).all()


def test_leave_one_out_over_several_axes_and_its_gradient(x64):
    block = RNG.normal(size=(3, 2, 4))
    found = jxp.leave_one_out(jxp.SortedSample(block, axis=(0, 2)), 0.8)
    assert_allclose(found[1, 1, 2], jxp.expectile(np.delete(block[:, 1], 6), 0.8), rtol=1e-13)
    function = jax.jit(lambda z, w, alpha: jxp.leave_one_out(z, alpha, weights=w))
    check_grads(function, (VALUES[:, 0], WEIGHTS, 0.3), order=1, eps=1e-6)


def test_strict_modes(x64):
    z, where = jnp.asarray(VALUES, jnp.float32), jnp.arange(9)[:, None] > 0
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = [
            *jxp.sensitivity(z, [0.2, 0.9], axis=0, where=where),
            jxp.leave_one_out(z, [0.2, 0.9], axis=0, where=where),
            jxp.expectile_level(z, 0.1, axis=0, where=where),
            jxp.risk_contributions(z, [0.2, 0.9]),
            *jxp.confidence_interval(z, [0.2, 0.9], axis=0, where=where, lags=1),
            *jxp.confidence_interval(
                z, [0.2, 0.9], axis=0, where=where, method="bootstrap", key=jax.random.key(0)
            ),
        ]
    assert all(array.dtype == np.float32 and np.isfinite(array).all() for array in found)
