"""The command `lowdim search`."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from lowdim._cli import console
from lowdim._cli.console import UsageError, note
from lowdim._cli.options import (
    IDS_HELP,
    Json,
    TableFormat,
    TableOutput,
    Where,
    count,
    one_of,
    reads,
)
from lowdim._cli.tables import table_destination, write_table
from lowdim._files.options import ReadOptions, names_folder

if TYPE_CHECKING:
    from lowdim._jobs.joined_inputs import JoinedInputs
    from lowdim._jobs.searching import HitTables, Table
    from lowdim._store import Ranking, Search

_USUAL_COUNT = 10


class _Flags(NamedTuple):
    """The arguments that say what to search for. One that was left out is None."""

    queries: str | None
    neighbours: int | None
    radius: float | None
    among: str | None
    where: str | None
    text: str | None
    mode: str | None
    embed: str | None
    group_by: str | None
    measure: bool

    @property
    def has_query(self) -> bool:
        return self.queries is not None or self.text is not None


@reads()
def search(
    index: Annotated[str, typer.Argument(metavar="INDEX", help="An index or a collection.")],
    queries: Annotated[
        str | None,
        typer.Argument(
            metavar="[QUERIES]",
            help="Rows to look up; - is standard input. By default, each row of the index.",
        ),
    ] = None,
    neighbours: Annotated[
        int | None, count("--count", help="Neighbours for each query; 10 by default.")
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option("--radius", metavar="R", help="Find all rows this near, instead of --count."),
    ] = None,
    among: Annotated[
        str | None, typer.Option("--among", metavar="IDS", help=f"Find only these rows: {IDS_HELP}")
    ] = None,
    where: Where = None,
    show: Annotated[
        list[str] | None,
        typer.Option(
            "--show",
            metavar="COLUMNS",
            help="In a collection: the metadata to print beside the hits.",
        ),
    ] = None,
    text: Annotated[
        str | None,
        typer.Option(
            "--text",
            metavar="WORDS",
            help="In a collection: search for these words, and by their meaning if it has a model.",
        ),
    ] = None,
    mode: Annotated[
        str | None,
        one_of("--mode", ("text", "vector", "hybrid"), "With --text: what to rank by", "MODE"),
    ] = None,
    embed: Annotated[
        str | None,
        typer.Option(
            "--embed",
            metavar="MODEL",
            help="With --text: download the collection's model if need be.",
        ),
    ] = None,
    group_by: Annotated[
        str | None,
        typer.Option(
            "--group-by",
            metavar="KEY",
            help="In a collection: give one hit for each value of this key.",
        ),
    ] = None,
    measure: Annotated[
        bool, typer.Option("--measure", help="Print the recall on these queries, and no hits.")
    ] = False,
    output: TableOutput = "-",
    to: TableFormat = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Find each query's nearest rows in an index or a collection."""
    flags = _Flags(queries, neighbours, radius, among, where, text, mode, embed, group_by, measure)
    _require_flags_that_agree(flags)
    from lowdim._jobs.indexing.inputs import require_fit
    from lowdim._jobs.joined_inputs import JoinedInputs
    from lowdim._jobs.searching import HitTables, allowed_rows, open_reader
    from lowdim._store import Search

    inputs = [index]
    if queries:
        inputs.append(queries)
    if among and os.path.exists(among):
        inputs.append(among)
    destination = table_destination(output, to, as_json, inputs)
    is_collection = names_folder(index)
    if not is_collection and (_any_given(where, text, group_by) or show):
        raise UsageError(
            "--where, --show, --text and --group-by need a collection, which lowdim index -o DIR/ "
            "makes."
        )
    reader = open_reader(index)
    tables = HitTables(reader, show or [], has_scores=text is not None and mode != "vector")
    if reader.schema.codec:
        note("The rows are compressed, so the values are estimates.")
    allowed = allowed_rows(reader, among, where, reading.encoding)
    # A row is not its own neighbour.
    candidates = reader.count(allowed) if flags.has_query else len(reader) - 1
    hits_per_query = _hits_per_query(flags, candidates, is_collection)
    search = Search(reader, hits_per_query, among=allowed, group_by=group_by)
    joined = None
    if queries is not None:
        joined = JoinedInputs.open([queries], reading)
        note(*joined.describe())
        require_fit(joined, reader.schema, index)

    hits: Iterable[Table] = ()
    if text is not None:
        ranking = _rank_by_text(search, flags, joined)
        if output == "-" and to is None and not as_json:
            _print_with_excerpts(search, tables, ranking, text, mode)
            return
        hits = [tables.of_rankings([0], [ranking])]
    elif joined and measure:
        _show_recall(search, joined, as_json)
        return
    elif joined:
        tables.types["query"] = joined.columns.get(joined.id_column or "", int)
        hits = tables.of_queries(joined, search, radius)
    else:
        tables.types["query"] = tables.types["id"]
        if not is_collection:
            hits = tables.of_own_neighbours(hits_per_query)
        elif candidates > 0:
            hits = tables.of_own_neighbours(min(hits_per_query, candidates))
    write_table(destination, hits, tables.types)


def _any_given(*values: object) -> bool:
    return any(value is not None for value in values)


def _require_flags_that_agree(flags: _Flags) -> None:
    """Refuse flags that contradict each other, or that lack one which they need."""
    has_radius = flags.radius is not None
    if flags.neighbours is not None and has_radius:
        raise UsageError("Give --count or --radius, and not both.")
    needs_query = flags.measure or _any_given(
        flags.radius, flags.among, flags.where, flags.group_by
    )
    if needs_query and not flags.has_query:
        raise UsageError("--radius, --among, --where, --group-by and --measure need QUERIES.")
    exclusive = [has_radius, flags.measure, _any_given(flags.text, flags.group_by)]
    if exclusive.count(True) > 1:
        raise UsageError(
            "--radius and --measure go with neither each other, --text nor --group-by."
        )
    if flags.embed is not None and flags.text is None:
        raise UsageError("--embed goes with --text.")
    if flags.mode in ("text", "hybrid") and flags.text is None:
        raise UsageError(f"--mode {flags.mode} needs --text.")
    if flags.mode == "text" and _any_given(flags.queries, flags.embed):
        raise UsageError("--mode text ranks by words alone, so it takes no QUERIES or --embed.")


def _hits_per_query(flags: _Flags, candidates: int, is_collection: bool) -> int:
    """Return how many hits to ask for, where `candidates` is the number of rows that may be hits.

    Asking an index for more than that is an error, whereas a collection gives fewer.
    """
    hits = flags.neighbours or max(1, min(_USUAL_COUNT, candidates))
    if is_collection:
        if candidates < 1:
            note("warning: No row matches, so there are no hits.")
    elif hits > candidates and flags.has_query and flags.radius is None:
        place = "in the index" if flags.among is None else "that among allows"
        raise ValueError(f"count={hits:,} is more than the {candidates:,} rows {place}.")
    return hits


def _show_recall(search: "Search", joined: "JoinedInputs", as_json: bool) -> None:
    """Measure the search's recall on the queries in `joined`, and print it."""
    from lowdim._store import measured_recall

    queries = search.reader.queries(joined.gather(with_columns=False).rows)
    measurement = measured_recall(search.reader, queries, search.count, search.among)
    record = {
        "recall": measurement.recall,
        "recall_bound": measurement.recall_bound,
        "tied": measurement.tied,
        "worst": measurement.worst.tolist(),
    }
    console.show([str(measurement)], record, as_json)


def _rank_by_text(search: "Search", flags: _Flags, joined: "JoinedInputs | None") -> "Ranking":
    """Rank the rows by the words of --text, by a vector for those words, or by both.

    The vector is the one row of `joined`, which is the file QUERIES, or else comes from a model.
    """
    from lowdim._store import Embedder

    schema = search.reader.schema
    if schema.text is None:
        raise UsageError("This collection indexes no text. Give lowdim index --text COLUMN first.")
    embedder = Embedder.recorded_in(schema) if flags.embed is None else Embedder(flags.embed, None)
    vector = joined.gather(with_columns=False).rows if joined else None
    if flags.mode in ("vector", "hybrid") and vector is None and embedder is None:
        raise UsageError(
            f"--mode {flags.mode} needs a vector, and this collection names no model that could "
            "make one. Give QUERIES, or --embed."
        )
    if vector is not None and vector.n != 1:
        raise UsageError(f"--text is one query, but QUERIES has {vector.n:,} rows.")
    rankings, _ = search.rankings(vector, flags.text, flags.mode, embedder)
    return rankings[0]


def _print_with_excerpts(
    search: "Search", tables: "HitTables", ranking: "Ranking", words: str, mode: str | None
) -> None:
    """Print the hits for a person to read, each with the part of its text that matches."""
    from lowdim._cli.text_hits import lines_with_excerpts

    if not len(ranking.positions):
        note("No row matches." if mode == "vector" else "No row has any of these words.")
        return
    field = search.reader.schema.text
    assert field is not None
    hits = tables.of_rankings([0], [ranking])
    texts = list(map(field.text_in, search.reader.snapshot.metadata_at(ranking.positions)))
    print(*lines_with_excerpts(hits, texts, words, field.key, field.tokenizer), sep="\n")
