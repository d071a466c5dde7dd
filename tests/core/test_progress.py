import pytest

from lowdim._core.progress import Progress


def test_a_job_that_will_take_minutes_says_so_once():
    with Progress("Pairing", 100, "rows", "Use fewer.") as progress:
        progress.advance(1)  # too soon to tell
        progress._start -= 6
        with pytest.warns(match="Pairing will take about 5 minutes more. Use fewer."):
            progress.advance(1)
        progress.advance(0)
    with Progress("Pairing", 100, "rows", "Use fewer.") as progress:
        progress._start -= 6
        progress.advance(50)
