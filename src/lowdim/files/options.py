"""The choices that override how a file is read. Light enough for `lowdim --help`."""

from dataclasses import dataclass

READERS = {
    "npy": "npy:NpySource",
    "npz": "npz:open_npz",
    "csv": "delimited:DelimitedSource",
    "tsv": "delimited:DelimitedSource",
    "parquet": "arrow:ParquetSource",
    "arrow": "arrow:ArrowSource",
    "jsonl": "json_lines:JsonLinesSource",
    "svmlight": "svmlight:SvmlightSource",
    "mtx": "matrix_market:open_matrix_market",
    "fvecs": "vecs:VecsSource",
    "bvecs": "vecs:VecsSource",
    "fbin": "vecs:FbinSource",
    "word2vec": "word_vectors:WordTextSource",
    "word2vec-binary": "word_vectors:WordBinarySource",
    "glove": "word_vectors:WordTextSource",
    "hdf5": "hdf5:Hdf5Source",
    "text": "plain_text:PlainTextSource",
}
WRITERS = {
    "npy": "npy:NpyWriter",
    "npz": "npz:NpzWriter",
    "csv": "delimited:CsvWriter",
    "tsv": "delimited:TsvWriter",
    "parquet": "arrow:ParquetWriter",
    "arrow": "arrow:ArrowWriter",
    "jsonl": "json_lines:JsonLinesWriter",
    "fvecs": "vecs:FvecsWriter",
    "fbin": "vecs:FbinWriter",
    "word2vec": "word_vectors:WordTextWriter",
}
TABLE_FORMATS = ("csv", "tsv", "jsonl", "parquet", "arrow")  # those with named columns


@dataclass(frozen=True)
class ReadOptions:
    """`lowdim.read` documents these."""

    format: str | None = None
    vector: tuple[str, ...] = ()
    ids: str | None = None
    exclude: tuple[str, ...] = ()
    transpose: bool = False
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    # For commands that want these columns of a table, and no vector.
    fields: tuple[str, ...] = ()
