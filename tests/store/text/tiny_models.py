"""Tiny sentence-transformers models with random weights, so that no test downloads one."""

from pathlib import Path

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "red", "fox", "sea", "query", "passage", ":"]
PROMPTS = {"query": "query: ", "passage": "passage: "}
# The hub's library looks here for the model "own/model", if its cache is the folder `cache`.
REPOSITORY = Path("cache/models--own--model")


def save_model(folder="model", *, seed=0, pooling="mean", normalises=False, **options):
    """Save a new model, and return it. Its BERT is also left in the working folder."""
    import torch
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules
    from transformers import BertConfig, BertModel, BertTokenizerFast

    torch.manual_seed(seed)
    sizes = {"hidden_size": 8, "num_attention_heads": 1, "intermediate_size": 8}
    config = BertConfig(vocab_size=len(WORDS), num_hidden_layers=1, **sizes)
    BertModel(config).save_pretrained("bert")
    Path("bert/vocab.txt").write_text("\n".join(WORDS))
    BertTokenizerFast.from_pretrained("bert").save_pretrained("bert")
    layers = [modules.Transformer("bert"), modules.Pooling(8, pooling)]
    if normalises:
        layers.append(modules.Normalize())
    model = SentenceTransformer(modules=layers, **options)
    model.save(str(folder), create_model_card=False)
    return model


def cache_model(commit, **options):
    """Save a new model as the latest commit of "own/model" in the hub's cache, and return it."""
    model = save_model(REPOSITORY / "snapshots" / commit, **options)
    (REPOSITORY / "refs").mkdir(exist_ok=True)
    (REPOSITORY / "refs" / "main").write_text(commit)
    return model
