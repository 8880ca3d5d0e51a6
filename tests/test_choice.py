"""Whether plain JAX streams or sorts."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from oracle import Exact

import jaxpectile as jxp
from jaxpectile import _choice, _problem

on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="these are a CPU's limits")
GENERAL_LIMITS = [((17,), 20), ((4, 4), 300)]


@pytest.fixture
def no_kernel(monkeypatch):
    monkeypatch.setattr(_problem, "kernel_info", lambda: SimpleNamespace(available=False))


def around(limit, z, **options):
    return [jxp.choose_method(z, np.linspace(0, 1, count), **options) for count in (limit, limit + 1)]


def sorts(function, z):
    """For a GPU, since a large loop on a CPU sorts its counter."""
    return "stablehlo.sort" in jax.export.export(jax.jit(function), platforms=["cuda"])(z).mlir_module()


@pytest.mark.parametrize(("shape", "limit"), GENERAL_LIMITS)
def test_a_program_for_a_gpu_sorts_beyond_the_limit(monkeypatch, shape, limit):
    monkeypatch.setattr(_problem, "kernel_info", lambda: SimpleNamespace(available=True))
    z = np.ones(shape, np.float32)
    assert not sorts(lambda z: jxp.expectile(z, np.linspace(0, 1, limit)), z)
    assert sorts(lambda z: jxp.expectile(z, np.linspace(0, 1, limit + 1)), z)


@on_a_cpu
@pytest.mark.parametrize(
    ("shape", "dtype", "options", "limits"),
    [
        ((8000, 999), np.float32, {}, (19, 46)),
        ((8000, 1000), np.float32, {}, (23, 85)),
        ((100, 2**15), np.float32, {}, (25, 109)),
        ((7, 10**6), np.float32, {}, (25, 110)),
        ((7, 10**6 + 1), np.float32, {}, (15, 66)),
        ((2**20,), np.float16, {}, (65, 97)),
        ((500,), np.float32, {}, (7, 1)),
        ((3000, 16), np.float32, {}, (33, 44)),
        ((3000, 17), np.float32, {}, (17, 22)),
        ((3000, 48), np.float32, {}, (17, 27)),
        ((3000, 49), np.float32, {}, (19, 41)),
        ((5,), np.float32, {}, (1, 1)),
        ((4000, 500), np.float64, {}, (14, 46)),
        ((40, 349), np.float32, {"weights": np.ones(349)}, (9, 47)),
        ((40, 350), np.float32, {"weights": np.ones(350)}, (13, 80)),
        ((4000, 9), np.float32, {"weights": np.ones(9)}, (11, 27)),
        ((2**15,), np.float64, {"where": np.ones(2**15, bool)}, (40, 141)),
    ],
)
def test_the_limits_of_a_cpu_follow_its_sort(x64, no_kernel, monkeypatch, shape, dtype, options, limits):
    for quick, limit in zip((True, False), limits, strict=True):
        monkeypatch.setattr(_choice, "QUICK_SORT", quick)
        assert around(limit, np.ones(shape, dtype), axis=-1, **options) == ["streaming", "two_sided"]


@on_a_cpu
@pytest.mark.parametrize("shape", [(4,), (100, 4)])
def test_a_cpu_never_sorts_the_shortest_rows(no_kernel, shape):
    assert around(10**5, np.ones(shape, np.float32), axis=-1) == ["streaming", "streaming"]


@on_a_cpu
def test_the_rows_and_levels_of_a_vmap_count(no_kernel):
    def by_rows(z):
        return jxp.expectile(z, np.linspace(0, 1, 12))

    def by_levels(levels):
        return jax.vmap(lambda alpha: jxp.expectile(np.arange(2000.0), alpha))(levels)

    assert sorts(by_rows, np.ones(30)) and sorts(jax.vmap(by_rows), np.ones((2, 30)))
    assert not sorts(jax.vmap(jax.vmap(jax.jit(by_rows))), np.ones((30, 30, 30)))
    assert sorts(by_levels, np.ones(99)) and not sorts(by_levels, np.ones(3))


def test_an_accelerator_keeps_the_general_limit(no_kernel, monkeypatch):
    monkeypatch.setattr(_problem, "platform_of", lambda *_: "gpu")
    assert around(20, np.ones((40, 1000), np.float32), axis=-1) == ["streaming", "two_sided"]


def test_a_vmap_of_any_size_exports_without_the_kernel(no_kernel):
    rows, levels = np.float32(np.random.default_rng(0).normal(size=(3, 64))), np.linspace(0.1, 0.9, 25)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 64"), jnp.float32)
    exported = jax.export.export(jax.jit(jax.vmap(lambda z: jxp.expectile(z, levels), out_axes=1)))(shape)
    expected = [[scipy.stats.expectile(row, alpha) for row in rows] for alpha in levels]
    assert_allclose(exported.call(rows), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "length", "constraints", "count"),
    [
        ("two_sided", 30, (), 3),
        ("one_sided", 600, ("k >= 30",), 31),
        ("auto", 500, ("k <= 5",), 3),
        ("streaming", 30, (), 3),
    ],
)
def test_any_number_of_levels_exports(no_kernel, method, length, constraints, count):
    z, levels = np.float32(np.random.default_rng(0).normal(size=length)), np.linspace(0.1, 0.9, count)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("k", constraints=constraints), jnp.float32)
    exported = jax.export.export(jax.jit(lambda alpha: jxp.expectile(z, alpha, method=method)))(shape)
    expected = [scipy.stats.expectile(np.float64(z), alpha) for alpha in levels]
    assert_allclose(exported.call(np.float32(levels)), expected, atol=1e-6)


def test_the_gradients_of_any_number_of_levels_export():
    z, weights = np.float32(np.random.default_rng(0).random((2, 3, 70)))
    levels = np.float32(np.linspace(0.1, 0.9, 7))

    def gradients(alpha):
        def total(z, weights, alpha):
            return jxp.expectile(z, alpha, weights=weights, axis=1, method="two_sided").sum()

        return jax.grad(total, (0, 1, 2))(z, weights, alpha)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("k"), jnp.float32)
    found = jax.export.export(jax.jit(gradients))(shape).call(levels)
    roots = [
        [Exact(row, own).expectile(float(alpha)) for row, own in zip(z, weights, strict=True)]
        for alpha in levels
    ]
    residuals = z - np.float64(roots)[..., None]
    pull = np.where(residuals > 0, levels[:, None, None], 1 - levels[:, None, None])
    slope = (weights * pull).sum(-1, keepdims=True)
    assert_allclose(found[0], (weights * pull / slope).sum(0), atol=1e-6)
    assert_allclose(found[1], (residuals * pull / slope).sum(0), atol=1e-6)
    assert_allclose(found[2], (weights * abs(residuals) / slope).sum((1, 2)), rtol=1e-5)


@on_a_cpu
def test_a_large_vmap_that_gets_no_tiles_sorts_sooner(no_kernel, monkeypatch):
    monkeypatch.setattr(_choice, "QUICK_SORT", True)

    def weighted(weights):
        return jxp.expectile(np.arange(1024.0), np.linspace(0, 1, 12), weights=weights)

    few, many = (jax.ShapeDtypeStruct((rows, 1024), jnp.float32) for rows in (1000, 4000))
    assert sorts(jax.vmap(weighted), many) and not sorts(jax.vmap(weighted), few)


@on_a_cpu
def test_the_level_streams_more_points_since_each_takes_one_pass():
    z = np.ones(17, np.float32)
    assert not sorts(lambda z: jxp.expectile_level(z, np.arange(120.0)), z)
    assert sorts(lambda z: jxp.expectile_level(z, np.arange(121.0)), z)
    assert not sorts(lambda z: jxp.expectile_level(z, np.arange(999.0)[:, None], axis=1), np.ones((16, 16)))
