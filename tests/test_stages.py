"""The stages of a CPU's reductions count each point once, at any length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import LEVELS, Exact, hard_samples, hard_weights

import jaxpectile as jxp
from jaxpectile._reduce import maxima, sums_at
from jaxpectile._stages import FIRST_CHAIN, Stages, along


@pytest.mark.parametrize("runs_once", [False, True])
@pytest.mark.parametrize("arrays", [1, 2])
def test_the_halves_cover_a_row_in_few_stages(arrays, runs_once):
    for size in [*range(1, 10_000), *(int(1.3**power) for power in range(35, 100))]:
        stages = Stages.of((jax.ShapeDtypeStruct((size,), jnp.float32),) * arrays, 0, runs_once)
        half = stages.first * stages.width
        assert half <= size <= 2 * half <= (2 * size if size < 1000 else 1.25 * size)
        assert stages.first * arrays <= FIRST_CHAIN and len(stages.later) <= 3


@pytest.mark.parametrize("size", [1, 2, 13, 17, 64, 130, 257, 1025, 8193, 70_001])
def test_each_point_counts_once(size):
    rows = np.float32(np.random.default_rng(size).integers(1, 100, (3, size)))
    rows[0, 0] = rows[1, -1] = rows[2, size // 2] = 100
    x = np.float32([[0, 0, 0], [1, 2, 3]])

    @jax.jit
    def reduced(rows):
        sums = sums_at(lambda point, values: (values + along(values, point),), jnp.asarray(x), (rows,))
        return *sums, *maxima(lambda _, values: (values,), (rows,))

    total, highest = reduced(rows)
    assert_array_equal(total, rows.sum(1) + size * x)
    assert_array_equal(highest, 100)


@pytest.mark.parametrize(("rows", "stages"), [(1, 2), (2, 2), (3, 3), (100, 3)])
def test_a_tiny_batch_saves_a_stage_whether_or_not_a_vmap_made_it(rows, stages):
    values = np.float32(np.random.default_rng(rows).standard_t(3, (rows, 1400)))

    def total(values):
        x = jnp.zeros(values.shape[:-1])
        return sums_at(lambda _, values: (values,), x, (values,), on_cpu=True, differentiable=False)[0]

    for function in jax.jit(total), jax.jit(jax.vmap(total)):
        assert function.lower(values).as_text().count("stablehlo.reduce") == stages
        assert_allclose(function(values), values.sum(1, np.float64), atol=1e-4)


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.grad(f))], ids=["hessian", "reverse"])
def test_the_sums_of_a_tiny_batch_have_second_derivatives(twice):
    """The level of x is L / (L + U), where the tails L and U are linear in x."""
    values, rates = np.float32(np.random.default_rng(0).normal(size=400)), np.float32([0.5, 1])
    residuals = values - 0.3 * np.float64(rates)[:, None]
    lower, total = np.maximum(-residuals, 0).sum(1), abs(residuals).sum(1)
    lower_dot, total_dot = rates * (residuals < 0).sum(1), -rates * np.sign(residuals).sum(1)
    exact = -2 * total_dot * (lower_dot * total - lower * total_dot) / total**3
    found = twice(lambda t: jxp.expectile_level(values, t * rates).sum())(0.3)
    assert_allclose(found, exact.sum(), rtol=1e-4)


def test_a_derivative_counts_each_point_once():
    values = np.float32(np.random.default_rng(0).normal(size=37))
    pull = np.where(values > 0.2, 0.9, 0.1)
    assert_allclose(jax.grad(lambda z: jxp.two_sided_map(0.2, z, 0.9))(values), pull / pull.sum(), rtol=1e-5)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands))
    yield
    jax.clear_caches()


@pytest.mark.parametrize(("axis", "weighted"), [(1, False), (0, True)])
def test_an_accelerator_needs_no_stages_for_the_same_answers(as_on_an_accelerator, axis, weighted):
    samples = hard_samples(13, np.float32)
    weights = hard_weights(13, np.float32) if weighted else None
    values = np.stack(list(samples.values()), 1 - axis)
    found = np.asarray(jxp.expectile(values, LEVELS, weights=weights, axis=axis, method="streaming"))
    for (name, row), column in zip(samples.items(), found.T, strict=True):
        assert Exact(row, weights).worst(column, LEVELS) <= 8, name
    assert_allclose(
        jax.grad(jxp.two_sided_map, 1)(3.0, np.float32([1, 2, 5, 8]), 0.25), np.divide([3, 3, 1, 1], 8)
    )


@pytest.mark.parametrize("size", [40, 203])
def test_an_accelerator_finds_the_same_in_full_tables_and_in_blocks(as_on_an_accelerator, size):
    samples, weights = hard_samples(size, np.float32), hard_weights(size, np.float32)
    found = jxp.expectile(
        np.stack(list(samples.values())), LEVELS, weights=weights, axis=1, method="two_sided"
    )
    for (name, row), column in zip(samples.items(), np.asarray(found).T, strict=True):
        assert Exact(row, weights).worst(column, LEVELS) <= 8, name
