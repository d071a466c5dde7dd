"""Each quick path of the store gives what the general path, or plain Python, gives."""

import math
from collections import OrderedDict
from collections.abc import Mapping

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowdim import Collection, Index
from lowdim._store.metadata import values
from lowdim._store.metadata.entries import Entries
from tests.store.collection.model import matches

SEGMENT_ROWS = 4096  # A write merges no segment of this size.
EDGES = [2**63 - 1, 2**63, -(2**63), -(2**63) - 1, -0.0, math.nan, "\ud800", ""]
SCALARS = st.sampled_from(EDGES) | st.none() | st.booleans() | st.integers(-9, 9) | st.floats()
FLAT_ROWS = st.dictionaries(st.sampled_from("abc"), SCALARS | st.text(max_size=3))
WHERES = [
    {"n": 3},
    {"n": {"$lt": 4}},
    {"n": {"$gte": 2.5}},
    {"n": {"$in": [1, 1.0, 2, 0, -0.0, 2**70]}},
    {"n": {"$exists": True}},
    {"n": 99},
]


def saved_arrays(entries):
    saved = entries.saved(with_index=True).items()
    return {name: [b"".join(map(bytes, each.pieces)), each.dtype] for name, each in saved}


@given(st.lists(FLAT_ROWS, max_size=9))
def test_plain_dicts_are_encoded_as_other_mappings_are(monkeypatch, rows):
    monkeypatch.setattr(values, "_BATCH_ROWS", 2)
    assert saved_arrays(Entries.of(rows)) == saved_arrays(Entries.of(map(OrderedDict, rows)))


@pytest.mark.parametrize(
    "row",
    [{"a": "x" * 100}, {"a": "é" * 50}, {"k" * 101: 1}, dict.fromkeys("abcd"), {1: 1}],
)
def test_a_plain_dict_is_refused_with_the_number_of_its_row(monkeypatch, row):
    monkeypatch.setattr(values, "MOST_BYTES", 100)
    monkeypatch.setattr(values, "MOST_VALUES", 3)
    monkeypatch.setattr(values, "_BATCH_ROWS", 2)
    with pytest.raises((TypeError, ValueError), match="row 3"):
        Entries.of([{"a": 1}] * 3 + [row])


@pytest.mark.parametrize("times", [1, 2, 70])
@pytest.mark.parametrize(
    "row",
    [{}, {"a": True}, {"b": "x", "a": [2, "y", 1.5], "c": {"d": 1}}, {"a": [1, 1]}, {"a": 2**70}],
)
def test_copies_of_a_row_have_the_index_that_sorting_gives(row, times):
    assert saved_arrays(Entries.of([row]).repeated(times)) == saved_arrays(
        Entries.of([row] * times)
    )


def test_a_repeated_key_of_a_mapping_counts_once(here):
    class Repeating(Mapping):
        def __iter__(self):
            return iter("nn")

        def __len__(self):
            return 2

        def __getitem__(self, key):
            return 3

    with Collection("db") as db:
        db.add(np.ones((1, 2)), metadata=[Repeating()])
        assert db.count({"n": 3}) == 1


@pytest.mark.parametrize("change", ["none", "list", "long integer", "removal", "update", "no key"])
def test_several_segments_count_filter_and_read_as_python_does(here, rng, change):
    rows = [{"n": at % 7 if at % 2 else at % 9 / 2, "at": at} for at in range(3 * SEGMENT_ROWS)]
    if change == "list":
        rows[-1]["n"] = [1, 2, 3, 3]
    elif change == "long integer":
        rows[-1]["n"] = 2**70
    elif change == "no key":
        rows[:SEGMENT_ROWS] = [{"at": at} for at in range(SEGMENT_ROWS)]
    living = dict(enumerate(rows))
    with Collection("db") as db:
        for first in range(0, len(rows), SEGMENT_ROWS):
            db.add(rng.normal(size=(SEGMENT_ROWS, 4)), metadata=rows[first : first + SEGMENT_ROWS])
        if change == "removal":
            db.remove([3, SEGMENT_ROWS])
            del living[3]
            del living[SEGMENT_ROWS]
        elif change == "update":
            db.update([3, SEGMENT_ROWS], metadata={"n": 99})
            rows[3]["n"] = 99
            rows[SEGMENT_ROWS]["n"] = 99
        for where in WHERES:
            expected = [id for id, row in living.items() if matches(row, where)]
            assert db.count(where) == len(expected)
            assert db.get(where=where, include=()).ids.tolist() == expected
        edges = [0, SEGMENT_ROWS - 1, 2 * SEGMENT_ROWS, len(rows) - 1]
        for ids in [*([id] for id in edges), rng.permutation(list(living))[:50].tolist()]:
            records = db.get(ids)
            assert records.ids.tolist() == ids
            assert records.metadata == [living[id] for id in ids]


def test_row_numbers_stay_with_their_rows_when_an_earlier_segment_goes(here, rng):
    X = rng.normal(size=(3 * SEGMENT_ROWS, 4))
    with Collection("db") as db:
        for rows in np.split(X, 3):
            db.add(rows)
        db.remove(np.arange(SEGMENT_ROWS))
        ids = [len(X) - 1, SEGMENT_ROWS, 2 * SEGMENT_ROWS, 2 * SEGMENT_ROWS - 1]
        assert db.search(X[ids], 1, recall=1).ids.tolist() == [[id] for id in ids]


def test_asking_a_saved_index_imports_no_filters_and_no_writing(here, python, rng):
    Index(rng.normal(size=(100, 8))).save(here / "index")
    unwanted = [
        "logging",
        "subprocess",
        "lowdim._store.metadata.conditions",
        "lowdim._core.scratch",
    ]
    code = f"""
import sys, numpy
before = set(sys.modules)
import lowdim
lowdim.load({str(here / "index")!r}).search([0.1] * 8)
print(sorted((set(sys.modules) - before) & {{"numpy.random", *{unwanted}}}))
"""
    assert python(code).strip() == "[]"
