"""The derivative rule, against finite differences and the formulas."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import NATIVE
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from oracle import LEVELS, deviation_errors, hard_samples, hard_weights

import jaxpectile as jxp
from jaxpectile._methods import Search
from jaxpectile._samples import Sample
from jaxpectile._tails import Level, Wanted, level_pair

RNG = np.random.default_rng(0)
VALUES, WEIGHTS = RNG.normal(size=(2, 11)), RNG.random(11) + 0.1
FEW, MANY = np.array([0.8, 0.1]), np.array([0.8, 0.1, 0.3, 0.8, 0.99, 0.5])
# "one_sided" ends with the loop of "two_sided". The sums, direct or binned, are the same for every method.
each_route = pytest.mark.parametrize("method", ["one_sided", "streaming", NATIVE])
each_route_and_both_sums = pytest.mark.parametrize(
    ("method", "binned"),
    [("one_sided", False), ("two_sided", True), ("streaming", False), ("auto", False), ("auto", True)],
)


def function_of(method):
    return lambda z, w, alpha: jxp.expectile(z, alpha, weights=w, axis=-1, method=method)


def test_first_order_against_finite_differences(x64, method):
    check_grads(jax.jit(function_of(method)), (VALUES, WEIGHTS, FEW), order=1, eps=1e-6)


@pytest.mark.parametrize("levels", [FEW, MANY], ids=["direct", "binned"])
def test_second_order_against_finite_differences(x64, levels):
    check_grads(
        jax.jit(function_of("auto")), (VALUES, WEIGHTS, levels), order=2, eps=1e-6, atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_one_level_with_no_weights_against_finite_differences(x64, axis):
    """The kernel gives the derivative in the points alone, which then moves with the level."""
    z = RNG.normal(size=(9, 11))

    def value(z, alpha):
        return jxp.expectile(jnp.sin(z), alpha, axis=axis)

    gradient = jax.jit(jax.grad(lambda z, alpha: (value(z, alpha) ** 2).sum()))
    check_grads(jax.jit(lambda z: value(z, 0.8)), (z,), order=2, eps=1e-6, atol=1e-4, rtol=1e-4)
    check_grads(jax.jit(value), (z, 0.8), order=1, eps=1e-6)
    check_grads(lambda alpha: gradient(z, alpha), (0.8,), order=1, eps=1e-6)


def test_one_level_with_fixed_weights_against_finite_differences(x64):
    """The kernel's derivative in the points then moves with the weights too."""
    gradient = jax.jit(jax.grad(lambda z, w, alpha: (function_of("auto")(z, w, alpha) ** 2).sum()))
    check_grads(jax.jit(lambda z: function_of("auto")(z, WEIGHTS, 0.8)), (VALUES,), order=1, eps=1e-6)
    check_grads(gradient, (VALUES, WEIGHTS, 0.8), order=1, eps=1e-6)


@pytest.mark.parametrize("method", ["auto", "streaming"])
def test_points_whose_share_of_the_weight_underflows(method):
    z, w = np.float32([0, 1]).repeat([1000, 100]), np.float32([1, 1e-36]).repeat([1000, 100])
    gradient = jax.grad(lambda z: function_of(method)(z, w, 1.0))
    assert_allclose(gradient(z), z / 100, rtol=1e-5)
    assert_allclose(jax.jvp(gradient, (z,), (z,))[0], z / 100, rtol=1e-5)


def test_no_nan_passes_through_an_absent_point():
    rows, where = np.float32([[1, 3, np.nan], [1, np.nan, 2]]), np.array([[1, 1, 0], [1, 1, 0]], bool)

    def value(z):
        return jxp.expectile(z, 0.25, where=where, axis=1)

    assert_allclose(jax.jvp(value, (rows,), (rows,))[1], [1.5, np.nan])
    assert_allclose(jax.grad(lambda z: (value(z) ** 2).sum())(rows), [[2.25, 0.75, 0], [np.nan, np.nan, 0]])


@each_route
def test_third_order_in_the_level(x64, method):
    """On {0, 1} with weights 1 and 3 the expectile is 3α / (1 + 2α)."""
    third = jax.jit(
        jax.grad(jax.jacfwd(jax.grad(lambda a: jxp.expectile([0, 1], a, weights=[1, 3], method=method))))
    )
    assert_allclose(third(0.3), 72 / 1.6**4)


CASES = [  # points, α, and the pull c of each point
    ([1, 2, 7], 1 / 6, [5 / 6, 1 / 2, 1 / 6]),
    ([3, 3, 3], 0.9, [1, 1, 1]),
    ([1, 1, 7], 0.0, [1, 1, 0]),
    ([1, 7, 7], 1.0, [0, 1, 1]),
    ([1, 2, 7], 1e-12, [1, 1e-12, 1e-12]),  # rounds to the minimum, but lies above it
    ([-3e38, 3e38, 3e38], 0.2, [0.8, 0.2, 0.2]),
]


@each_route_and_both_sums
def test_ties_ends_and_extremes(method, binned):
    check_cases(method, 12 if binned else 1)


@pytest.mark.parametrize("method", ["two_sided", NATIVE])
def test_ties_among_levels_that_are_bisected(method):
    check_cases(method, 90 if method == "native" else 33)


def check_cases(method, repeats):
    gradient = jax.jit(jax.grad(lambda z, w, a: function_of(method)(z, w, a)[0], (0, 1, 2)))
    unweighted = jax.jit(jax.grad(lambda z, a: function_of(method)(z, None, a)[0]))
    for points, alpha, pull in CASES:
        z, pull = np.float64(points), np.float64(pull)
        residuals = z - pull @ z / pull.sum()
        d_z, d_w, d_alpha = gradient(
            np.float32(z), np.ones(3, np.float32), np.full(repeats, alpha, np.float32)
        )
        assert_allclose(d_z, pull / pull.sum(), rtol=1e-5)
        if repeats == 1:
            assert_allclose(unweighted(np.float32(z), np.float32([alpha])), d_z, rtol=1e-5)
        assert_allclose(d_w, pull * residuals / pull.sum(), atol=1e-6 * abs(z).max())
        if abs(z).max() < 1e38:
            assert_allclose(d_alpha[0], abs(residuals).sum() / pull.sum(), rtol=1e-5)


@pytest.mark.parametrize("method", ["two_sided", "streaming"])
@pytest.mark.parametrize(("size", "weighted"), [(20, True), (1100, False), (1100, True)])
def test_the_deviation_comes_with_the_root(method, size, weighted):
    samples, weights = hard_samples(size, np.float32), hard_weights(size, np.float32) if weighted else None
    rows, level = np.stack(list(samples.values())), Level(*level_pair([0, *LEVELS, 1], np.dtype(np.float32)))
    sample = Sample(rows, None if weights is None else weights[None])
    root = jax.jit(lambda *given: Search(method).solve(*given, (None, None), Wanted.DEVIATION))(sample, level)
    errors = deviation_errors(rows, weights, root.value, root.half_deviation)
    assert {name: error for name, error in zip(samples, errors, strict=True) if not error <= 8} == {}


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["two_sided", NATIVE])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_end_moves_infinitely_fast_towards_an_infinite_point(method, mode):
    """That spoils neither another row's derivative nor the one in the points."""
    derivatives = jax.jit(mode(lambda z, alpha: jxp.expectile(z, alpha, axis=1, method=method), (0, 1)))
    rows = np.float32([[1, 2, np.inf], [1, 2, 4]])
    for d_z, d_alpha in (derivatives(rows, 0.0), derivatives(-rows, 1.0)):
        assert_allclose(d_z[0, 0], [1, 0, 0], rtol=1e-6)
        assert_allclose(d_alpha, [np.inf, 4], rtol=1e-6)


@each_route_and_both_sums
def test_absent_points_and_bad_rows_spoil_nothing(method, binned):
    levels = MANY if binned else FEW
    rows = np.float32([[1, 2, 5, np.nan, np.inf], [1, np.nan, 3, 4, 5], [1, 2, 3, 4, 5]])
    where = np.array([[1, 1, 1, 0, 0], [1, 1, 1, 1, 0], [0, 0, 0, 0, 0]], bool)

    def total(z, w, alpha, where):
        return jnp.nansum(jxp.expectile(z, alpha, weights=w, where=where, axis=1, method=method))

    d_z, d_w, d_alpha = jax.grad(total, (0, 1, 2))(rows, np.ones(5), levels, where)
    alone = jax.grad(lambda *given: function_of("auto")(*given).sum(), (0, 1, 2))(
        rows[0, :3], np.ones(3), levels
    )
    assert_allclose(d_z[0, :3], alone[0], rtol=1e-5)
    assert_array_equal(d_z[~where], 0)
    assert np.isnan(d_z[1, :4]).all()
    assert_allclose(d_w, [*alone[1], 0, 0], atol=1e-5)
    assert_allclose(d_alpha, alone[2], rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "streaming"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_undefined_result_has_nan_derivatives(method, mode):
    assert np.isnan(mode(lambda a: jxp.expectile([1, 2], a, method=method))(1.5))
    derivative = jax.jit(mode(lambda z: jxp.expectile(z, 0.3, method=method)))
    for bad in (np.nan, np.inf):
        assert np.isnan(derivative(np.float32([1, bad, 2]))).all()


@pytest.mark.parametrize("function", [jxp.expectile, lambda *given, **more: jxp.solve(*given, **more).value])
def test_the_cotangent_of_an_undefined_result_reaches_nothing_shared(function):
    """Squaring makes that cotangent NaN, although the loss leaves the result out."""
    rows = np.float32([[1, 2, 5, 8], [1, np.nan, 3, 4], [1, np.inf, 3, 4]])

    def loss(z, levels):
        return (function(z, levels, axis=1, method="auto") ** 2)[0, 0]

    d_z, d_levels = jax.grad(loss, (0, 1))(rows, jnp.array([0.25, 1.5]))
    assert_allclose(d_z[0], 2 * 2.75 * np.array([3, 3, 1, 1]) / 8, rtol=1e-6)
    assert_allclose(d_levels, [2 * 2.75 * 5, np.nan], rtol=1e-6)


def test_nor_does_that_of_an_undefined_distribution():
    def loss(alpha, scales):
        return (jxp.expectile(jxp.distributions.Normal(1.0, scales), alpha) ** 2)[0]

    assert_allclose(jax.grad(loss)(0.5, jnp.array([1.0, -1])), 2 * np.sqrt(8 / np.pi), rtol=1e-5)


@each_route
def test_composes_with_vmap_scan_and_checkpoint(method):
    z, levels = np.float32(VALUES), np.float32(FEW)
    one = jax.checkpoint(lambda row, alpha: jxp.expectile(row, alpha, method=method))
    scanned = jax.grad(
        lambda z: jax.lax.scan(lambda total, pair: (total + one(*pair), None), 0.0, (z, levels))[0]
    )(z)
    value, mapped = jax.jit(jax.vmap(jax.value_and_grad(one), (1, 0)))(z.T, levels)
    pull = np.where(z > np.asarray(value)[:, None], levels[:, None], 1 - levels[:, None])
    assert_allclose(mapped, pull / pull.sum(1, keepdims=True), rtol=1e-5)
    assert_allclose(scanned, mapped, rtol=1e-5)


def pooled(z, alpha):
    return jax.vmap(lambda part: jxp.expectile(part, alpha, axis_name="i"), out_axes=None, axis_name="i")(z)


IN_A_SCAN = {
    "auto": lambda z, t: jxp.expectile(z, 0.3),
    "sorted": lambda z, t: jxp.expectile(z, 0.3, method="two_sided"),
    "pooled": lambda z, t: pooled(z.reshape(2, 5), t),
    "pairwise": lambda z, t: jxp.pairwise_expectile_loss(z[:2], z, FEW),
    "distribution": lambda z, t: jxp.expectile(jxp.distributions.Normal(z[0], 2 + z[1]), 0.3),
}


@pytest.mark.parametrize("name", IN_A_SCAN)
def test_second_derivatives_through_scans_and_vmap(x64, name):
    """Before 0.12, JAX drops a custom rule in a scan, and would differentiate the sort instead."""

    def total(t):
        batch = jax.vmap(lambda row: IN_A_SCAN[name](jnp.sin(t * row), t) ** 2)
        return jax.lax.map(lambda rows: jax.lax.map(batch, rows), VALUES[None, None, :, :10]).sum()

    first, second = jax.jit(jax.grad(total)), jax.jit(jax.hessian(total))
    assert_allclose(second(0.4), (first(0.4 + 1e-6) - first(0.4 - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("function", [jxp.expectile, jxp.standard_error])
def test_second_derivatives_of_a_constant_of_nested_scans(x64, function):
    """Each scan moves the call out of its loop, and `standard_error` has one of its own."""

    def product(factor, t):
        return jax.lax.scan(lambda so_far, _: (so_far * factor(), None), t, length=2)[0]

    def total(t):
        return product(lambda: product(lambda: function(jnp.sin(t * VALUES[0, :10]), t), t), t)

    first, second = jax.jit(jax.grad(total)), jax.jit(jax.grad(jax.grad(total)))
    assert_allclose(second(0.4), (first(0.4 + 1e-6) - first(0.4 - 1e-6)) / 2e-6, rtol=1e-6)


def test_solve_is_differentiable(method):
    gradient = jax.grad(lambda z, x0: jxp.solve(z, 0.25, x0=x0, method=method).value, (0, 1))(
        jnp.array([1.0, 2, 5, 8]), 0.0
    )
    assert_allclose(gradient[0], [3 / 8, 3 / 8, 1 / 8, 1 / 8], rtol=1e-6)
    assert gradient[1] == 0


@each_route_and_both_sums
def test_strict_modes(x64, method, binned):
    levels = [0, 0.5, 1, 0.2, 0.2] if binned else 0.3
    z, where = jnp.array([[1, 2, 5], [3, 3, 3]], jnp.float32), jnp.array([True, True, False])

    def total(z, w, alpha):
        return jxp.expectile(z, alpha, weights=w, where=where, axis=1, method=method).sum()

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        d_z, *_ = jax.grad(total, (0, 1, 2))(z, jnp.ones(3, jnp.float64), jnp.array(levels))
        path = jxp.iterates(jxp.SortedSample(z, axis=1), levels, 2, method=method, x0=1)
    assert_allclose(d_z.sum(1), np.size(levels), rtol=1e-5)
    assert np.isfinite(path).all()


@pytest.mark.parametrize("method", ["one_sided", "two_sided"])
def test_a_row_sorted_in_blocks_promotes_no_rank(method):
    with jax.numpy_rank_promotion("raise"):
        found = jxp.expectile(np.tile([1, 2, 5, 8], 17), [0.25, 0.5], method=method)
    assert_allclose(found, [2.75, 4], rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["two_sided", "streaming", NATIVE])
def test_the_gradient_of_a_grid_takes_no_array_of_levels_by_points(method):
    size, count = 20_000, 500
    gradient = jax.jit(jax.grad(lambda *given: function_of(method)(*given).sum(), (0, 1, 2)))
    compiled = gradient.lower(jnp.ones(size), jnp.ones(size), jnp.ones(count)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 30 * (size + count)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("argument", "axis", "levels"), [(0, 1, 1), (0, 1, 9), (1, 0, 1), (2, 0, 1), (2, 1, 9)]
)
def test_a_gradient_stores_no_terms_of_its_sums(argument, axis, levels):
    """Without the kernel the value has partial sums of its own, whose memory the gradient reuses."""
    z = jnp.ones((1024, 1024))

    def value(z, w, a):
        return jxp.expectile(z, a, weights=w, axis=axis).sum()

    alone, with_gradient = (
        jax.jit(function).lower(z, z, jnp.ones(levels)).compile().memory_analysis().temp_size_in_bytes
        for function in (value, jax.grad(value, argument))
    )
    assert with_gradient < alone + 0.75 * z.nbytes


@pytest.mark.parametrize("size", [2e-38, 1e-20, 1e20, 3e38])
@pytest.mark.parametrize("levels", [FEW, MANY], ids=["direct", "binned"])
def test_weights_of_any_size_give_the_same_derivatives(size, levels):
    """Unscaled, their total would overflow, or their products underflow."""
    z, present = np.float32(RNG.normal(size=40)), np.float32(np.arange(40) % 4 == 0)
    gradient = jax.grad(lambda z, w, alpha: function_of("auto")(z, w, alpha).sum(), (0, 2))
    d_z, d_alpha = gradient(z, jnp.asarray(present * np.float32(size)), levels)
    residuals = z - np.asarray(function_of("auto")(z, present, levels))[:, None]
    pull = present * np.where(residuals > 0, levels[:, None], 1 - levels[:, None])
    assert_allclose(d_z, (pull / pull.sum(1, keepdims=True)).sum(0), rtol=1e-5)
    assert_allclose(d_alpha, abs(residuals) @ present / pull.sum(1), rtol=1e-5)


@pytest.mark.parametrize(
    ("size", "weight", "cotangent"), [(1e-33, 1 / 400, 1), (1e7, 1e7, 1e-30), (1e-20, 1 / 400, 1e-12)]
)
def test_small_factors_of_a_gradient_do_not_underflow_together(size, weight, cotangent):
    def gradient(size, weight, cotangent):
        z, w = np.float32(np.linspace(-size, size, 200)), np.full(200, weight, np.float32)
        return jax.vjp(lambda *given: function_of("auto")(*given, MANY), z, w)[1](
            jnp.full(6, cotangent, np.float32)
        )

    (d_z, d_w), (usual_z, usual_w) = gradient(size, weight, cotangent), gradient(1, 1, 1)
    assert_allclose(np.float64(d_z) / cotangent, usual_z, rtol=1e-4)
    assert_allclose(np.float64(d_w) / cotangent * weight / size, usual_w, atol=1e-4)


@pytest.mark.parametrize("axis", [None, 0])
def test_debug_nans_does_not_see_an_omitted_nan(axis):
    z = np.float32([[np.nan, 1], [2, 3], [5, 8]])
    with jax.debug_nans(True):
        gradient = jax.grad(lambda z: jxp.expectile(z, MANY, axis=axis, nan_policy="omit").sum())(z)
    assert_allclose(gradient.sum(axis), MANY.size, rtol=1e-5)


def test_a_few_points_present_among_many_keep_their_range():
    z, where = np.zeros(10**5, np.float32), np.arange(10**5) < 4
    z[:4] = 1, 2, 5, 8
    assert_allclose(jax.grad(lambda a: jxp.expectile(z * 1e-35, a, where=where))(0.25), 5e-35, rtol=1e-5)
    loss = jxp.pairwise_expectile_loss(np.zeros(1), z * 1e18, [0.5], weights=np.float32(where))
    assert_allclose(loss, (1 + 4 + 25 + 64) / 8 * 1e36, rtol=1e-5)


def test_gradients_stay_accurate_on_a_long_row():
    z = np.float32(RNG.standard_t(3, 2**21))
    e, d_alpha = jax.jvp(lambda a: jxp.expectile(z, a), (np.float32(MANY),), (np.ones(6, np.float32),))
    residuals = np.float64(z) - np.float64(e)[:, None]
    assert_allclose(
        d_alpha,
        abs(residuals).sum(1) / np.where(residuals > 0, MANY[:, None], 1 - MANY[:, None]).sum(1),
        rtol=1e-5,
    )


def test_nothing_is_differentiated_through_a_loop_or_a_sort():
    _, backward = jax.vjp(lambda z: jxp.expectile(z, 0.3, method="two_sided"), jnp.arange(5.0))
    assert not re.search(r"\b(while|sort)\[", str(jax.make_jaxpr(backward)(1.0)))
