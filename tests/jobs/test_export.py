"""A collection that is exported and indexed again is the same."""

import datetime as dt
import shlex
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.parquet as pq
import pytest

import lowdim
from lowdim import Collection

X = np.random.default_rng(0).standard_normal((4, 32), np.float32)
ROWS = [
    {"title": 'a, "b"\nc', "year": 2020, "code": "007", "mixed": 1, "list": [1.5, 2], "id": "own"},
    {
        "title": "d",
        "code": "12",
        "mixed": "1",
        "day": dt.date(2020, 1, 2),
        "none": None,
        "ok": True,
    },
    {"year": -3, "mixed": {"$date": "x"}, "sum": "=1+1", "list": [], "score": 0.1, "a:json": "-"},
    {"when": dt.datetime(2020, 1, 2, 3, tzinfo=ZoneInfo("Asia/Tokyo")), "sum": "", "big": -(2**70)},
]


@pytest.mark.parametrize("suffix", ["jsonl", "json", "parquet", "arrow", "csv", "tsv.gz"])
@pytest.mark.parametrize(
    "ids", [list("abcd"), ["1", "02", "3", "4"], [9, 7, 8, 2**63 + 5], None], ids=str
)
def test_a_round_trip(cli, suffix, ids):
    (db := Collection("db", metric="cosine")).add(X, ids=ids, metadata=ROWS)
    ran = cli(f"export db -o out.{suffix}")
    command = shlex.split(ran.err.splitlines()[-1].partition("again: lowdim ")[2].replace('"', "'"))
    assert (again := cli(shlex.join(command))).status == 0, again.err
    found = Collection("DIR", metric="cosine").get()
    assert found.ids.tolist() == db.ids.tolist() and found.metadata == ROWS
    assert np.array_equal(found.vectors, X) and found.vectors.dtype == np.float32


def test_usual_columns_stay_usual(cli):
    Collection("db").add(X, metadata=[{"n": 1, "t": "a"}, {"n": 2}, {"n": 3}, {"n": 4}])
    assert cli("""export db -o out.parquet --where '{"n": {"$lt": 4}}' --limit 2""").status == 0
    assert pq.read_table("out.parquet").drop("vector").to_pydict() == {
        "id": [0, 1],
        "n": [1, 2],
        "t": ["a", None],
    }
    assert "no room for" in cli("export db -o out.npy").err and np.array_equal(
        np.load("out.npy"), X
    )
    assert "own folder" in cli("export db -o db/collection.sqlite --to csv").err


def test_thousands_of_keys(cli):
    rows = [{f"tag{n}": n} for n in range(1500)]
    Collection("db").add(np.ones((1500, 2)), metadata=rows)
    assert lowdim.read("db").metadata["tag1"][:3].tolist() == [None, 1, None]
    cli("export db -o out.csv"), cli("index out.csv -o first/"), cli("index db -o second/")
    assert Collection("first").get().metadata == Collection("second").get().metadata == rows


@pytest.mark.parametrize("output", ["copy/", "copy.lowdim"])
def test_a_copy_that_loses_the_metric_says_so(cli, output):
    with Collection("db", metric="cosine") as db:
        db.add(np.eye(3))
    assert "give --metric cosine" in cli(f"index db -o {output}").err
    assert "--metric" not in cli(f"index db -o other-{output} --metric cosine").err
