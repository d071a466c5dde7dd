"""What one release writes with PyTorch: checkpoints, pickles, and a collection with a model.

`python -m tests.torch.releases` writes `tests/saved/torch-VERSION.zip` for the lowdim that is
installed. Run it once for each release. It never replaces an archive, as each stands for what users
hold. The other functions here read and write in the working folder.
"""

import json
import os
import pickle
import tempfile
from contextlib import chdir
from pathlib import Path

import torch

import lowdim
from lowdim.torch import GradientFeatures, Project
from tests.saved.releases import pack
from tests.saved.things import rows
from tests.store.text.tiny_models import PROMPTS, cache_model

SAVED = Path(__file__).resolve().parents[1] / "saved"
BATCH = torch.tensor(rows(4, 70, first=3), dtype=torch.float32)


def squared_output(model, batch):
    """Return each example's loss. Released pickles name this function, so it must stay here."""
    return model(batch).square().sum(dim=1)


def two_layers(first, second):
    return torch.nn.Sequential(Project(first), Project(second))


def write_layers():
    random_map = lowdim.Hadamard(70, 30, seed=1)
    fitted_map = lowdim.pca(rows(9, 30), 3).projection
    layers = two_layers(random_map, fitted_map)
    torch.save(layers.state_dict(), "state.pt")
    torch.save(layers, "module.pt")


def state_answers():
    layers = two_layers(lowdim.Gaussian(70, 30), lowdim.Gaussian(30, 3))
    layers.load_state_dict(torch.load("state.pt"))
    return layers(BATCH).tolist()


def module_answers():
    return torch.load("module.pt", weights_only=False)(BATCH).tolist()


def write_gradient_features():
    """Pickle the features before their first batch, and again once that has tested them."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(70, 80), torch.nn.Tanh(), torch.nn.Linear(80, 3))
    features = GradientFeatures(model, squared_output, 16, seed=1)
    unused = pickle.dumps(features)
    features(BATCH)
    Path("features.pickle").write_bytes(pickle.dumps([unused, pickle.dumps(features)]))


def gradient_answers():
    pickles = pickle.loads(Path("features.pickle").read_bytes())
    return [pickle.loads(each)(BATCH).tolist() for each in pickles]


def write_embedded_collection():
    cache_model("1" * 40, prompts=PROMPTS)
    with lowdim.Collection("db", text="body", embed="own/model", metric="l2") as db:
        db.add(metadata={"body": ["red fox", "sea", "red sea"]})


def collection_answers():
    """Embed a document and a query, which the collection allows only if its fingerprint fits."""
    with lowdim.Collection("db", embed="own/model") as db:
        db.add(metadata=[{"body": "sea fox"}])
        hits = db.search(text="fox", mode="vector")
        db.remove(where={"body": "sea fox"})
    return [[each["body"] for each in hits.metadata], hits.values.tolist()]


QUESTIONS = {
    "state": state_answers,
    "module": module_answers,
    "gradients": gradient_answers,
    "collection": collection_answers,
}


def write_archive(archive):
    with tempfile.TemporaryDirectory() as root, chdir(root):
        os.environ["SENTENCE_TRANSFORMERS_HOME"] = str(Path(root, "cache"))
        write_layers()
        write_gradient_features()
        write_embedded_collection()
        expected = {name: ask() for name, ask in QUESTIONS.items()}
        Path("answers.json").write_text(json.dumps(expected))
        pack(Path(root), archive)


if __name__ == "__main__":
    os.environ["HF_HUB_OFFLINE"] = "1"
    # Under its own name, this module is the one that the pickles can find later.
    from tests.torch import releases

    releases.write_archive(SAVED / f"torch-{lowdim.__version__}.zip")
