"""On one CPU the plain methods take tiles of rows, and streaming its levels, in turn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Exact

import jaxpectile as jxp
from jaxpectile import _plain, _tiles

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.device_count() > 1, reason="only one CPU device takes turns"
)
LEVELS = np.array([0.3, 0.001, 0.9])


def draw(*shape, seed=0):
    return np.float32(np.random.default_rng(seed).standard_t(3, shape))


def streamed(z, alpha=LEVELS, axis=-1, **options):
    return jxp.expectile(z, alpha, axis=axis, method="streaming", **options)


def exactly(z, weights=1, axis=-1):
    one = np.vectorize(lambda z, alpha, w: float(Exact(z, w).expectile(alpha)), signature="(n),(),(n)->()")
    rows, weights = (np.moveaxis(np.float64(a), axis, -1) for a in np.broadcast_arrays(z, weights))
    return np.stack([one(rows, alpha, weights) for alpha in LEVELS])


def loops(function, z, platform="cpu"):
    return (
        jax.export.export(jax.jit(function), platforms=[platform])(z).mlir_module().count("stablehlo.while")
    )


@pytest.fixture
def small_tiles(monkeypatch):
    """Fails a test that used none."""
    used = []

    def noted(*given):
        used.append(given)
        return _tiles.over_tiles(*given)

    monkeypatch.setattr(_tiles, "TILE_BYTES", 1000)
    monkeypatch.setattr(_tiles, "CORES", 2)
    monkeypatch.setattr(_tiles, "NARROWEST_TILE", 4)
    monkeypatch.setattr(_plain, "FEWEST_POINTS_BY_LEVEL", 0)
    monkeypatch.setattr(_plain, "MOST_UNTILED_BYTES", 0)
    monkeypatch.setattr(_plain, "over_tiles", noted)
    yield
    assert used


def test_tiles_cover_the_batch_and_fit_the_cache(monkeypatch):
    rng, tiled = np.random.default_rng(0), 0
    for _ in range(3000):
        shape = tuple(int(2**e) for e in rng.uniform(0, 14, rng.integers(1, 5)))
        axes_after, axes = int(rng.integers(len(shape))), set()
        for cores in (1, 2, 7, 256):
            monkeypatch.setattr(_tiles, "CORES", cores)
            tiling = _tiles.tiling_of(shape, 4, axes_after)
            axes.add(tiling and tiling.axis)
            if tiling:
                axis, rows, count = tiling
                assert 1 < rows < shape[axis] and (count - 1) * rows < shape[axis] <= count * rows
                assert 4 * math.prod(shape) // shape[axis] * rows <= max(cores, 2) * _tiles.TILE_BYTES
        assert len(axes) == 1
        tiled += axes != {None}
    assert tiled > 100


@pytest.fixture
def solved_shapes(monkeypatch):
    """Those of the samples that have reached a method so far."""
    shapes, solve = set(), _plain.plain_root

    def noted(plan, wanted, level, sample, *rest):
        if plan.on_cpu is not False:
            shapes.add(sample.values.shape)
        return solve(plan, wanted, level, sample, *rest)

    monkeypatch.setattr(_plain, "plain_root", noted)
    return shapes


@pytest.mark.parametrize(
    ("shape", "axis", "weights", "levels", "solved"),
    [
        ((601, 5), 1, None, 1, (624, 5)),
        ((5, 601), 0, (5, 1), 3, (624, 5)),
        ((1, 5, 601), 1, (1, 5, 601), 1, (1, 624, 5)),
        ((200, 3, 5), 2, (1, 1, 5), 1, (600, 5)),
        ((201, 5, 3), 1, (201, 5, 3), 3, (624, 5)),
        ((201, 3, 5), 2, (1, 3, 5), 1, (201, 3, 5)),
        ((12_001, 200), 1, None, 3, (4032, 200)),
    ],
)
def test_short_rows_fill_the_vectors_of_each_thread(solved_shapes, shape, axis, weights, levels, solved):
    z, weights = draw(*shape), weights and abs(draw(*weights, seed=1))
    for alpha, root in zip(LEVELS, streamed(z, LEVELS[:levels], axis, weights=weights), strict=False):
        residuals = z - np.expand_dims(np.float64(root), axis)
        pulls = np.where(residuals > 0, alpha, 1 - alpha) * (1 if weights is None else weights)
        assert (abs((pulls * residuals).sum(axis)) <= 1e-6 * pulls.sum(axis) * abs(z).max(axis)).all()
    assert solved_shapes == {solved}


def test_padding_makes_no_nan_and_stays_off_an_accelerator():
    z = draw(601, 9)

    def weighted(z):
        return streamed(z, 0.3, weights=abs(z))

    assert checkify.checkify(weighted, errors=checkify.float_checks)(z)[0].get() is None
    for platform in ("cpu", "cuda"):
        text = jax.export.export(jax.jit(weighted), platforms=[platform])(z).mlir_module()
        assert ("624x9" in text) == (platform == "cpu")


def test_padded_rows_keep_their_starts_and_their_tables(solved_shapes):
    z, starts = draw(603, 6), draw(3, 603, seed=1)
    found = jxp.solve(jxp.SortedSample(z, axis=1), LEVELS, x0=starts, max_steps=1, method="streaming")
    assert solved_shapes == {(624, 6)}
    pulls = np.where(z > starts[..., None], LEVELS[:, None, None], 1 - LEVELS[:, None, None])
    assert_allclose(found.value, (pulls * z).sum(-1) / pulls.sum(-1), atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "axis", "weights"),
    [
        ((37, 30), 1, (1, 30)),
        ((3, 19, 20), 2, (3, 19, 20)),
        ((4, 121), 0, (4, 121)),
        ((2, 7, 15, 4), 1, None),
    ],
)
def test_any_layout(small_tiles, shape, axis, weights):
    z, weights = draw(*shape), weights and abs(draw(*weights, seed=1))
    expected = exactly(z, 1 if weights is None else weights, axis)
    assert_allclose(streamed(z, axis=axis, weights=weights), expected, atol=3e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "shape", "axis"), [("two_sided", (11, 100), 1), ("one_sided", (3, 101), 0)]
)
def test_the_sorted_methods(small_tiles, method, shape, axis):
    z = draw(*shape)
    assert_allclose(jxp.expectile(z, LEVELS, axis=axis, method=method), exactly(z, axis=axis), atol=3e-6)


@pytest.mark.parametrize("weights_axis", [0, None])
def test_the_rows_of_a_vmap_are_tiled(small_tiles, weights_axis):
    z, weights = draw(31, 20), abs(draw(31, 20, seed=1))
    weights = weights if weights_axis == 0 else weights[0]
    found = jax.vmap(lambda z, w: streamed(z, weights=w), (0, weights_axis), 1)(z, weights)
    assert_allclose(found, exactly(z, weights), atol=3e-6)


@pytest.mark.parametrize("axes", [((0, 0), (0, None)), ((0, None), (0, 0)), ((None, 0), (0, None))], ids=str)
def test_nested_vmaps_of_rows_and_levels(axes):
    def one(z, alpha):
        return jxp.expectile(z, alpha, method="streaming")

    def nest(function):
        return jax.vmap(jax.vmap(function, axes[1]), axes[0])

    sizes = [
        [size for size, axis in zip((2, 3), own, strict=True) if axis == 0] for own in zip(*axes, strict=True)
    ]
    z, levels = draw(*sizes[0], 9), np.float32(np.random.default_rng(1).uniform(size=sizes[1]))
    rows, alphas = nest(lambda *both: both)(z, levels)
    expected = [[float(Exact(rows[i, j]).expectile(float(alphas[i, j]))) for j in range(3)] for i in range(2)]
    assert_allclose(nest(one)(z, levels), expected, atol=3e-6)


def test_the_rows_of_nested_vmaps_are_tiled(small_tiles):
    z, weights = draw(2, 17, 20), abs(draw(2, 20, seed=1))
    rows = jax.vmap(jax.vmap(lambda z, w: streamed(z, weights=w), (0, None), 1), out_axes=1)
    assert_allclose(rows(z, weights), exactly(z, weights[:, None]), atol=3e-6)


def scratch(function, shape):
    compiled = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, jnp.float32)).compile()
    return compiled.memory_analysis().temp_size_in_bytes / (4 * math.prod(shape))


@pytest.mark.optimised
def test_a_large_batch_is_not_copied(monkeypatch):
    monkeypatch.setattr(_tiles, "CORES", 2)
    levels = np.linspace(0, 1, 99)
    assert scratch(lambda z: jxp.expectile(z, levels, axis=1, method="two_sided"), (2**15, 1024)) < 0.3
    assert scratch(jax.vmap(lambda z: streamed(z, 0.9), 1), (2048, 4096)) < 0.3


def test_odd_rows_and_levels(small_tiles):
    z, levels = draw(41, 25), jnp.array([0, 0.2, 1, 2, np.nan])
    z[0], z[13, 3], z[39, 0], z[40, 1] = 7, np.nan, np.inf, -np.inf
    assert_allclose(streamed(z, levels), jxp.expectile(z, levels, axis=1), atol=1e-6)


def test_each_row_keeps_its_start_and_its_steps(small_tiles):
    z, starts = draw(43, 25), draw(3, 43, seed=1)
    found, alone = (
        jxp.solve(z, LEVELS, axis=1, x0=starts, max_steps=2, method=method)
        for method in ("streaming", "two_sided")
    )
    assert alone.converged.any() and not alone.converged.all()
    assert_allclose(found.value, alone.value, atol=1e-5)
    assert_array_equal(found.steps, alone.steps)
    assert_array_equal(found.converged, alone.converged)


def test_a_sorted_sample(small_tiles):
    z = draw(47, 25)
    found = jxp.expectile(jxp.SortedSample(z, axis=1), LEVELS, method="streaming")
    assert_allclose(found, exactly(z), atol=3e-6)


def test_the_gradient_of_one_level_under_a_vmap(small_tiles):
    z = draw(2, 23, 25)
    values, pull_back = jax.vjp(jax.vmap(lambda z: streamed(z, 0.9)), z)
    pulls = np.where(z > np.asarray(values)[..., None], 0.9, 0.1)
    assert_allclose(values, exactly(z)[-1], atol=3e-6)
    assert_allclose(pull_back(jnp.ones_like(values))[0], pulls / pulls.sum(-1, keepdims=True), rtol=1e-5)


def test_inside_a_shard_map(small_tiles):
    z, rows = draw(53, 25), PartitionSpec("rows")
    mapped = jax.shard_map(
        lambda z: streamed(z).T, mesh=Mesh(jax.devices(), "rows"), in_specs=rows, out_specs=rows
    )
    assert_allclose(jax.jit(mapped)(z).T, exactly(z), atol=3e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("length", [7, 40])
def test_the_bits_do_not_depend_on_the_cores(small_tiles, monkeypatch, length):
    z = draw(1201, length)
    on_two = jax.jit(lambda z: streamed(z))(z)
    monkeypatch.setattr(_tiles, "CORES", 64)
    jax.clear_caches()
    assert_array_equal(jax.jit(lambda z: streamed(z))(z), on_two)


def test_an_accelerator_keeps_one_loop():
    large = jax.ShapeDtypeStruct((_tiles.TILE_BYTES // 128, 1024), jnp.float32)
    assert [loops(streamed, large, platform) for platform in ("cpu", "cuda", "tpu")] == [3, 1, 1]
