"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any

import typer

from lowdim._files.options import READERS, TABLE_FORMATS, TABLE_WRITERS, WRITERS, ReadOptions

METHODS = ("auto", "gaussian", "sign", "sparse", "orthogonal", "hadamard")


def is_fraction(value: float | None) -> float | None:
    """Refuse an option's value unless 0 < value < 1. This is a callback for Typer."""
    if value is not None and not 0 < value < 1:
        raise typer.BadParameter(f"{value:g} is not above 0 and below 1. For 10%, give 0.1.")
    return value


def is_share(value: float | None) -> float | None:
    """Refuse an option's value unless 0 < value <= 1. This is a callback for Typer."""
    if value is not None and not 0 < value <= 1:
        raise typer.BadParameter(f"{value:g} is not above 0 and at most 1.")
    return value


def one_of(flag: str, choices: Collection[str], purpose: str, metavar: str) -> Any:
    """Return an option that takes one of the choices, which its help lists after `purpose`."""

    def check(value: str | None) -> str | None:
        if value is not None and value not in choices:
            raise typer.BadParameter(f"{value!r} is not one of {', '.join(choices)}.")
        return value

    return typer.Option(
        flag, callback=check, metavar=metavar, help=f"{purpose}: {', '.join(choices)}."
    )


def check_option(names: Collection[str]) -> Any:
    """Return the option --check, whose value `name_or_rows` turns into what the library takes."""

    def check(value: str) -> str:
        is_number = value.isascii() and value.isdigit() and int(value) >= 2
        if value not in names and not is_number:
            raise typer.BadParameter(
                f"{value!r} is not one of {', '.join(names)}, or a number of rows from 2 up."
            )
        return value

    help = f"Which pairs to check: {', '.join(names)}, or those among this many rows."
    return typer.Option("--check", callback=check, metavar="PAIRS", help=help)


def name_or_rows(check: str) -> str | int:
    """Return the value of --check as a number of rows, if it is one."""
    return int(check) if check.isdigit() else check


def count(*flags: str, help: str, least: int = 1) -> Any:
    """Return an option for a whole number. Typer's own `min` would clutter the help."""

    def check(value: int | None) -> int | None:
        if value is not None and value < least:
            raise typer.BadParameter(f"{value} is less than {least}.")
        return value

    return typer.Option(*flags, callback=check, metavar="N", help=help)


def if_given(context: Any, name: str) -> Any:
    """Return the value of the parameter `name` if the user gave its flag, and otherwise None.

    A saved setting overrides a flag's default, so the two cases must be told apart.
    """
    is_default = context.get_parameter_source(name).name == "DEFAULT"
    return None if is_default else context.params[name]


def eps_option(help: str) -> Any:
    return typer.Option("--eps", callback=is_fraction, metavar="E", help=help)


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...", help="One data set, in files or folders; - is standard input."
    ),
]
File = Annotated[str, typer.Argument(metavar="FILE", help="The data; - is standard input.")]
Eps = Annotated[float | None, eps_option("Keep distances within a factor of 1 +- E.")]
K = Annotated[int | None, count("-k", help="The output's dimensions, in place of --eps.")]
Delta = Annotated[
    float,
    typer.Option(
        "--delta", callback=is_fraction, metavar="P", help="The chance that the promise fails."
    ),
]
Squared = Annotated[bool, typer.Option("--squared", help="Make eps bound squared distances.")]
MetricOption = Annotated[
    str, one_of("--metric", ("l2", "cosine", "dot"), "The metric that ranks neighbours", "METRIC")
]
QueriesPath = Annotated[
    str | None,
    typer.Option(
        "--queries", metavar="FILE", help="Measure the recall of these queries, among all the rows."
    ),
]
Seed = Annotated[int, count("--seed", help="The same seed gives the same result.", least=0)]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
ReportPath = Annotated[
    str | None, typer.Option("--report", metavar="R.html", help="Write the check as a web page.")
]
SketchOutput = Annotated[
    str, typer.Option("-o", "--output", metavar="SKETCH", help="The sketch to write.")
]
IntegerKeys = Annotated[
    bool, typer.Option("--integer-keys", help="Read keys as integers, not as text.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on this Dask cluster, whose workers read the files.",
    ),
]
Where = Annotated[
    str | None,
    typer.Option(
        "--where", metavar="JSON", help="In a collection: only rows whose metadata matches."
    ),
]
TableOutput = Annotated[
    str,
    typer.Option("-o", "--output", metavar="OUT", help="A table to write; - is standard output."),
]
_TO = "The output's format, if not by its name"
OutputFormat = Annotated[str | None, one_of("--to", WRITERS, _TO, "FORMAT")]
TableFormat = Annotated[str | None, one_of("--to", TABLE_WRITERS, _TO, "FORMAT")]
IDS_HELP = "a file with an id a line, a table with an id column, or ids between commas."
RECORD_FORMATS = ("text", *TABLE_FORMATS)  # These are for the commands that read keys or texts.


def _text_option(*flags: str, metavar: str, help: str) -> Any:
    return Annotated[str | None, typer.Option(*flags, metavar=metavar, help=help)]


# These flags set the fields of ReadOptions that have the same names.
_READING = {
    "vector": Annotated[
        list[str] | None,
        typer.Option(
            "--vector",
            "--dataset",
            metavar="COLUMNS",
            help="The vector's columns (names, positions from 1, FIRST:LAST), or its dataset.",
        ),
    ],
    "ids": _text_option("--ids", metavar="COLUMN", help="The column that names the rows."),
    "exclude": Annotated[
        list[str] | None,
        typer.Option("--exclude", metavar="COLUMNS", help="Columns to keep out of the vector."),
    ],
    "transpose": Annotated[bool, typer.Option("--transpose", help="The columns are the points.")],
    "header": Annotated[
        bool | None,
        typer.Option(
            "--header/--no-header", help="Whether a table starts with names.", show_default=False
        ),
    ],
    "delimiter": _text_option(
        "--delimiter", metavar="CHAR", help="The character between cells, such as ';' or tab."
    ),
    "quote": _text_option(
        "--quote",
        metavar="CHAR",
        help="The mark around cells, or none if quote marks are plain text.",
    ),
    "sheet": _text_option("--sheet", metavar="NAME", help="The sheet to read from a workbook."),
    "decimal": _text_option("--decimal", metavar="CHAR", help="The decimal mark: '.' or ','."),
    "encoding": _text_option(
        "--encoding", metavar="NAME", help="The text's encoding, if it is not UTF-8 or UTF-16."
    ),
}
_REPEATABLE = {"vector", "exclude"}


def reads(
    *omitted: str, formats: Collection[str] = READERS
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that replaces a command's `reading` parameter with the flags of reading.

    Typer finds a command's flags in its signature, so the wrapper is given one that has them all
    but the `omitted`. It gathers their values into the `ReadOptions` that the command takes.
    """
    format = Annotated[str | None, one_of("--format", formats, "The input's format", "FORMAT")]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            annotation=kind,
            default=False if name == "transpose" else None,
        )
        for name, kind in {"format": format, **_READING}.items()
        if name not in omitted
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            fields = {flag.name: arguments.pop(flag.name) for flag in flags}
            for name in fields.keys() & _REPEATABLE:
                fields[name] = tuple(fields[name] or ())
            command(**arguments, reading=ReadOptions(**fields))

        declared = inspect.signature(command).parameters.values()
        parameters = [each for each in declared if each.name != "reading"] + flags
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate
