"""Run the suites named on the command line, or all of them, each in a fresh process."""

import argparse
import os
import sys
import time
import traceback
from importlib import import_module
from importlib.metadata import version

import psutil

from benchmarks.common import isolated

SUITES = (
    "real_tables",
    "sources",
    "selection",
    "local_optima",
    "traced",
    "first_call",
    "kernels",
    "relaxation",
    "sweeps",
    "sparse",
    "sharded",
    "proofs",
    "planner",
    "long_log",
    "sold_out",
    "real_demand",
    "useless_columns",
    "bulk_sales",
    "daily_routine",
    "vn2",
)


def device():
    import jax

    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"


def run(suite):
    import_module(f"benchmarks.{suite}").run()


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=", ".join(SUITES))
    suites = parser.parse_args().suites or SUITES
    if unknown := set(suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)!r}; choose from {', '.join(SUITES)}")
    # Several processes share one GPU, and compile times must not come from a cache.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    memory = psutil.virtual_memory().total / 2**30
    print(
        f"Device: {isolated(device)}; {os.cpu_count()} cores, {memory:.0f} GB, JAX {version('jax')}"
    )
    failed = []
    for suite in suites:
        print(f"\n## {suite}", flush=True)
        started = time.perf_counter()
        try:
            isolated(run, suite)
        except Exception:
            traceback.print_exc()
            failed.append(suite)
        print(f"\nThe suite took {time.perf_counter() - started:.0f} s.", flush=True)
    if failed:
        sys.exit(f"These suites failed: {', '.join(failed)}.")


if __name__ == "__main__":
    # A fresh process can find this file's functions only under the module's real name.
    from benchmarks.__main__ import main as importable_main

    importable_main()
