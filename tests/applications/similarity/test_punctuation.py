"""Decontamination finds a passage whatever its punctuation, or says that it cannot."""

import re
import string

import numpy as np
import pytest

import lowdim

PASSAGE = "the \"well-known\" cat's bowl, it seems, wasn't full (or empty); was it?"
COPIES = {
    "curly": PASSAGE.replace("'", "\u2019").replace('"', "\u201d").replace("-", "\u2011"),
    "spaces": re.sub(r"[^\w\s]", " ", PASSAGE),
    "deleted": re.sub(r"[^\w\s]", "", PASSAGE),
    "apostrophes deleted": re.sub(r"[^\w\s]", " ", PASSAGE.replace("'", "")),
    "tokenized": re.sub(r"([^\w\s])", r" \1 ", PASSAGE),
    "markdown": PASSAGE.replace("bowl", "**bowl**").replace("full", "_full_"),
    "letter apostrophe": PASSAGE.replace("'", "\u02bc"),
    "soft hyphen": PASSAGE.replace("seems", "se\u00adems"),
}


def contained(pages, passages, **options):
    return lowdim.near_duplicates(pages, 1, against=passages, containment=True, **options)


@pytest.mark.parametrize("options", [{}, {"characters": True, "shingle": 10}])
@pytest.mark.parametrize("name", COPIES)
def test_either_side_may_have_other_punctuation(name, options):
    for passage, copy in [(PASSAGE, COPIES[name]), (COPIES[name], PASSAGE)]:
        pages = ["the cat is not in this page", f"Quiz: \u201c{copy}\u201d Answers below."]
        found = contained(pages, [passage], **options)
        assert found.pairs.tolist() == [[1, 0]]
        assert found.similarity.tolist() == [1]


def test_combining_marks_are_not_punctuation():
    passage = "\u0915\u093f \u0915\u093e \u0915\u0940"
    other_vowels = "\u0915\u0941 \u0915\u0947 \u0915\u094b"
    assert contained([other_vowels, f"{passage}\u0964"], [passage]).keep.tolist() == [True, False]


@pytest.mark.parametrize(
    ("passage", "options", "unit"),
    [
        ("two words", {}, "3 words"),
        ("two - words", {}, "3 words"),
        ("? ! ?", {}, "3 words"),
        ("short", {"characters": True, "shingle": 10}, "10 characters"),
    ],
)
def test_a_passage_shorter_than_a_shingle_is_warned_of(passage, options, unit):
    with pytest.warns(UserWarning, match=f"1 of the texts to find have fewer than {unit}"):
        contained([f"a page with {passage} in it"], [passage, PASSAGE, ""], **options)


def plain_shingles(text, deleted, length, characters):
    """Return the shingles of a text in one form of punctuation, as tuples of strings."""
    table = dict.fromkeys(string.punctuation, " ") | dict.fromkeys(deleted)
    words = text.lower().translate(str.maketrans(table)).split()
    tokens = " ".join(words) if characters else words
    length = min(length, len(tokens))
    return {tuple(tokens[at : at + length]) for at in range(len(tokens) - length + 1) if tokens}


def plain_containments(pages, passages, length, characters):
    """Return the matrix of containments, each the best over the forms of punctuation."""
    best = np.zeros((len(pages), len(passages)))
    for deleted in ("", "'`", string.punctuation):
        sought = [plain_shingles(text, deleted, length, characters) for text in passages]
        for row, page in enumerate(pages):
            held = plain_shingles(page, deleted, length, characters)
            shares = [len(each & held) / max(1, len(each)) for each in sought]
            best[row] = np.maximum(best[row], shares)
    return best


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("threshold", [1e-9, 0.3, 0.8, 1])
@pytest.mark.parametrize(("length", "characters"), [(1, False), (3, False), (12, True)])
def test_containment_is_that_of_plain_sets(kernels, rng, threshold, length, characters):
    # Some pieces differ only in their last byte, and some gaps are longer than a vector.
    pieces = ["a" * size + last for size in (0, 1, 6, 7, 8, 15, 16, 70) for last in "aBb\0\xe9"]
    pieces += [f"w{number}" for number in range(100)] + list("AZaz09\x08\x0e\x1b\x7f")
    gaps = [" "] * 30 + [""] * 5 + ["'"] * 5 + list(string.punctuation + "\t\r\x1c\x1f")
    gaps += ["'`", "'-'", "- -", ". ", " (", "'" * 64, "-" * 150, "'" * 70 + " " + "'" * 70]

    def some(choices, count):
        return [choices[at] for at in rng.integers(len(choices), size=count)]

    def punctuated(parts):
        return "".join(map(str.__add__, parts, some(gaps, len(parts))))

    contents = [some(pieces, size) for size in rng.integers(80, size=40)]
    pages = ["", "...", "a" * 64, *map(punctuated, contents)]
    passages = [punctuated(parts[5:30]) for parts in contents]
    for page in pages:
        start, end = np.sort(rng.integers(len(page) + 1, size=2))
        passages += [page[start:end], page.replace("'", ""), re.sub(r"[^\w\s]", "", page[:end])]
    options = {"containment": True, "shingle": length, "characters": characters}
    found = lowdim.near_duplicates(pages, threshold, against=passages, **options)
    expected = plain_containments(pages, passages, length, characters)
    assert found.pairs.tolist() == np.argwhere(expected >= threshold).tolist()
    assert found.similarity.tolist() == expected[expected >= threshold].tolist()


@pytest.mark.parametrize("missing", [4, 5])
def test_a_passage_is_found_whichever_of_its_shingles_are_missing(rng, missing):
    words = np.array([f"w{number}" for number in range(20)])
    pages = [" ".join(rng.permutation(words)[missing:]) for _ in range(3000)]
    passage = " ".join(words)
    found = lowdim.near_duplicates(pages, 0.8, against=[passage], containment=True, shingle=1)
    assert len(found.pairs) == (len(pages) if missing == 4 else 0)
