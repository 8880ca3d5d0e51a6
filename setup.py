"""Builds the CPU kernel, once for each vector width. The package installs even if that fails."""

import copy
import importlib.util
import platform
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("jaxpectile/_native/src")
AVX2 = ["-mavx2", "-mfma", "-mpopcnt"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]

# Each width is a library of its own: within one, the linker could hand an AVX-512 copy of some
# inline function to the code that must run anywhere.
WIDTHS = {"portable": []}
if platform.machine() == "x86_64":
    WIDTHS |= {"avx2": AVX2, "avx512": AVX512, "avx512_zen5": [*AVX512, "-DJAXPECTILE_ZEN5"]}


def xla_headers() -> list[str]:
    jaxlib = importlib.util.find_spec("jaxlib")
    return [str(Path(jaxlib.origin).parent / "include")] if jaxlib and jaxlib.origin else []


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args += ["/std:c++17", "/O2", "/EHsc"]
        else:
            extension.extra_compile_args += ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-wrapv"]
            extension.extra_compile_args += ["-fvisibility=hidden", "-Wno-attributes"]
            # The vectors are explicit. Packing scalars as well makes loads wait for narrower stores.
            extension.extra_compile_args += ["-fno-tree-slp-vectorize"]
        # The libraries compile at the same time from one source, so each needs its own object file.
        builder = copy.copy(self)
        builder.build_temp = str(Path(self.build_temp, extension.name))
        build_ext.build_extension(builder, extension)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # ctypes loads the library, so it has no PyInit function


setup(
    ext_modules=[
        Extension(
            f"jaxpectile._native.kernel_{name}",
            sources=[str(SOURCES / "handler.cc")],
            depends=sorted(map(str, SOURCES.glob("*.h"))),
            include_dirs=xla_headers(),
            extra_compile_args=list(flags),
            extra_link_args=["-pthread"] if sys.platform == "linux" else [],
            language="c++",
            optional=True,
            py_limited_api=True,
        )
        for name, flags in WIDTHS.items()
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"build_ext": {"parallel": True}, "bdist_wheel": {"py_limited_api": "cp311"}},
)
