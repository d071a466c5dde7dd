import threading

import pytest

from lowdim._core.progress import Progress


def test_a_job_that_will_take_minutes_says_so_once():
    with Progress("Pairing", 100, "rows", "Use fewer.") as progress:
        progress.advance(1)  # too soon to tell
        progress._start -= 60
        progress.advance(1)  # A slow start says nothing of the pace.
        progress._start -= 4
        thread = threading.Thread(target=progress.advance, args=[0.5])
        thread.start(), thread.join()  # It has no caller to blame.
        with pytest.warns(match="Pairing will take about 4 minutes more. Use fewer."):
            progress.advance(1)
        progress.advance(0)
    with Progress("Pairing", 100, "rows", "Use fewer.") as progress:
        progress._start -= 6
        progress.advance(50)
