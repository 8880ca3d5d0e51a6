"""A `vmap` over the levels alone becomes one call with more levels."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxpectile as jxp
from jaxpectile import _native, _problem

RNG = np.random.default_rng(0)
ROWS, LEVELS = np.float32(RNG.standard_t(3, (3, 30, 5))), np.float32(RNG.uniform(0.05, 0.95, (4, 3, 2)))


@pytest.fixture(params=["as installed", "without the kernel"])
def either_way(request, monkeypatch):
    if request.param == "without the kernel":
        monkeypatch.setattr(_problem, "kernel_info", lambda: SimpleNamespace(available=False))


def of_columns(z, alpha):
    return jxp.expectile(z, alpha, axis=0)


def test_levels_around_and_inside_a_vmap_of_rows(either_way):
    one = np.vectorize(lambda z, alpha: scipy.stats.expectile(z, alpha), signature="(n),()->()")
    expected = one(np.float64(ROWS).swapaxes(1, 2)[:, None], np.float64(LEVELS)[..., None])
    around = jax.vmap(jax.vmap(of_columns), (None, 0))
    inside = jax.vmap(jax.vmap(of_columns, (None, 0)), (0, 1), 1)
    assert_allclose(around(ROWS, LEVELS), expected, atol=2e-6)
    assert_allclose(inside(ROWS, LEVELS), expected, atol=2e-6)


def test_derivatives_are_those_of_one_call(either_way):
    def derivatives(function):
        def total(z, levels):
            return (function(z, levels) ** 2).sum()

        return jax.jit(jax.grad(total, (0, 1)))(ROWS[0], LEVELS)

    mapped = derivatives(jax.vmap(jax.vmap(of_columns, (None, 0)), (None, 0)))
    for found, expected in zip(mapped, derivatives(of_columns), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_no_levels_and_any_number_of_them(either_way):
    mapped = jax.jit(jax.vmap(lambda alpha: jxp.expectile([1, 2, 5, 8], alpha)))
    assert mapped(jnp.zeros(0)).shape == (0,)
    allowed = [jax.export.DisabledSafetyCheck.custom_call(_native._loader.TARGET)]
    exported = jax.export.export(mapped, disabled_checks=allowed)(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("k"), jnp.float32)
    )
    assert_allclose(exported.call(np.float32([0.25, 0.5])), [2.75, 4])


@pytest.mark.skipif(jxp.choose_method([0.0]) != "native", reason="no kernel here")
def test_the_kernel_gets_them_as_the_levels_of_one_row():
    text = jax.jit(jax.vmap(jxp.expectile, (None, 0))).lower(jnp.ones(9), jnp.ones(7)).as_text()
    assert re.search(rf"{_native._loader.TARGET}.*-> tensor<7xf32>", text)
