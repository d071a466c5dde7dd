"""Sets and vectors that are held in columns."""

import itertools
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import lowdim

SETS = [["a", "naïve"], [], ["b" * 40, "", "c"], ["a"]] * 3


def in_chunks(sets):
    whole = pa.array(sets)
    return pa.chunked_array([whole[:5], whole[:0], whole[5:]])


HOLDERS = {
    "list": pa.array,
    "large": lambda sets: pa.array(sets, pa.large_list(pa.large_string())),
    "views": lambda sets: pa.array(sets, pa.list_(pa.string_view())),
    "sliced": lambda sets: pa.array([["x"], *sets, ["y"]])[1:-1],
    "chunked": in_chunks,
    "pandas": lambda sets: pd.Series(sets, dtype=pd.ArrowDtype(pa.list_(pa.string()))),
    "polars": lambda sets: pytest.importorskip("polars").Series(sets),
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_a_list_column_signs_as_its_lists_do(holder, monkeypatch):
    monkeypatch.setattr("lowdim._applications.similarity.minhash._BATCH_ELEMENTS", 300)
    hasher = lowdim.MinHash()
    np.testing.assert_array_equal(hasher(holder(SETS)), hasher(SETS))
    with pytest.raises(ValueError, match="row 12: None is not a set"):
        hasher(holder([*SETS, None]))
    with pytest.raises(TypeError, match="row 12: Key 1 is missing"):
        hasher(holder([*SETS, ["a", None]]))


def test_columns_of_integers_and_empty_ones():
    hasher = lowdim.MinHash()
    sets = [[1, -2], [3, 4], [5, 6]]
    for kind in (pa.list_(pa.int8()), pa.list_(pa.int64(), 2)):
        np.testing.assert_array_equal(hasher(pa.array(sets, kind)[1:]), hasher(sets[1:]))
        assert hasher(pa.array([], kind)).shape == (0, 128)


@pytest.fixture
def table(rng):
    X = rng.normal(size=(6, 40)).round(4)
    X[3] = 2 * X[0]
    X[5] = X[1] + 0.01
    return pd.DataFrame({"id": list("abcdef"), "note": list("uvwxyz"), "embedding": X.tolist()})


@pytest.mark.parametrize("flag", ["--vector", "--column"])
@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "json", "csv", "arrow"])
def test_dedup_takes_a_column_of_vectors(cli, here, table, suffix, flag):
    def write(frame, name):
        if suffix.startswith("json"):
            return frame.to_json(name, orient="records", lines=suffix == "jsonl")
        if suffix == "arrow":
            return frame.reset_index(drop=True).to_feather(name)
        return getattr(frame, f"to_{suffix}")(name, index=False)

    write(table, f"in.{suffix}")
    write(table.iloc[[0, 1, 2, 4]], f"expected.{suffix}")
    line = f"dedup in.{suffix} {flag} embedding --threshold 0.95"
    assert cli(f"{line} --json").json["groups"] == [["a", "d"], ["b", "f"]]
    assert "among 6 vectors" in cli(f"{line} -o out.{suffix}").out
    found = lowdim.read(f"out.{suffix}")
    expected = lowdim.read(f"expected.{suffix}")
    np.testing.assert_array_equal(found.vectors, expected.vectors)
    assert (list(found.ids), list(found.metadata["note"])) == (list("abce"), list("uvwy"))


def test_dedup_of_a_file_that_holds_only_vectors(cli, here, table):
    X = np.array(table["embedding"].tolist())
    np.save("in.npy", X)
    assert json.loads(cli("dedup in.npy --json").out)["groups"] == [[0, 3], [1, 5]]
    cli("dedup in.npy -o out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), X[[0, 1, 2, 4]])
    assert "are for texts" in cli("dedup in.npy --characters").err


def test_vectors_that_cannot_be_copied_are_written_anew_with_their_ids(cli, here):
    (here / "in.vec").write_text("3 2\nfox 1 0\nsea 0 1\nhen 2 0\n")
    assert cli("dedup in.vec --format word2vec -o out.jsonl").status == 0
    kept = lowdim.read("out.jsonl")
    assert kept.ids.tolist() == ["fox", "sea"]
    assert kept.vectors.tolist() == [[1, 0], [0, 1]]
    (here / "in.svm").write_text("1 1:1\n1 1:2\n")
    assert "cannot write sparse" in cli("dedup in.svm --format svmlight -o out.csv").err


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary()])
def test_arrow_members_of_every_length_are_read_from_a_slice(kernels, rng, kind):
    members = [rng.bytes(size) for size in [0, 1, 2, *rng.integers(40, size=150_000)]]
    edges = np.sort(rng.integers(len(members) - 1, size=3000))
    edges[0] = 0
    sets = [members[1 + start : 1 + end] for start, end in itertools.pairwise(edges)]
    column = pa.ListArray.from_arrays(edges.astype(np.int32), pa.array(members, kind)[1:])
    hasher = lowdim.MinHash(64)
    expected = hasher(sets)
    np.testing.assert_array_equal(hasher(column), expected)
    np.testing.assert_array_equal(hasher(column[7:-7]), expected[7:-7])
