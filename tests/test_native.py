"""The kernel: each build, the sanitizers, and life without it."""

import platform
import re
import shutil
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import ROOT, TESTS, cases, python, run

import jaxpectile as jxp
from jaxpectile import _plain, _pullback
from jaxpectile._native import _loader

needs_kernel = pytest.mark.skipif(
    jax.default_backend() != "cpu" or not jxp.kernel_info().available, reason="no kernel here"
)
needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")


def output_of(program, folder, *flags):
    sources = ROOT / "jaxpectile" / "_native" / "src"
    run("c++", "-std=c++17", "-Og", "-pthread", *flags, f"-I{sources}", TESTS / program, "-o", folder / "run")
    return run(folder / "run")


@needs_compiler
def test_the_kernel_was_built():
    assert jxp.kernel_info().available, jxp.kernel_info().reason


@needs_kernel
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(build, marks=() if build == jxp.kernel_info().build else pytest.mark.other_builds)
        for build in _loader.VECTOR_BYTES
    ],
)
def test_each_build(build):
    if _loader.VECTOR_BYTES[build] > _loader.VECTOR_BYTES[jxp.kernel_info().build]:
        pytest.skip("this CPU cannot run it")
    assert "passed" in cases("kernel_cases.py", JAXPECTILE_KERNEL=build)


@pytest.mark.skipif(sys.platform != "linux" or jxp.kernel_info().build != "avx512", reason="no AVX-512 here")
def test_zen5_alone_has_its_library_and_the_same_bits_in_common_strategies(monkeypatch):
    cpu = Path("/proc/cpuinfo").read_text()
    family = int(re.search(r"cpu family\s*: (\d+)", cpu)[1])
    assert _loader._amd_family() == (family if "AuthenticAMD" in cpu else 0)
    for family, library in [(0, "avx512"), (25, "avx512"), (26, "avx512_zen5")]:  # Intel, Zen 4, Zen 5
        monkeypatch.setattr(_loader, "_amd_family", lambda family=family: family)
        assert (_loader._tuned("avx512"), _loader._tuned("avx2")) == (library, "avx2")
    code = """
import sys, jax, numpy as np, jaxpectile as jxp
jxp._native._loader._tuned = lambda build: sys.argv[1]
rows = np.random.default_rng(0).standard_t(3, (40, 1100))
print(jxp.expectile(rows, [0.001, 0.9], axis=1, method="native").tolist())
print(jxp.expectile(rows.ravel(), np.linspace(0, 1, 99), method="native").tolist())  # by bins
many = np.random.default_rng(0).standard_t(3, (603, 1000))  # enough for Zen 5's small groups
# One shared level would go to Zen 5's own strategies, which round differently.
own = jax.vmap(lambda row, alpha: jxp.expectile(row, alpha, method="native"))
print(jxp.expectile(many, 0.5, axis=1, method="native").tolist(), own(many, np.full(603, 0.1)).tolist())
"""
    assert python("-c", code, "avx512") == python("-c", code, "avx512_zen5")


@needs_compiler
@pytest.mark.other_builds
@pytest.mark.skipif(
    sys.platform != "linux" or platform.machine() != "x86_64", reason="the flags are for x86-64 Linux"
)
@pytest.mark.parametrize(
    "flags",
    [
        # Zen 5's tuning only adds branches, so the sanitizers see more with it.
        "-march=native -DJAXPECTILE_ZEN5 -fsanitize=address,undefined -fno-sanitize-recover=all",
        "-DJAXPECTILE_SCALAR",
    ],
    ids=["sanitizers", "scalar"],
)
def test_driver(tmp_path, flags):
    assert ", 0 wrong" in output_of("kernel_driver.cc", tmp_path, *flags.split())


@needs_compiler
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators get no help")
def test_a_result_or_scratch_in_a_loop_keeps_its_pages(tmp_path):
    alone, helped, moves = map(int, output_of("pages_driver.cc", tmp_path, "-O3").split())
    assert helped == moves == 0 < alone


@needs_kernel
def test_auto_uses_the_kernel_under_transformations():
    function = jax.jit(jax.vmap(jax.grad(lambda z: jxp.expectile(z, 0.9))))
    text = function.lower(jnp.ones((4, 9))).compile().as_text()
    assert _loader.TARGET in text and " while(" not in text
    assert jxp.choose_method(np.ones(9)) == "native"


@needs_kernel
def test_an_eager_call_traces_no_plain_method(monkeypatch):
    monkeypatch.delattr(_plain, "_solve_rows")
    assert jxp.expectile(np.float32([1, 2, 5, 8]).repeat(31), 0.25) == 2.75


@needs_kernel
@pytest.mark.parametrize(
    ("shape", "axis"), [((1024, 512), 0), ((1024, 512), 1), ((1024, 512), None), ((10**5, 3), 0)]
)
@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16, np.float16])
@pytest.mark.optimised
def test_xla_does_not_copy_the_input(shape, axis, dtype):
    z = jax.ShapeDtypeStruct(shape, dtype)
    compiled = jax.jit(lambda z, w: jxp.expectile(z, 0.9, weights=w, axis=axis)).lower(z, z).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < np.prod(shape) // 10


@needs_kernel
@pytest.mark.parametrize(("shape", "axis"), [((1024, 512), 1), ((1024, 512), 0), ((2**14, 32), 0)])
@pytest.mark.optimised
def test_an_absent_point_takes_a_byte(shape, axis):
    function = jax.jit(lambda z: jxp.expectile(z, 0.9, axis=axis, nan_policy="omit"))
    assert function.lower(jnp.ones(shape)).compile().memory_analysis().temp_size_in_bytes < 1.1 * 2**19


@needs_kernel
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0), (2, 2)])
@pytest.mark.parametrize("along", [0, 1])
def test_vmap_over_a_mask(axes, along):
    rng = np.random.default_rng(0)
    z, present = np.float32(rng.normal(size=(20, 20, 20))), rng.random((20, 20, 20)) < 0.7
    given = [array[0] if axis is None else array for array, axis in zip((z, present), axes, strict=True)]
    masked = jax.vmap(lambda z, present: jxp.expectile(z, 0.9, where=present, axis=along), axes)
    weighted = jax.vmap(lambda z, present: jxp.expectile(z, 0.9, weights=present * 1.0, axis=along), axes)
    assert_allclose(masked(*given), weighted(*given), atol=1e-6)


@needs_kernel
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_vmap_over_the_mask_of_a_tall_table(axes):
    rng = np.random.default_rng(0)
    arrays = np.float32(rng.normal(size=(2, 2**17, 3))), rng.random((2, 2**17, 3)) < 0.7
    z, present = (array[0] if axis is None else array for array, axis in zip(arrays, axes, strict=True))
    found = [
        jax.vmap(lambda z, present, m=method: jxp.expectile(z, 0.9, where=present, axis=0, method=m), axes)(
            z, present
        )
        for method in ("native", "streaming")
    ]
    assert_allclose(*found, atol=1e-6)


@needs_kernel
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.optimised
def test_the_kernel_writes_the_gradient_of_a_sum_into_the_result(axis):
    function = jax.jit(jax.grad(lambda z: jxp.expectile(z, 0.9, axis=axis).sum()))
    compiled = function.lower(jnp.ones((1024, 512))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1024 * 512 // 10
    assert not re.search(r"\[1024,512\]\S* (fusion|copy|multiply)\(", compiled.as_text())


@needs_kernel
@pytest.mark.parametrize("axes", [(0, None), (None, 0)])
def test_vmap_of_the_gradient_of_masked_columns(axes):
    rng = np.random.default_rng(0)
    arrays = np.float32(rng.normal(size=(3, 70, 19))), rng.random((3, 70, 19)) < 0.7
    given = [array[0] if axis is None else array for array, axis in zip(arrays, axes, strict=True)]

    def gradient(method):
        slope = jax.grad(lambda z, kept: jxp.expectile(z, 0.9, where=kept, axis=0, method=method).sum())
        return jax.jit(jax.vmap(slope, axes))

    text = gradient("native").lower(*given).compile().as_text()
    assert re.search(r"f32\[3,70,19\]\S*\) custom-call\(", text)
    assert_allclose(gradient("native")(*given), gradient("streaming")(*given), rtol=1e-5)


@needs_kernel
@pytest.mark.parametrize(("axis", "count", "arguments"), [(1, 9, 0), (0, 9, 0), (1, 1, (0, 1))])
@pytest.mark.optimised
def test_the_kernel_writes_the_other_gradients_into_the_result(axis, count, arguments):
    def loss(z, w, levels):
        return (jxp.expectile(z, levels, weights=w, axis=axis) ** 2).sum()

    z = jnp.ones((1024, 512))
    compiled = jax.jit(jax.grad(loss, arguments)).lower(z, z, jnp.ones(count)).compile()
    assert compiled.as_text().count(f'custom_call_target="{_loader.TARGET}"') == 2
    assert compiled.memory_analysis().temp_size_in_bytes < z.nbytes // 5


@needs_kernel
@pytest.mark.parametrize(("axis", "count", "order"), [(1, 9, 1), (0, 3, 1), (1, 1, 2), (1, 9, 2)])
@pytest.mark.optimised
def test_forward_mode_stores_no_terms(axis, count, order):
    def moved(z, levels, dot):
        def loss(z):
            return (jxp.expectile(z, levels, axis=axis) ** 2).sum()

        return jax.jvp(loss if order == 1 else jax.grad(loss), (z,), (dot,))[1]

    z = jnp.ones((1024, 512))
    assert (
        jax.jit(moved).lower(z, jnp.ones(count), z).compile().memory_analysis().temp_size_in_bytes
        < z.nbytes // 5
    )


@needs_kernel
@pytest.mark.optimised
def test_weights_that_a_vmap_shares_take_one_array_for_their_gradient():
    def loss(w, z):
        return jax.vmap(lambda row: jxp.expectile(row, 0.9, weights=w))(z).sum()

    z = jnp.ones((1024, 512))
    assert (
        jax.jit(jax.grad(loss)).lower(z[0], z).compile().memory_analysis().temp_size_in_bytes < 1.2 * z.nbytes
    )


def over(*axes):
    return lambda f: jax.grad(lambda *given: (jax.vmap(f, axes)(*given) ** 2).sum(), (0, 1, 2))


def in_a_scan(f):
    return jax.hessian(lambda z, w, a: jax.lax.map(lambda t: f(t * z, w, a) ** 2, jnp.arange(1.0, 3)).sum())


def penalty(f):
    """Neither the cotangent nor, but at a tie, the gradient moves with the points."""
    return jax.grad(lambda *given: (given[0] * jax.grad(lambda z: f(z, *given[1:]).sum())(given[0])).sum())


TRANSFORMS = {  # and which of the points, weights and levels get one more axis
    "vmap over points": (over(0, None, None), 0),
    "vmap over weights": (over(None, 0, None), 1),
    "vmap over levels": (over(None, None, 0), 2),
    "jacobian": (lambda f: jax.jacrev(f, (0, 1)), None),
    "forward jacobian": (lambda f: jax.jacfwd(f, (0, 1, 2)), None),
    "forward under a vmap over weights": (lambda f: jax.vmap(jax.jacfwd(f, (0, 1)), (None, 0, None)), 1),
    "forward twice": (lambda f: jax.jacfwd(jax.jacfwd(f), (0, 1, 2)), None),
    "reverse over forward": (lambda f: jax.jacrev(jax.jacfwd(f, 1), (0, 1)), None),
    "reverse twice": (lambda f: jax.jacrev(jax.grad(lambda *given: f(*given).sum(), 1), (0, 2)), None),
    "gradient penalty": (penalty, None),
    "hessian of a scan": (in_a_scan, None),
}


@needs_kernel
@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_derivatives_of_many_levels_under_transformations(x64, name):
    rng, (transform, stacked) = np.random.default_rng(0), TRANSFORMS[name]
    given = [
        rng.random((3, *shape) if i == stacked else shape) for i, shape in enumerate([(7, 8), (7, 8), (5,)])
    ]

    def by_formula(z, w, levels):
        """With the sides held fixed, an expectile is a weighted mean."""
        alpha = levels[:, None, None]
        sides = (
            z
            > jxp.expectile(*jax.lax.stop_gradient((z, levels)), weights=jax.lax.stop_gradient(w), axis=0)[
                :, None
            ]
        )
        pull = w * jnp.where(sides, alpha, 1 - alpha)
        return (pull * z).sum(1) / pull.sum(1)

    found = jax.jit(transform(lambda z, w, levels: jxp.expectile(z, levels, weights=w, axis=0)))(*given)
    jax.tree.map(partial(assert_allclose, atol=1e-11), found, jax.jit(transform(by_formula))(*given))


@needs_kernel
def test_one_name_lets_a_gradient_of_many_levels_be_exported():
    gradient, z = (
        jax.jit(jax.grad(lambda z: jxp.expectile(z, np.linspace(0.1, 0.9, 5)).sum())),
        jnp.arange(8.0),
    )
    allowed = [jax.export.DisabledSafetyCheck.custom_call("jaxpectile_expectile")]
    assert_array_equal(jax.export.export(gradient, disabled_checks=allowed)(z).call(z), gradient(z))


@needs_kernel
def test_the_kernel_exports_for_any_number_of_levels():
    function = jax.jit(lambda levels: jxp.expectile([1, 2, 5, 8], levels, method="native"))
    allowed = [jax.export.DisabledSafetyCheck.custom_call("jaxpectile_expectile")]
    levels = jax.ShapeDtypeStruct(jax.export.symbolic_shape("k"), np.float32)
    exported = jax.export.export(function, disabled_checks=allowed)(levels)
    assert_allclose(exported.call(np.float32([0.25, 0.5])), [2.75, 4], rtol=1e-6)


@needs_kernel
def test_an_accelerator_gets_the_same_derivatives_without_the_kernel(monkeypatch):
    z, w = np.float32(np.random.default_rng(0).random((2, 3, 37)))
    z[0, 0], w[:, 1] = np.nan, 0

    def loss(z, w):
        return jnp.nansum(jxp.expectile(z, np.linspace(0, 1, 6), weights=w, axis=1) ** 2)

    def both_modes():
        return jax.grad(loss, (0, 1))(z, w), jax.jvp(lambda w: loss(z, w), (w,), (w * w,))

    by_kernel = both_modes()
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    monkeypatch.delattr(_pullback, "native_pullback")
    monkeypatch.delattr(_pullback, "native_pushforward")
    jax.tree.map(partial(assert_allclose, atol=1e-5), both_modes(), by_kernel)
    jax.clear_caches()


@needs_kernel
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0), (2, 0)])
@pytest.mark.parametrize("axis", [0, 1])
def test_vmap_of_the_gradient(axes, axis):
    z, levels = np.float32(np.random.default_rng(0).normal(size=(18, 18, 18))), np.linspace(0.1, 0.9, 18)
    z, levels = z[0] if axes[0] is None else z, 0.3 if axes[1] is None else levels

    def total(z, alpha):
        value = jxp.expectile(z, alpha, axis=axis, keepdims=True, method="native")
        pull = jnp.where(z > value, alpha, 1 - alpha)
        return value.sum(), pull / pull.sum(axis, keepdims=True)

    assert_allclose(*jax.jit(jax.vmap(jax.grad(total, has_aux=True), axes))(z, levels), rtol=1e-5)


@needs_kernel
def test_vmap_over_any_argument():
    rng = np.random.default_rng(0)
    z, w, alpha = (np.float32(rng.random(shape)) for shape in ((3, 20, 2, 40), (3, 20, 1, 40), (3, 2)))
    for axes in ((0, None, None), (None, 0, None), (None, None, 0), (0, 0, 0)):
        given = [array if axis == 0 else array[0] for array, axis in zip((z, w, alpha), axes, strict=True)]
        found = [
            jax.vmap(lambda z, w, a, m=method: jxp.expectile(z, a, weights=w, axis=-1, method=m), axes)(
                *given
            )
            for method in ("native", "streaming")
        ]
        assert_allclose(*found, rtol=1e-6)


@needs_kernel
@pytest.mark.parametrize(
    ("shape", "count"), [((3000, 300), 1), ((2**20,), 1), ((2**19,), 99), ((500, 200), 30), ((2**17, 20), 1)]
)
def test_the_same_call_gives_the_same_bits(shape, count):
    z, levels = jnp.float32(np.random.default_rng(0).standard_cauchy(shape)), np.linspace(0.1, 0.9, count)
    axis = 0 if shape[0] >= 2**17 else -1
    first = jxp.expectile(z, levels, axis=axis)
    for _ in range(10):
        assert_array_equal(jxp.expectile(z, levels, axis=axis), first)


def test_works_with_the_kernel_off():
    code = """
import jaxpectile as jxp
print(jxp.expectile([1, 2, 5, 8], 0.25), jxp.choose_method([1.0]))
try:
    jxp.expectile([1.0], method="native")
except ValueError as error:
    print(error)
"""
    value, error = python("-c", code, JAXPECTILE_KERNEL="none").splitlines()
    assert value == "2.75 streaming"
    assert "JAXPECTILE_KERNEL=none" in error


def test_a_missing_or_broken_library_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(_loader, "FOLDER", tmp_path)
    assert "install a C++17 compiler" in jxp.kernel_info.__wrapped__().reason
    (tmp_path / f"kernel_portable{_loader.EXTENSION_SUFFIXES[-1]}").write_text("no library")
    info = jxp.kernel_info.__wrapped__()
    assert not info.available and "kernel_portable" in info.reason


def test_a_kernel_newer_than_xla_is_not_registered():
    with pytest.raises(RuntimeError, match=r"built for XLA's FFI \(0, 999\)"):
        _loader._check_version(
            SimpleNamespace(jaxpectile_ffi_major=lambda: 0, jaxpectile_ffi_minor=lambda: 999)
        )


def test_importing_starts_no_back_end():
    code = (
        "import jaxpectile, jax; jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices('cpu')))"
    )
    assert python("-c", code) == "3\n"
