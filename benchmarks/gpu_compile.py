"""Compiles for NVIDIA A100s on a machine that has none, and checks the programs. Nothing runs.

pip install "jax[cuda13]" . && python -m benchmarks.gpu_compile
"""

import math
import os
import re
import sys
from typing import Any, NamedTuple

# The plug-in only compiles here. Autotuning and sizing the radix sort would both need a device.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxpectile as jxp

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2_039_000_000_000,
    "device_memory_size": 85_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Case(NamedTuple):
    shape: tuple[int, ...]
    levels: int
    method: str = "auto"
    gpus: int = 1
    gradient: bool = False
    weighted: bool = False
    axis: int = -1


CASES = [
    Case(*work, gradient=gradient)
    for work in [
        ((65536, 4096), 1),
        ((65536, 4096), 8),
        ((65536, 4096), 99),
        ((65536, 4096), 199),
        ((65536, 4096), 512),
        ((65536, 4096), 999),
        ((65536, 4096), 99, "streaming"),
        ((2**32,), 1, "auto", 8),
        ((2**32,), 99, "auto", 8),
    ]
    for gradient in (False, True)
] + [
    case._replace(gradient=gradient)
    for case in [Case((65536, 4096), 1, weighted=True), Case((4096, 65536), 1, axis=0)]
    for gradient in (False, True)
]


def compiled(case: Case) -> Any:
    device = " ".join(f"{field}: {value}" for field, value in A100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {device} }}'
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology=f"1x1x{case.gpus}"
    )
    split = PartitionSpec(*[None] * (len(case.shape) - 1), "gpus")
    sample = jax.ShapeDtypeStruct(
        case.shape, np.float32, sharding=NamedSharding(Mesh(topology.devices, "gpus"), split)
    )

    def value(z: jax.Array, w: jax.Array | None) -> jax.Array:
        levels = np.linspace(0.9, 0.1, case.levels)
        return jxp.expectile(z, levels, weights=w, axis=case.axis, method=case.method)

    function = jax.value_and_grad(lambda z, w: (value(z, w) ** 2).sum()) if case.gradient else value
    return jax.jit(function).lower(sample, sample if case.weighted else None).compile()


def loop_bodies(text: str) -> list[str]:
    names = re.findall(r" while\(.*body=(%?[\w.-]+)", text)
    return [re.search(rf"^{re.escape(name)} .*?^}}", text, re.S | re.M)[0] for name in names]


def passes(body: str, points: int) -> int:
    """How many kernels of a loop's body take an array as large as the sample."""
    arrays = re.findall(r"(%[\w.-]+) = \w+\[([\d,]+)\]", body)
    large = {name for name, shape in arrays if math.prod(map(int, shape.split(","))) >= points}
    kernels = re.findall(r" (?:fusion|copy|reduce)\((.*?)\)", body)
    return sum(bool(large.intersection(re.findall(r"%[\w.-]+", operands))) for operands in kernels)


def report(case: Case) -> tuple[str, list[str]]:
    """A row of the table, and the promises that the program breaks."""
    program, points = compiled(case), math.prod(case.shape) // case.gpus
    text = program.as_text()
    bodies, streams = (
        loop_bodies(text),
        " sort(" not in "".join(re.findall(rf".*{case.shape[case.axis] // case.gpus}\].*", text)),
    )
    scratch = program.memory_analysis().temp_size_in_bytes / (4 * points)
    reads = sum(passes(body, points) for body in bodies)
    reduces = sum(len(re.findall(r" all-reduce(?:-start)?\(", body)) for body in bodies)
    promises = {
        "one loop, with none nested": len(bodies) == 1,
        "the sample never moves": not re.search(r" (all-gather|all-to-all|collective-permute)", text),
        "one all-reduce a step": reduces == (case.gpus > 1),
        "no array of rows × levels × points": scratch < 8,
        "one pass a step, or two along axis 0": not streams or 1 <= reads <= 1 + (case.axis == 0),
        "scratch under a tenth": not streams or case.levels > (4 if case.gradient else 8) or scratch < 0.1,
    }
    size = " × ".join(f"{n:,}".replace(",", " ") for n in case.shape)
    size += ", weighted" * case.weighted + ", axis 0" * (case.axis == 0)
    cells = (
        size,
        case.levels,
        case.gpus,
        "streaming" if streams else "two_sided",
        "yes" if case.gradient else "no",
    )
    row = " | ".join(map(str, (*cells, reads if streams else "none", reduces, f"{scratch:.2g}")))
    return f"| {row} |", [promise for promise, kept in promises.items() if not kept]


def main() -> None:
    jax.devices()  # loads the CUDA plug-in
    print("| points | levels | GPUs | method | gradient | passes a step | all-reduces a step | scratch |")
    print("| --- " * 8 + "|")
    failed = False
    for case in CASES:
        row, broken = report(case)
        print(row, *(f"BROKEN: {promise}" for promise in broken), flush=True)
        failed |= bool(broken)
    sys.exit(failed)


if __name__ == "__main__":
    main()
