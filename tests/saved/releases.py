"""Everything that one release writes: its files, its folders and its pickles, with their answers.

`python -m tests.saved.releases` writes `release-VERSION.zip` for the lowdim that is installed.
Run it once for each release. It never replaces an archive, as each stands for what users hold.
"""

import json
import pickle
import subprocess
import sys
import tempfile
import urllib.request
import uuid
import zipfile
import zlib
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import lowdim
from lowdim.random_projection import GaussianRandomProjection
from tests.saved import things
from tests.saved.things import grouped, rows

TEXTS = [
    "The runners were running past Zorbix™ stores",
    "He _never_ runs in İstanbul, nor in Izmir",
    "snake_case names cost 3.50 in a naïve café",
    "Straße and STRASSE, 東京 and don't",
    "a red fox ran, and the red hens run",
]
WORD_QUERIES = ["running", "zorbix", "never", "_never_", "istanbul", "snake_case", "strasse 東京"]
DATABASES = [("default_tenant", "default_database"), ("acme", "sales")]


def run_command(line):
    subprocess.run([sys.executable, "-m", "lowdim", *line.split()], check=True)


def varied_rows(n, d):
    """Return rows that all differ, which `rows` does only for small n."""
    numbers = np.arange(n * d, dtype=np.int64).reshape(n, d)
    return (numbers**3 % 100_003 - 50_001) / 4096 / np.arange(1, d + 1)


def embed(texts):
    return [[zlib.crc32(f"{text}{i}".encode()) % 64 for i in range(6)] for text in texts]


def write_files(folder):
    for name, make in things.MAKERS.items():
        if name == "index-tuned":
            continue
        made = make()
        if isinstance(made, bytes):
            (folder / f"{name}.lowdim").write_bytes(made)
        else:
            made.save(folder / f"{name}.lowdim")

    X = varied_rows(600, 30)
    frame = pd.DataFrame(X[:9], columns=[f"gene{i}" for i in range(30)])
    lowdim.reduce(X, k=9, n=5000).projection.save(folder / "planned.lowdim")
    lowdim.reduce(frame, k=9).projection.save(folder / "planned-for-columns.lowdim")
    lowdim.reduce(X, recall=0.6).projection.save(folder / "recall-fitted.lowdim")
    random_map = lowdim.reduce(X, recall=0.5, method="hadamard").projection
    random_map.save(folder / "recall-random.lowdim")
    lowdim.compress(X, recall=0.6).save(folder / "recall-compressed.lowdim")
    lowdim.Index(frame).save(folder / "index-for-columns.lowdim")
    parts = lowdim.hstack({"weight": X[:9, :24].reshape(9, 4, 6), "bias": X[:9, 24:]})
    lowdim.reduce(parts, k=9).projection.save(folder / "planned-for-parts.lowdim")
    task = {"recall": 0.6, "metric": "dot", "queries": X[:200] + 0.1}
    lowdim.reduce(X, **task).projection.save(folder / "recall-for-queries.lowdim")
    lowdim.compress(X, **task).save(folder / "compressed-for-queries.lowdim")
    tuned = things.TUNED_MAKERS["index-tuned-wide"]()
    tuned.save(folder / "index-with-graph.lowdim")

    np.save("rows.npy", X)
    Path("keys.txt").write_text("home\nnaïve\nhome\n", "utf-8")
    run_command(f"reduce rows.npy -o out.npy --recall 0.6 --save {folder}/recall-command.lowdim")
    run_command(f"sketch keys.txt --kind frequent -o {folder}/sketch-command.lowdim")


def write_collections(folder):
    metadata = [{"body": text, "n": row} for row, text in enumerate(TEXTS)]
    for language in (None, "english", "turkish"):
        with lowdim.Collection(folder / f"words-{language}", text="body", language=language) as db:
            db.add(metadata=metadata)
    with lowdim.Collection(folder / "lists", text="body") as db:
        db.add(metadata=[{"body": text.split(", "), "n": row} for row, text in enumerate(TEXTS)])
    with lowdim.Collection(folder / "embedded", text="body", embed=embed, model="crc") as db:
        db.add(ids=[uuid.UUID(int=row) for row in range(len(TEXTS))], metadata=metadata)
        db.update(where={"n": 1}, metadata={"seen": True})
    with lowdim.Collection(folder / "tuned") as db:
        db.add(grouped(8200), metadata=[{"n": row % 7} for row in range(8200)])
        db.tune()
        db.remove([5, 16])
    with lowdim.Collection(folder / "embedded") as db:
        db.backup(folder / "backup")

    lines = [
        json.dumps({"id": f"r{row}", "vector": embed([text])[0], "body": text, "n": row})
        for row, text in enumerate(TEXTS)
    ]
    Path("texts.jsonl").write_text("\n".join(lines))
    run_command(f"index texts.jsonl --text body --metric cosine -o {folder}/command/")


def collection_answers(folder):
    with lowdim.Collection(folder, read_only=True) as db:
        first = db.get(limit=3)
        found = {
            "settings": [len(db), db.metric, db.recall, db.basis, db.text],
            "first": [ascii(first.ids.tolist()), ascii(first.metadata)],
            "filtered": db.count({"n": {"$gte": 2}}),
        }
        if db.d:
            hits = db.search(first.vectors + np.arange(db.d) / 77, 2)
            found["near"] = [ascii(hits.ids.tolist()), hits.values.tolist()]
        for query in WORD_QUERIES if db.text else ():
            hits = db.search(text=query, mode="text")
            found[query] = [ascii(hits.ids.tolist()), hits.values.tolist()]
        return found


@contextmanager
def server_on(folder):
    """Serve the folder on loopback, and yield a function that makes one request."""
    command = [sys.executable, "-m", "lowdim", "serve", str(folder), "--port", "0"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(path, body=None):
        data = None if body is None else json.dumps(body).encode()
        url = f"http://127.0.0.1:{port}/api/v2/{path}"
        request = urllib.request.Request(url, data, {"content-type": "application/json"})
        with opener.open(request, timeout=60) as reply:
            return json.load(reply)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = int(server.stderr.readline().rpartition(":")[2])
            yield call
        finally:
            server.kill()


def write_served_folder(folder):
    with server_on(folder) as call:
        call("tenants", {"name": "acme"})
        call("tenants/acme/databases", {"name": "sales"})
        for tenant, database in DATABASES:
            path = f"tenants/{tenant}/databases/{database}/collections"
            made = call(path, {"name": "Notes.1", "metadata": {"hnsw:space": "cosine", "v": 1}})
            records = {
                "ids": list("edcba"),
                "embeddings": embed(TEXTS),
                "documents": TEXTS,
                "metadatas": [{"n": row} for row in range(len(TEXTS))],
            }
            call(f"{path}/{made['id']}/add", records)


def served_answers(folder):
    found = []
    with server_on(folder) as call:
        for tenant, database in DATABASES:
            path = f"tenants/{tenant}/databases/{database}/collections"
            (listed,) = call(path)
            records = call(f"{path}/{listed['id']}/get", {})
            hits = call(f"{path}/{listed['id']}/query", {"query_embeddings": embed(["fox"])})
            found.append([listed[key] for key in ("id", "name", "metadata", "dimension")])
            found.append([records[key] for key in ("ids", "documents", "metadatas")])
            found.append([hits["ids"], hits["distances"]])
    return found


def results_to_pickle(collection_folder):
    X = varied_rows(600, 30)
    compressed = lowdim.compress(X, recall=0.6)
    with lowdim.Collection(collection_folder, read_only=True) as db:
        from_collection = [db.get(limit=2), db.search(text="fox", mode="text")]
    return [
        lowdim.reduce(X, recall=0.6),
        lowdim.reduce(X, recall=0.6).plan,
        lowdim.tighten(rows(200, 30), 0.4, coverage=0.8).plan,
        lowdim.verify(X[:20], X[:20, :9]),
        compressed.report,
        lowdim.Index(X).measure_recall(X[:40] + 0.1),
        lowdim.hstack({"weight": X[:3].reshape(3, 5, 6), "bias": X[:3]}),
        *from_collection,
        lowdim.reduce(X, recall=0.6, metric="cosine", queries=X[:200] + 0.1),
    ]


def result_answers(result):
    """Return the public attributes of a result that are plain values, and check that it prints."""
    assert str(result)
    if isinstance(result, lowdim.Reduction):
        return [result_answers(result.plan), result_answers(result.report), result.basis]
    if isinstance(result, lowdim.Hits | lowdim.Records):
        return [ascii(result.ids.tolist()), ascii(result.metadata)]
    if isinstance(result, lowdim.Plan):
        names = ["n", "d", "k", "eps", "method", "basis", "coverage", "recall", "max_ratio"]
    elif isinstance(result, lowdim.Report):
        names = ["ok", "pairs", "max_ratio", "recall", "cosine_error", "bytes_after"]
    elif isinstance(result, lowdim.CompressionReport):
        names = ["basis", "error", "recall", "recall_bound", "bytes_after"]
    elif hasattr(result, "worst"):
        names = ["recall", "recall_bound", "worst"]
    else:
        return lowdim.Hadamard(60, 4)(result).tolist()
    return [getattr(result, name) for name in names]


def estimator_answers(estimator):
    X = rows(2, 30, first=3)
    result = getattr(estimator, "decision_function", None) or estimator.transform
    return scipy.sparse.csr_array(result(X)).toarray().tolist()


def write_pickles(folder):
    results = results_to_pickle(folder.parent / "collections" / "embedded")
    (folder / "results.pickle").write_bytes(things.pickled(results))
    (folder / "names.pickle").write_bytes(things.results())
    labels = np.arange(9) % 2
    fitted = [
        each.set_params(random_state=1).fit(rows(9, 30), labels) for each in things.ESTIMATORS
    ]
    edited = GaussianRandomProjection(5, random_state=1).fit(rows(9, 30))
    edited.components_[0] = 0.5
    fitted.append(edited)
    (folder / "estimators.pickle").write_bytes(things.pickled(fitted))


def answers(root, name):
    """Return what one entry of an unpacked archive answers, as JSON would hold it."""
    path = root / name
    if name == "served":
        found = served_answers(path)
    elif name.startswith("collections/"):
        found = collection_answers(path)
    elif name.startswith("files/"):
        found = things.answers(lowdim.load(path))
    elif name == "pickles/results.pickle":
        found = [result_answers(each) for each in pickle.loads(path.read_bytes())]
    elif name == "pickles/estimators.pickle":
        found = [estimator_answers(each) for each in pickle.loads(path.read_bytes())]
    else:
        found = [things.account(pickle.loads(data)) for data, _ in pickle.loads(path.read_bytes())]
    return json.loads(json.dumps(found, default=np.ndarray.tolist))


def pack(root, archive):
    """Write a folder's content to an archive, which must not exist yet."""
    with zipfile.ZipFile(archive, "x", zipfile.ZIP_LZMA) as opened:
        for path in sorted(root.rglob("*")):
            opened.write(path, path.relative_to(root))


def write_archive(archive):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        root = Path(scratch, "release")
        for name in ("files", "collections", "pickles"):
            (root / name).mkdir(parents=True)
        write_files(root / "files")
        write_collections(root / "collections")
        write_pickles(root / "pickles")
        names = [path.relative_to(root).as_posix() for path in sorted(root.glob("*/*"))]
        write_served_folder(root / "served")
        expected = {name: answers(root, name) for name in [*names, "served"]}
        (root / "answers.json").write_text(json.dumps(expected))
        pack(root, archive)


if __name__ == "__main__":
    archive = Path(__file__).resolve().parent / f"release-{lowdim.__version__}.zip"
    if not archive.exists():
        write_archive(archive)
