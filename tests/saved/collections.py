"""The collections that are kept as fixtures, and the answers that they must keep giving."""

import datetime as dt

import numpy as np
import scipy.sparse as sp

import lowdim
from tests.saved.things import rows

FIELDS = [
    {"text": "é\0\ud800", "n": 1, "tags": ["a", 2, [None]], "day": dt.date(2020, 2, 29)},
    {"n": 2.5, "big": -(2**70), "on": True, "inner": {"a": {"b": []}}, "none": None},
    {"day": dt.datetime(2021, 1, 1, 1, 1, 1, 1, dt.timezone(dt.timedelta(hours=-3)))},
    {"day": dt.datetime(1969, 1, 1), "n": 3},
]


def make(name, folder):
    X = rows(1100 if name == "dense" else 60, 30).astype(np.float32)
    codec = lowdim.compress(X, 16).codec if name == "compressed" else None
    with lowdim.Collection(
        folder, metric="cosine" if name == "sparse" else "l2", codec=codec
    ) as db:
        given = sp.csr_array(X * (X > 0)) if name == "sparse" else X
        ids = [f"r{row}" for row in range(len(X))] if name == "dense" else None
        ids = db.add(given, ids=ids, metadata=[{"n": row % 7} for row in range(len(X))])
        db.upsert(given[10:14] * 2, ids=ids[:4], metadata=FIELDS)
        db.remove(ids[20]), db.remove(ids[21:23])


def answers(folder):
    with lowdim.Collection(folder, read_only=True) as db:
        last = db.get(db.ids[-5:])
        hits = db.search(rows(2, 30, first=10), 3, where={"n": {"$gte": 1}})
        total = float(
            np.sum(last.vectors.data if sp.issparse(last.vectors) else last.vectors, dtype=float)
        )
        return {
            "settings": [len(db), db.d, db.metric, db.recall],
            "last": [last.ids.tolist(), ascii(last.metadata), total],
            "hits": [hits.ids.tolist(), hits.values.tolist(), ascii(hits.metadata)],
        }
