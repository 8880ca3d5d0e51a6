"""The compiled CPU kernel."""

from jaxpectile._native._call import native_gradient, native_pullback, native_root, takes_as_stored
from jaxpectile._native._loader import KernelInfo, kernel_info

__all__ = [
    "KernelInfo",
    "kernel_info",
    "native_gradient",
    "native_pullback",
    "native_root",
    "takes_as_stored",
]
