"""Collections with tiny sentence-transformers models, which are made here and never downloaded."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import lowdim
from lowdim import Collection
from tests.store.text.tiny_models import PROMPTS, REPOSITORY, WORDS, cache_model, save_model

pytestmark = [pytest.mark.frameworks, pytest.mark.filterwarnings("ignore::DeprecationWarning")]

TEXTS = ["red fox", "sea", "red sea"]
FIRST_COMMIT = "1" * 40


@pytest.fixture
def make(here, monkeypatch):
    """Saves a model and returns it. The hub is out of reach, and its cache is `cache`."""
    pytest.importorskip("sentence_transformers")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setenv("SENTENCE_TRANSFORMERS_HOME", str(here / "cache"))
    return save_model


def filled(embed="model", **options):
    db = Collection("db", text="body", embed=embed, **options)
    db.add(metadata={"body": TEXTS})
    return db


def filled_with(vectors, name="model", **options):
    """Fill a collection as release 0.2.0 left it: with the model's name, and no fingerprint."""
    name = str(Path(name).absolute()) if Path(name).exists() else name
    with Collection("db", text="body", model=name, **options) as db:
        db.add(vectors, metadata={"body": TEXTS})


def assert_close(vectors, expected):
    np.testing.assert_allclose(vectors, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "query", "document"),
    [
        ({"prompts": PROMPTS}, "query: ", "passage: "),
        ({"prompts": {"corpus": "passage: "}}, "", "passage: "),
        ({"prompts": {"query": "query: "}, "default_prompt_name": "query"}, "query: ", ""),
        ({"prompts": {"any": "query: "}, "default_prompt_name": "any"}, "query: ", "query: "),
    ],
)
def test_a_model_gets_its_prompts(make, options, query, document):
    model = make(**options)
    db = filled(metric="l2")
    assert_close(db.get().vectors, model.encode(TEXTS, prompt=document))
    expected = db.search(model.encode("fox", prompt=query)).values
    assert_close(db.search(text="fox", mode="vector").values, expected)


def test_prompts_of_unknown_use_are_warned_of(make):
    make(prompts={"search_query": "query: "})
    with pytest.warns(match="'search_query' are not used"):
        filled()


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("prompt", ["", "passage: "])
def test_a_collection_without_a_fingerprint_keeps_its_prompts(make, rng, prompt, is_compressed):
    model = make(prompts=PROMPTS)
    codec = lowdim.compress(rng.normal(size=(200, 8)), 12).codec if is_compressed else None
    filled_with(model.encode(TEXTS, prompt=prompt), codec=codec)
    with Collection("db", embed="model") as db:
        db.add(metadata=[{"body": TEXTS[0]}])
        assert_close(db.get(3).vectors, db.get(0).vectors)


@pytest.mark.parametrize(
    ("declared", "normalises", "in_python", "in_command"),
    [
        ("cosine", False, "cosine", "cosine"),
        ("dot", False, "dot", "dot"),
        ("euclidean", False, "l2", "l2"),
        ("dot", True, "l2", "cosine"),
    ],
)
def test_the_metric_is_the_models(make, cli, declared, normalises, in_python, in_command):
    make(similarity_fn_name=declared, normalises=normalises)
    assert filled().metric == in_python
    assert Collection("chosen", metric="l2", text="body", embed="model").metric == "l2"
    Path("docs.jsonl").write_text('{"id": "a", "body": "red fox"}\n')
    said = cli("index docs.jsonl --text body --embed model -o docs/ --json")
    assert said.json["metric"] == in_command


@pytest.mark.parametrize("change", [{"seed": 1}, {"pooling": "cls"}, {"prompts": PROMPTS}])
def test_a_model_that_changed_under_its_name_is_refused(make, cli, change):
    make()
    filled().close()
    Path("docs.jsonl").write_text('{"id": "a", "body": "red fox"}\n')
    assert cli("index docs.jsonl --text body --embed model -o docs/").status == 0
    make(**change)
    with Collection("db", embed="model") as db:
        for call in (
            lambda: db.add(metadata=[{"body": "fox"}]),
            lambda: db.upsert(ids=[0], metadata=[{"body": TEXTS[0]}]),
            lambda: db.update(0, metadata={"body": "fox"}),
            lambda: db.search(text="fox"),
        ):
            with pytest.raises(ValueError, match="other weights or settings"):
                call()
    assert "other weights or settings" in cli("search docs --text fox").err
    make()
    assert Collection("db", embed="model").search(text="sea", mode="vector").ids[0] == 1


def test_a_change_to_one_token_is_noticed(make):
    model = make()
    filled().close()
    model.transformers_model.get_input_embeddings().weight.data[WORDS.index("sea")] *= 2
    model.save("model", create_model_card=False)
    with pytest.raises(ValueError, match="other weights or settings"):
        Collection("db", embed="model").search(text="sea")


def test_without_a_fingerprint_other_weights_are_warned_of_and_embed_again(make):
    filled_with(make().encode(TEXTS))
    changed = make(seed=1)
    with pytest.warns(match="other vectors than the stored"):
        Collection("db", embed="model").upsert(ids=range(3), metadata={"body": TEXTS})
    assert_close(Collection("db").get().vectors, changed.encode(TEXTS))
    assert Collection("db", embed="model").search(text="sea", mode="vector").ids[0] == 1


def test_the_recorded_revision_is_loaded_after_the_hub_moves_on(make):
    first = cache_model(FIRST_COMMIT)
    filled("own/model").close()
    cache_model("2" * 40, seed=1)
    with Collection("db", embed="own/model") as db:
        db.add(metadata=[{"body": "fox"}])
        assert_close(db.get(3).vectors[0], first.encode("fox"))
    shutil.rmtree(REPOSITORY / "snapshots" / FIRST_COMMIT)
    with pytest.raises(ValueError, match=f"revision '{FIRST_COMMIT}'"):
        Collection("db", embed="own/model").search(text="fox")


@pytest.mark.parametrize(
    "file",
    [
        "modules.json",
        "config_sentence_transformers.json",
        "sentence_bert_config.json",
        "1_Pooling/config.json",
    ],
)
def test_a_half_cached_model_is_refused_without_its_hub(make, file):
    cache_model(FIRST_COMMIT, pooling="cls")
    (REPOSITORY / "snapshots" / FIRST_COMMIT / file).unlink()
    with pytest.raises(ValueError, match=f"Only part of the model .* '{file}'"):
        filled("own/model", metric="l2")


def test_a_cache_in_doubt_serves_a_collection_whose_vectors_it_gives(make, cli):
    model = cache_model(FIRST_COMMIT)
    filled_with(model.encode(TEXTS), "own/model")
    (REPOSITORY / "snapshots" / FIRST_COMMIT / "modules.json").unlink()
    assert cli("search db --text sea --mode vector --count 1 --json").json["id"] == 1


def test_a_static_model_embeds_texts_of_any_length(make):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({word: at for at, word in enumerate(WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    model = SentenceTransformer(modules=[StaticEmbedding(words, embedding_dim=4)])
    model.save("model", create_model_card=False)
    db = filled()
    db.add(metadata=[{"body": "fox " * 2000}])
    hits = db.search(text=["sea", ""], mode="vector", count=1)
    assert [each.tolist() for each in hits.ids] == [[1], []]


def test_a_model_whose_folder_moved_is_named_again(make, cli):
    make()
    filled().close()
    recorded = str(Path("model").absolute())
    Path("model").rename("moved")
    assert "not on this machine" in cli("search db --text sea").err
    db = Collection("db", embed="moved", model=recorded)
    assert db.search(text="sea", mode="vector").ids[0] == 1


def test_a_models_own_code_is_not_run(make):
    make()
    Path("model/own.py").write_text("open('ran', 'w').close()\nclass Pooling: pass\n")
    listing = json.loads(Path("model/modules.json").read_text())
    listing[1]["type"] = "own.Pooling"
    Path("model/modules.json").write_text(json.dumps(listing))
    with pytest.raises(ValueError, match="code of its own"):
        filled()
    assert not Path("ran").exists()


def test_a_library_that_would_run_such_code_is_refused(make, monkeypatch):
    make()
    monkeypatch.setattr("sentence_transformers.__version__", "5.7.0")
    with pytest.raises(ImportError, match="6.0 or later"):
        filled()
