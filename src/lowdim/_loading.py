"""`lowdim.load`, which rebuilds any saved object from its file."""

import os
import sys
from typing import Any

from lowdim._core.container import Contents, open_container, parse_container, restore_saved
from lowdim._core.errors import CorruptionError
from lowdim._core.lazy_imports import resolve
from lowdim._core.messages import shown_path
from lowdim._core.paths import with_home
from lowdim._core.public_names import public
from lowdim._core.remote import is_url
from lowdim._core.types import PathLike

COLLECTION_MANIFEST = "collection.sqlite"
# This gives the class of each kind of saved file. It is imported only when a file needs it.
_KINDS = {
    "gaussian": "lowdim._reduction:Gaussian",
    "sign": "lowdim._reduction:Sign",
    "sparse": "lowdim._reduction:Sparse",
    "orthogonal": "lowdim._reduction:Orthogonal",
    "hadamard": "lowdim._reduction:Hadamard",
    "tightened": "lowdim._reduction:Fitted",
    "pca": "lowdim._reduction:Principal",
    "codec": "lowdim._applications:Codec",
    "compressed": "lowdim._applications:Compressed",
    "index": "lowdim._store:Index",
    "count-min": "lowdim._applications:CountMin",
    "count-sketch": "lowdim._applications:CountSketch",
    "norm-sketch": "lowdim._applications:NormSketch",
    "heavy-hitters": "lowdim._applications:HeavyHitters",
    "frequent-items": "lowdim._applications:FrequentItems",
    "minhash": "lowdim._applications:MinHash",
    "simhash": "lowdim._applications:SimHash",
    "lsh": "lowdim._applications:LSH",
    "subspace": "lowdim._reduction:Subspace",
}


def is_collection(path: PathLike) -> bool:
    """Return whether the path is the folder of a collection."""
    return os.path.isfile(os.path.join(path, COLLECTION_MANIFEST))


@public
def load(path: PathLike) -> Any:
    """Open a file written by the `save` method of anything in lowdim.

    Nothing in the file is run. A truncated or altered file, or one from a newer format, is refused.

    Parameters
    ----------
    path : str or path-like
        The file to open.

    Returns
    -------
    object
        The object that was saved.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.Hadamard(784, 128, seed=7).save("map.lowdim")
    >>> f = lowdim.load("map.lowdim")
    >>> f.d, f.k, f.seed
    (784, 128, 7)
    """
    path = with_home(path)
    if is_collection(path):
        raise ValueError(f"{path} is a collection. Open it with lowdim.Collection.")
    return restore(open_container(path), path)


def load_as(path: str, kind: Any, description: str) -> Any:
    """Load a command's file, or standard input for "-", which must hold an instance of `kind`.

    `description` is what an error calls that, such as "an index".
    """
    if path == "-":
        name = "standard input"
        saved = restore(parse_container(sys.stdin.buffer.read(), name), name)
    else:
        saved = load(path)
    if not isinstance(saved, kind):
        raise ValueError(f"{path} holds a saved {type(saved).__name__}, and not {description}.")
    return saved


def restore(contents: Contents, path: PathLike) -> Any:
    """Rebuild the object that a file's contents describe. Errors name the file by `path`."""
    path = shown_path(path) if is_url(path) else path
    if contents.kind in ("segment", "collection"):
        raise ValueError(f"{path} is a part of a collection. Give the folder that holds it.")
    if contents.kind not in _KINDS:
        raise ValueError(
            f"{path} holds the kind {contents.kind!r:.40}, which this lowdim does not know. "
            "It may come from a newer version: upgrade lowdim."
        )
    try:
        return restore_saved(resolve(_KINDS[contents.kind]), contents)
    except CorruptionError:
        raise  # A failed checksum has named the file already.
    except (TypeError, ValueError, LookupError, OverflowError, AttributeError) as error:
        raise ValueError(f"{path} does not hold a valid {contents.kind}: {error}") from error
