"""Lookup structures over rows that only ever grow, built when first needed."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Run = TypeVar("Run")


class Runs(Generic[Run]):
    """Each covers consecutive slots. Small ones are merged, so that there are few of them and
    a row is built in only a few times. Successive states of an index share one of these."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: list[tuple[slice, Run]] = []

    def covering(self, n: int, build: Callable[[slice], Run]) -> list[Run]:
        with self._lock:
            held = [each for each in self._held if each[0].stop <= n]
            start = held[-1][0].stop if held else 0
            if start < n:
                while held and start - held[-1][0].start < 4 * (n - start):
                    start = held.pop()[0].start
                held.append((slice(start, n), build(slice(start, n))))
                if not self._held or self._held[-1][0].stop < n:
                    self._held = held
            return [run for _, run in held]
