"""Declare the flags of `beam-fkc report`, which draws a file of summaries on one HTML page."""

import argparse
import functools
import importlib.util
import os
from typing import TYPE_CHECKING, Any

from beam_fkc._cli.flags import (
    FLAGGED,
    Parser,
    add_option,
    add_text_flags,
    dialect_of,
    fit_of,
    flag_of,
    flags_of,
    guess_flag,
    read_options,
    take_fields,
)
from beam_fkc._errors import UsageError
from beam_fkc._hosts.places import check_outputs, is_broker, is_stream

if TYPE_CHECKING:
    from beam_fkc._report.summaries import Selection

_USAGE = "beam-fkc report SUMMARIES --output PAGE.html [--input FILE...] [flags]"

_DESCRIPTION = """\
examples:
  The centers and bounds of every window that a run wrote:

    beam-fkc report trips.jsonl --output trips.html

  With a sample of each window's points behind the centers:

    beam-fkc report trips.jsonl --output trips.html --input trips.csv --group base --time ts

  The same, with the summaries, the input and its columns taken from the run's config:

    beam-fkc report --config trips.toml --output trips.html

It writes one page, which needs no network, about the .jsonl or .avro output of `beam-fkc run`:
any window on a scatter plot and in a table, its centers against the quotas, and the bounds and
counts over time. The run must not have had --no-vectors."""

#: The options in two sections of the help, and those that mean nothing without --input.
_OF_DISTANCES = ("features", "categorical", "dimensions", "scale", "metric")
_OF_TIMES = ("time", "time_unit", "time_format", "timezone")
_NEED_INPUT = ("group", "eligible", "key", "id", "keep", *_OF_TIMES)


def register(commands: Any) -> None:
    """Add the subcommand and its flags."""
    parser = commands.add_parser(
        "report",
        help="draw summaries on one HTML page",
        prog="beam-fkc report",
        usage=_USAGE,
        description=_DESCRIPTION,
    )
    add = parser.add_argument_group("the page").add_argument
    many = {"nargs": "+", "action": "extend", "default": []}
    add("summaries", nargs="?", metavar="SUMMARIES", help="a file that `beam-fkc run` wrote")
    add("--output", metavar="PAGE", help="the HTML file to write, or - for standard output")
    add("--only-key", **many, metavar="VALUE", help="leave out the summaries of other keys")
    parser.add_argument("--verbose", action="store_true", help="show tracebacks")
    points, times, distances = (
        parser.add_argument_group(title, text).add_argument
        for title, text in (
            ("the points behind the centers", "Name the columns as the run did."),
            ("their times", "Time windows need --time."),
            ("distances", "Summaries record --features and --metric, unless they are older."),
        )
    )
    points("--input", **many, metavar="FILE", help="the files that the run read")
    sections = dict.fromkeys(_OF_TIMES, times) | dict.fromkeys(_OF_DISTANCES, distances)
    for option in FLAGGED.values():
        if option.flag.section == "columns" or option.name == "metric":
            unset = "the summaries' own" if option.name == "metric" else option.unset
            add_option(sections.get(option.name, points), option._replace(unset=unset))
    add_text_flags(parser.add_argument_group("text files").add_argument)
    parser.set_defaults(execute=functools.partial(_execute, parser))


def _execute(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    args.summaries = args.summaries or next(iter(args.from_config.get("summaries", ())), None)
    _check_flags(parser, args, rest)
    if importlib.util.find_spec("plotly") is None:
        raise UsageError("the report needs plotly: pip install 'beam-fkc[report]'")

    from beam_fkc._formats.read.listing import find_files
    from beam_fkc._formats.storage import replacing
    from beam_fkc._formats.write.summaries import read_summaries
    from beam_fkc._hosts.status import say
    from beam_fkc._report.summaries import select

    options = read_options(args)
    inputs = find_files(args.input) if args.input else []
    check_outputs({"--output": args.output}, [args.summaries, *inputs])
    selection = select(lambda: read_summaries(args.summaries), args.only_key)
    page = _draw(selection, args, options)
    with replacing(args.output) as file:
        file.write(page)
    for note in selection.notes:
        say(note)
    shown = sum(map(len, selection.by_key.values()))
    say(f"wrote {args.output} ({len(page) / 1e6:.1f} MB); summaries on the page: {shown:,}")


def _draw(selection: "Selection", args: argparse.Namespace, options: dict[str, Any]) -> bytes:
    """Return the page, and add to the selection's notes what its reader should know.

    What the summaries record of their run comes first, and the flags fill in the rest.
    """
    from beam_fkc._core.geometry.metrics import METRICS
    from beam_fkc._formats.read.survey import survey
    from beam_fkc._records.fields import vector_names
    from beam_fkc._report.page import render
    from beam_fkc._report.points import fit_planes, sample_windows
    from beam_fkc._report.summaries import origin_of

    summaries = [summary for each in selection.by_key.values() for summary in each]
    origin, notes = origin_of(summaries)
    selection.notes.extend(notes)
    origin = origin.with_metric(given := options.get("metric"))
    metric = METRICS.get(origin.metric or "") or METRICS[given or FLAGGED["metric"].default]
    features, scale = options.get("features", ()), options.get("scale", {})
    source = None
    if args.input:
        if args.time is None and any(summary["window_end"] for summary in summaries):
            raise UsageError("these summaries are of time windows, so --input needs --time")
        if args.group is None and any(any(summary["quotas"]) for summary in summaries):
            raise UsageError("these summaries have groups, so --input needs --group")
        options["features"] = features or _recorded_columns(origin.features, options)
        fields = take_fields(options)
        source = survey(args.input, fields, False, metric, dialect_of(args), fit_of(args))
        features = vector_names(source.fields) if source.fields else ()
        scale = scale or {name: factor or 1.0 for name, factor in source.factors.items()}
    elif any("*" in name for name in features):
        features = ()  # With no input, nothing says what a pattern matched.
    origin = origin.with_features(features, whole=source is not None)
    planes = fit_planes(summaries, origin.features, metric.name, scale)
    samples, notes = (
        sample_windows(source, metric, selection.by_key, planes) if source else ({}, [])
    )
    selection.notes.extend(notes)
    return render(os.path.basename(args.summaries), selection, planes, samples, origin)


def _recorded_columns(recorded: tuple[str, ...], options: dict[str, Any]) -> tuple[str, ...]:
    """Return the run's features, if the summaries' names can be told from those of categories."""
    categories = tuple(f"{column}=" for column, _ in options.get("categorical", ()))
    columns = tuple(name for name in recorded if not name.startswith(categories))
    if not columns or any("=" in name for name in columns):
        raise UsageError("--input needs the --features, and any --categorical, that the run had")
    return columns


def _check_flags(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    if rest and rest[0].startswith("--"):
        parser.error(guess_flag(rest[0], flags_of(parser)) or f"unknown flag {rest[0]}")
    if rest:
        parser.error(f"give one file of summaries, not also {rest[0]}; records go after --input")
    if args.summaries is None:
        parser.error("missing SUMMARIES, the file that `beam-fkc run` wrote")
    if not args.output:
        parser.error("missing --output")
    if any(map(is_stream, [args.summaries, *args.input])) or is_broker(args.output):
        raise UsageError("a report is made from files, into a file: it takes no stream")
    if args.output != "-" and not args.output.lower().endswith((".html", ".htm")):
        raise UsageError(f"--output {args.output} must end in .html, so that it replaces no data")
    if not args.input:
        typed = (name for name in _NEED_INPUT if flag_of(name)[2:] not in args.from_config)
        if given := [name for name in typed if vars(args)[name] is not None]:
            parser.error(f"{flag_of(given[0])} describes --input, which is missing")
        if fit_of(args):
            parser.error(f"--scale {args.scale} is fitted to --input, which is missing")
