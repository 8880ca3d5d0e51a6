"""Checks each strategy of the loaded kernel. test_native.py runs it once for each build."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from oracle import LEVELS, Exact, deviation_errors, hard_samples, hard_weights

import jaxpectile as jxp
from jaxpectile._methods import Search
from jaxpectile._samples import Sample
from jaxpectile._tails import Level, Wanted, level_pair

STRATEGIES = {  # points, levels in a call, axis
    "lanes": (31, 2, 1),
    "lanes along a leading axis": (300, 2, 0),
    "rows": (1100, 2, 1),
    "one level": (603, 1, 1),
    "pipeline of float32": (1501, 1, 1),
    "pipeline of float64": (1003, 1, 1),
    "network": (203, 40, 1),
    "network that counts every key": (31, 7, 1),
    "bins": (5003, 60, 1),
    "bracket": (2**18 + 77, 2, 1),
    "columns": (2**18 + 77, 2, 0),
}
each_strategy = pytest.mark.parametrize(("size", "count", "axis"), STRATEGIES.values(), ids=STRATEGIES)


def native(rows, levels, weights, count, axis):
    """Takes `count` levels at a time, since their number picks the strategy."""
    rows = np.ascontiguousarray(np.moveaxis(rows, 1, axis))
    weights = weights if weights is None or weights.ndim == 1 else jnp.moveaxis(weights, 1, axis)
    parts = np.resize(levels, (-(-len(levels) // count), count))
    found = [jxp.expectile(rows, part, weights=weights, axis=axis, method="native") for part in parts]
    return np.concatenate(found)[: len(levels)]


@each_strategy
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_accuracy(x64, dtype, weighted, size, count, axis):
    # Exact fractions are slow on a long row, so that repeats a short one with the same expectiles.
    period, repeats = (size, 1) if size < 10_000 else (4099, size // 4099 + 1)
    samples, weights = hard_samples(period, dtype), hard_weights(period, dtype) if weighted else None
    rows = np.stack(
        [
            (np.repeat if i % 2 and not weighted else np.tile)(z, repeats)
            for i, z in enumerate(samples.values())
        ]
    )
    found = native(rows, LEVELS, np.tile(weights, repeats) if weighted else None, count, axis)
    errors = {
        name: Exact(z, weights).worst(found[:, i], LEVELS) for i, (name, z) in enumerate(samples.items())
    }
    assert {name: error for name, error in errors.items() if error > 8} == {}


@each_strategy
@pytest.mark.parametrize("in_weights", [False, True])
def test_equal_terms_after_a_huge_one(in_weights, size, count, axis):
    """In a chain of additions each of them would round the same way."""
    rng, levels, rows = np.random.default_rng(0), np.array([0.001, 0.9]), min(400, 2**21 // size)
    terms = np.float32([np.full(rows, 2**23), 4 * rng.random(rows)]).T
    values = np.float32([np.full(rows, 1.01), 1 + rng.random(rows)]).T if in_weights else terms
    repeats = [1, size - 1]
    weights = np.repeat(terms, repeats, 1) if in_weights else None
    found = native(np.repeat(values, repeats, 1), levels, weights, count, axis)
    masses = (terms if in_weights else np.ones_like(terms)) * repeats
    assert max(Exact(z, w).worst(e, levels) for z, w, e in zip(values, masses, found.T, strict=True)) <= 8


@each_strategy
@pytest.mark.parametrize("unit", [1, 1e-19, 1e-25, 1e20])
def test_weighted_mean_whose_products_leave_the_range(unit, size, count, axis):
    rng, levels = np.random.default_rng(0), np.array([0.5])
    values, weights = np.float32(rng.lognormal(size=(2, 7)) * unit)
    repeats = np.bincount(np.arange(size) % 7)
    found = native(np.tile(np.resize(values, size), (9, 1)), levels, np.resize(weights, size), count, axis)
    assert Exact(values, np.float64(weights) * repeats).worst(found[:, -1], levels) <= 8


@each_strategy
def test_tiny_points_with_huge_weights(size, count, axis):
    """The sums are of a safe size, but a step would underflow."""
    rng, levels = np.random.default_rng(0), np.array([0.001, 0.5, 0.6, 0.9])
    values, weights = np.float32(1e-35 * rng.normal(size=(9, 31))), np.float32(1e25 * rng.random(31))
    which = np.arange(size) % 31
    found = native(values[:, which], levels, weights[which], count, axis)
    masses = np.float64(weights) * np.bincount(which)
    assert max(Exact(z, masses).worst(e, levels) for z, e in zip(values, found.T, strict=True)) <= 8


@each_strategy
def test_mixed_levels_of_neighbouring_rows(size, count, axis):
    """The first row of a group decides whether all of it skims for an extreme level."""
    rows = np.float32(np.random.default_rng(0).standard_t(2, (6, size)))
    levels = np.float32([1e-4, 0.9, 0.5, 0.9999, 0.2, 1e-7])[:, None].repeat(count, 1)
    found = jax.vmap(lambda z, a: jxp.expectile(z, a, method="native"), (1 - axis, 0))(
        np.moveaxis(rows, 1, axis), levels
    )
    expected = [scipy.stats.expectile(np.float64(z), float(a[0])) for z, a in zip(rows, levels, strict=True)]
    assert_allclose(found, np.repeat(expected, count).reshape(6, count), 2e-6, 1e-6)


@each_strategy
@pytest.mark.parametrize(
    ("dtype", "weighted"), [(np.float32, False), (np.float32, True), (np.float64, False)]
)
def test_the_deviation_comes_with_the_root(x64, dtype, weighted, size, count, axis):
    samples, weights = hard_samples(size, dtype), hard_weights(size, dtype) if weighted else None
    rows = np.stack(list(samples.values()))
    sample = Sample(rows, None if weights is None else weights[None])
    solve = jax.jit(
        lambda *given: Search("native", axes_after=1 - axis).solve(*given, (None, None), Wanted.DEVIATION)
    )
    for levels in ([1e-6, 0.5], [0, 0.3], [0.999, 1], [0.500001, 0.9]):
        root = solve(sample, Level(*level_pair(np.resize(levels, count), np.dtype(dtype))))
        errors = deviation_errors(rows, weights, root.value[:, :2], root.half_deviation[:, :2])
        assert {name: error for name, error in zip(samples, errors, strict=True) if not error <= 8} == {}


@pytest.mark.parametrize("alpha", [0.0005, 0.5, 0.9995])
def test_the_derivative_in_the_level_of_columns_that_are_read_once(alpha):
    z, alpha = np.float32(np.random.default_rng(0).standard_t(3, (1037, 70))), np.float32(alpha)
    value, found = jax.jvp(lambda a: jxp.expectile(z, a, axis=0, method="native"), (alpha,), (np.float32(1),))
    residuals = np.float64(z) - np.asarray(value)
    slope = np.where(residuals > 0, alpha, 1 - alpha).sum(0, np.float64)
    assert_allclose(found, abs(residuals).sum(0) / slope, rtol=2e-6)


@each_strategy
def test_bad_rows_leave_their_neighbours_alone(size, count, axis):
    rows = np.float32(np.random.default_rng(0).standard_t(2, (18, size)))
    weights, levels = np.ones_like(rows), np.array([0, 0.3, 0.99, 1])
    clean, unweighted = native(rows, levels, weights, count, axis), native(rows, levels, None, count, axis)
    rows[1, -1], rows[2, 0], rows[3, size // 2] = np.nan, np.inf, -np.inf
    weights[4, -2], weights[5, 1], weights[6, 5], weights[7] = -1e-3, np.nan, np.inf, 0
    for expected, given in ((clean, jnp.array(weights)), (unweighted, None)):
        expected[:, 1], expected[:, 2], expected[:, 3] = (
            np.nan,
            [rows[2].min(), *[np.inf] * 3],
            [*[-np.inf] * 3, rows[3].max()],
        )
        expected[:, 4:8] = expected[:, 4:8] if given is None else np.nan
        assert_array_equal(native(rows, levels, given, count, axis), expected)
    absent = native(rows[:4], levels, np.float32(np.isfinite(rows[:4])), count, axis)
    assert_allclose(
        absent, np.transpose([jxp.expectile(row[np.isfinite(row)], levels) for row in rows[:4]]), atol=1e-5
    )


@pytest.mark.parametrize(("size", "weight_rows"), [(2, None), (3, 32), (7, 1), (15, 32)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_shorter_than_a_vector(x64, dtype, size, weight_rows):
    """The load of such a row reaches into the next ones, of which some are not finite."""
    rng, levels = np.random.default_rng(0), np.array([0.001, 0.7])
    rows = dtype(rng.standard_t(2, (2, 32, size)))
    weights = weight_rows and dtype(rng.lognormal(size=(1, weight_rows, size)))
    rows[0, 5, 0], rows[1, 0, 0], rows[1, 16, 1] = np.nan, np.inf, np.nan
    found = np.asarray(jxp.expectile(rows, levels, weights=weights, axis=2, method="native"))
    assert_array_equal(found[:, [0, 1, 1], [5, 0, 16]], [[np.nan, np.inf, np.nan]] * 2)
    for i, j in np.argwhere(np.isfinite(rows).all(2)):
        own = weight_rows and weights[0, j % weight_rows]
        assert Exact(rows[i, j], own).worst(found[:, i, j], levels) <= 8


@pytest.mark.parametrize("size", [256, 512, 896, 1000])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_shortest_rows_that_skim(x64, dtype, weighted, size):
    """Each width has its limit. A row of 1000 also ends in part of a stretch, which gets an outlier."""
    rng, levels = np.random.default_rng(0), np.array([1e-6, 0.001, 0.999])
    outlying = dtype(rng.standard_t(3, (4, size)))
    outlying[range(4), [0, size - 105, size - 20, size - 1]] = 50
    rows = np.r_[outlying, -outlying, list(hard_samples(size, dtype).values())]
    weights = hard_weights(size, dtype) if weighted else None
    found = native(rows, levels, weights, 3, 1)
    assert max(Exact(z, weights).worst(e, levels) for z, e in zip(rows, found.T, strict=True)) <= 8


@pytest.mark.parametrize("size", [333, 1031, 1501])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_level_of_a_batch_beyond_the_cache(x64, dtype, weighted, size):
    """It goes in smaller groups, of which the last is not full. Hard rows lie among easy ones."""
    rng, levels = np.random.default_rng(0), np.array([0.0005, 0.2, 0.9, 0.9995])
    hard = list(hard_samples(size, dtype).values())
    rows = np.r_[hard, dtype(rng.standard_t(3, (37 - len(hard), size)))]
    weights, order = hard_weights(size, dtype) if weighted else None, rng.integers(37, size=1001)
    alone = native(rows, levels, weights, 1, 1)
    assert max(Exact(z, weights).worst(e, levels) for z, e in zip(rows, alone.T, strict=True)) <= 8
    assert_array_equal(native(rows[order], levels, weights, 1, 1), alone[:, order])


@pytest.mark.parametrize("size", [64, 1037])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_that_are_read_once(x64, dtype, size):
    """Heavy tails come first, so the kernel takes strips. Then each hard sample fills panels of its own."""
    rng, levels = np.random.default_rng(0), dtype([2**-30, 2**-10, 0.5, 1 - 2**-10, 1 - 2**-20])
    plain = dtype(rng.standard_t(2, (16, size)))
    adjacent, broken = plain.copy(), plain.copy()
    adjacent[:, 8:11], adjacent[:, -3:] = 90 + plain[:, :3], -90 + plain[:, :3]
    broken[1, 5], broken[2, -1], broken[12, 0] = np.nan, np.inf, -np.inf
    hard = list(hard_samples(size, dtype).values())
    panels = [(np.tile(z, (16, 1)), adjacent, -adjacent, plain) for z in hard]
    rows = np.concatenate([plain, broken, *(panel for group in panels for panel in group), plain[:3]])
    found = native(rows, levels, None, 1, 0).T
    assert_array_equal(found[[17, 18, 28]], np.repeat([[np.nan], [np.inf], [-np.inf]], 5, 1))
    finite = np.isfinite(rows).all(1)
    cases = {(z.tobytes(), e.tobytes()): (z, e) for z, e in zip(rows[finite], found[finite], strict=True)}
    assert max(Exact(z).worst(e, levels.tolist()) for z, e in cases.values()) <= 8


@pytest.mark.parametrize(
    ("tables", "size", "columns", "kind"),
    [  # every build reads these in place, except that shared weights need AVX-512
        (1, 2**14 + 13, 3, None),
        (1, 2**17 + 13, 3, None),
        (1, 2**15 + 13, 131, None),
        (2, 2**17 + 13, 5, "own"),
        (3, 2**15 + 13, 3, "shared"),
        (1, 2**15 + 13, 19, "shared"),
        (2, 2**17 + 13, 6, "where"),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tall_tables(x64, dtype, tables, size, columns, kind):
    """Narrow ones fold, and leave some rows over. The last vector of a wide one overlaps.

    Ties, an outlier that the subsample misses and weights that it misses each need further reads.
    """
    rng, count = np.random.default_rng(0), tables * columns
    odd = [
        rng.standard_t(0.5, size),
        np.resize([-1, 0, 0, 1], size),
        np.arange(size) == size - 1,
        np.zeros(size),
        np.sort(rng.poisson(3, size)),
        1e3 + rng.random(size),
        np.r_[rng.standard_t(3, size - 1), -1e5],
    ]
    distinct = dtype([rng.standard_t(3, size), *odd])
    weights = dtype(rng.lognormal(0, 3, distinct.shape) * (rng.random(distinct.shape) < 0.7))
    weights[0, 3:-2] = 0
    kinds = {None: np.ones_like(weights), "shared": weights[[1] * len(weights)], "where": weights != 0}
    weights = kinds.get(kind, weights)
    which = np.arange(count) % len(distinct)

    def stored(rows):
        return rows[which].reshape(tables, columns, size).swapaxes(1, 2)

    def total(z, options, alpha):
        value = jxp.expectile(z, alpha, axis=1, method="native", **options)
        return value.sum(), value.ravel()

    z = jnp.asarray(stored(np.where(weights != 0, distinct, np.nan)))
    given = None if kind is None else weights[0] if kind == "shared" else stored(weights)
    options = {"where" if kind == "where" else "weights": given}
    both, eps = jax.jit(jax.grad(total, has_aux=True)), np.finfo(dtype).eps
    for alpha in dtype([2**-30, 2**-10, 0.25, 0.5, 1 - 2**-7]):
        gradient, value = map(np.asarray, both(z, options, alpha))
        for i, e in {(i, e) for i, e in zip(which, value, strict=True)}:
            residuals = np.longdouble(distinct[i]) - e
            pull = weights[i] * np.where(residuals > 0, np.longdouble(alpha), 1 - np.longdouble(alpha))
            balance = np.sum(pull * residuals)  # pairwise: in one chain, so many equal terms cost several eps
            assert abs(balance) <= 4 * eps * (pull @ abs(distinct[i]))
        assert_allclose(gradient.sum(1, np.float64), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("size", "columns", "count", "dtype"),
    [
        (2**15, 2051, 1, np.float32),
        (8301, 37, 1, np.float32),
        (8301, 37, 1, np.float64),
        (8301, 3, 40, np.float32),
        (2**18, 3, 3, np.float32),
    ],
)
def test_masks_of_long_columns(x64, size, columns, count, dtype):
    """The first table is cut into slabs, the next three are copied, and the last serves several levels."""
    rng, levels = np.random.default_rng(0), np.linspace(0.9, 0, count)
    distinct, which = dtype(rng.standard_t(3, (size, 7))), np.arange(columns) % 7
    present = rng.random(distinct.shape) < 0.8
    distinct[5, 2], present[5, 2] = np.inf, True
    table, mask = jnp.asarray(distinct)[:, which], jnp.asarray(present)[:, which]
    found = jxp.expectile(table, levels, where=mask, axis=0, method="native")
    expected = [jxp.expectile(z[kept], levels) for z, kept in zip(distinct.T, present.T, strict=True)]
    assert_allclose(found, np.transpose(expected)[:, which], 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("size", "axis", "minor"),
    [(40, 1, 2**-3), (300, 1, 2**-3), (300, 0, 2**-10)],
    ids=["lanes", "rows", "strips"],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_point_at_any_distance_from_the_root(x64, dtype, size, axis, minor):
    """The last step may pass it from either side, or end on it. The gradient's sum shows a miscounted one."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    rows = dtype(rng.standard_t(3, (2000, size)))
    gaps = rng.choice([-1, 1], 2000) * (eps / 8) ** rng.random(2000)

    def total(z, alpha):
        value = jxp.expectile(jnp.moveaxis(z, 1, axis), alpha, axis=axis, method="native")
        return value.sum(), value

    for alpha in dtype([minor, 1 - minor]):
        first = 0
        if axis == 0:  # an extreme neighbour may hide the point, which the rows that choose strips lack
            rows[::2, 1], first = np.sign(alpha - 0.5) * abs(rows[::2]).max(1), 16
        rows[first:, 0] = (total(rows[:, 1:], alpha)[1] + gaps)[first:]
        gradient, value = jax.jit(jax.grad(total, has_aux=True))(rows, alpha)
        residuals = np.longdouble(rows) - np.asarray(value)[:, None]
        pull = np.where(residuals > 0, alpha, 1 - alpha)
        assert (abs((pull * residuals).sum(1)) <= 4 * eps * (pull * abs(rows)).sum(1)).all()
        assert_allclose(np.longdouble(gradient).sum(1), 1, rtol=8 * eps)


@each_strategy
def test_gradient_with_ties(size, count, axis):
    """The points repeat 1, 2, 7 and a few 2s, so the 1/6-expectile is 2."""
    row, levels = np.float32([*[1, 2, 7] * (size // 3), 2, 2]), np.resize([1 / 6, 0.9], count)
    rows = np.moveaxis(np.tile(row, (16, 1)), 1, axis)
    gradient_of = jax.jit(jax.grad(lambda z: jxp.expectile(z, levels, axis=axis, method="native")[:2].sum()))
    gradient = gradient_of(rows)
    pulls = np.select([row < 2, row > 2], [5 / 6, 1 / 6], 0.5), np.where(row > 2, 0.9, 0.1)
    expected = sum(pull / pull.sum() for pull in pulls[:count])
    assert_allclose(np.moveaxis(gradient, axis, 1)[-1], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ((40, 3), 1),
        ((21, 33), 1),
        ((11, 1101), 1),
        ((6, 2**18 + 77), 1),
        ((300, 77), 0),
        ((17, 30, 9), 1),
        ((8301, 21), 0),
        ((4, 30_001, 3), 1),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gradient_of_one_level(x64, dtype, shape, axis):
    """The kernel writes it. After ties, a constant row, a huge one, NaN and infinity come ordinary rows."""
    size, count = shape[axis], np.prod(shape) // shape[axis]
    rows = dtype(np.random.default_rng(0).standard_t(3, (count, size)))
    rows[0], rows[1] = np.r_[[1, 2, 7] * (size // 3), [2] * (size % 3)], 3
    rows[2] *= np.finfo(dtype).max / 1000
    rows[3, -1], rows[4, 0] = np.nan, np.inf

    def stored(array):
        return np.moveaxis(array.reshape(*np.delete(shape, axis), size), -1, axis)

    def total(z, alpha):
        value = jxp.expectile(z, alpha, axis=axis, method="native")
        return value.sum(), value.reshape(count, 1)

    for alpha in dtype([0, 1e-4, 1 / 6, 0.5, 0.9, 1]):
        gradient, value = jax.jit(jax.grad(total, has_aux=True))(stored(rows), alpha)
        value = np.asarray(value)
        pull = np.select([rows > value, rows < value], [np.float64(alpha), 1 - np.float64(alpha)], 0.5)
        expected = np.where(np.isfinite(value), pull / pull.sum(1, keepdims=True), np.nan)
        assert_allclose(gradient, stored(expected), rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        *((shape, 1) for shape in [(40, 3), (21, 33), (51, 1101), (9, 2**18 + 77)]),
        *((shape, 0) for shape in [(2101, 5), (9, 30_011), (131, 601)]),  # in slabs, folded and overlapping
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gradient_with_weights_or_a_mask(x64, dtype, shape, axis):
    """The first rows have huge and tiny weights, equal points, a NaN, a bad weight and no weight."""
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    rows, weights = dtype(rng.standard_t(3, shape)), dtype(1 + rng.random(shape))
    weights[:, 2:] *= rng.random(shape)[:, 2:] < 0.8
    weights[0] *= limits.max / 2
    weights[1] *= limits.tiny
    rows[2], rows[3, 0], weights[4, 0], weights[5] = 3, np.nan, -1, 0
    rows[weights == 0] = np.nan

    def total(z, alpha, options):
        z, options = jax.tree.map(lambda array: jnp.moveaxis(array, 1, axis), (z, options))
        value = jxp.expectile(z, alpha, axis=axis, method="native", **options)
        return value.sum(), value[:, None]

    for name, given in {"weights": weights, "where": weights != 0}.items():
        for alpha in dtype([0, 1e-4, 0.5, 0.9]):
            gradient, value = jax.jit(jax.grad(total, has_aux=True))(rows, alpha, {name: given})
            value, alpha = np.asarray(value), np.longdouble(alpha)
            pull = given * np.select([rows > value, rows < value], [alpha, 1 - alpha], 0.5)
            pull[~np.isfinite(value[:, 0])] = np.nan
            expected = np.where(given == 0, 0, np.float64(pull / pull.sum(1, keepdims=True)))
            assert np.isnan(value).sum() == (3 if name == "weights" else 2)
            assert_allclose(gradient, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "weight_shape"),
    [
        ((2, 8301, 3), (1, 8301, 1)),
        ((2, 77, 3, 7), (2, 77, 1, 1)),
        ((2, 77, 3, 7), (1, 77, 3, 7)),
        ((2, 77, 3, 7), (2, 77, 1, 7)),
    ],
)
def test_the_gradient_of_columns_that_share_weights(shape, weight_shape):
    rng = np.random.default_rng(0)
    z, weights = np.float32(rng.standard_t(3, shape)), np.float32(rng.integers(0, 4, weight_shape))
    value, backward = jax.vjp(lambda z: jxp.expectile(z, 0.75, weights=weights, axis=1, method="native"), z)
    pull = weights * np.where(z > value[:, None], 0.75, 0.25)
    cotangent = np.float32(rng.normal(size=value.shape))
    assert_allclose(*backward(cotangent), cotangent[:, None] * pull / pull.sum(1, keepdims=True), rtol=1e-5)


def derivatives(rows, weights, levels, values, factors):
    """For each level, its factor times its derivatives in the points and the weights; 0 if undefined."""
    rows, weights = np.longdouble(rows), np.longdouble(weights)
    for alpha, value, factor in zip(
        np.longdouble(levels), values[..., None], factors[..., None], strict=True
    ):
        with np.errstate(all="ignore"):
            pull = np.select([rows > value, rows < value], [alpha, 1 - alpha], 0.5)
            pull *= factor / (weights * pull).sum(1, keepdims=True)
            terms = pull * weights, np.where(np.isinf(rows), 0, pull * (rows - value))
        yield np.where((weights != 0) & np.isfinite(value), terms, 0)


def pulled_back(rows, weights, levels, values, cotangents):
    """For the points and for the weights: the gradient, and the sum of the sizes of its terms."""
    sums = np.zeros((2, 2, *rows.shape), np.longdouble)
    for terms in derivatives(rows, weights, levels, values, cotangents):
        sums += terms, abs(terms)
    sums[0, 0][(weights != 0) & ~np.isfinite(values).any(0)[:, None]] = np.nan
    return sums.swapaxes(0, 1)


def pushed_forward(rows, weights, levels, values, tangents):
    """The same for how each level moves."""
    each = (terms * tangents for terms in derivatives(rows, weights, levels, values, np.ones_like(values)))
    sums = np.stack([(terms.sum(-1), abs(terms).sum(-1)) for terms in each], 2)
    sums[0, 0, :, ~np.isfinite(values).any(0)] = np.nan
    return sums.swapaxes(0, 1)


@pytest.mark.parametrize(
    ("shape", "axis", "count", "kind"),
    [
        ((40, 3), 1, 7, None),
        ((11, 2101), 1, 1, "weights"),
        ((11, 77), 1, 9, "weights"),
        ((21, 135), 1, 131, "weights"),
        ((21, 135), 1, 131, "where"),
        ((7, 2**17 + 77), 1, 5, "where"),
        ((7, 9001), 1, 131, "weights"),
        ((77, 37), 0, 131, None),
        ((77, 37), 0, 3, None),
        ((3, 71, 21), 1, 2, "weights"),
        ((2, 8301, 4), 1, 5, "weights"),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_modes_at_any_levels(x64, dtype, shape, axis, count, kind):
    """The first rows have equal points, huge ones, NaN, an infinity, huge weights, a bad weight and none."""
    rng, limits, size = np.random.default_rng(0), np.finfo(dtype), shape[axis]
    rows = dtype(np.round(8 * rng.standard_t(3, (np.prod(shape) // size, size))) + np.arange(size) % 3 / 7)
    rows[0], rows[1] = 3, rng.choice([-0.6, 0.7], size) * limits.max
    rows[2, 0], rows[3, 0] = np.nan, np.inf
    weights = np.ones_like(rows)
    if kind:
        weights[:, 2:], weights[6] = rng.random(rows.shape)[:, 2:] < 0.8, 0
        rows[weights == 0] = np.nan
    if kind == "weights":
        weights *= dtype(1 + rng.random(rows.shape))
        weights[4] *= limits.max**0.75
        weights[5, 0] = -1
    levels = dtype(np.r_[0.9, 0, 1e-4, 0.9, 1, 0.5, 1.5, rng.random(count)][:count])
    cotangents = dtype(rng.uniform(-1, 1, (count, len(rows))))
    tangents = dtype(rng.uniform(-1, 1, (2, *rows.shape)))
    tangents[1] *= weights

    def stored(array):
        return np.moveaxis(array.reshape(*np.delete(shape, axis), size), -1, axis)

    @jax.jit
    def both(z, w, levels, cotangents, dots):
        def value(z, w):
            options = {None: {}, "weights": {"weights": w}, "where": {"where": w != 0}}[kind]
            return jxp.expectile(z, levels, axis=axis, method="native", **options).reshape(count, -1)

        values, backward = jax.vjp(value, z, w)
        dz, dw = (jnp.where(w != 0, dot, jnp.nan) for dot in dots)
        moves = jax.jvp(lambda z: value(z, w), (z,), (dz,))[1], jax.jvp(partial(value, z), (w,), (dw,))[1]
        return values, backward(jnp.where(jnp.isfinite(values), cotangents, jnp.nan)), moves

    def check(found, exact, scale):
        assert_array_equal(np.isnan(found), np.isnan(exact))
        assert not (abs(np.asarray(found) - exact) > 16 * limits.eps * scale).any()

    values, gradients, moves = both(
        stored(rows), stored(weights), levels, cotangents, [*map(stored, tangents)]
    )
    solved = rows, weights, levels, np.asarray(values)
    backward, forward = pulled_back(*solved, cotangents), pushed_forward(*solved, tangents)
    for argument in range(1 + (kind == "weights")):
        check(gradients[argument], *map(stored, backward[argument]))
        check(*(array[:, weights.any(1)] for array in (moves[argument], *forward[argument])))


@pytest.mark.parametrize(("axis", "count"), [(1, 1), (0, 3), (1, 70)])
def test_the_gradient_in_weights_that_rows_share(axis, count):
    """Undefined rows add nothing to it."""
    rng = np.random.default_rng(0)
    rows, weights = np.float32(rng.standard_t(3, (21, 77))), np.float32(rng.random(77))
    rows[0, 0], rows[1, 1], rows[:, 5], weights[5] = np.nan, np.inf, np.nan, 0
    levels, cotangents = np.float32(rng.random(count)), np.float32(rng.uniform(-1, 1, (count, 21)))
    z = np.moveaxis(rows, 1, axis)
    values, backward = jax.vjp(
        lambda w: jxp.expectile(z, levels, weights=w, axis=axis, method="native"), weights
    )
    (found,) = backward(jnp.where(jnp.isfinite(values), cotangents, jnp.nan))
    _, by_row = pulled_back(rows, np.tile(weights, (21, 1)), levels, np.asarray(values), cotangents)
    exact, scale = by_row.sum(1)
    assert (abs(np.asarray(found) - exact) <= 1e-6 * scale).all()


@pytest.mark.parametrize(
    ("shape", "weight_shape", "count"),
    [
        ((1, 8301, 150), None, 1),
        ((1, 20_011, 21), (1, 20_011, 21), 2),
        ((9, 8301, 3), (9, 8301, 1), 40),
        ((2, 2**18 + 77, 2), (1, 2**18 + 77, 2), 9),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copied_columns_give_the_bits_of_rows(x64, dtype, shape, weight_shape, count):
    rng, levels = np.random.default_rng(0), np.linspace(0.1, 0.999, count)
    columns, weights = dtype(rng.standard_t(2, shape)), weight_shape and dtype(rng.random(weight_shape))
    columns[0, -1, 1] = np.nan
    found = jxp.expectile(columns, levels, weights=weights, axis=1, method="native")
    rows, weights = jax.tree.map(lambda array: array.swapaxes(1, 2), (columns, weights))
    assert_array_equal(found, jxp.expectile(rows, levels, weights=weights, axis=2, method="native"))
    assert np.isnan(found).sum() == count


@pytest.mark.parametrize(
    ("shape", "count", "axis"),
    [
        ((3001, 31), 1, -1),
        ((101, 1101), 2, -1),
        ((3, 200, 203), 40, -1),
        ((9, 5003), 60, -1),
        ((2, 2**18 + 77), 1, -1),
        ((531, 71), 2, -2),
        ((3, 37, 203), 40, -2),
        ((9, 5003), 60, -2),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mask_acts_as_weights_of_0_and_1(x64, dtype, shape, count, axis):
    rng, levels = np.random.default_rng(0), np.linspace(0.1, 0.999, count)
    present = rng.random(shape) < 0.7
    present[1] = False
    rows = np.where(present, dtype(rng.standard_t(2, shape)), np.nan)
    rows, present = rows.swapaxes(-1, axis), present.swapaxes(-1, axis)
    expectile = partial(jxp.expectile, alpha=levels, axis=axis, method="native")
    expected, tolerance = expectile(rows, weights=dtype(present)), 16 * np.finfo(dtype).eps
    assert np.isnan(expected).sum() == expected[:, 1].size
    assert_allclose(expectile(rows, where=present), expected, tolerance, tolerance)
    assert_allclose(expectile(rows, nan_policy="omit"), expected, tolerance, tolerance)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16])
def test_every_float_of_16_bits_is_read(dtype):
    """By vectors along either axis, and one by one. XLA reads a subnormal of float32's range as 0."""
    numbers = np.arange(2**16, dtype=np.uint16).view(dtype)
    wide = np.float32(numbers)
    for shape, axis in ((2**16, 2), 1), ((2, 2**16), 0), ((2**13, 2, 8), 1):
        points = np.repeat(numbers.reshape(*shape[:axis], 1, *shape[axis + 1 :]), 2, axis)
        found = jxp.expectile(points, 0.9, axis=axis, method="native")
        assert found.dtype == dtype
        assert_allclose(np.float32(found).ravel(), wide, rtol=0, atol=np.finfo(np.float32).tiny)


@pytest.mark.parametrize(
    ("shape", "count", "axis", "dtype"),
    [
        ((301, 31), 1, 1, np.float16),
        ((101, 1101), 2, 1, jnp.bfloat16),
        ((9, 5003), 60, 1, np.float16),
        ((3, 2**18 + 77), 2, 1, jnp.bfloat16),
        ((531, 71), 1, 0, jnp.bfloat16),
        ((37, 203), 40, 0, np.float16),
        ((21, 8301), 1, 0, np.float16),
        ((3, 2**17 + 13), 1, 0, np.float16),
        ((131, 2**15 + 3), 1, 0, jnp.bfloat16),
    ],
)
def test_points_and_weights_of_16_bits_act_as_float32(shape, count, axis, dtype):
    """A row's last point moves its expectile by far more than a rounding. Two rows need the rescue."""
    rng, levels = np.random.default_rng(0), np.linspace(0.999, 0.1, count)
    rows, weights = rng.normal(size=shape), rng.random(shape) * (rng.random(shape) < 0.8)
    rows[:, -1], weights[:, -1] = 1000 * np.arange(1, len(rows) + 1) % 59_000, 1
    rows[1, -1], rows[2, -1] = np.nan, np.inf
    z, w = (jnp.asarray(np.moveaxis(array, 1, axis), dtype) for array in (rows, weights))

    @jax.jit
    def each_way(z, w):
        expectile = partial(jxp.expectile, alpha=levels, axis=axis, method="native")
        wide = lax.optimization_barrier(jax.tree.map(jnp.float32, (z, w)))
        return (
            (expectile(z), expectile(wide[0])),
            (expectile(z, weights=wide[1]), weighted := expectile(wide[0], weights=wide[1])),
            (expectile(wide[0], weights=w), weighted),
        )

    for found, expected in each_way(z, w):
        assert_allclose(np.float32(found), expected, 2e-6 + float(jnp.finfo(found.dtype).eps), 1e-6)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("dtype", "count"), [(np.float32, 1), (jnp.bfloat16, 40)])
def test_gradients_with_16_bits_are_those_of_float32(dtype, count, axis):
    rng, levels = np.random.default_rng(0), np.linspace(0.9, 0.1, count)
    z, w = jnp.asarray(rng.normal(size=(70, 71)), dtype), jnp.asarray(rng.random((70, 71)), jnp.bfloat16)

    def total(z, w):
        return jxp.expectile(z, levels, weights=w, axis=axis, method="native").sum()

    gradients = jax.jit(lambda z, w: (jax.grad(total)(z, w), *jax.grad(total, (0, 1))(z, w)))
    for found, expected in zip(gradients(z, w), gradients(jnp.float32(z), jnp.float32(w)), strict=True):
        assert_allclose(np.float32(found), expected, 2e-6 + float(jnp.finfo(found.dtype).eps), 1e-7)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bins_of_a_row_that_threads_share(x64, dtype, weighted):
    """In the offset sample a bin spans a few floats, so rounding reaches its neighbours."""
    rng, period, repeats = np.random.default_rng(0), 4099, 70
    levels, normal = np.r_[LEVELS, rng.random(30)], rng.normal(size=period)
    weights = hard_weights(period, dtype) if weighted else None
    for z in map(dtype, (rng.standard_t(1, period), 1 + 2000 * np.finfo(dtype).eps * normal)):
        given = np.repeat(weights, repeats) if weighted else None
        found = jxp.expectile(np.repeat(z, repeats), levels, weights=given, method="native")
        few = jxp.expectile(
            np.repeat(z, repeats), levels[2:11], weights=given, method="native"
        )  # in wide bins
        assert Exact(z, weights).worst([*found, *few], [*levels, *levels[2:11]]) <= 8


@pytest.mark.parametrize("seed", range(4))
def test_iterates_that_rounding_carries_across_bins(seed):
    """Two outliers cancel, and their rounding is wider than a bin. Some iterates reach bins with no copy."""
    rng, size, far = np.random.default_rng(seed), 20_000, 1e8
    row = np.float32(rng.normal(size=size))
    row[:2], levels = (-far, far), 0.5 + rng.normal(size=40) * size / far
    assert Exact(row).worst(jxp.expectile(row, levels, method="native"), levels) <= 8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_expectiles_in_the_wide_bins_and_beyond_them(x64, dtype):
    """Weights that fall with size put a root in every octave."""
    rng, size = np.random.default_rng(0), 8000
    reach = np.where(rng.random(size) < 0.3, 2 ** rng.uniform(0, 30, size), 1)
    row, weights = dtype(reach * rng.normal(size=size)), dtype(1 / reach)
    levels = 0.5 ** np.arange(2.0, 60)
    for z in (row, -row):
        found = jxp.expectile(z, dtype(levels), weights=weights, method="native")
        assert abs(found).min() < 2 and abs(found).max() > 2**25
        assert Exact(z, weights).worst(found, levels) <= 8


@pytest.mark.parametrize(
    ("shape", "count"),
    [((3, 1), 99), ((1, 2), 1003), ((3, 300), 1003), ((2, 1500), 301), ((1, 5003), 9001), ((1, 4301), 9001)],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_very_many_levels_of_few_rows(weighted, shape, count):
    rng = np.random.default_rng(0)
    rows, levels = np.float32(rng.standard_t(2, shape)), np.float32(rng.random(count))
    weights = hard_weights(shape[1], np.float32) if weighted else None
    levels[:3], levels[-2:], rows[2:, 0] = (np.nan, -0.1, 1.1), (0, 1), np.nan
    found = np.asarray(jxp.expectile(rows, jnp.asarray(levels), weights=weights, axis=1, method="native"))
    assert np.isnan(found[:3]).all() and np.isnan(found[:, 2:]).all()
    for z, column in zip(rows[:2], found.T, strict=False):
        assert Exact(z, weights).worst(column[3:-2], levels[3:-2].tolist()) <= 8
        present = z[weights > 0] if weighted else z
        assert_array_equal(column[-2:], [present.min(), present.max()])


def test_crowded_bins():
    rng, levels = np.random.default_rng(0), np.linspace(1e-9, 1 - 1e-9, 40)
    row = np.float32(
        np.where(rng.random(40_000) < 0.2, 1 + 1e-4 * rng.normal(size=40_000), rng.normal(size=40_000))
    )
    assert Exact(row).worst(jxp.expectile(row, levels, method="native"), levels) <= 8


@each_strategy
@pytest.mark.parametrize("weighted", [False, True])
def test_rows_of_zeros(weighted, size, count, axis):
    """Their sums look like underflow. Other rows are nearly zeros, and differ only in the last point."""
    rows = np.zeros((19, size), np.float32)
    rows[1], rows[2], rows[3:7, -1], rows[17, -1] = -0.0, 1e-37, [1, -1e-25, np.nan, np.inf], 1
    weights = np.float32(1 + np.arange(size) % 3) if weighted else None
    share = np.float64(weights) / weights.sum() if weighted else np.full(size, 1 / size)

    @jax.jit
    def differentiate(z, levels):
        def first(z):
            value = jxp.expectile(
                jnp.moveaxis(z, 1, axis), levels, weights=weights, axis=axis, method="native"
            )
            return value[0].sum(), value[0]

        return jax.grad(first, has_aux=True)(z)

    for alpha in (0.5, 0.9, 2**-20):
        gradient, value = differentiate(rows, np.full(count, alpha))
        pull = share * np.where(rows == rows.max(1, keepdims=True), alpha, 1 - alpha)
        pull /= pull.sum(1, keepdims=True)
        finite = np.isfinite(rows[:, -1])
        assert_array_equal(value[:3], rows[:3, 0])
        assert_array_equal(value[5:7], [np.nan, np.inf])
        assert_allclose(value[finite], (pull[finite] * rows[finite]).sum(1), rtol=1e-6)
        assert_allclose(gradient[finite], pull[finite], rtol=1e-5)


@pytest.mark.parametrize(("size", "weight_shape"), [(5, None), (83, None), (83, (83, 1)), (150, (150, 53))])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_that_are_rescued_together(x64, dtype, size, weight_shape):
    """Some lines of columns need no rescue, and the last is a part of one."""
    rng, levels = np.random.default_rng(0), np.array([0.001, 0.9])
    columns = dtype(rng.standard_t(3, (size, 53)))
    weights = weight_shape and dtype(0.1 + rng.random(weight_shape))
    columns[:, [0, 7, 15, 34, 52]] *= np.finfo(dtype).tiny * 1e6
    columns[-1, 8], columns[0, 49] = np.nan, -np.inf
    found = np.asarray(jxp.expectile(columns, levels, weights=weights, axis=0, method="native"))
    assert_array_equal(found[:, [8, 49]], [[np.nan, -np.inf]] * 2)
    for j in set(range(53)) - {8, 49}:
        own = weight_shape and weights[:, j % weight_shape[1]]
        assert Exact(columns[:, j], own).worst(found[:, j], levels) <= 8


@pytest.mark.parametrize("alpha", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ties_whose_weights_underflow_beside_the_heaviest(x64, dtype, alpha):
    """Together they still have a share that a float can hold."""
    row = dtype(np.r_[0.5, np.full(1001, alpha)])
    light = np.r_[10, np.full(1000, 0.1)]
    weights = dtype(np.r_[1e20, light * 1e20 * np.finfo(dtype).tiny])
    gradient = jax.grad(lambda z: jxp.expectile(z, alpha, weights=weights, method="native"))(row)
    assert_allclose(gradient, np.r_[0, light / light.sum()], rtol=1e-5)
