"""Runs benchmarks and prints Markdown tables: python -m benchmarks [SUITE [CASE...]]."""

import importlib
import os
import subprocess
import sys

from threadpoolctl import threadpool_info

SUITES = (
    "whole_call",
    "projection",
    "reducing",
    "gradients",
    "files",
    "estimators",
    "clustering",
    "tightening",
    "principal",
    "compression",
    "search",
    "large_search",
    "pipeline",
    "collection",
    "store",
    "filters",
    "text",
    "server",
    "sketches",
    "similarity",
    "corpora",
    "cluster",
    "wheel",
    "release",
    "cliffs",
)


def blas_kernels() -> set[str]:
    """The CPUs that the loaded copies of OpenBLAS take this one for."""
    return {each["architecture"] for each in threadpool_info() if "openblas" in each["prefix"]}


def share_numpys_blas_kernel() -> None:
    """FAISS brings an old OpenBLAS, which falls back to SSE on a CPU that it does not know."""
    code = "import numpy, benchmarks.__main__ as main; print(*main.blas_kernels())"
    kernel = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    if kernel:
        os.environ["OPENBLAS_CORETYPE"] = kernel
        print(f"Every copy of OpenBLAS is given its {kernel} kernels.\n")


def run_suite(suite: str, cases: list[str]) -> None:
    print(f"\n## {suite.replace('_', ' ').capitalize()}\n")
    share_numpys_blas_kernel()
    from benchmarks.harness import print_comparison_header, run_cases

    print_comparison_header()
    run_cases(importlib.import_module(f"benchmarks.{suite}").CASES, cases)
    kernels = blas_kernels()
    if len(kernels) > 1:
        print(f"\n**That table may be unfair:** OpenBLAS ran as {' and '.join(kernels)}.")


def main(arguments: list[str]) -> None:
    if arguments and arguments[0] not in SUITES:
        raise SystemExit(f"{__doc__}\nThe suites are: {', '.join(SUITES)}.")
    # Set before any library loads, so that lowdim and every peer get the same threads.
    threads = os.environ.setdefault("LOWDIM_THREADS", "2")
    for variable in (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "RAYON_NUM_THREADS",
        "NUMBA_NUM_THREADS",
        "LANCE_CPU_THREADS",
    ):
        os.environ[variable] = threads
    if arguments:
        run_suite(arguments[0], arguments[1:])
        return
    # A process for each, so that no suite inherits another's memory or a peer's threads.
    failed = [
        s for s in SUITES if subprocess.run([sys.executable, "-m", "benchmarks", s]).returncode
    ]
    if failed:
        raise SystemExit(f"These suites failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
