"""Find the keys whose counts changed most between two streams, by subtracting their sketches.

The words of two dictionaries stand for the keys of two days' logs. It needs Matplotlib, and
Debian's dict-gcide and wordnet-base.

    python -m examples.what_changed
"""

import math
import re
import sys
from collections import Counter

import numpy as np
from matplotlib.figure import Figure

import lowdim

THRESHOLD = 0.05  # This is the default of HeavyHitters.


def words_of(text: str) -> list[str]:
    """Return the text's runs of letters and digits, in lower case."""
    return re.findall(r"[a-z0-9]+", text.lower())


def sketch_of(keys: list[str]) -> lowdim.HeavyHitters:
    """Sketch one stream. Sketches with equal arguments subtract, wherever they were made."""
    sketch = lowdim.HeavyHitters(THRESHOLD)
    sketch.update(keys)
    return sketch


def compare(before: list[str], after: list[str]) -> list[tuple[str, int, int]]:
    """Return each reported key with its estimated and its exact change, and print a summary."""
    change = sketch_of(after) - sketch_of(before)
    found = dict(change.top())

    # The exact counts serve only to check the sketch's answer.
    exact = Counter(after)
    exact.subtract(Counter(before))
    cutoff = THRESHOLD * math.hypot(*exact.values())
    heavy = {key for key, count in exact.items() if abs(count) >= cutoff}
    too_small = [key for key in found if abs(exact[key]) < cutoff / 2]
    worst_error = max((abs(found[key] - exact[key]) for key in found), default=0)
    exact_bytes = sys.getsizeof(exact) + sum(map(sys.getsizeof, [*exact, *exact.values()]))

    print(f"The streams have {len(before):,} and {len(after):,} keys, {len(exact):,} distinct.")
    print(f"{len(heavy)} keys changed by {cutoff:,.0f} or more.")
    print(f"The sketch reported {len(found)} keys, with {len(heavy & set(found))} of those.")
    print(f"{len(too_small)} reported keys changed by less than {cutoff / 2:,.0f}.")
    print(f"The worst estimate is off by {worst_error:,}; the bound is {change.error_bound:,.0f}.")
    print(f"A sketch takes {change.nbytes / 1e6:.0f} MB, and a Counter {exact_bytes / 1e6:.0f} MB.")
    return [(key, estimate, exact[key]) for key, estimate in found.items()]


def draw(changes: list[tuple[str, int, int]]) -> Figure:
    """Draw a bar for each estimated change, and a dot for the exact one."""
    keys, estimates, exact = zip(*sorted(changes, key=lambda row: row[1]), strict=True)
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(keys))
    axes.barh(places, estimates, color="lightsteelblue", label="estimated from the sketches")
    axes.plot(exact, places, "k.", label="counted exactly")
    axes.axvline(0, color="k", linewidth=0.8)
    axes.set_yticks(places, keys)
    axes.set_xlabel("count in the second stream minus count in the first")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(axis="y", alpha=0.3)
    axes.margins(y=0.02)
    axes.legend(loc="lower right")
    return figure


if __name__ == "__main__":
    from benchmarks.datasets import all_glosses, gcide_words

    before = words_of(" ".join(all_glosses()))
    # Streams of equal length keep the commonest keys from changing merely because one is longer.
    after = words_of(" ".join(gcide_words()))[: len(before)]
    changes = compare(before, after)
    draw(changes).savefig("docs/images/what-changed.png", dpi=100)
