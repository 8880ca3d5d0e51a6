"""The compiled CPU kernel."""

from jaxpectile._native._call import (
    Packing,
    gives_gradient,
    native_gradient,
    native_pullback,
    native_pushforward,
    native_root,
)
from jaxpectile._native._loader import KernelInfo, kernel_info

__all__ = [
    "KernelInfo",
    "Packing",
    "gives_gradient",
    "kernel_info",
    "native_gradient",
    "native_pullback",
    "native_pushforward",
    "native_root",
]
