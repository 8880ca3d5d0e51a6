"""Many devices, many processes, and programs for accelerators."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import TESTS, cases, python

import jaxpectile as jxp
from jaxpectile.distributions import Gamma, GeneralizedPareto, Mixture, StudentT


def test_eight_devices():
    assert "passed" in cases("device_cases.py", JAX_NUM_CPU_DEVICES="8")


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    with ThreadPoolExecutor(2) as pool:
        printed = pool.map(
            lambda rank: python(TESTS / "process_case.py", port, rank, JAX_PLATFORMS="cpu"), "01"
        )
    assert all("agreed" in output for output in printed)


def test_named_vmap(method):
    values = np.float32(np.random.default_rng(0).normal(size=(4, 25)))
    pooled = jax.vmap(
        lambda part: jxp.expectile(part, 0.8, axis_name="i", method=method), axis_name="i", out_axes=None
    )
    if method == "native":
        with pytest.raises(ValueError, match="use method='streaming'"):
            pooled(values)
    else:
        assert_allclose(pooled(values), jxp.expectile(values, 0.8), rtol=1e-6)


def test_second_derivatives_after_a_named_vmap_has_ended():
    values = np.float32(np.random.default_rng(0).normal(size=(4, 5)))

    def risk(part, t, name=None):
        return jxp.expectile(jnp.sin(t * part), t / 2, weights=1 + t * part**2, axis_name=name)

    pooled = jax.jit(jax.vmap(lambda part, t: risk(part, t, "i"), (0, None), None, axis_name="i"))
    assert_allclose(*(jax.grad(jax.grad(f, 1), 1)(values, 0.7) for f in (pooled, risk)), rtol=1e-4)


def test_a_sample_that_jit_closes_over_exports_for_accelerators():
    values = np.float32([1, 2, 5, 8])
    assert jxp.expectile(values, 0.25) == 2.75  # the same call, run at once, may take the kernel alone

    def once():
        return jxp.expectile(values, 0.25)

    def in_a_loop():
        return jax.lax.while_loop(lambda total: total < 9, lambda total: total + once(), np.float32(0))

    for function, loops, value in (once, 1, 2.75), (in_a_loop, 2, 11):
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])().mlir_module()
        assert text.count("stablehlo.while") == loops and "custom_call" not in text
        assert jax.jit(function)() == value


GRID = np.linspace(0.05, 0.95, 19)
PROGRAMS = {
    **{
        f"{method} {np.size(levels)}": lambda z, m=method, a=levels: jxp.expectile(
            z, a, weights=z * z, axis=1, method=m
        )
        for method in ("auto", "streaming", "two_sided", "one_sided")
        for levels in (0.9, GRID)
    },
    "no weights": lambda z: jxp.expectile(z, 0.9, axis=0),
    "solve": lambda z: jxp.solve(z, 0.9, method="auto", x0=0).value,
    "SortedSample": lambda z: jxp.expectile(jxp.SortedSample(z), GRID),
    "iterates": lambda z: jxp.iterates(z, 0.9, 3),
    "one_sided_map": lambda z: jxp.one_sided_map(0.5, z, 0.9),
    "loss": lambda z: jxp.expectile_loss(z, z[:, :1], GRID, where=z > 0),
    "huber": lambda z: jxp.expectile_huber_loss(z, z[:, :1], GRID),
    "pairwise": lambda z: jxp.pairwise_expectile_loss(jxp.non_crossing(z), z, GRID, weights=z * z),
    "impute": lambda z: jnp.multiply(*jxp.impute(z, GRID)),
    "sensitivity": lambda z: jxp.sensitivity(z, GRID).d_weights,
    "expectile_level": lambda z: jxp.expectile_level(z, z),
    "expectile_level, sorted": lambda z: jxp.expectile_level(z, jnp.stack([z, -z])),
    "leave_one_out": lambda z: jxp.leave_one_out(z, 0.9, axis=1),
    "risk_contributions": lambda z: jxp.risk_contributions(z, GRID),
    "standard_error": lambda z: jxp.standard_error(z, 0.9, axis=1, lags=2),
    "bootstrap": lambda z: jxp.confidence_interval(z, 0.9, method="bootstrap", key=jax.random.key(0))[0],
    "mixture": lambda z: jxp.expectile(Mixture([StudentT(z), Gamma(z), GeneralizedPareto(0, 1, z)]), 0.9),
    "two_sided_map": lambda z: jxp.two_sided_map(0.5, z, 0.9),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_exports_for_accelerators(x64, name):
    function = jax.jit(jax.value_and_grad(lambda z: PROGRAMS[name](z).sum()))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(
        jax.ShapeDtypeStruct((8, 19), jnp.float32)
    ).mlir_module()
    assert "custom_call" not in text
    assert "xf64>" not in text
    # With x64 on, a Python float is a float64 constant until it meets an array.
    assert set(re.findall(r"stablehlo\.(\w+) .*<f64>", text)) <= {"constant", "convert"}
    assert all("HIGHEST" in line for line in re.findall(r"dot_general.*", text))
