import jax
import pytest

import jaxpectile as jxp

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
def compile_quickly(request):
    """Compiling takes most of the suite's time, so only tests marked `optimised` get XLA's full effort."""
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("optimised"))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
