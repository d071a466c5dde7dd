"""The gallery's scripts work on small data, and its page quotes them truly."""

import io
import re
import zipfile
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

from examples import cell_clusters, projection_cost, smallest_embeddings, what_changed

ROOT = Path(__file__).parents[1]
SECTIONS = re.split(r"^## ", (ROOT / "docs/gallery.md").read_text("utf-8"), flags=re.MULTILINE)[1:]
QUOTATION = re.compile(r"\]\(\.\./(examples/\w+\.py)\):\n\n```text\n(.*?)```", re.DOTALL)


def assert_renders(figure):
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=30)
    assert picture.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.partition("\n")[0])
def test_each_job_quotes_its_script_and_shows_its_picture(section):
    [(script, quoted)] = QUOTATION.findall(section)
    source = (ROOT / script).read_text("utf-8")
    remaining_lines = (line.strip() for line in source.splitlines())
    for line in filter(None, map(str.strip, quoted.splitlines())):
        # The search consumes the lines, so the quotation must keep the script's order.
        assert line in remaining_lines
    assert f"python -m examples.{Path(script).stem}" in section
    [picture] = re.findall(r"\]\((images/[\w-]+\.png)\)", section)
    assert f'"docs/{picture}"' in source


def test_a_smaller_eps_costs_less_accuracy_and_recall(capsys):
    digits = load_digits()
    enlarged = np.kron(digits.images * 15, np.ones((3, 3)))
    images = np.pad(enlarged, ((0, 0), (2, 2), (2, 2))).reshape(-1, 784)
    X = projection_cost.features_of(images, filters=32)
    labels = digits.target
    epsilons = (0.25, 0.6)
    scores = projection_cost.measure(X[:1400], labels[:1400], X[1400:], labels[1400:], epsilons)

    [(width, _, full_recall)] = scores["all"]
    (fine_k, fine_accuracy, fine_recall), (rough_k, rough_accuracy, rough_recall) = scores["random"]
    assert width > fine_k > rough_k
    # Guessing gives an accuracy of 0.1, and a recall of 0.007.
    assert fine_accuracy > rough_accuracy > 0.7
    assert full_recall == 1
    assert full_recall > fine_recall > rough_recall > 0.4
    assert [k for k, _, _ in scores["pca"]] == [fine_k, rough_k]
    assert scores["pca"][1][2] > rough_recall
    assert capsys.readouterr().out.count("    0 of 979,300 checked pairs") == 2
    assert_renders(projection_cost.draw(scores, epsilons))


def test_compressed_embeddings_keep_the_recall_for_new_queries(rng):
    rows = (rng.standard_normal((3500, 64)) / np.arange(1, 65) ** 0.5).astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    targets = (0.6, 0.8)
    scores = smallest_embeddings.measure(rows[500:], rows[:500], targets)

    (small, low_recall), (large, high_recall) = scores["lowdim.compress"]
    (four_bit_size, four_bit_recall), (_, eight_bit_recall) = scores["scalar quantization"]
    assert small < large < four_bit_size
    assert 0.6 <= low_recall < high_recall
    assert 0.8 <= high_recall < 1
    # A broken baseline would flatter lowdim. Guessing gives a recall of 0.003.
    assert 0.6 < four_bit_recall < eight_bit_recall
    assert scores["sign bits"][0][1] > 0.1
    assert scores["PCA in float16"][-1][1] > 0.5
    assert_renders(smallest_embeddings.draw(scores, targets))


def write_wheel(path, X, names, codes):
    """Write the parts of scanpy's wheel that the script reads."""
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file["X"] = X.toarray()
        for part in ("data", "indices", "indptr"):
            file[f"raw.X/{part}"] = getattr(X, part)
        file["obs"] = codes.astype([("bulk_labels", "i1")])
        file["uns/bulk_labels_categories"] = names.astype(bytes)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("scanpy/datasets/10x_pbmc68k_reduced.h5ad", content.getvalue())


def test_clusters_of_counts_match_the_cell_types(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(cell_clusters, "SEEDS", range(2))
    names = np.array(["B", "NK", "T"])
    codes = rng.integers(3, size=90)
    counts = rng.poisson(rng.gamma(0.5, size=(3, 200))[codes])
    write_wheel(tmp_path / "cells.whl", csr_array(np.log1p(counts)), names, codes)

    X, types = cell_clusters.read_cells(tmp_path / "cells.whl")
    np.testing.assert_array_equal(X.toarray(), np.log1p(counts))
    np.testing.assert_array_equal(types, names[codes])
    points, clusters = cell_clusters.cluster(X, 3)
    assert adjusted_rand_score(types, clusters) == 1
    scores = cell_clusters.compare(X, types)
    assert scores["lowdim's PCA and k-means"] == (1, 1)
    chance_ari, chance_agreement = scores["Shuffled cells (chance)"]
    assert chance_ari < 0.1
    assert chance_agreement < 0.5
    assert_renders(cell_clusters.draw(points, types, clusters))


def test_the_difference_of_sketches_has_the_changed_keys_and_not_the_common_ones(rng, capsys):
    common = [f"page{number}" for number in rng.zipf(1.5, 20_000)]
    before = common + what_changed.words_of("Login, " * 300)
    after = common + what_changed.words_of("ERROR 503! " * 500) + [f"new{n}" for n in range(1000)]
    assert Counter(after).most_common(1)[0][0] == "page1"

    changes = what_changed.compare(before, after)
    assert {key: exact for key, _, exact in changes} == {"error": 500, "503": 500, "login": -300}
    for _, estimate, exact in changes:
        assert estimate == pytest.approx(exact, abs=9)  # The sketch's error bound is 8.8.
    assert "reported 3 keys, with 3 of those" in capsys.readouterr().out
    assert_renders(what_changed.draw(changes))
