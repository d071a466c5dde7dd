"""The examples in the docs run."""

import os
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import typer

from examples import ask_wordnet
from examples.tutorial_figures import draw_all
from lowdim._cli.app import app
from tests.store.server.conftest import served

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
FRAMEWORK_PAGES = ("frameworks", "importing", "server")
BLOCK = re.compile(r"(?:<!-- varies: ([\d. ]+) -->\n)?```(python|sh|output)\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"(\d+(?:[.,]\d+)*)")
matplotlib.use("agg")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def sample_files(here, rng):
    X = rng.standard_normal((200, 600))
    np.save("points.npy", X)
    np.save("queries.npy", X[:5] + 0.1)
    pd.DataFrame(X).add_prefix("v").assign(label=7).to_csv("points.csv", index_label="id")
    Path("today.log").write_text("home\nlogin\nhome\n")
    Path("hits.csv").write_text("page,hits\nhome,9\n")
    Path("posts.jsonl").write_text('{"id": 1, "text": "a b c"}\n{"id": 2, "text": "a b c"}\n')


def assert_prints(printed, shown, varying=()):
    """Compare exactly, but for the wrapping of lines and the numbers that are listed as varying.

    Fitted maps and codes depend on the CPU's rounding, so their figures may differ by 5%, or by one
    if they are whole numbers. A page lists them before the block, as `<!-- varies: 23.8 -->`.
    """
    actual = NUMBER.split(" ".join(printed.split()))
    expected = NUMBER.split(" ".join(shown.split()))
    assert set(varying) <= set(expected)
    assert len(actual) == len(expected), printed
    for piece, expected_piece in zip(actual, expected, strict=True):
        if expected_piece in varying:
            slack = 1 if expected_piece.isdigit() else 0
            assert float(piece) == pytest.approx(float(expected_piece), 0.05, slack), printed
        else:
            assert piece == expected_piece, printed


def test_only_the_listed_numbers_may_vary():
    assert_prints("kept 88.1%, with\nprobability 99%", "kept 88.6%, with probability 99%", ["88.6"])
    for printed in ("kept 88.6%, with probability 98%", "kept 80.6%, with probability 99%"):
        with pytest.raises(AssertionError):
            assert_prints(printed, "kept 88.6%, with probability 99%", ["88.6"])


def run_examples(text, cli, capsys):
    names = {}
    for varying, language, code in BLOCK.findall(text):
        if language == "output":
            assert_prints(capsys.readouterr().out, code, varying.split())
        if language == "python":
            capsys.readouterr()
            exec(code, names)
        if language == "sh":
            for command in re.findall(r"^lowdim (.*?)(?: +#.*)?$", code, re.MULTILINE):
                assert cli(command).status == 0, command


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem not in (*FRAMEWORK_PAGES, "pytorch")],
    ids=name_of,
)
def test_examples_run(page, sample_files, cli, capsys):
    if page.stem == "recipes" and not os.environ.get("LOWDIM_TEST_RECIPES"):
        pytest.skip("It needs large packages and a download: make recipes")
    run_examples(page.read_text("utf-8"), cli, capsys)


@pytest.mark.frameworks
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FRAMEWORK_PAGES)
def test_examples_with_frameworks_run(name, here, cli, capsys):
    for module in ("chromadb", "haystack", "llama_index.core"):
        pytest.importorskip(module)
    text = (ROOT / f"docs/{name}.md").read_text("utf-8")
    with served("data") as (_, port):
        run_examples(text.replace("8000", str(port)), cli, capsys)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, section in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        headings = (
            re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if section else [""]
        )
        assert section in [
            re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings
        ]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_every_command_has_plain_help(name, cli):
    ran = cli(f"{name} --help")
    assert ran.status == 0
    assert f"{name} [OPTIONS]" in ran.out
    assert "{" not in ran.out
    assert "<str>" not in ran.out


def test_no_summary_of_a_command_is_cut_short(cli):
    assert "..." not in cli("--help").out.partition("Commands:")[2]


def test_the_example_scripts(here, rng, shell):
    draw_all(rng.standard_normal((300, 300)), here)
    assert {path.stem for path in here.glob("*.png")} == {"roomy", "lengths", "lemma", "pca"}
    line = "0{0} {1} n 01 red_{0} 0 000 | {0}\n".format
    Path("nouns").write_text("  a licence\n" + line(1, "05") + line(2, "13") + line(9, "05"))

    def embed(texts):
        embedded.extend(texts)
        return [[1, float(text)] for text in texts]

    embedded = []
    with ask_wordnet.opened("db", embed) as db:
        for _ in range(2):
            ask_wordnet.store(db, Path("nouns"))
        assert embedded == ["1", "2", "9"]
        assert ask_wordnet.ask(db, "9") == ["red 9: 9", "red 1: 1"]
    assert shell(f"python '{ROOT}/examples/merge_logs.py'").out.split()[1::2][:2] == [
        "/page/1",
        "/page/2",
    ]
