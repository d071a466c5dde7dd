"""Transactions, and merges that run beside them."""

import asyncio
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from lowdim import Collection
from lowdim._store.collection import merges
from tests.store.collection.held_merges import HeldMerges

X = np.random.default_rng(0).standard_normal((20_000, 16), np.float32)


@pytest.fixture
def db(here):
    with Collection("db") as db:
        db.add(np.eye(3), ids=list("abc"), metadata={"n": range(3)})
        yield db


def test_other_threads_see_nothing_and_wait_with_a_message(db, monkeypatch):
    told = threading.Event()
    monkeypatch.setattr("lowdim._store.collection.locks.PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr("lowdim._store.collection.locks.warn", lambda _: told.set())
    with ThreadPoolExecutor(1) as pool:
        with db.transaction():
            db.remove("a")
            assert pool.submit(len, db).result() == 3
            assert len(db) == 2
            waiting = pool.submit(db.remove, "b")
            assert told.wait(30)
            assert not waiting.done()
        assert waiting.result() == 1
    assert db.ids.tolist() == ["c"]


def test_a_call_that_would_wait_for_its_own_thread_is_an_error(db):
    async def in_another_task():
        db.remove("b")

    with db.transaction(), Collection("db") as other:
        db.remove("a")
        for call in (
            lambda: other.remove("b"),
            other.compact,
            lambda: asyncio.run(in_another_task()),
        ):
            with pytest.raises(RuntimeError, match="has a transaction open"):
                call()
        with pytest.raises(RuntimeError, match="after the transaction"):
            db.compact()
    assert db.ids.tolist() == ["b", "c"]


def test_a_failed_call_leaves_the_rest_of_its_transaction(db):
    with db.transaction():
        db.update("a", metadata={"n": 9})
        with pytest.raises(ValueError, match="already"):
            db.add(np.ones((2, 3)), ids=["new", "a"])
    assert Collection("db").facet("n") == {1: 1, 2: 1, 9: 1}


def test_one_that_is_left_open_is_undone(db, python):
    with pytest.raises(ValueError, match="nothing of that was committed"), db.transaction():
        db.remove("a")
        db.close()
    python(
        "import lowdim; db = lowdim.Collection('db'); db.transaction().__enter__(); db.remove('b')"
    )
    assert Collection("db").remove(list("abc")) == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows has no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_outside_its_parents_transaction(db):
    with pytest.raises(KeyError), db.transaction():
        db.remove("a")
        child = os.fork()
        if not child:
            try:
                db.update("a", metadata={"by": "child"})
            finally:
                os._exit(0)
        raise KeyError
    os.waitpid(child, 0)
    assert db.get("a").metadata == [{"n": 0, "by": "child"}]


def test_reading_and_writing_in_one_loses_no_update(db):
    def count_up(_):
        with Collection("db") as own, own.transaction():
            own.update("a", metadata={"n": own.get("a").metadata[0]["n"] + 1})

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(count_up, range(30)))
    assert db.get("a").metadata == [{"n": 30}]


def test_a_long_one_keeps_few_segments_and_files(here):
    with Collection("db") as db, db.transaction():
        for rows in np.split(np.tile(X[:3000], 8), 100):
            db.add(rows)
        assert len(db._handle.snapshot().parts) < 10
        assert sum(each.stat().st_size for each in Path("db").iterdir()) < 2 * 3000 * 128 * 4


@pytest.fixture
def held_merge(monkeypatch):
    held = HeldMerges(monkeypatch)
    yield held
    held.may_commit.set()


def test_a_write_does_not_wait_for_the_merge_that_it_makes_due(here, held_merge, caplog):
    caplog.set_level(logging.INFO, "lowdim")
    with Collection("db") as db, Collection("db") as other:
        db.add(X, metadata={"n": range(len(X))})
        db.remove(range(6000))
        assert held_merge.is_built.wait(30)
        other.remove(7000)
        other.update(where={"n": {"$gte": 19_998}}, metadata={"n": -1})
        db.backup("copy")
        assert list(Path("db").glob("*.merging"))
        held_merge.may_commit.set()
    assert "1 segment with 14,000 rows in db was committed" in caplog.text
    for name in ("db", "copy"):
        db = Collection(name)
        assert len(db) == 13_999
        assert db.get(where={"n": -1}).ids.tolist() == [19_998, 19_999]
    assert not list(Path("db").glob("*.merging"))
    assert len(list(Path("db").glob("*.segment"))) == 2


def test_writes_wait_once_segments_pile_up(here, monkeypatch):
    monkeypatch.setattr(merges, "MOST_WAITING", 8)
    monkeypatch.setattr(merges, "_SMALL_ROWS", 2)
    monkeypatch.setattr(merges.Merger, "start_if_due", lambda *_: None)
    db = Collection("db")
    for rows in np.split(X[:400], 40):
        db.add(rows)
        assert len(db._handle.snapshot().parts) <= 13


def test_a_new_segment_of_a_tuned_collection_gets_its_graph_later(here, rng, held_merge):
    rows = (rng.standard_normal((30_000, 6)) @ rng.standard_normal((6, 128))).astype(np.float32)
    with Collection("db", recall=0.9) as db:
        db.tune()
        db.add(rows)
        (vectors,) = Path("db").glob("*.segment")
        assert held_merge.is_built.wait(120)
        assert not db._handle.snapshot().has_graph
        db.remove(3)
        held_merge.may_commit.set()
    db = Collection("db")
    assert db._handle.snapshot().has_graph
    assert vectors.exists()
    assert 3 not in db.search(rows[3]).ids
    files = set(Path("db").glob("*.segment"))
    db.update(range(9000), metadata={"a": 1})
    (new,) = set(Path("db").glob("*.segment")) - files
    assert files <= set(Path("db").iterdir())
    assert new.stat().st_size < rows[:9000].nbytes / 10


def test_no_merge_passes_the_largest_size_with_its_metadata(here, monkeypatch):
    monkeypatch.setattr("lowdim._store.collection.components.FolderDirectory.most_bytes", 1 << 20)
    with Collection("db") as db:
        db.add(X[:300], metadata=[{"text": "x" * 10_000}] * 300)
        for row in X[:30]:
            db.add(row, metadata={"text": "y" * 100_000})
        db.compact()
        assert max(each.stat().st_size for each in Path("db").glob("*.segment")) < 1.02 * 2**20
        assert db.ids.tolist() == list(range(330))


@pytest.mark.native_linux("lowers its own limits")
def test_a_write_needs_room_and_descriptors_only_for_itself(here, python):
    code = """
import os, resource, signal, numpy as np, lowdim
from lowdim._store.collection.components import FolderDirectory
FolderDirectory.most_rows = 5000
X = np.ones((5000, 16))
with lowdim.Collection("db") as db:
    for _ in range(40):
        db.add(X)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))
    usual_sizes = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, usual_sizes[1]))
    db.remove(range(2000))
    for _ in range(4):
        db.add(X[:1200])
print(len(lowdim.Collection("db")), sum(name.endswith("ing") for name in os.listdir("db")))
resource.setrlimit(resource.RLIMIT_FSIZE, usual_sizes)  # Coverage writes its files at the exit.
"""
    assert python(code) == f"{200_000 - 2000 + 4800} 0"


MERGING = """
import itertools, sys, numpy as np, lowdim
db = lowdim.Collection("db")
X = np.ones((5000, 64), np.float32)
for step in itertools.count(int(sys.argv[1])):
    with db.transaction():
        db.upsert(X * step, ids=np.arange(5000) + step % 3 * 2000, metadata={"step": [step] * 5000})
        db.update(4500, metadata={"last": step})
    print(step, flush=True)
"""


def test_kills_among_merges_lose_nothing(here, rng):
    last = -1
    for _ in range(4):
        command = [sys.executable, "-c", MERGING, str(last + 1)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as writer:
            seen = [writer.stdout.readline() for _ in range(5)]
            time.sleep(rng.random() / 10)
            writer.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
            acknowledged = int([*seen, *writer.stdout.read().split()][-1])
        records = Collection("db", read_only=True).get(range(9000))
        last = records.metadata[4500]["last"]
        steps = [row["step"] for row in records.metadata]
        assert last - acknowledged in (0, 1)
        assert steps.count(last) == 5000
        assert np.array_equal(records.vectors[:, 0], steps)
    Collection("db").compact()
    assert len(list(Path("db").glob("*.segment*"))) == 2
