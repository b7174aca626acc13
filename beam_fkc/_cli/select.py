"""Choose rows of a file as `beam_fkc.select` does, for `beam-fkc select`.

The table is read whole, into memory. `beam-fkc run` is for windows, streams and larger files.
"""

import argparse
import functools
import os
import shutil
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from beam_fkc._cli.flags import (
    FLAGGED,
    Parser,
    add_option,
    add_raw_csv_flag,
    add_text_flags,
    dialect_of,
    fit_of,
    read_options,
)
from beam_fkc._errors import DataError, UsageError
from beam_fkc._hosts.places import STANDARD, check_outputs, display_name, is_stream
from beam_fkc._options import parsing
from beam_fkc._options.catalog import SelectOptions
from beam_fkc._options.declare import declared
from beam_fkc._package import hide_slow_libraries

if TYPE_CHECKING:
    import pyarrow as pa

    from beam_fkc._formats.whole_table import WholeTable
    from beam_fkc._library.table_question import TableQuestion

_USAGE = "beam-fkc select FILE... --k K [--output ROWS.csv] [flags]"

EXAMPLES = """\
examples:
  Twenty rows that stand for all the rest, by every column that describes them:

    beam-fkc select people.csv --k 20

  Twelve by age and pay, as many from each region, in a file and on a page:

    beam-fkc select people.csv --features age,pay --scale standard --group region \\
        --quota equal --k 12 --output panel.csv --report panel.html

  A panel that mirrors the people by sex and by region, each by itself:

    beam-fkc select people.csv --k 20 --balance sex=proportional,region=proportional

  As few sites from a list as bring all but 1% of the people within 15 minutes:

    beam-fkc select minutes.csv --metric precomputed --candidates sites.csv \\
        --sample-weight people --radius 15 --outliers 1%
"""

_DESCRIPTION = f"""\
{EXAMPLES}
It gives the rows as they came, each with `cluster_size`, the number of rows that are nearest to
it. With no --features it chooses the columns itself, and says which, as flags to start from.
FILE is CSV, Excel, Parquet, Feather, Avro, JSON or NumPy's .npy, or a folder of such files."""

#: The arguments of `select` that are no options, but have the flags of `run`.
_PARTS = ("features", "categorical", "group", "quotas", "eligible")
#: An option that has no flag of its own has that of `run`. Sizes are always counted.
_FLAGGED = {name: FLAGGED[name] for name in ("k", *_PARTS)} | {
    name: option if option.flag.section else FLAGGED[name]
    for name, option in declared(SelectOptions).items()
    if name != "cluster_sizes"
}
#: A printed cell is cut off at so many characters.
_CELL_WIDTH = 24


def register(commands: Any) -> None:
    """Add the subcommand and its flags."""
    parser = commands.add_parser(
        "select",
        help="choose a few rows of a table",
        prog="beam-fkc select",
        usage=_USAGE,
        description=_DESCRIPTION,
    )
    titles = ("centers", "columns", "output", "text files", "accuracy")
    add = {title: parser.add_argument_group(title).add_argument for title in titles}
    for option in _FLAGGED.values():
        add_option(add[option.flag.section], option)
    add["output"](
        "--output",
        metavar="FILE",
        help="a .csv, .tsv, .xlsx, .parquet, .feather or .jsonl file for the rows, or - for CSV "
        "on standard output (default: print a table)",
    )
    add["output"]("--report", metavar="PAGE", help="an .html file that draws the choice")
    add_raw_csv_flag(add["output"])
    add["output"]("--verbose", action="store_true", help="show the traceback of a failure")
    add_text_flags(add["text files"])
    parser.set_defaults(execute=functools.partial(execute, parser))


def execute(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    """Read the files, choose the rows, and write or print them."""
    _check_flags(parser, args, rest)
    keywords = read_options(args, _FLAGGED)
    if args.own_process:
        hide_slow_libraries()

    from beam_fkc._hosts.status import count_of, notice_of_compiling, say, warn
    from beam_fkc._library.whole_question import check_question

    asked = SelectOptions(**{name: keywords[name] for name in keywords.keys() - _PARTS})
    check_question(asked, keywords.get("quotas"), keywords.get("group"))
    _check_outputs(args, rest)
    with notice_of_compiling():
        points, whole, question = _question(args, rest, keywords)
        if question.reading:
            say(question.reading)
        summary = question.summary(question.solve())
    for note in question.warnings(summary):
        warn(note)

    from beam_fkc._formats.whole_table import write_rows

    rows = [int(center.id) for center in summary.centers]
    added = _added_columns(whole, rows, [center.cluster_size or 0 for center in summary.centers])
    if (name := summary.rank_column) is not None:
        added[name + "_" * (name in added)] = [center.rank or 0 for center in summary.centers]
    if args.output is None:
        print(_aligned(question.reader.choices.rows(rows, added)), flush=True)
    else:
        for note in write_rows(whole, rows, added, args.output, args.raw_csv):
            say(note)
        say(f"wrote {count_of(len(rows), 'row', 'rows')} to {display_name(args.output)}")
    say(str(summary))
    if args.report is not None:
        from beam_fkc._formats.storage import replacing
        from beam_fkc._report.page import table_page

        chosen = question.reader.choices.rows(rows, {})
        sites = None if args.candidates is None else whole.table
        with replacing(args.report) as file:
            file.write(table_page(os.path.basename(rest[0]), summary, points.table, chosen, sites))
        say(f"wrote {args.report}")


def _check_flags(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    parser.refuse_extra_words([word for word in rest if word.startswith("-") and word != STANDARD])
    if not rest:
        parser.error("missing FILE, the table to choose from")
    if any(map(is_stream, rest)):
        raise UsageError("select reads files: `beam-fkc run` takes a pipe or a topic")
    if args.k is None and args.quotas is None and args.radius is None:
        parser.error("missing --k, the number of rows to choose")
    if args.quotas is not None and args.group is None:
        parser.error("--quota needs --group, the column of groups")
    if args.report is not None and not args.report.lower().endswith((".html", ".htm")):
        raise UsageError(f"--report {args.report} must end in .html, so that it replaces no data")


def _check_outputs(args: argparse.Namespace, inputs: Sequence[str]) -> None:
    """Refuse an output that could not be written, before any work is done."""
    from beam_fkc._formats.read.listing import find_files
    from beam_fkc._formats.whole_table import check_output

    if args.output is not None:
        check_output(args.output)
    if args.report is not None:
        from beam_fkc._report.page import check_extra

        check_extra()
    outputs = {"--output": args.output, "--report": args.report}
    given = {flag: path for flag, path in outputs.items() if path is not None}
    tables = find_files([*inputs, *filter(None, [args.candidates])])
    others = [*filter(None, [args.fixed]), *parsing.balance_files(args.balance)]
    check_outputs(given, [*tables, *others])


def _question(
    args: argparse.Namespace, inputs: Sequence[str], keywords: dict[str, Any]
) -> "tuple[WholeTable, WholeTable, TableQuestion]":
    """Return the table of points, that of what may be chosen, and the question about them."""
    from beam_fkc._formats.record_file import WholeFile
    from beam_fkc._formats.whole_table import WholeTable, read_table
    from beam_fkc._hosts.status import say
    from beam_fkc._library.table_question import TableQuestion, as_flags
    from beam_fkc._records.frames import Frame

    features, categorical, group, quotas, eligible = (keywords.pop(n, None) for n in _PARTS)
    categorical, dialect = dict(categorical or ()), dialect_of(args)
    measured = ("*",) if features is None else features
    names = [*categorical, *(group or ()), *keywords.get("balance", ())]

    def read(paths: Sequence[str], numbers: Sequence[str]) -> WholeTable:
        whole = read_table(paths, dialect, numbers, names)
        for note in whole.notes:
            say(note)
        if not whole.table.num_rows:
            raise DataError(f"{paths[0]} has no rows")
        return whole

    weights = [] if args.sample_weight is None else [args.sample_weight]
    points = choices = read(inputs, [*measured, *weights])
    if args.candidates is not None:
        choices = read([args.candidates], measured)
        keywords["candidates"] = Frame(choices.table, choices.location)
    if args.fixed is not None:
        keywords["fixed"] = read_table([args.fixed], dialect, measured, names).table
    if fit := fit_of(args):
        keywords["scale"] = fit
    frame, options = Frame(points.table, points.location), SelectOptions(**keywords)
    parts = features, categorical, group, quotas, eligible
    question = TableQuestion(frame, *parts, options, as_flags)
    if (sites := question.reader.choices) not in (frame, options.candidates):
        table = sites.arrow(sites.names)  # It lists a matrix's sites, and is in no file.
        choices = WholeTable(table, [], {"the sites": WholeFile(table, table, table)})
    return points, choices, question


def _added_columns(
    whole: "WholeTable", rows: list[int], sizes: list[float]
) -> dict[str, Sequence[float]]:
    """Return the sizes, and for an array its rows' numbers, since nothing else names those."""
    from beam_fkc._records.choosing import SIZE_COLUMN

    is_array = all(path.lower().endswith(".npy") for path in whole.files)
    added: dict[str, Sequence[float]] = {"row": rows} if is_array else {}
    added[SIZE_COLUMN] = sizes
    return {name + "_" * (name in whole.table.column_names): added[name] for name in added}


def _aligned(table: "pa.Table") -> str:
    """Lay rows out as a table. On a terminal, the columns that do not fit give way to the last."""
    from beam_fkc._records.columns import to_list

    named = zip(table.column_names, table.columns, strict=True)
    columns = [[*map(_cell, [name, *to_list(column)])] for name, column in named]
    widths = [max(map(len, column)) for column in columns]
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    if sum(widths) + 2 * len(widths) > room:
        while len(columns) > 2 and sum(widths) + 2 * len(widths) + 5 > room:
            del columns[-2], widths[-2]
        columns.insert(-1, ["..."] * (1 + len(table)))
        widths.insert(-1, 3)
    lines = zip(*columns, strict=True)
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def _cell(value: Any) -> str:
    """Return a value as one short line, with no character that a terminal would act on."""
    from beam_fkc._records.geometry import is_shape, spelled_shape

    if is_shape(value) and not isinstance(value, str):
        value = spelled_shape(value)
    elif isinstance(value, bytes):
        value = value.decode() if value.isascii() and value.decode().isprintable() else value.hex()
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    text = "".join(char if char.isprintable() else " " for char in text[: _CELL_WIDTH + 1])
    return text if len(text) <= _CELL_WIDTH else f"{text[: _CELL_WIDTH - 3]}..."
