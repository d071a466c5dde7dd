"""Other libraries' stores as inputs. `make frameworks` runs those that need the libraries."""

import sys
from pathlib import Path

import numpy as np
import pytest

import lowdim
from lowdim import Collection

X = np.random.default_rng(0).standard_normal((300, 32), np.float32)
pytestmark = pytest.mark.filterwarnings("ignore")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize(
    ("file", "module", "store"),
    [
        ("chroma.sqlite3", "chromadb", "Chroma"),
        ("rows.lance/_versions/1.manifest", "lancedb", "LanceDB"),
        ("index.faiss", "faiss", "FAISS"),
    ],
)
def test_a_missing_library_is_named(here, monkeypatch, file, module, store):
    monkeypatch.setitem(sys.modules, module, None)
    Path("saved", file).parent.mkdir(parents=True)
    Path("saved", file).write_bytes(b"IxF2 \0\0\0")
    with pytest.raises(ValueError, match=f"{store}.*pip install {module}"):
        lowdim.read("saved")


@pytest.mark.frameworks
def test_chroma(cli):
    chromadb = pytest.importorskip("chromadb")
    client = chromadb.PersistentClient("saved", chromadb.Settings(anonymized_telemetry=False))
    ids, rows = (
        list(map(str, range(300))),
        [{"n": n, "tags": ["a"]} if n else None for n in range(300)],
    )
    notes = client.create_collection("notes", metadata={"hnsw:space": "ip"})
    notes.add(ids, X, rows, [f"text {n}" for n in ids]), notes.delete("7")
    client.create_collection("other"), client.close()
    before = contents("saved")
    assert "'notes'" in cli("index saved -o db/").err
    assert cli("index saved --dataset notes --text page_content -o db/").status == 0
    db = Collection("db", metric="dot")
    assert contents("saved") == before and np.array_equal(db.get(ids).vectors, np.delete(X, 7, 0))
    assert db.get(["0", "1"]).metadata == [
        {"page_content": "text 0"},
        {"page_content": "text 1", **rows[1]},
    ]
    assert (
        db.search(text="299").ids == "299"
        and lowdim.read("saved", vector="notes").metadata["n"][1] == 1
    )


@pytest.mark.frameworks
def test_lancedb(cli):
    lancedb = pytest.importorskip("lancedb")
    rows = [{"id": f"r{n}", "vector": X[n], "text": f"text {n}", "n": n} for n in range(300)]
    table = lancedb.connect("saved").create_table("notes", rows)
    table.create_index("vector", config=lancedb.index.IvfFlat(distance_type="cosine"))
    table.delete("n = 0")
    before = contents("saved")
    for source, output in (("saved", "first"), ("saved/notes.lance", "second")):
        assert cli(f"index {source} -o {output}/").status == 0
        found = Collection(output, metric="cosine").get()
        assert np.array_equal(found.vectors, X[1:]) and found.ids[0] == "r1"
        assert found.metadata[0] == {"text": "text 1", "n": 1} and contents("saved") == before


@pytest.mark.frameworks
@pytest.mark.parametrize(
    "kind", ["Flat", "IDMap,HNSW8", "IVF4,Flat", "PQ4x4,RFlat", "PQ4x4", "PCA8,Flat"]
)
def test_faiss(cli, kind):
    faiss = pytest.importorskip("faiss")
    index, ids = faiss.index_factory(32, kind, faiss.METRIC_INNER_PRODUCT), np.arange(300)
    index.train(X)
    if kind.startswith("I"):
        index.add_with_ids(X, ids := 3 * ids[::-1])
    else:
        index.add(X)
    faiss.write_index(index, "saved.bin")
    ran = cli("index saved.bin -o db/")
    if kind in ("PQ4x4", "PCA8,Flat"):
        assert "only codes" in ran.err and not Path("db").exists()
    else:
        assert np.array_equal(Collection("db", metric="dot").get(ids).vectors, X)
