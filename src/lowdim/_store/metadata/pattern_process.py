"""A child process that runs RE2, and ends itself when a match takes too long.

The child runs this file as a script, so the file imports nothing of lowdim.
"""

import os
import pickle
import sys
import threading
from contextlib import suppress
from typing import Any

_TOO_SLOW = 3  # the child's exit status


class PatternProcess:
    """The parent's end of such a process, which takes pickled requests through a pipe."""

    def __init__(self) -> None:
        import subprocess  # It is slow to import.

        self._child = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        try:
            self.match(b"", None, 0)  # The child's start must not count as a pattern's time.
        except BaseException:
            self.close()
            raise

    def match(self, pattern: bytes, texts: Any, seconds: float) -> Any:
        """Return Arrow's flag for each text, or None if the seconds ran out.

        `texts` is an Arrow array. None for it only waits until the child answers.
        """
        assert self._child.stdin
        assert self._child.stdout
        try:
            pickle.dump((pattern, texts, seconds), self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            status = self._child.wait()
            if status == _TOO_SLOW:
                return None
            raise RuntimeError(
                f"The process that matches $regex on long texts ended with status {status}. "
                "Give the pattern smaller counts in braces, so that it needs none."
            ) from error

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        for pipe in (self._child.stdin, self._child.stdout):
            assert pipe
            with suppress(OSError):  # A request may be left in the buffer.
                pipe.close()


def _serve() -> None:
    """Answer the parent's requests, as the child.

    The child keeps its own time, so that it ends even if its parent was killed.
    """
    import pyarrow.compute as pc

    while True:
        pattern, texts, seconds = pickle.load(sys.stdin.buffer)
        flags = None
        if texts is not None:
            timer = threading.Timer(seconds, os._exit, [_TOO_SLOW])
            timer.start()
            flags = pc.match_substring_regex(texts, pattern)
            timer.cancel()
        pickle.dump(flags, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
