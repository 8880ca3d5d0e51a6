import gc
import os

import jax
import pytest

import jaxpectile as jxp

# Collecting garbage, and locating each traced operation, would take a tenth of the time.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

# JAX 0.10 still has XLA's older code generator for CPUs, which takes under half the time. To change
# between the two, XLA must be told before it starts to read its flags again at each compilation.
TWO_GENERATORS = jax.__version_info__ < (0, 11)
if TWO_GENERATORS:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true"

PLAIN_METHODS = ["one_sided", "two_sided", "streaming"]
NATIVE = pytest.param(
    "native",
    marks=pytest.mark.skipif(
        jax.default_backend() != "cpu" or not jxp.kernel_info().available, reason="no kernel here"
    ),
)


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that one worker does not end up waiting for it."""
    items.sort(key=lambda item: item.name != "test_eight_devices")


@pytest.fixture(params=[*PLAIN_METHODS, NATIVE])
def method(request):
    return request.param


@pytest.fixture
def x64():
    if jax.default_backend() == "tpu":
        pytest.skip("a TPU has no float64")
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True)
def compile_quickly(request, monkeypatch):
    """Compiling takes most of the suite's time, so only tests marked `optimised` get XLA's full effort."""
    optimised = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not optimised)
    if TWO_GENERATORS:
        generator = f"--xla_cpu_use_fusion_emitters={str(optimised).lower()}"
        monkeypatch.setenv("XLA_FLAGS", f"{os.environ['XLA_FLAGS']} {generator}")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
