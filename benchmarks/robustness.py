"""Whether speed holds on odd data, and at ten times the size."""

import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.core import ours, value
from benchmarks.peers import numpy_expectile
from benchmarks.timing import Call, Figure, agree, bound, heavy_tailed, in_turns

# Rows, points in each, and levels.
USUAL = [(4096, 1024, 1), (65536, 64, 1), (1, 2**24, 1), (1, 2**20, 999), (4096, 1024, 99)]
OTHER_FORMS = [
    (4096, 1024, 1, "along axis 0"),
    (64, 65536, 1, "along axis 0"),
    (4096, 1024, 1, "weights"),
    (4096, 1024, 1, "gradient"),
    (1, 2**20, 999, "gradient"),
    (4096, 1024, 1, '`"streaming"`'),
]


def label(rows: int, length: int, count: int) -> str:
    return f"{rows} × {length}" + f", {count} levels" * (count > 1)


def levels_of(count: int) -> np.ndarray:
    return np.linspace(0.001, 0.999, count) if count > 1 else np.array([0.9])


def in_form(form: str, z: np.ndarray, levels: np.ndarray) -> Call:
    """A call on the rows of `z`, whose result for the first has been checked."""
    first = z[:1]
    if form == "along axis 0":
        call = ours(jnp.asarray(z.T.copy()), levels, axis=0)
    elif form == "weights":
        repeats = np.random.default_rng(1).integers(1, 4, z.shape)
        call = ours(jnp.asarray(z), levels, weights=jnp.asarray(repeats, z.dtype))
        first = first.repeat(repeats[0], axis=1)
    elif form == "gradient":
        total = jax.grad(lambda z: ((e := value(z, levels)).sum(), e), has_aux=True)
        call = bound(total, jnp.asarray(z))
    else:
        call = ours(jnp.asarray(z), levels, method="streaming" if form == '`"streaming"`' else "auto")
    expected = numpy_expectile(first, levels) if np.ptp(first) else first[0, 0]
    size = abs(first).mean() or 1
    agree(jax.tree.leaves(call())[-1][:, :1] / size, expected / size, 1e-4)
    return call


def cliffs(rows: int, length: int, count: int, form: str = "") -> Figure:
    usual, levels, rng = np.asarray(heavy_tailed((rows, length))), levels_of(count), np.random.default_rng(0)
    odd: dict[str, tuple[Any, np.ndarray]] = {
        "constant": (np.full(usual.shape, 0.7), levels),
        "zeros": (np.zeros(usual.shape), levels),
        "sorted": (np.sort(usual), levels),
        "periodic": (np.sin(np.arange(usual.size) * np.pi / 8).reshape(usual.shape), levels),
        "two-valued": (rng.random(usual.shape) < 0.3, levels),
        "rare ones": (rng.random(usual.shape) < 1 / length, levels),
        "very heavy tails": (rng.standard_t(0.5, usual.shape), levels),
        "α = 1e-6": (usual, np.geomspace(1e-6, 2e-6, count)),
    }
    ratios, as_usual = {}, in_form(form, usual, levels)
    for name, (values, alpha) in odd.items():
        slow, base = in_turns(in_form(form, np.asarray(values, np.float32), alpha), as_usual, rounds=3)
        ratios[name] = slow / base, slow
    worst = max(ratios, key=ratios.__getitem__)
    stored = (length, rows) if form == "along axis 0" and length > rows else (rows, length)
    return Figure(
        f"odd data, {label(*stored, count)}" + f", {form}" * bool(form),
        ratios[worst][1],
        ratios[worst][0],
        "× the usual time",
        4,
        False,
        f"worst: {worst}",
    )


PEAK = """
import re, sys, jax, numpy as np, jaxpectile as jxp
def kibibytes(field): return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
rows, length, count = map(int, sys.argv[1:])
z = jax.device_put(np.random.default_rng(0).standard_normal((rows, length), np.float32)).block_until_ready()
call = jax.jit(lambda z: jxp.expectile(z, np.linspace(0.9, 0.1, count), axis=-1)).lower(z).compile()
open("/proc/self/clear_refs", "w").write("5")  # resets the peak
before = kibibytes("VmRSS")
result = call(z).block_until_ready()
print(1024 * (kibibytes("VmHWM") - before) / (z.nbytes + result.nbytes))
"""


def peak_memory(*work: int) -> float:
    """The most that the process grows during a call, the output included, over input plus output."""
    return float(subprocess.check_output([sys.executable, "-c", PEAK, *map(str, work)]))


def scaling(rows: int, length: int, count: int) -> Figure:
    """Ten times the rows, or for one row ten times the points. One read shows what the cache accounts for."""
    larger = (rows * 10, length) if rows > 1 else (rows, length * 10)
    arrays = heavy_tailed((rows, length)), heavy_tailed(larger)
    small, large, *reads = in_turns(
        *(ours(z, levels_of(count)) for z in arrays), *(z.sum for z in arrays), rounds=3
    )
    detail = f"one read grows {reads[1] / reads[0]:.1f}×"
    if sys.platform == "linux" and jax.default_backend() == "cpu":
        detail += "; extra memory {:.2f} → {:.2f}".format(*(peak_memory(*z.shape, count) for z in arrays))
    allowed = round(max(10, reads[1] / reads[0]), 1)
    return Figure(
        f"ten times {label(rows, length, count)}", large, large / small, "× the time", allowed, False, detail
    )


def figures() -> Iterator[Figure]:
    yield from (cliffs(*work) for work in USUAL)
    yield from (cliffs(*work) for work in OTHER_FORMS)
    yield from (scaling(*work) for work in USUAL)
