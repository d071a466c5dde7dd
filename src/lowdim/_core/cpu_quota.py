"""The share of the processors that a Linux container allows."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def _control_groups(root: Path) -> Iterator[Path]:
    """This process's groups and those above them, any of which may set a limit."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            mount = root / "sys/fs/cgroup" / controllers
            yield from (mount / folder for folder in (group, *group.parents))


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """In cores, rounded up. None if there is no limit."""
    found = []
    with suppress(OSError, ValueError):
        for group in _control_groups(root):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                with suppress(OSError, ValueError, ZeroDivisionError):
                    words = " ".join((group / name).read_text() for name in names).split()
                    quota, period = map(int, words)
                    found += [math.ceil(quota / period)] * (quota > 0)
    return min(found, default=None)
