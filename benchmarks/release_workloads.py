"""The calls that `release.py` times. They use only names that the last release has too."""

import os
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import TfidfVectorizer

import lowdim
from benchmarks import datasets
from benchmarks.corpora import write_shards
from benchmarks.files import WRITERS
from benchmarks.server import served
from benchmarks.turns import Workloads
from benchmarks.whole_call import noise

QUERIES = 2000
LONE_QUERIES = 200
BATCH = 10_000
# A new process must find the same lowdim as this one.
PYTHON = [sys.executable, "-S"] if sys.flags.no_site else [sys.executable]
COMMAND = [*PYTHON, "-m", "lowdim"]


def one_by_one(call: Callable[[Any], Any], items: Iterable[Any]) -> Callable[[], Any]:
    return lambda: deque(map(call, items), 0)


def process(*command: object) -> Callable[[], Any]:
    return partial(subprocess.run, list(map(str, command)), check=True, capture_output=True)


def projecting(_: Path) -> Workloads:
    images = datasets.fashion_mnist()
    rows = noise(20_000, 4096)
    yield "`reduce`, 20,000 x 4,096", partial(lowdim.reduce, rows, 0.2)
    yield "`reduce`, Fashion-MNIST", partial(lowdim.reduce, images, 0.2)
    yield "`reduce`, 2,000 x 4,096", partial(lowdim.reduce, rows[:2000], 0.2)
    wide = rows.reshape(-1)[: 500 * 110_000].reshape(500, -1)
    yield "`reduce`, 500 x 110,000", partial(lowdim.reduce, wide, 0.2)
    yield "`reduce`, 8 x 10 million", partial(lowdim.reduce, rows.reshape(8, -1), 0.2)
    yield "`Hadamard`, 4,096 -> 1,024", lambda: lowdim.Hadamard(4096, 1024)(rows)
    longer = rows.reshape(5000, -1)
    yield "`Hadamard`, 16,384 -> 2,048", lambda: lowdim.Hadamard(16_384, 2048)(longer)
    yield "`Hadamard`, 784 -> 256", lambda: lowdim.Hadamard(784, 256)(images)
    yield "`Gaussian`, 4,096 -> 1,024", lambda: lowdim.Gaussian(4096, 1024)(rows)
    points = lowdim.Hadamard(784, 256)(images[:10_000])
    yield "`verify`, 10,000 images", partial(lowdim.verify, images[:10_000], points, 0.25)
    tall = noise(400_000, 100).astype(float)
    yield "`f @ A`", lambda: lowdim.Sparse(len(tall), 2000, nonzeros=1) @ tall
    parts = lowdim.hstack([noise(32, 782) for _ in range(128)])
    yield "`hstack` of 128 parts", lambda: lowdim.Hadamard(128 * 782, 4096)(parts)
    texts = datasets.gcide_tfidf()
    planned = lowdim.plan(texts.shape[0], k=2048, d=texts.shape[1], method="sparse")
    yield "`Sparse`, GCIDE tf-idf", lambda: planned.projection()(texts)
    columns = np.sort(np.random.default_rng(0).integers(10**12, size=(20_000, 100)), axis=1)
    entries = (np.ones(columns.size, np.float32), columns.ravel(), np.arange(20_001) * 100)
    hashed = scipy.sparse.csr_array(entries, shape=(20_000, 10**12))
    yield "`reduce`, d = 10^12", partial(lowdim.reduce, hashed, 0.05, check="none")


def fitting(_: Path) -> Workloads:
    from lowdim.estimators import ProjectedKMeans, ProjectedSVC
    from lowdim.random_projection import SparseRandomProjection

    images = datasets.fashion_mnist()
    words = datasets.gpt2_embeddings()
    glosses = datasets.gloss_embeddings()
    short = TfidfVectorizer(stop_words="english").fit_transform(datasets.wordnet_glosses())
    yield "`reduce(recall=)`, images", partial(lowdim.reduce, images[:20_000], recall=0.85)
    yield "`reduce(recall=)`, GPT-2", partial(lowdim.reduce, words, recall=0.85)
    yield "`tighten`, images", partial(lowdim.tighten, images[:4000], 0.1)
    yield "`tighten`, tf-idf", partial(lowdim.tighten, datasets.gcide_tfidf()[:4000], 0.2)
    yield "`tighten(coverage=)`", partial(lowdim.tighten, glosses[:20_000], 0.1, coverage=0.99)
    yield "`pca`, images", partial(lowdim.pca, images, 100)
    yield "`pca`, documents", partial(lowdim.pca, datasets.gcide_word_tfidf(), 100)
    yield "`pca`, short texts", partial(lowdim.pca, short[:15_000], 100)
    for count in (10, 100):
        yield f"k-means, GPT-2, {count}", partial(ProjectedKMeans(count, random_state=0).fit, words)
    for count in (8, 26):
        yield f"k-means, texts, {count}", partial(ProjectedKMeans(count, random_state=0).fit, short)
    labels = np.arange(82_000)[::8] // 10_000
    yield "SVM, texts", partial(ProjectedSVC(random_state=0).fit, short[:82_000:8], labels)
    drop_in = SparseRandomProjection(256, random_state=0)
    yield "the drop-in, dense rows", partial(drop_in.fit_transform, noise(12_000, 1536))
    yield "`compress`", partial(lowdim.compress, glosses)
    yield "`compress`, not fitted", partial(lowdim.compress, glosses, fit=False)


def files(folder: Path) -> Workloads:
    for format in ("npy", "parquet", "csv"):
        path = folder / f"in.{format}"
        WRITERS[format](path, 5e8)
        os.sync()
        flags = ("-o", folder / "out.npy", "-k", 256)
        yield f"`lowdim reduce`, 500 MB of {format}", process(*COMMAND, "reduce", path, *flags)
        path.unlink()
    shards = folder / "shards"
    write_shards(shards, 100_000)
    flags = ("--column", "text", "-o", f"{folder}/out/")
    yield "`lowdim dedup`, 100 shards", process(*COMMAND, "dedup", shards, *flags)
    lowdim.Index(noise(1000, 384)).save(folder / "index")
    asking = f"import lowdim; lowdim.load({str(folder / 'index')!r}).search([0.1] * 384)"
    yield "a new process that asks an index once", process(*PYTHON, "-c", asking)


def searches_of(name: str, index: Any, Q: Any) -> Workloads:
    yield f"{name}, a batch", partial(index.search, Q)
    yield (
        f"{name}, {LONE_QUERIES} queries one at a time",
        one_by_one(index.search, Q[:LONE_QUERIES]),
    )


def searching(_: Path) -> Workloads:
    images = datasets.fashion_mnist()
    glosses = np.random.default_rng(0).permutation(datasets.gloss_embeddings())
    X = glosses[QUERIES:]
    Q = glosses[:QUERIES]
    yield "building an index", partial(lowdim.Index, images)
    yield from searches_of("images", lowdim.Index(images), datasets.fashion_mnist("t10k")[:QUERIES])
    yield "glosses at `recall=1`", partial(lowdim.Index(X, recall=1).search, Q)
    for bits in (2, 4):
        codes = lowdim.compress(X, 48 * bits + 8)
        yield from searches_of(f"codes of {bits} bits", lowdim.Index(codes), Q)
    yield "`neighbors`, 32,000 glosses", lambda: lowdim.Index(X[:32_000], recall=0.96).neighbors(15)
    points = lowdim.pca(images, 50).points
    yield "`neighbors`, images at 50", lambda: lowdim.Index(points).neighbors(15)
    tuned = []

    def tune() -> None:
        tuned[:] = [lowdim.Index(X)]
        tuned[0].tune()

    yield "building and tuning, glosses", tune
    yield from searches_of("glosses, tuned", tuned[0], Q)


def collections(folder: Path) -> Workloads:
    tokens = datasets.token_embeddings()
    X = tokens[QUERIES:]
    Q = tokens[:LONE_QUERIES]
    groups = np.random.default_rng(0).integers(10_000, size=len(X))

    def filled(n: int) -> str:
        path = tempfile.mkdtemp(dir=folder)
        with lowdim.Collection(path) as db:
            for first in range(0, n, BATCH):
                span = slice(first, first + BATCH)
                db.add(X[span], metadata={"group": groups[span]})
        return path

    yield "adding 100,000 tokens", partial(filled, 100_000)
    path = filled(len(X))
    with lowdim.Collection(path) as db:
        db.compact()  # Otherwise the number of segments depends on when the merges ran.
        yield f"a million tokens, {LONE_QUERIES} queries", one_by_one(db.search, Q)
        for name, limit in (("half", 5000), ("1%", 100), ("0.01%", 1)):
            search = partial(db.search, where={"group": {"$lt": limit}})
            yield f"under a filter that allows {name}", one_by_one(search, Q)
        yield "opening it and asking once", lambda: lowdim.Collection(path).search(Q[0])
        yield "100 counts", one_by_one(lambda at: db.count(where={"group": at}), range(100))
        tenth = {"group": {"$lt": 1000}}
        yield "updating a tenth", lambda: db.update(where=tenth, metadata={"seen": True})
        upsert = one_by_one(lambda at: db.upsert(Q[at], ids=at, metadata={"group": 0}), range(50))
        yield "50 upserts of one row", upsert

    texts = datasets.all_glosses()
    glosses = datasets.gloss_embeddings()

    def with_texts(rows: Any) -> Any:
        db = lowdim.Collection(tempfile.mkdtemp(dir=folder), text="body", language="english")
        db.add(rows, metadata={"body": texts})
        return db

    yield "indexing texts", lambda: with_texts(None).close()
    with with_texts(glosses) as db:
        asked = range(0, len(texts), 500)
        yield "queries by words", one_by_one(lambda at: db.search(text=texts[at][:40]), asked)
        hybrid = one_by_one(lambda at: db.search(glosses[at], text=texts[at][:40]), asked)
        yield "hybrid queries", hybrid


def serving(_: Path) -> Workloads:
    X = datasets.gloss_embeddings()[: 20_000 + LONE_QUERIES]
    Q = X[20_000:]
    texts = datasets.all_glosses()
    with served([*COMMAND, "serve"]) as (rows, _port, _pid):

        def upsert(first: int) -> None:
            numbers = range(first, first + 2000)
            fields = [{"group": number % 50} for number in numbers]
            rows.upsert(list(map(str, numbers)), X[numbers], fields, texts[first : first + 2000])

        yield "the server, upserting 20,000 glosses", one_by_one(upsert, range(0, 20_000, 2000))
        yield f"the server, {LONE_QUERIES} queries", one_by_one(rows.query, Q)
        yield "the same under a filter", one_by_one(partial(rows.query, where={"group": 7}), Q)


def streams(_: Path) -> Workloads:
    words = datasets.gcide_words()
    yield "`CountMin`", lambda: lowdim.CountMin().update(words)
    yield "`HeavyHitters`", lambda: lowdim.HeavyHitters(0.05).update(words)
    yield "`FrequentItems`", lambda: lowdim.FrequentItems(0.001).update(words)
    yield "`CountMin`, one key a call", one_by_one(lowdim.CountMin().update, words[:10_000])
    documents = datasets.gcide_documents()
    sets = [document.split() for document in documents]
    yield "`MinHash`", partial(lowdim.MinHash(128), sets)
    yield "`near_duplicates`, texts", lambda: lowdim.near_duplicates(documents).groups
    passages = [" ".join(document.split()[30:70]) for document in documents[:54_000:27]]
    contained = partial(lowdim.near_duplicates, documents, against=passages, containment=True)
    yield "`near_duplicates`, containment", lambda: contained().pairs
    glosses = datasets.gloss_embeddings()
    yield "`near_duplicates`, vectors", lambda: lowdim.near_duplicates(glosses, 0.9).pairs
