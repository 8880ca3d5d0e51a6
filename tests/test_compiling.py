"""The spellings that keep compiling short change no result, and unroll no loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxpectile as jxp
from jaxpectile._compiling import flat, in_one_kernel, nested, traced_once


@pytest.mark.optimised
@pytest.mark.parametrize("shape", [(), (7,), (2, 7)])
def test_one_kernel_keeps_every_number(shape):
    numbers = np.resize(np.float32([-0.0, 0.0, np.nan, np.inf, -np.inf, 2e-38, -3e38]), shape)
    bits = np.resize(np.uint8([255, 0, 5]), shape)
    same_numbers, same_bits = jax.jit(in_one_kernel)(numbers, bits)
    assert_array_equal(same_numbers, numbers, strict=True)
    assert_array_equal(np.signbit(same_numbers), np.signbit(numbers))
    assert_array_equal(same_bits, bits, strict=True)


@pytest.mark.parametrize("method", ["one_sided", "two_sided", "streaming"])
def test_the_program_does_not_grow_with_the_length_or_the_levels(method):
    def lines(length, levels):
        function = jax.jit(lambda z, alpha: jxp.expectile(z, alpha, axis=1, method=method))
        shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(3, length), (levels,)])
        return function.lower(*shapes).as_text().count("\n")

    few = lines(2**26, 4)  # a sorted method joins up to 15 levels with their rows, in a shorter program
    assert lines(2**30, 15) <= few
    assert lines(2**30, 400) <= lines(2**26, 40) <= (1 if method == "streaming" else 1.1) * few


def test_a_flat_function_keeps_the_loops_that_are_nested():
    @nested
    def total(terms):
        return jax.lax.scan(lambda carry, term: (carry + term, None), 0.0, terms)[0]

    program = jax.make_jaxpr(flat(lambda terms: total(jnp.where(terms > 0, terms, 0))))(np.ones(5))
    steps = [equation.primitive.name for equation in program.eqns]
    assert "scan" in steps and "select_n" in steps and "jit" not in steps


def test_a_callers_disable_jit_reaches_every_function():
    @traced_once
    def magnitude(x):
        return x if x > 0 else -x

    with jax.disable_jit():
        assert flat(magnitude)(jnp.float32(-2)) == 2
    with pytest.raises(jax.errors.TracerBoolConversionError):
        flat(magnitude)(jnp.float32(-2))
    assert not jax.config.jax_disable_jit


def test_answers_without_jit():
    z, levels = np.float32([1, 2, 7, 30]), [0.2, 0.9]
    with jax.disable_jit():
        found = jxp.expectile(z, levels, method="streaming")
    assert_allclose(found, [scipy.stats.expectile(z, alpha) for alpha in levels], rtol=1e-5)
