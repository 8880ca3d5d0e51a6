"""Tall tables, masks and 16-bit floats, beside the same data as plain rows, weights and float32."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.core import checked, ours, over_levels, value
from benchmarks.timing import Call, Figure, agree, bound, heavy_tailed


def tall(length: int, columns: int, name: str) -> Figure:
    table = heavy_tailed((length, columns))
    rows = jnp.asarray(np.asarray(table).T.copy())

    def pair(alpha: float) -> tuple[Call, Call]:
        return checked(ours(table, alpha, axis=0), ours(rows, alpha), 1e-6)

    return over_levels(f"{name} along axis 0", pair, "× the last axis", 2, ahead=False)


def masked(shape: tuple[int, int], name: str, axis: int = -1) -> Figure:
    z, present = heavy_tailed(shape), heavy_tailed(shape, seed=1) < 1

    def pair(alpha: float) -> tuple[Call, Call]:
        call = bound(lambda z, present: value(z, alpha, where=present, axis=axis), z, present)
        return checked(call, ours(z, alpha, weights=present.astype(z.dtype), axis=axis), 1e-6)

    return over_levels(f"{name} with `where`", pair, "× weights of 0 and 1", 2, ahead=False)


def short_floats(shape: tuple[int, int], name: str, dtype: Any, axis: int = -1) -> Figure:
    z = heavy_tailed(shape).astype(dtype)

    def pair(alpha: float) -> tuple[Call, Call]:
        short, wide = ours(z, alpha, axis=axis), ours(z.astype(np.float32), alpha, axis=axis)
        agree(short().astype(np.float32), wide(), float(jnp.finfo(dtype).eps))
        return short, wide

    return over_levels(f"{name}, {z.dtype}", pair, "× float32", 2, ahead=False)


def figures() -> Iterator[Figure]:
    yield tall(16384, 256, "16 384 × 256")
    yield tall(65536, 64, "65 536 × 64")
    yield tall(10**6, 3, "10⁶ × 3")
    yield tall(10**6, 32, "10⁶ × 32")
    yield masked((4096, 1024), "4096 × 1024")
    yield masked((16384, 1024), "16 384 × 1024")
    yield masked((1, 2**24), "one sample of 2²⁴")
    yield masked((1024, 16384), "1024 × 16 384 along axis 0", axis=0)
    yield masked((10**6, 32), "10⁶ × 32 along axis 0", axis=0)
    yield short_floats((16384, 1024), "16 384 × 1024", jnp.bfloat16)
    yield short_floats((1, 2**24), "one sample of 2²⁴", np.float16)
    yield short_floats((1024, 16384), "1024 × 16 384 along axis 0", jnp.bfloat16, axis=0)
