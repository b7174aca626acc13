"""Declare the flags of `beam-fkc report`, which draws a file of summaries on one HTML page."""

import argparse
import functools
import os
from collections.abc import Mapping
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

    beam-fkc report trips.jsonl --output trips.html --input trips.csv

  The same, with the summaries and the input taken from the run's config:

    beam-fkc report --config trips.toml --output trips.html

It writes one page, which needs no network, about the .jsonl or .avro output of `beam-fkc run`:
any window on a scatter plot and in a table, its centers against the quotas, and the bounds and
counts over time. The run must not have had --no-vectors. Summaries record their run's columns and
scale, so only those of earlier releases need the flags for them."""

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
    add("--fixed", metavar="FILE", help="the run's fixed places, to name them by its other columns")
    parser.add_argument("--verbose", action="store_true", help="show tracebacks")
    points, times, distances = (
        parser.add_argument_group(title, text).add_argument
        for title, text in (
            ("the points behind the centers", "Older summaries need the columns as in the run."),
            ("their times", "Give --time if a broker gave the run its times."),
            ("distances", "Summaries record these, unless they are older."),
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

    from beam_fkc._formats.read.listing import find_files
    from beam_fkc._formats.storage import replacing
    from beam_fkc._formats.write.summaries import read_summaries
    from beam_fkc._hosts.status import say
    from beam_fkc._report.page import check_extra
    from beam_fkc._report.summaries import select

    check_extra()
    options = read_options(args)
    inputs = find_files(args.input) if args.input else []
    check_outputs({"--output": args.output}, [args.summaries, *inputs, *filter(None, [args.fixed])])
    selection = select(lambda: read_summaries(args.summaries), args.only_key)
    page = _draw(selection, args, options)
    with replacing(args.output) as file:
        file.write(page)
    for note in selection.notes:
        say(note)
    shown = sum(map(len, selection.by_key.values()))
    say(f"wrote {args.output} ({len(page) / 1e6:.1f} MB); summaries on the page: {shown:,}")


def _draw(selection: "Selection", args: argparse.Namespace, given: dict[str, Any]) -> bytes:
    """Return the page, and add to the selection's notes what its reader should know.

    What the summaries record of their run comes first, and the flags fill in the rest.
    """
    from beam_fkc._core.geometry.metrics import METRICS
    from beam_fkc._formats.read.survey import survey
    from beam_fkc._library.job_options import fields_for
    from beam_fkc._report.page import render
    from beam_fkc._report.points import fit_planes, name_places, sample_windows, space_for
    from beam_fkc._report.summaries import origin_of

    summaries = [summary for each in selection.by_key.values() for summary in each]
    origin, notes = origin_of(summaries)
    selection.notes.extend(notes)
    options, fit = origin.completed(given), None if origin.options else fit_of(args)
    metric = METRICS.get(options["metric"]) or METRICS[given.get("metric", "euclidean")]
    source = None
    if args.input:
        _check_input(summaries, options, origin.options or given)
        source = survey(args.input, fields_for(options), False, metric, dialect_of(args), fit)
        options |= vars(source.fields)
        if fit:
            options["scale"] = {name: factor or 1.0 for name, factor in source.factors.items()}
    elif fit:
        raise UsageError(f"--scale {fit} is fitted to --input, which is missing")
    space = space_for(summaries, options, fit)
    planes = fit_planes(summaries, space)
    if planes and not (origin.options or options.get("scale") or space.unit):
        selection.notes.append("these summaries record no scale: if the run had --scale, give it")
    if args.fixed and space.fields:
        name_places(summaries, args.fixed, space.fields, metric)
    samples, notes = (
        sample_windows(source, metric, selection.by_key, planes) if source else ({}, [])
    )
    selection.notes.extend(notes)
    return render(os.path.basename(args.summaries), selection, space, planes, samples, options)


def _check_input(
    summaries: list[dict[str, Any]], options: dict[str, Any], named: Mapping[str, Any]
) -> None:
    """Refuse --input if the summaries and the flags together do not say how to read it.

    `named` are the options that were recorded or given, and not worked out from a vector's names.
    """
    if "time" not in options and any(summary["window_end"] for summary in summaries):
        raise UsageError("these summaries are of time windows, so --input needs --time")
    if "group" not in options and any(any(summary["quotas"]) for summary in summaries):
        raise UsageError("these summaries have groups, so --input needs --group")
    doubtful = {name for name in options.get("features", ()) if "=" in name}
    if "features" not in options or not doubtful <= {*named.get("features", ())}:
        raise UsageError("--input needs the --features, and any --categorical, that the run had")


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
