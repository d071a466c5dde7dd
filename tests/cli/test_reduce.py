import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import lowdim


@pytest.fixture
def X(here, rng):
    X = rng.standard_normal((120, 400), np.float32)
    np.save("in.npy", X)
    frame = pd.DataFrame(X.astype(float)).add_prefix("v")
    frame.insert(0, "id", [f"{row:03}" for row in range(120)])
    frame.assign(label=np.arange(120) % 3).to_csv("in.csv", index=False)
    return X


@pytest.mark.parametrize(
    ("flags", "bound", "least_recall", "factor"), [("", 10, 90, 7.9), ("--eps 0.2", 20, 83, 28.3)]
)
def test_the_demo_gets_smaller_and_keeps_the_neighbours(cli, flags, bound, least_recall, factor):
    ran = cli(f"demo {flags}")
    assert ran.status == 0
    assert f"No pair is outside {bound}%" in ran.out
    recall = re.search(r"\n {9}Among those 2,000 rows, ([\d.]+)%", ran.out)[1]
    assert float(recall) >= least_recall
    assert f"{factor} times smaller" in ran.out


def test_plan(cli):
    assert re.search(r"gaussian +2,037 +0.1 +proved", cli("plan -n 10000 --eps 0.1").out)
    plans = cli("plan -n 10000 -k 606 -d 784 --json").json
    assert {plan["method"] for plan in plans if plan["eps"] < 0.1} == {"orthogonal"}


def test_inspect_reads_the_whole_file(cli, X):
    assert all(part in cli("inspect in.csv").out for part in ("120 rows", "v0 to v399", "'000'"))
    record = cli("inspect in.csv --json --exclude v0:v9").json
    assert (record["dimensions"], record["ids"], record["other_columns"][-1]) == (
        390,
        "id",
        "label",
    )
    with open("in.csv", "a") as file:
        file.write("x,1\n")
    assert "line 122" in cli("inspect in.csv").err


@pytest.mark.parametrize("name", ["in.npy", "in.csv", "in.npz"])
def test_the_command_agrees_with_the_library(cli, X, rng, small_chunks, name):
    scipy.sparse.save_npz(
        "in.npz", scipy.sparse.random_array((120, 10**5), density=1e-4, format="csr", rng=rng)
    )
    record = cli(f"reduce {name} -o out.npy --eps 0.3 --seed 5 --json").json
    expected = lowdim.reduce(lowdim.read(name).vectors, 0.3, seed=5)
    np.testing.assert_array_equal(np.load("out.npy"), expected.points)
    assert (record["basis"], record["report"]["max_ratio"]) == (
        "certified",
        expected.report.max_ratio,
    )
    assert cli(f"verify {name} out.npy --eps 0.3 --json").json["pairs"] == 7140


def test_every_run_says_what_it_took_and_what_it_lost(cli, X):
    ran = cli("reduce in.csv -o out.npy -k 50")
    assert "400 columns: v0 to v399" in ran.err
    assert "no room for id, label" in ran.err
    assert "no room" not in cli("reduce in.csv -o out.csv -k 50").err
    data = lowdim.read("out.csv")
    assert (data.ids[7], data.metadata["label"][7], data.vectors.shape) == ("007", "1", (120, 50))


@pytest.mark.parametrize("check", ["sample", "all"])
def test_the_check_reaches_the_whole_stream(cli, rng, small_chunks, check):
    X = rng.standard_normal((5000, 40))
    X[4000:] = 99 * np.outer(np.arange(1000), lowdim.Hadamard(40, 8).matrix()[0])
    np.save("in.npy", X * (np.arange(5000) >= 4000)[:, None] + X * 1e-9)
    report = cli(f"reduce in.npy -o out.npy -k 8 --check {check} --json").json["report"]
    assert report["rows"] == (2000 if check == "sample" else 5000)
    assert report["max_ratio"] == pytest.approx(5**0.5, rel=1e-3)
    before, after = (np.subtract(*np.load(f)[report["worst_pair"]]) for f in ("in.npy", "out.npy"))
    assert np.linalg.norm(after) / np.linalg.norm(before) == pytest.approx(report["max_ratio"])


def test_a_failed_check_exits_with_3_and_still_writes(cli):
    f = lowdim.plan(2, 0.2, d=400, method="hadamard").projection()
    np.save("in.npy", [np.zeros(400), f.matrix()[0]])
    ran = cli("reduce in.npy -o out.npy --eps 0.2")
    assert ran.status == 3
    assert "row 0 and row 1" in ran.out
    assert "another seed" in ran.err
    assert cli("verify in.npy out.npy --eps 0.2").status == 3
    assert cli("verify in.npy out.npy").status == 0


def test_later_rows_go_to_the_same_space(cli, X):
    np.save("first.npy", X[:70])
    np.save("later.npy", X[70:])
    assert cli("reduce first.npy later.npy -o whole.npy --eps 0.3").status == 0
    assert cli("reduce first.npy -o a.npy --eps 0.3 -n 120 --save roomy").status == 0
    assert "outgrown" not in cli("reduce later.npy -o b.npy --using roomy").err
    np.testing.assert_array_equal(
        np.vstack([np.load("a.npy"), np.load("b.npy")]), np.load("whole.npy")
    )
    np.testing.assert_array_equal(lowdim.load("roomy")(X), np.load("whole.npy"))
    assert "outgrown the plan" in cli("reduce in.npy -o b.npy --using roomy").err
    assert "outgrown the plan" in cli("reduce in.npy -o b.npy --eps 0.3 -n 10").err
    lowdim.Gaussian(400, 99).save("bare")
    assert (
        cli("reduce in.npy -o b.npy --using bare --json").json["plan"]["eps"]
        == lowdim.plan(120, k=99).eps
    )
    lowdim.Gaussian(401, 99).save("wrong")
    assert (
        "has 400 dimensions, but the projection in wrong takes 401"
        in cli("reduce in.npy -o b.npy --using wrong").err
    )


def test_svmlight_training_and_test_files_line_up(cli, here):
    (here / "train").write_text("1 3:1 90000:2\n0 4:1\n")
    (here / "test").write_text("0 4:1\n1 95000:1\n")
    assert (
        cli("reduce train -o a.npz --save map").status
        == cli("reduce test -o b.npz --using map").status
        == 0
    )
    np.testing.assert_array_equal(np.load("a.npz")["vectors"][1], np.load("b.npz")["vectors"][0])
    assert cli("reduce train -o a.npz --save map --method hadamard").status == 0
    assert "row 1: index 95000 is past" in cli("reduce test -o b.npz --using map").err


def test_one_output_for_each_input(cli, X):
    assert cli("reduce in.npy in.csv -o out/ -k 9").status == 0
    np.testing.assert_array_equal(np.load("out/in.npy"), lowdim.read("out/in.csv").vectors)
    assert "also another output" in cli("reduce in.npy in.csv -o out/ -k 9 --to npy").err


def test_pipes(shell, X):
    assert shell("cat in.csv | lowdim reduce - -o out.csv").status == 2
    ran = shell("gzip <in.csv | lowdim reduce - -o - -k 9 --to npy | cat >out.npy")
    assert ran.status == 0
    assert "among 120 points" in ran.err
    np.testing.assert_array_equal(np.load("out.npy"), lowdim.Hadamard(400, 9)(X.astype(float)))
    closed = shell("lowdim reduce in.npy -o - -k 400 | head -c 8")
    assert closed.out == "lowdim_0"
    assert not re.search("rror|Traceback|Exception", closed.err)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("reduce in.npy -o in.npy", 1, "also an input"),
        ("reduce in.npy -o link.npy", 1, "also an input"),
        ("reduce in.npy -o out.npy --report in.npy", 1, "also an input"),
        ("reduce in.npy -o ./", 1, "also an input"),
        ("reduce gone.npy -o out.npy", 1, "gone.npy: No such file"),
        ("reduce . -o out.npy", 1, "out.npy: it is named as npy"),
        ("reduce in.npy -o no/out.npy", 1, "no: No such folder"),
        ("reduce in.npy bad.npy -o out.npy", 1, "bad.npy, row 77: found NaN"),
        ("reduce in.npy -o out.npy --using in.csv", 1, "not saved by lowdim"),
        ("verify in.npy short.npy", 1, "120 rows and short.npy has 3"),
        ("reduce in.npy -o out.xyz", 2, "which format"),
        ("reduce in.npy -o out.npy --eps 2", 2, "below 1"),
        ("reduce in.npy -o out.npy --eps 0.1 -k 3", 2, "not both"),
        ("reduce in.npy -o out.npy --method umap", 2, "hadamard"),
        ("reduce in.npy -o out.npy --using x -k 3", 2, "fixes the map"),
        ("plan -n 5", 2, "either"),
    ],
)
def test_errors_are_sentences_and_change_nothing(cli, X, here, line, status, message):
    os.link("in.npy", "link.npy")
    np.save("short.npy", X[:3])
    X[77, 3] = np.nan
    np.save("bad.npy", X)
    (here / "out.npy").write_text("earlier")
    before = {path: path.read_bytes() for path in here.iterdir()}
    ran = cli(line)
    assert ran.status == status
    assert message in ran.err
    assert {path: path.read_bytes() for path in here.iterdir()} == before


def test_no_rows(cli):
    np.save("in.npy", np.empty((0, 900)))
    assert cli("reduce in.npy -o out.npy -k 5 --report r.html").status == 0
    assert np.load("out.npy").shape == (0, 5)


@pytest.mark.parametrize("name", ["out.npy", "out.parquet", "out.csv.gz", "out.npz"])
def test_a_full_disk(shell, X, here, name):
    (here / name).write_text("earlier")
    ran = shell(f"ulimit -f 20; lowdim reduce in.npy -o {name} -k 300")
    assert ran.status == 1
    assert ran.err.splitlines()[-1] == f"error: {name}: File too large."
    assert "Traceback" not in ran.err
    assert (here / name).read_text("utf-8") == "earlier"
    assert len(list(here.iterdir())) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has files without a name")
@pytest.mark.parametrize("kind", [2, 9], ids=["SIGINT", "SIGKILL"])
def test_a_run_that_is_stopped_leaves_the_earlier_output(here, kind):
    (here / "out.npy").write_text("earlier")
    command = [sys.executable, "-m", "lowdim", "reduce", "-", "-o", "out.npy", "-k", "2"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        run.stdin.write(b"1.5,2.5,3.5\n" * 3_000_000)  # It returns once most has been read.
        run.stdin.flush()
        time.sleep(0.2)
        run.send_signal(kind)
        assert b"Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode == (130 if kind == signal.SIGINT else -kind)
    assert (here / "out.npy").read_text("utf-8") == "earlier"


def test_control_characters_never_reach_the_terminal(cli):
    Path("in.csv").write_text('id,"\x1b[2Jx",b\n"\x1b]0;t\x07",1.5,2\n')
    for line in ("inspect in.csv", "reduce in.csv -o out.npy -k 1", "inspect in.csv --ids z"):
        ran = cli(line)
        assert "\x1b" not in ran.out + ran.err
        assert r"\x1b[2Jx" in ran.out + ran.err


def test_a_map_saved_from_python_keeps_its_plan(cli, X):
    result = lowdim.reduce(X, 0.5, n=1000)
    assert result.plan == lowdim.plan(1000, 0.5, d=400, method="auto")
    result.projection.save("first")
    lowdim.load("first").save("map")
    ran = cli("reduce in.npy -o out.npy --using map")
    assert "among 1,000 points within 50%" in " ".join(ran.out.split())
    assert "warning" not in ran.err
    assert "--delta 0.2" in cli("reduce in.npy -o out.npy --using map --delta 0.2").err
    lowdim.reduce(X, 0.5).projection.save("map")
    assert "now 240, with the 120 before" in cli("reduce in.npy -o out.npy --using map").err
    with pytest.raises(ValueError, match="X alone has 120"):
        lowdim.reduce(X, 0.5, n=100)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_text_column_gives_the_rows_of_a_text_file(cli, here, suffix):
    texts = [f"Red fox,\nnumber {row} of {row % 7}" for row in range(40)] + [None]
    Path("in.txt").write_text("".join((text or "").replace("\n", " ") + "\n" for text in texts))
    frame = pd.DataFrame({"id": [f"d{row}" for row in range(41)], "body": texts, "year": 2000})
    frame.to_csv("in.csv", index=False)
    frame.to_parquet("in.parquet")
    frame.to_json("in.jsonl", orient="records", lines=True)
    assert cli("reduce in.txt -o lines.npy -k 16 --save map").status == 0
    assert cli(f"reduce in.{suffix} --column body -o out.parquet --using map").status == 0
    found = pd.read_parquet("out.parquet")
    assert found.id.tolist() == frame.id.tolist()
    assert "year" in found
    np.testing.assert_array_equal(np.stack(found.vector), np.load("lines.npy"))


def test_a_map_of_words_warns_of_numbered_columns(cli, X):
    Path("in.txt").write_text("red fox\nblue fox\n")
    cli("reduce in.txt -o out.npy -k 16 --save map")
    assert "made for words" in cli("reduce in.npy -o out.npy --using map").err


def test_the_plan_says_where_a_method_cannot_help(cli):
    table = cli("plan -n 1000 -k 5 -d 4").out
    assert re.search(r"hadamard +k cannot exceed d", table)
    assert re.search(r"gaussian .* no reduction; no lower limit on distances", table)


def test_verify_warns_of_the_first_id_that_differs(cli, here):
    (here / "a.csv").write_text("id,x,y\nant,0,0\nbee,3,4\ncat,6,9\n")
    (here / "b.csv").write_text("id,x\nant,0.5\ncat,5.5\nbee,11.5\n")
    ran = cli("verify a.csv b.csv --report page.html")
    assert re.findall(r"warning: Row (\d)", ran.err) == ["1"]
    assert "<h1>Distances changed by at most" in (here / "page.html").read_text("utf-8")


def test_the_page_for_identical_rows_says_that_there_is_nothing_to_check(cli, here):
    np.save("same.npy", np.ones((3, 2)))
    cli("verify same.npy same.npy --report page.html")
    assert "<h1>There are no distances to check" in (here / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("verify - -", "Only one of FILE, REDUCED and the queries"),
        ("reduce in.npy -o out.npy --column text --transpose", "--column counts words"),
        ("reduce in.npy -o out.npy --using index.lowdim", "and not a projection"),
        ("reduce in.npy -o out.npy -k 2 --queries none.npy", "none.npy has no"),
    ],
)
def test_inputs_that_cannot_go_together_are_refused(cli, line, message):
    np.save("in.npy", np.eye(3))
    np.save("none.npy", np.empty((0, 3)))
    lowdim.Index(np.eye(3)).save("index.lowdim")
    ran = cli(line)
    assert ran.status in (1, 2)
    assert message in ran.err
