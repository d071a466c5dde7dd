"""The Linux wheel, which Clang builds, against the installed lowdim, on one thread each."""

import os
import platform
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import lowdim
from benchmarks import datasets
from benchmarks.harness import within
from benchmarks.turns import ROOT, Workloads, in_turns

ONE_THREAD = dict.fromkeys(("LOWDIM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def workloads(folder: Path) -> Workloads:
    """Yield calls to time, with their names: at least one for each family of kernels."""
    from lowdim.estimators import ProjectedKMeans

    X = datasets.gloss_embeddings()[:40_000]
    text = datasets.gcide_word_tfidf()[:20_000]
    wide = np.random.default_rng(0).random((5000, 4096), np.float32)
    documents = datasets.wordnet_glosses()[:40_000]
    Q = X[-1000:]
    words = " ".join(documents).split() * 2
    integers = np.arange(2_000_000)
    hadamard = lowdim.Hadamard(4096, 1024)
    sparse = lowdim.Sparse(text.shape[1], 1024)
    compressed = lowdim.compress(X[:10_000], fit=False)
    Y = hadamard(wide[:2000])
    scan = lowdim.Index(X)
    exact = lowdim.Index(X, recall=1)
    codes = lowdim.Index(compressed)
    postings = lowdim.Index(text)
    graph = lowdim.Index(X)
    graph.tune()
    table = folder / "rows.csv"
    np.savetxt(table, X[:2000], delimiter=",")
    calls = {
        "Hadamard projection": lambda: hadamard(wide),
        "sparse projection": lambda: sparse(text),
        "drawing a Gaussian matrix": lambda: lowdim.Gaussian(4096, 1024)(wide[:1]),
        "`verify`": lambda: lowdim.verify(wide[:2000], Y),
        "reading CSV": lambda: lowdim.read(table),
        "`encode`": lambda: compressed.codec.encode(X[:10_000]),
        "`decode`": lambda: compressed.codec.decode(compressed.codes),
        "building an index": lambda: lowdim.Index(X),
        "scan": lambda: scan.search(Q),
        "scan, one query at a time": lambda: [scan.search(q) for q in Q[:300]],
        "exact search": lambda: exact.search(Q[:500]),
        "search of codes": lambda: codes.search(Q),
        "sparse search": lambda: postings.search(text[:300]),
        "tuning": lambda: lowdim.Index(X).tune(),
        "graph search": lambda: graph.search(Q),
        "k-means": lambda: ProjectedKMeans(64, random_state=0).fit(X[:20_000]),
        "sketch of strings": lambda: lowdim.CountMin().update(words),
        "sketch of integers": lambda: lowdim.CountMin().update(integers),
        "heavy hitters": lambda: lowdim.HeavyHitters().update(words),
        "`near_duplicates`": lambda: lowdim.near_duplicates(documents),
    }
    yield from calls.items()


def kernels() -> None:
    python = "cp311-cp311" if sys.version_info < (3, 12) else "cp312-abi3"
    wheels = list(ROOT.glob(f"dist/lowdim-*-{python}-manylinux*_{platform.machine()}.whl"))
    if not wheels:
        raise SystemExit('There is no Linux wheel in dist/. Run: make wheels ONLY="linux"')
    with tempfile.TemporaryDirectory() as unpacked:
        zipfile.ZipFile(max(wheels, key=os.path.getmtime)).extractall(unpacked)
        turns = in_turns("benchmarks.wheel:workloads", Path(unpacked), ONE_THREAD)
        for name, local, wheel in turns:
            within(f"the wheel: {name}", wheel, "a local build", local, 1.1)


CASES = (kernels,)
