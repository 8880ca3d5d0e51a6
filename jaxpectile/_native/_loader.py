"""Finds the build of the kernel that suits this CPU, and registers it with XLA on first use."""

import ctypes
import functools
import os
import re
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import NamedTuple

import jax

TARGET = "jaxpectile_expectile"
VECTOR_BYTES = {"avx512": 64, "avx2": 32, "portable": 16}
ZEN5_FAMILY = 0x1A
FOLDER = Path(__file__).parent


class KernelInfo(NamedTuple):
    """The state of the compiled CPU kernel.

    Attributes:
        available: Whether `method="native"` can run.
        build: `"avx512"`, `"avx2"` or `"portable"`; None without a kernel.
        reason: Why, in a sentence.
    """

    available: bool
    build: str | None
    reason: str


def _path(build: str) -> Path | None:
    return next(filter(Path.exists, (FOLDER / f"kernel_{build}{end}" for end in EXTENSION_SUFFIXES)), None)


def _open(build: str) -> ctypes.CDLL:
    if (path := _path(build)) is None:
        raise RuntimeError(
            f"its {build} build was not compiled when jaxpectile was installed; install a C++17 compiler "
            "and reinstall (pip install -v shows the compiler's messages)"
        )
    return ctypes.CDLL(str(path))


def _choose_build() -> str:
    wanted = os.environ.get("JAXPECTILE_KERNEL", "")
    if wanted == "none":
        raise RuntimeError("JAXPECTILE_KERNEL=none turns it off")
    if wanted and wanted not in VECTOR_BYTES:
        raise RuntimeError(f"JAXPECTILE_KERNEL is {wanted!r}, but must be {', '.join(VECTOR_BYTES)} or none")
    widest = _open("portable").jaxpectile_cpu_vector_bytes()
    if wanted and VECTOR_BYTES[wanted] > widest:
        raise RuntimeError(f"JAXPECTILE_KERNEL asks for {wanted}, which this CPU cannot run")
    return wanted or next(build for build, size in VECTOR_BYTES.items() if size <= widest and _path(build))


def _amd_family() -> int:
    return _open("portable").jaxpectile_amd_family()


def _tuned(build: str) -> str:
    """The library of that build for this CPU. It has the same passes, tuned otherwise."""
    tuned = f"{build}_zen5"
    return tuned if _path(tuned) and _amd_family() >= ZEN5_FAMILY else build


def _check_version(library: ctypes.CDLL) -> None:
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    if not header.exists():
        return
    runtime = tuple(
        map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header.read_text("utf-8")))
    )
    built = library.jaxpectile_ffi_major(), library.jaxpectile_ffi_minor()
    if runtime and built > runtime:
        raise RuntimeError(f"it was built for XLA's FFI {built}, and this jaxlib has {runtime}; reinstall it")


@functools.cache
def kernel_info() -> KernelInfo:
    """Says whether the compiled CPU kernel is in use, and if not, why.

    Without it every function still works, in plain JAX. The first call loads the kernel, which starts
    JAX's back ends. The environment variable `JAXPECTILE_KERNEL` picks a build, or `none`.

    Returns:
        A `KernelInfo`.
    """
    try:
        build = _choose_build()
        library = _open(_tuned(build))
        _check_version(library)
        # A handler registered before the back end starts is checked at its start, where a refusal
        # would take the back end down. Registered after, a refusal is just an exception here.
        jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jaxpectile_handler), platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        return KernelInfo(False, None, f"the CPU kernel is not available: {error}")
    return KernelInfo(True, build, f"the {build} build of the CPU kernel is loaded")
