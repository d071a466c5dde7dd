"""This code against the last release, on lowdim's side of each table in docs/benchmarks.md.

The release is built from its commit into build/, once. The calls are in `release_workloads.py`.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness import within
from benchmarks.turns import ROOT, in_turns

VERSION = "0.2.0"
COMMIT = "213c833"
NOISE = 1.1  # Two runs of one build can differ by this factor.


def built_release() -> Path:
    """Return a folder that holds the release's package."""
    package = ROOT / "build" / f"release-{VERSION}"
    if package.exists():
        return package
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
    with tempfile.TemporaryDirectory() as source:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source, filter="data")
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        subprocess.run([*install, "--target", str(package), source], check=True)
    return package


def compare(workloads: str) -> None:
    turns = in_turns(f"benchmarks.release_workloads:{workloads}", built_release(), {})
    for name, ours, theirs in turns:
        within(name, ours, VERSION, theirs, NOISE)


def projecting() -> None:
    compare("projecting")


def fitting() -> None:
    compare("fitting")


def files() -> None:
    compare("files")


def searching() -> None:
    compare("searching")


def collections() -> None:
    compare("collections")


def serving() -> None:
    compare("serving")


def streams() -> None:
    compare("streams")


CASES = (projecting, fitting, files, searching, collections, serving, streams)
