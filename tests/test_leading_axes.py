"""Streaming reads the points of a leading axis where they lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import LEVELS, Exact, hard_samples, hard_weights

import jaxpectile as jxp


@pytest.mark.optimised
@pytest.mark.parametrize(("size", "weighted"), [(13, False), (1031, False), (257, True)])
def test_columns_are_exact(size, weighted):
    samples = hard_samples(size, np.float32)
    weights = hard_weights(size, np.float32) if weighted else None
    columns = np.stack(list(samples.values()), axis=1)
    found = np.asarray(jxp.expectile(columns, LEVELS, weights=weights, axis=0, method="streaming"))
    for (name, values), column in zip(samples.items(), found.T, strict=True):
        assert Exact(values, weights).worst(column, LEVELS) <= 8, name


@pytest.mark.parametrize(
    ("shape", "weight_shape", "axis"),
    [
        ((2, 37, 5), (2, 37, 5), 1),
        ((37, 2, 3), (37, 2, 1), 0),
        ((5, 5, 5), (5, 1, 5), 1),
        ((37, 2), (37, 1), 0),
    ],
)
def test_values_steps_and_gradients_are_those_of_the_last_axis(shape, weight_shape, axis):
    rng = np.random.default_rng(0)
    values, weights = np.float32(rng.standard_t(3, shape)), np.float32(rng.random(weight_shape))
    values.flat[1] = np.nan

    def results(z, w, axis):
        options = {"axis": axis, "where": ~jnp.isnan(z), "method": "streaming"}
        value, pull = jax.vjp(lambda z, w: jxp.expectile(z, [0.1, 0.99], weights=w, **options), z, w)
        return value, *pull(value), *jxp.solve(z, 0.3, weights=w, x0=1, **options)

    def along_the_last(z, w):
        value, by_point, by_weight, *rest = results(jnp.moveaxis(z, axis, -1), jnp.moveaxis(w, axis, -1), -1)
        return value, jnp.moveaxis(by_point, -1, axis), jnp.moveaxis(by_weight, -1, axis), *rest

    found, expected = (
        jax.jit(results, static_argnums=2)(values, weights, axis),
        jax.jit(along_the_last)(values, weights),
    )
    for one, other in zip(found, expected, strict=True):
        assert np.isfinite(one).all()
        assert_allclose(np.float64(one), np.float64(other), rtol=1e-5, atol=1e-5)


def test_a_bad_column_leaves_its_neighbours_alone():
    columns = np.float32([[1, 1, 1, 1, 1], [2, np.nan, 2, 1, 2], [5, 5, np.inf, 1, 5], [8, 8, 8, 1, 8]])
    found = jxp.expectile(columns, 0.25, where=np.arange(5) < 4, axis=0, method="streaming")
    assert_array_equal(found, [2.75, np.nan, np.inf, 1, np.nan])


@pytest.mark.optimised
@pytest.mark.parametrize("weighted", [False, True])
def test_no_transposed_copy_is_made(weighted):
    columns = jnp.ones((1000, 515))
    function = jax.jit(lambda z, w: jxp.expectile(z, 0.9, weights=w, axis=0, method="streaming"))
    compiled = function.lower(columns, columns if weighted else None).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < columns.nbytes


OF_THE_TAILS = {
    "expectile_level": jxp.expectile_level,
    "iterates": lambda z, x, **options: jxp.iterates(z, [0.2, 0.9], 2, x0=x, **options),
}


@pytest.mark.parametrize("function", OF_THE_TAILS.values(), ids=OF_THE_TAILS)
def test_functions_of_the_tails_treat_each_column_as_a_sample(function):
    rng = np.random.default_rng(0)
    z, weights, x = (np.float32(rng.random(shape)) for shape in ((3, 37, 5), (37, 5), (2, 3, 5)))
    z[0, 0, 0] = np.nan
    found = function(z, x, weights=weights, axis=1)
    for table, column in np.ndindex(3, 5):
        alone = function(z[table, :, column], x[:, table, column], weights=weights[:, column])
        assert_allclose(found[..., table, column], alone, rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.parametrize("function", OF_THE_TAILS.values(), ids=OF_THE_TAILS)
def test_functions_of_the_tails_make_no_transposed_copy(function):
    columns = jnp.ones((1000, 515))
    compiled = jax.jit(lambda z: function(z, z[0], weights=z[:, 0], axis=0)).lower(columns).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < columns.nbytes
