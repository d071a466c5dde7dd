"""Runs benchmarks and prints Markdown tables: python -m benchmarks [SUITE [CASE...]]."""

import importlib
import os
import sys

SUITES = (
    "projection",
    "files",
    "estimators",
    "tightening",
    "principal",
    "compression",
    "search",
    "large_search",
    "collection",
    "sketches",
    "similarity",
    "cluster",
    "wheel",
    "cliffs",
)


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
    from benchmarks.harness import print_comparison_header, run_cases

    for suite in arguments[:1] or SUITES:
        print(f"\n## {suite.replace('_', ' ').capitalize()}\n")
        print_comparison_header()
        run_cases(importlib.import_module(f"benchmarks.{suite}").CASES, arguments[1:])


if __name__ == "__main__":
    main(sys.argv[1:])
