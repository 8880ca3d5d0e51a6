"""Checks the answers, then times jaxpectile beside its peers, on whatever device JAX finds."""

import argparse
import importlib
import os
from importlib.metadata import version

import jax

import jaxpectile as jxp
from benchmarks.plot import plot
from benchmarks.timing import HEADER

SUITES = ("core", "gradients", "layouts", "robustness", "choice", "training", "sensitivity", "distributions")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; by default all"
    )
    parser.add_argument("--plot", help="where to save a plot of every method's time on 4096 × 1024")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}; choose from {', '.join(SUITES)}")

    print(", ".join(f"{name} {version(name)}" for name in ("jax", "scipy", "numba", "numpy")))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores; {jxp.kernel_info().reason}")
    for suite in options.suites or SUITES:
        print(f"\n{suite}\n\n{HEADER}")
        for figure in importlib.import_module(f"benchmarks.{suite}").figures():
            print(figure.row(), flush=True)
    if options.plot:
        plot(options.plot)


main()
