"""lowdim verify"""

from typing import Annotated

import typer

from lowdim._core.messages import quoted
from lowdim.cli.console import UsageError, note, show
from lowdim.cli.options import Eps, File, Json, ReportPath, Squared, one_of, reads
from lowdim.cli.outcome import exit_if_failed, in_commands, report_lines, report_record, write_page
from lowdim.files.options import ReadOptions


@reads()
def verify(
    file: File,
    reduced: Annotated[str, typer.Argument(metavar="REDUCED", help="The same rows, reduced.")],
    eps: Eps = None,
    squared: Squared = False,
    check: Annotated[str, one_of("--check", ("all", "sample"), "Which pairs", "PAIRS")] = "all",
    report: ReportPath = None,
    as_json: Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Measure how the distances in FILE changed in REDUCED.

    The flags for reading apply to FILE.
    """
    if file == reduced == "-":
        raise UsageError("Only one of FILE and REDUCED can be standard input.")
    from lowdim._core.atomic_writes import Drafts
    from lowdim.checking.report import advise_if_no_smaller
    from lowdim.checking.verify import verify
    from lowdim.files.joined_inputs import JoinedInputs
    from lowdim.files.transport.output import require_safe

    require_safe([report], [file, reduced])
    sides = [JoinedInputs.open([file], reading), JoinedInputs.open([reduced], ReadOptions())]
    before, after = (side.gather(with_columns=False) for side in sides)
    described = [line for side in sides for line in side.describe()]
    note(*described)
    if before.rows.n != after.rows.n:
        raise ValueError(
            f"{sides[0].name} has {before.rows.n:,} rows and {sides[1].name} has "
            f"{after.rows.n:,}. They must be the same points, in the same order."
        )
    if sides[0].id_column == sides[1].id_column:
        for row, (first, second) in enumerate(zip(before.ids, after.ids, strict=True)):
            if isinstance(first, str | int) and str(first) != str(second):
                note(
                    f"warning: Row {row} is {quoted(first)} in one file and {quoted(second)} "
                    f"in the other."
                )
                break

    found = verify(before.rows, after.rows, eps, squared=squared, check=check)
    ids = dict(enumerate(before.ids))
    advice = in_commands(advise_if_no_smaller(found, sides[0].nonzeros_per_row is not None))
    if report:
        with Drafts() as drafts:
            write_page(report, drafts, found, None, ids, described, advice=advice)
    lines = [*report_lines(found, ids), advice] if advice else report_lines(found, ids)
    show(lines, report_record(found, ids), as_json, written=[report])
    exit_if_failed(found)
