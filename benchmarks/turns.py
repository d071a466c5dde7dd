"""Times the same calls under two builds of lowdim, each in a process of its own.

The processes take turns, so that both meet the same state of the machine. A set of workloads is a
generator function, which is given a temporary folder and yields a name and a call for each.
"""

import importlib
import os
import statistics
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

Workloads = Iterator[tuple[str, Callable[[], Any]]]

ROOT = Path(__file__).parents[1]
_MOST_TURNS = 11
_FEWEST_TURNS = 2
_PATIENCE_SECONDS = 3
_SETTLE_SECONDS = 0.02


class _Worker:
    """A process that makes one workload after another ready, and times it on request."""

    def __init__(self, workloads: str, package: Path | None, settings: Mapping[str, str]) -> None:
        """Start the process. `package` is a folder that holds lowdim, or None for the usual one."""
        environment = os.environ | settings
        flags = []
        if package is not None:
            flags = ["-S"]  # Without this, an editable install would come before the path.
            packages = sysconfig.get_path("purelib")
            environment["PYTHONPATH"] = os.pathsep.join([str(package), packages])
        command = [sys.executable, *flags, "-m", "benchmarks.turns", workloads]
        self.process = Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment, cwd=ROOT)

    def ask(self, request: str) -> str:
        assert self.process.stdout
        print(request, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            raise SystemExit("A workload failed.")
        return answer.strip()


def in_turns(
    workloads: str, package: Path, settings: Mapping[str, str]
) -> Iterator[tuple[str, float, float]]:
    """Yield each workload's name, and its median time in the installed lowdim and in `package`.

    `workloads` names a generator function, as "module:function". `settings` are variables of the
    environment for both processes.
    """
    installed = _Worker(workloads, None, settings)
    other = _Worker(workloads, package, settings)
    with installed.process, other.process:
        while True:
            name = installed.ask("next")
            other.ask("next")
            if not name:
                return
            installed_times: list[float] = []
            other_times: list[float] = []
            for turn in range(_MOST_TURNS):
                if turn >= _FEWEST_TURNS and sum(installed_times + other_times) > _PATIENCE_SECONDS:
                    break
                installed_times.append(float(installed.ask("time")))
                other_times.append(float(other.ask("time")))
            yield name, statistics.median_low(installed_times), statistics.median_low(other_times)


def _serve(workloads: str) -> None:
    """Answer "next" with the next workload's name, and "time" with the seconds that it takes."""
    module, function = workloads.split(":")
    with tempfile.TemporaryDirectory() as folder:
        remaining = getattr(importlib.import_module(module), function)(Path(folder))
        for request in sys.stdin:
            if request.strip() == "next":
                name, work = next(remaining, ("", None))
                print(name, flush=True)
            else:
                time.sleep(_SETTLE_SECONDS)
                start = time.perf_counter()
                work()
                print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
