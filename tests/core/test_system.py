"""Tests of what each system does in its own way. They run everywhere, with no shell."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lowdim
from lowdim._core import scratch, system

X = np.random.default_rng(0).standard_normal((600, 300), np.float32)


def start(*arguments, **environment):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-m", "lowdim", *arguments]
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def test_saving_over_an_index_that_is_open(here):
    lowdim.Index(X).save("rows.index")
    first = lowdim.load("rows.index")
    second = lowdim.load("rows.index")
    first.remove(0)
    first.save("rows.index")
    assert len(lowdim.load("rows.index")) == 599
    assert second.search(X[0], 1)[1] == 0
    del first, second
    lowdim.Index(X).save("rows.index")
    assert os.listdir() == ["rows.index"]


def test_changes_to_one_index_take_turns(here):
    lowdim.Index(X).save("rows.index")
    runs = [start("index", "-o", "rows.index", "--remove", str(row)) for row in range(3)]
    assert [run.communicate()[1] for run in runs] == [b""] * 3
    assert lowdim.load("rows.index").ids[0] == 3


def test_standard_streams_are_binary_and_copies_of_pipes_are_deleted(here):
    rows = np.frombuffer(b"\r\n\x1a\x3f\n\r\0\x40" * 40, np.float32).reshape(10, 8)
    np.savez("rows.npz", vectors=rows)
    os.mkdir("temporary")
    run = start("reduce", "-", "-o", "-", "-k", "4", "--to", "npy", TMPDIR=str(here / "temporary"))
    written, errors = run.communicate(Path("rows.npz").read_bytes())
    assert written.endswith(lowdim.Hadamard(8, 4)(rows).tobytes()), errors
    assert os.listdir("temporary") == []


def test_a_reader_that_goes_away_is_no_error(here):
    np.save("rows.npy", X)
    with start("reduce", "rows.npy", "-o", "-", "-k", "200") as run:
        run.stdout.read(8)
        run.stdout.close()
        assert b"error" not in run.stderr.read()
        assert run.wait() == 141


def test_names_outside_ascii_and_a_console_that_cannot_show_them(here, cli):
    folder = here / "données 数据 100%#"
    folder.mkdir()
    (folder / "строки.csv").write_text("id,v0,v1\n猫,1,2\né,3,4\n", "utf-8")
    for name in ("é.parquet", "数.npz"):
        assert cli(f"reduce '{folder / 'строки.csv'}' -k 2 -o '{folder / name}'").status == 0
        assert lowdim.read(folder / name).ids.tolist() == ["猫", "é"]
    assert cli(f"index '{folder / 'é.parquet'}' -o '{folder / '库'}{os.sep}'").status == 0
    for arguments, expected in [
        (["search", folder / "库", "--count", "1"], "猫,1,é,".encode()),
        (["inspect", folder / "строки.csv"], b"\\u732b"),
    ]:
        written, errors = start(*arguments, PYTHONIOENCODING="cp437").communicate()
        assert expected in written, errors


def test_ctrl_c_while_waiting_for_another_writer(here, python):
    db = lowdim.Collection("db")
    interrupted = """
import lowdim, signal, threading
db, main = lowdim.Collection("db"), threading.get_ident()
signal.signal(signal.SIGINT, signal.default_int_handler)
send = getattr(signal, "pthread_kill", lambda _, kind: signal.raise_signal(kind))
try:
    threading.Timer(0.3, send, [main, signal.SIGINT]).start()
    db.add([1.0])
except KeyboardInterrupt:
    print(len(db))
"""
    with db.transaction():
        assert python(interrupted) == "0"


def test_a_spawned_process_takes_maps_and_collections(here):
    f = lowdim.Hadamard(300, 20)
    db = lowdim.Collection("db")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert np.array_equal(pool.apply(f, [X]), f(X))
        pool.apply(db.add, [X])
    assert len(db) == 600


def test_the_machines_limits_are_plausible():
    assert 2**28 < system.memory_limit() < 2**50
    assert 1 <= system.usable_cores() <= os.cpu_count()


@pytest.mark.parametrize("platform", ["darwin", sys.platform])
def test_each_opening_of_a_temporary_file_has_its_own_position(monkeypatch, platform):
    if platform == "darwin":
        pytest.importorskip("fcntl", reason="Windows cannot stand in for macOS")
    monkeypatch.setattr(sys, "platform", platform)
    with scratch.temporary_path() as path:
        Path(path).write_bytes(b"abc")
        with open(path, "rb", 0) as first, open(path, "rb", 0) as second:
            assert (first.read(2), second.read(1)) == (b"ab", b"a")
    assert not os.path.exists(path)


@pytest.mark.native_linux("counts page faults under glibc")
def test_a_dask_task_reuses_freed_memory_and_then_restores_the_setting(python, monkeypatch):
    code = """
import resource
from lowdim._core.threads import as_dask_task

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytearray(1 << 20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with as_dask_task():
    with as_dask_task():
        pass
    inside = faults()
print(inside, faults())
"""
    inside, afterwards = map(int, python(code, MALLOC_TRIM_THRESHOLD_="65536").split())
    assert inside < 1000
    assert afterwards > 10_000
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    set_too_late = "import os; os.environ['MALLOC_TRIM_THRESHOLD_'] = '65536'" + code
    assert int(python(set_too_late).split()[1]) < 1000


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows has no fork")
def test_a_child_that_is_forked_in_the_middle_of_a_change_can_make_its_own(python):
    code = """
import os, signal, threading, warnings, numpy as np, lowdim
from lowdim._core.native import kernels

index = lowdim.Index(np.eye(4))
bind = kernels.BoundSegment
has_paused = threading.Event()
may_go_on = threading.Event()

def pause(segment):  # within a cached property
    has_paused.set()
    may_go_on.wait()
    return bind(segment)

def change():
    with index._lock:
        index.search(np.ones(4), 1)

kernels.BoundSegment = pause
threading.Thread(target=change).start()
assert has_paused.wait(60)
kernels.BoundSegment = bind
warnings.simplefilter("ignore")
child = os.fork()
if not child:
    signal.alarm(60)
    index.add(np.ones(4))
    os._exit(int(index.search(np.ones(4), 1)[1][0]))
may_go_on.set()
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert python(code) == "4"
