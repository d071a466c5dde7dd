"""Every reply is JSON of a bounded size, and its status says whose fault an error is."""

import datetime
import json
import tracemalloc
import uuid

import numpy as np
import pytest

from lowdim import Collection
from lowdim._store.server import replies, requests
from lowdim._store.server.errors import ApiError
from lowdim._store.server.records import Table


def test_a_long_reply_takes_little_memory_and_too_long_a_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(replies, "MOST_KEPT_BYTES", 1 << 20)
    monkeypatch.setattr(replies, "MOST_REPLY_BYTES", 50 << 20)
    table = Table(Collection(tmp_path), tmp_path)
    table.add({"ids": ["a"], "embeddings": [[1, 2]], "metadatas": [{"k" * 50_000: "v" * 50_000}]})
    tracemalloc.start()
    try:
        content = replies.content_of(table.query({"query_embeddings": [[1, 2]] * 400}))
        assert sum(map(len, content.blocks)) == content.size > 40_000_000
        with pytest.raises(ApiError, match="A reply may have"):
            replies.content_of(table.query({"query_embeddings": [[1, 2]] * 5000}))
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_a_reply_in_many_blocks_arrives_whole(start, monkeypatch):
    monkeypatch.setattr(replies, "MOST_KEPT_BYTES", 1 << 19)
    client = start()
    notes = client.made("notes")
    texts = [f"{n} " * 100 for n in range(3000)]
    client.add(notes, list(map(str, range(3000))), documents=texts)
    assert client.ok(notes, "get")["documents"] == texts


def test_values_that_only_python_can_store_are_valid_json():
    moment = datetime.datetime(2024, 1, 2, 3, 4)
    row = {"gaps": [float("nan"), float("inf")], "hash": 2**100, "at": moment}
    expected = {"gaps": [None, None], "hash": 2**100, "at": "2024-01-02T03:04:00"}
    assert json.loads(replies.as_json(row)) == expected


def test_brackets_and_commas_count_only_outside_text(monkeypatch):
    monkeypatch.setattr(requests, "_MOST_CONTAINERS", 10)
    monkeypatch.setattr(requests, "_MOST_VALUES", 20)
    texts = ["\\", '"[{,' * 50, '\\"' + "[," * 50]
    assert requests.parsed_body(json.dumps({"documents": texts}).encode()) == {"documents": texts}
    for values in ([[]] * 11, [0] * 30):
        with pytest.raises(ApiError, match="too many values"):
            requests.parsed_body(json.dumps({"documents": texts, "more": values}).encode())


@pytest.mark.parametrize("kind", [ValueError, TypeError, FileNotFoundError])
def test_an_internal_error_is_a_logged_500(start, monkeypatch, caplog, kind):
    def fail(*_, **__):
        raise kind("a private detail")

    client = start()
    notes = client.made("notes")
    monkeypatch.setattr(Collection, "upsert", fail)
    reply = client.post(notes, "add", ids=["a"], embeddings=[[1, 2]])
    assert reply.status_code == 500
    assert "private" not in reply.text
    assert "a private detail" in caplog.text


def test_a_clients_mistake_stays_a_400(start, tmp_path):
    Collection(tmp_path / "numbered").add(np.eye(2))
    Collection(tmp_path / "uuids").add(np.eye(2), ids=[uuid.uuid4(), uuid.uuid4()])
    Collection(tmp_path / "words", text="text").add(metadata=[{"text": "fox"}])
    modelled = Collection(tmp_path / "modelled", text="text", model="some")
    modelled.add([[1, 2]], ids=["a"], metadata=[{"text": "fox"}])
    client = start()
    one = {"ids": ["a"], "embeddings": [[1, 2]]}
    mistakes = [
        ("numbered", "add", one),
        ("numbered", "add", one | {"ids": ["9" * 20]}),
        ("numbered", "get", {"ids": ["9" * 20]}),
        ("numbered", "text_query", {"query_texts": ["fox"]}),
        ("uuids", "upsert", one),
        ("words", "add", one | {"ids": ["5"]}),
        ("words", "query", {"query_embeddings": [[1]]}),
        ("modelled", "update", {"ids": ["a"], "documents": ["owl"]}),
        ("modelled", "text_query", {"query_texts": ["a", "b"], "query_embeddings": [[1, 2]]}),
        ("modelled", "upsert", one | {"metadatas": [{"many": [0] * 70_000}]}),
        ("modelled", "get", {"where_document": {"$regex": "a" * 2000}}),
    ]
    for name, route, body in mistakes:
        assert client.post(client.made(name), route, **body).status_code == 400, (name, route)


def test_a_lone_query_gets_the_reply_that_it_gets_in_a_batch(tmp_path):
    table = Table(Collection(tmp_path), tmp_path)
    records = {"ids": ["a", "b", "c"], "embeddings": [[1, 2], [3, 5], [0, 1]]}
    table.add(records | {"documents": ["x", None, '"'], "metadatas": [None, {"n": 1}, {"n": 2}]})
    include = ["embeddings", "documents", "uris", "metadatas", "distances"]

    def reply(queries):
        body = {"query_embeddings": queries, "include": include}
        return json.loads(b"".join(replies.content_of(table.query(body)).blocks))

    lone = reply([[3, 4]])
    batch = reply([[3, 4], [0, 0]])
    assert lone["ids"] == [["b", "a", "c"]]
    assert lone["documents"] == [[None, "x", '"']]
    for column in include:
        assert lone[column] == batch[column][:1]
