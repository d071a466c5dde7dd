"""The commands on collections."""

import datetime as dt
import decimal
import json
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lowdim
from lowdim._store.collection.embedding import Embedder

CSV = """id,title,year,zip,v0,v1,v2
a,"Ant, the",2019,007,1,0,0
b,1984,2021,10,0,1,0
c,Cat,,20,0,0,1
"""
READ = "--vector v0:v2"


def hits(cli, flags=""):
    ran = cli(f"search db q.npy --json {flags}")
    assert ran.status == 0, ran.err
    return list(map(json.loads, ran.out.splitlines()))


@pytest.fixture
def db(cli):
    Path("rows.csv").write_text(CSV)
    np.save("q.npy", [[1.0, 0.5, 0]])
    assert "Kept as numbers: year." in cli(f"index rows.csv -o db/ {READ}").err
    return lowdim.Collection("db")


def test_other_columns_become_metadata_to_filter_on_and_show(cli, db):
    assert db.get().metadata == [
        {"title": "Ant, the", "year": 2019, "zip": "007"},
        {"title": "1984", "year": 2021, "zip": "10"},
        {"title": "Cat", "zip": "20"},
    ]
    (hit,) = hits(cli, """--where '{"year": {"$gte": 2020}}' --show title,year --count 5""")
    assert (hit["id"], hit["title"], hit["year"]) == ("b", "1984", 2021)
    assert [hit["id"] for hit in hits(cli, """--where '{"zip": {"$ne": "10"}}' --among b,c""")] == [
        "c"
    ]
    assert hits(cli, """--where '{"year": 1}'""") == []
    assert cli("search db --count 1 --show title").out.splitlines()[2].endswith('"Ant, the"')
    assert cli("inspect db --json").json["metadata"]["year"] == ["integer"]


def test_a_change_is_one_commit(cli, db, small_chunks, monkeypatch):
    monkeypatch.setattr("lowdim._jobs.indexing.runs._SEGMENT_ROWS", 2)
    lines = "".join(f"n{n},5,1,1,{n},1,1\n" for n in range(30))
    Path("more.csv").write_text(f"{CSV.splitlines()[0]}\n{lines}b,7,1,1,1,1,1\n")
    assert "'b' is in the collection already" in cli(f"index more.csv -o db --update {READ}").err
    assert "Nothing was changed" in cli(f"index more.csv -o db --update --remove b,x {READ}").err
    assert db.ids.tolist() == ["a", "b", "c"]
    done = cli(f"index more.csv -o db --update --remove more.csv --tune --json {READ}").json
    assert (done["added"], done["removed"], len(db)) == (31, 1, 33)
    assert db.get("b").metadata == [{"title": "7", "year": 1, "zip": "1"}]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"index rows.csv -o db/ {READ}", "give --update"),
        ("index -o db --tune --metric dot", "keeps its --metric"),
        ("index -o new/ --tune", "no collection"),
        ("index missing.csv -o new/", "missing.csv"),
        ("index db -o db --update", "also an input"),
        (f"index rows.csv -o . {READ}", "not a collection"),
        ("search . q.npy", "not a collection"),
        ("search db q.npy --where year=1", "must be JSON"),
        ("""search db q.npy --where '{"a": 1, "a": 2}'""", "one key twice"),
        ("search db q.npy --show titel", "There are: 'title'"),
        ("search q.npy q.npy --show title", "need a collection"),
    ],
)
def test_refusals(cli, db, line, message):
    ran = cli(line)
    assert ran.status in (1, 2)
    assert message in ran.err
    assert len(db) == 3
    assert not os.path.exists("new")


def test_typed_columns_go_in_and_come_out(cli, rng):
    X = rng.standard_normal((3, 8), np.float32)
    days = [dt.date(2020, 1, day) for day in (1, 2, 3)]
    columns = {"day": days, "tags": [["x"], [], None], "rank": [decimal.Decimal("1.10")] * 3}
    pq.write_table(pa.table({"id": [7, 8, 9], **columns, "vector": list(X)}), "rows.parquet")
    np.save("q.npy", X[:1])
    assert "'rank' are neither JSON nor dates" in cli("index rows.parquet -o db/").err
    (hit,) = hits(cli, """--where '{"day": {"$gt": "2020-01-02"}}' --show day --show rank""")
    assert (hit["id"], hit["day"], hit["rank"], hit["metadata.rank"]) == (
        9,
        "2020-01-03",
        1,
        "1.10",
    )
    assert cli("index -o db --remove 8").status == cli("index db -o copy/").status == 0
    found = lowdim.read("copy")
    assert found.vectors.dtype == np.float32
    assert np.array_equal(found.vectors, X[::2])
    assert found.ids.tolist() == [7, 9]
    assert found.metadata["tags"].tolist() == [["x"], None]
    assert cli("reduce db -k 4 -o out.parquet").status == 0
    assert pq.read_table("out.parquet")["day"].to_pylist() == days[::2]


def test_sparse_and_compressed_files(cli, rng):
    Path("a.svm").write_text("1 1:1 5:2\n2 2:1\n")
    Path("b.svm").write_text("3 90:1\n")
    assert cli("index a.svm -o words/").status == cli("index b.svm -o words --update").status == 0
    assert cli("search words b.svm --count 1 --show label").out.split()[1].startswith("0,1,2,0")
    assert lowdim.read("words").vectors.data.sum() == 5
    np.save("x.npy", rng.standard_normal((300, 32)))
    cli("compress x.npy -o x.lowdim")
    indexed = cli("index x.lowdim -o codes/").out
    assert "values are estimates" in indexed
    assert "nearest rows by estimate" in indexed
    assert "nearest rows by estimate" in cli("inspect codes").out
    assert np.allclose(lowdim.read("codes").vectors, lowdim.read("x.lowdim").vectors)


def test_inspect_describes_what_was_saved_and_checks_every_byte(cli, rng):
    np.save("x.npy", rng.standard_normal((900, 40)))
    lowdim.CountMin().save("sketch")
    assert cli("index x.npy -o index --tune --queries x.npy").status == 0
    out = cli("inspect index").out
    assert "900 dense rows of 40" in out
    assert "The scan stays" in out
    assert "a saved CountMin" in cli("inspect sketch").out
    cli("index x.npy -o db/")
    (file,) = Path("db").glob("*.segment")
    content = bytearray(file.read_bytes())
    content[-20_000] ^= 1
    file.write_bytes(content)
    assert f"{file.name} is damaged" in cli("inspect db").err


def test_embedding_shows_its_progress_in_a_log(cli, monkeypatch):
    embedder = Embedder(lambda texts: [[len(text), 1.0] for text in texts], "lengths")
    monkeypatch.setattr("lowdim._jobs.indexing.filling._embedder", lambda *_: embedder)
    monkeypatch.setattr("lowdim._core.progress._QUIET_SECONDS", 0)
    Path("texts.csv").write_text("id,body\n" + "".join(f"r{n},fox {n}\n" for n in range(600)))
    said = cli("index texts.csv -o db/ --text body --embed lengths").err
    assert "Embedding: 256 of 600 rows" in said
    assert "Embedding: 600 of 600 rows" in said


def test_a_lone_column_of_short_texts_is_not_taken_for_ids(here, cli):
    (here / "in.jsonl").write_text('{"body": "fox"}\n{"body": "hen"}\n')
    assert cli("index in.jsonl --text body -o db/").status == 0
    assert lowdim.Collection("db").search(text="hen").ids.tolist() == [1]
