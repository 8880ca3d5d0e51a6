"""The sorted methods search once, for the stretch that holds the root, and iterate on that alone."""

import functools
import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Exact

import jaxpectile as jxp
from jaxpectile._blocks import BLOCK, blocks_pay
from jaxpectile._running import RUN, running_sums
from jaxpectile._start import MOST_COUNTED_KNOTS


@pytest.mark.optimised
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [2 * RUN - 1, 2 * RUN, 1003])
def test_running_sums_are_right_to_a_few_roundings(size, reverse):
    """In a chain, each of the equal terms after a huge one would round the same way."""
    rows = np.float32(np.random.default_rng(0).lognormal(0, 5, (2 * RUN, size)))
    rows[:RUN] = np.where(np.eye(RUN, size), 2**24, 0.99)
    order = slice(None, None, -1 if reverse else 1)
    found = np.asarray(jax.vmap(lambda row: running_sums(row, reverse=reverse))(rows[:, order]))[:, order]
    exact = [list(map(float, itertools.accumulate(map(Fraction, row)))) for row in rows.tolist()]
    assert_allclose(found, exact, rtol=2.5 * np.finfo(np.float32).eps)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("size", "in_blocks", "weighted"),
    [(50, False, True), (150, False, False), (403, True, True), (2100, True, False)],
)
def test_roots_on_and_beside_the_knots(size, in_blocks, weighted):
    """There rounding picks the stretch. The longer rows of each kind are bisected, and not counted."""
    rng = np.random.default_rng(size)
    values = np.float32(np.sort(rng.standard_t(2, size)).round(2))
    weights = np.float32(rng.lognormal(0, 4, size)) if weighted else None
    knots = np.concatenate([values[:: BLOCK if in_blocks else 4][:14], values[-2:]])
    residuals, masses = values - np.float64(knots[:, None]), weights if weighted else np.ones(size)
    lower, upper = np.maximum(-residuals, 0) @ masses, np.maximum(residuals, 0) @ masses
    levels = np.outer(lower, [1 - 1e-7, 1, 1 + 1e-7])
    levels = np.clip(levels / (levels + upper[:, None]), 1e-12, 1 - 1e-9).ravel()
    assert blocks_pay(size, levels.size, True) == blocks_pay(size, levels.size, False) == in_blocks
    assert ((size / BLOCK if in_blocks else size) < MOST_COUNTED_KNOTS) == weighted
    found = jxp.expectile(
        rng.permutation(values) if not weighted else values, levels, weights=weights, method="two_sided"
    )
    assert Exact(values, weights).worst(found, levels, leeway=4) <= 8


@pytest.mark.parametrize("repeats", [1, 3, 7, 16, 67])
def test_a_tie_at_zero_is_met_exactly(repeats):
    """A rounding away, the tied points would get a one-sided derivative."""
    row = np.float32(np.tile([-3, 0, 1], repeats))
    solve = jax.value_and_grad(lambda z, alpha: jxp.expectile(z, alpha, method="two_sided"))
    values, gradients = jax.vmap(solve)(np.stack([row, -row]), np.float32([0.75, 0.25]))
    assert_array_equal(values, 0)
    assert_allclose(gradients, np.tile([1, 2, 3], (2, repeats)) / (6 * repeats), rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("weighted", [False, True])
def test_a_root_in_each_gap_of_a_block_and_of_a_padded_one(weighted):
    size, rng = 2 * BLOCK - 3, np.random.default_rng(1)
    values = np.float32(np.sort(rng.standard_t(1, size)))
    weights = np.float32(rng.lognormal(0, 3, size)) if weighted else None
    residuals = values - np.float64(values[:-1] + np.diff(values) / 3)[:, None]
    masses = weights if weighted else np.ones(size)
    levels = (np.maximum(-residuals, 0) @ masses) / (abs(residuals) @ masses)
    assert blocks_pay(size, 7, True) and not blocks_pay(size, 7, False)
    for seven in levels.reshape(-1, 7):
        found = jxp.expectile(values, seven, weights=weights, method="two_sided")
        assert Exact(values, weights).worst(found, seven) <= 8


@pytest.mark.optimised
@pytest.mark.parametrize(("size", "weighted"), [(9, True), (70, False), (70, True)])
def test_a_few_levels_run_along_one_axis_with_their_rows(size, weighted):
    """The outer `vmap` has levels of its own, and the rows of the inner one share any weights."""
    rng = np.random.default_rng(size)
    values, levels = np.float32(rng.standard_t(2, (2, 7, size))), np.float32(rng.uniform(size=(2, 3)))
    weights = np.float32(rng.lognormal(0, 2, size)) if weighted else None
    levels[1, 0], values[0, 0, 0] = 0, np.nan
    solve = jax.jit(jax.vmap(functools.partial(jxp.expectile, weights=weights, axis=1, method="two_sided")))
    loops = [line for line in solve.lower(values, levels).as_text().splitlines() if "stablehlo.while" in line]
    assert any("tensor<42xf32>" in loop for loop in loops)
    found = np.asarray(solve(values, levels))
    assert np.isnan(found[0, :, 0]).all()
    for outer, row in itertools.product(range(2), range(1, 7)):
        assert Exact(values[outer, row], weights).worst(found[outer, :, row], levels[outer].tolist()) <= 8
