"""Embeds texts with all-MiniLM-L6-v2, to make the benchmarks' sentence and token vectors."""

from pathlib import Path

import numpy as np

from lowdim._core.types import Array

MODEL = "Xenova/all-MiniLM-L6-v2"
WIDTH = 384
_TOKENS_A_BATCH = 2048


def _download(name: str) -> str:
    from huggingface_hub import hf_hub_download

    try:
        return hf_hub_download(MODEL, name)
    except Exception as error:
        raise SystemExit(f"Could not get {name} of {MODEL} from huggingface.co: {error}") from error


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def embed(texts: list[str], sentences_path: Path, tokens_path: Path, token_count: int) -> None:
    """Save each text's mean-pooled vector, and a shuffled sample of its words' token vectors."""
    import onnxruntime
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(_download("tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(256)
    model = onnxruntime.InferenceSession(_download("onnx/model.onnx"))
    encoded = [each.ids for each in tokenizer.encode_batch(texts)]
    lengths = np.array([len(ids) for ids in encoded])
    inner = lengths - 2  # [CLS] and [SEP] would be two tight clusters that no real data has.
    starts = np.cumsum(inner) - inner
    places = np.random.default_rng(0).permutation(inner.sum())
    sentences = np.empty((len(texts), WIDTH), np.float32)
    tokens = np.empty((min(token_count, len(places)), WIDTH), np.float32)

    # Texts of one length need no padding.
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for batch in np.array_split(alike, -(-len(alike) * length // _TOKENS_A_BATCH)):
            ids = np.array([encoded[row] for row in batch], np.int64)
            feed = {
                "input_ids": ids,
                "attention_mask": np.ones_like(ids),
                "token_type_ids": np.zeros_like(ids),
            }
            vectors = model.run(None, feed)[0]
            sentences[batch] = _unit(vectors.mean(axis=1))
            where = places[starts[batch, None] + np.arange(length - 2)]
            kept = where < len(tokens)
            tokens[where[kept]] = _unit(vectors[:, 1:-1][kept])
    np.save(tokens_path, tokens)
    np.save(sentences_path, sentences)
