"""The checkpoints, pickles and embedded collections that a release wrote keep their answers."""

import json
import zipfile

import pytest

from tests.saved.test_saved import assert_same
from tests.torch import releases

ARCHIVES = sorted(releases.SAVED.glob("torch-*.zip"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", releases.QUESTIONS)
@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
def test_what_a_release_wrote_keeps_its_answers(archive, name, here, monkeypatch):
    if name == "collection":
        pytest.importorskip("sentence_transformers")
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        monkeypatch.setenv("SENTENCE_TRANSFORMERS_HOME", str(here / "cache"))
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(here)
    expected = json.loads((here / "answers.json").read_text())[name]
    assert_same(releases.QUESTIONS[name](), expected, 1e-3)
