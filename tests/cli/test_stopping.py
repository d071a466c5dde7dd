"""A command that is stopped says what it changed, and leaves nothing for good."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lowdim
from lowdim._core import system
from lowdim._jobs import kept_records
from lowdim._store.collection.manifest import Manifest

DEDUP = "dedup in -o out/"
SHARDS = ["0.txt", "1.txt", "2.txt"]


@pytest.fixture(autouse=True)
def shards(here):
    Path("in").mkdir()
    for name in SHARDS:
        Path("in", name).write_text(f"the line of {name}\n")
    # A test run in the background starts with Ctrl-C ignored, and coverage.py handles SIGTERM.
    interrupt_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    terminate_handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGINT, interrupt_handler)
    signal.signal(signal.SIGTERM, terminate_handler)


def signal_after(monkeypatch, owner, name, *numbers):
    """Make the first call of a function end with these signals."""
    function = getattr(owner, name)
    waiting = list(numbers)

    def signalling(*arguments):
        result = function(*arguments)
        while waiting:
            signal.raise_signal(waiting.pop())
        return result

    monkeypatch.setattr(owner, name, signalling)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_while_writing_changes_nothing(cli, monkeypatch, number):
    signal_after(monkeypatch, kept_records, "write_kept", number)
    handler = signal.getsignal(number)
    ran = cli(DEDUP)
    assert ran.status == 128 + number
    assert "No file was changed" in ran.err
    assert os.listdir("out") == []
    assert signal.getsignal(number) == handler


def test_a_stop_while_renaming_waits_for_all_the_shards(cli, monkeypatch):
    signal_after(monkeypatch, system, "replace", signal.SIGINT)
    ran = cli(DEDUP)
    assert ran.status == 130
    assert "2.txt were already saved" in ran.err
    assert sorted(os.listdir("out")) == SHARDS


def test_a_second_stop_does_not_wait(cli, monkeypatch):
    signal_after(monkeypatch, system, "replace", signal.SIGINT, signal.SIGINT)
    assert "0.txt, which may have been changed" in cli(DEDUP).err
    assert os.listdir("out") == ["0.txt"]


def test_a_stop_in_a_commit_says_that_it_was_saved(cli, monkeypatch):
    np.save("x.npy", np.eye(4))
    cli("index x.npy -o db/")
    signal_after(monkeypatch, Manifest, "write", signal.SIGINT)
    ran = cli("index x.npy -o db/ --update")
    assert ran.status == 130
    assert "were already saved" in ran.err
    with lowdim.Collection("db") as db:
        assert len(db) == 8


def test_a_stop_says_that_standard_output_was_written_to(cli, monkeypatch):
    signal_after(monkeypatch, kept_records, "copy_kept", signal.SIGINT)
    assert "Check standard output" in cli("dedup in -o -").err


def test_a_rerun_deletes_the_drafts_of_a_killed_run(cli):
    dies_before_renaming = (
        "import os; from lowdim._core import system; from lowdim._cli import main; "
        "system.replace = lambda *_: os._exit(9); main()"
    )
    command = [sys.executable, "-c", dies_before_renaming, *DEDUP.split()]
    assert subprocess.run(command, capture_output=True).returncode == 9
    assert len(list(Path("out").glob("*.part"))) == 3
    assert cli(DEDUP).status == 0
    assert sorted(os.listdir("out")) == SHARDS


@pytest.mark.parametrize("command", ["dedup arrays -o out/", "reduce arrays -k 2 -o out/"])
def test_a_rerun_names_the_shards_of_an_earlier_run(cli, command):
    Path("arrays").mkdir()
    np.save("arrays/old.npy", np.eye(4))
    cli(command)
    assert "also holds" not in cli(command).err
    os.rename("arrays/old.npy", "arrays/new.npy")
    assert f"also holds {os.path.join('out/', 'old.npy')}" in cli(command).err
