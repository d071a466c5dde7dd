"""Store WordNet's glosses, and search them by words and by meaning.

    pip install ".[embed,text]"; apt-get install wordnet-base
    python examples/ask_wordnet.py "a small animal that stores nuts for the winter"

The first run downloads all-MiniLM-L6-v2 and fills ./wordnet. Later runs embed only the question.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lowdim

TOPICS = {"05": "animal", "13": "food", "20": "plant"}  # WordNet's lexicographer files


def glosses(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the id and the metadata of each animal, food and plant in WordNet's file of nouns."""
    for line in path.read_text("utf-8").splitlines():
        head, _, gloss = line.partition("| ")
        fields = head.split()
        if gloss and fields[1] in TOPICS:
            word = fields[4].replace("_", " ")
            yield fields[0], {"word": word, "topic": TOPICS[fields[1]], "gloss": gloss.strip()}


def opened(folder: str, embed: Any) -> lowdim.Collection:
    """Open or create the collection, which embeds each gloss and indexes its words."""
    return lowdim.Collection(folder, metric="cosine", text="gloss", language="english", embed=embed)


def store(db: lowdim.Collection, source: Path) -> None:
    """Make the collection hold exactly the source's glosses, embedding only new or changed ones.

    `upsert` keeps the vector of a row whose id and text are unchanged. Removing the old rows first
    would discard those vectors, so `remove` comes second, and takes only the rows that are gone.
    """
    rows = dict(glosses(source))
    with db.transaction():
        db.upsert(ids=list(rows), metadata=list(rows.values()))
        stored_ids = db.get(include=[]).ids.tolist()
        db.remove([stored_id for stored_id in stored_ids if stored_id not in rows])


def ask(db: lowdim.Collection, question: str) -> list[str]:
    """Return the three animals whose glosses fit the question best, by hybrid search."""
    hits = db.search(text=question, count=3, where={"topic": "animal"})
    return [f"{fields['word']}: {fields['gloss']}" for fields in hits.metadata]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    with opened("wordnet", "sentence-transformers/all-MiniLM-L6-v2") as db:
        store(db, Path("/usr/share/wordnet/data.noun"))
        print(*ask(db, sys.argv[1]), sep="\n")
