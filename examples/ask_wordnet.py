"""From text to an answer: embed WordNet's glosses, store them, and search under a filter.

    pip install sentence-transformers; apt-get install wordnet-base
    python examples/ask_wordnet.py "a small animal that stores nuts for the winter"

The first run downloads all-MiniLM-L6-v2 and fills ./wordnet. Later runs only open it.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lowdim

Embed = Callable[[list[str]], Any]
TOPICS = {"05": "animal", "13": "food", "20": "plant"}  # WordNet's lexicographer files


def glosses(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for line in path.read_text("utf-8").splitlines():
        head, _, gloss = line.partition("| ")
        if gloss and (fields := head.split())[1] in TOPICS:
            word = fields[4].replace("_", " ")
            yield fields[0], {"word": word, "topic": TOPICS[fields[1]], "gloss": gloss.strip()}


def store(folder: str, source: Path, embed: Embed) -> None:
    with lowdim.Collection(folder, metric="cosine") as db:
        # Each batch is a commit, so a run that was stopped goes on where it was.
        missing = [(id, fields) for id, fields in glosses(source) if id not in db]
        for first in range(0, len(missing), 1000):
            ids, metadata = zip(*missing[first : first + 1000], strict=True)
            db.add(embed([each["gloss"] for each in metadata]), ids=ids, metadata=metadata)


def ask(folder: str, question: str, embed: Embed) -> list[str]:
    with lowdim.Collection(folder, read_only=True) as db:
        hits = db.search(embed([question])[0], 3, where={"topic": "animal"})
    return [
        f"{1 - distance:.2f}  {fields['word']}: {fields['gloss']}"
        for distance, fields in zip(hits.values, hits.metadata, strict=True)
    ]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    store("wordnet", Path("/usr/share/wordnet/data.noun"), model.encode)
    print(*ask("wordnet", sys.argv[1], model.encode), sep="\n")
