"""`beam-fkc run`: its flags, and the job that they describe."""

import argparse
import functools
import time
from typing import Any

from beam_fkc._cli.flags import streams
from beam_fkc._cli.flags.live import add_live, live_of
from beam_fkc._cli.flags.options import (
    FLAGGED,
    add_option,
    read_options,
    take_fields,
    take_fit,
    take_fixed_file,
)
from beam_fkc._cli.flags.parser import Parser, flag_names
from beam_fkc._cli.flags.text import add_text_flags, dialect_of
from beam_fkc._cli.spec import STANDARD, Job, is_stream
from beam_fkc._errors import UsageError

USAGE = "beam-fkc run INPUT... --features A,B --k K --window SPAN --output DEST [flags]"

EXAMPLES = """\
examples:
  Twelve people who between them resemble everyone, 3 to 9 from each region:

    beam-fkc run people.csv --features age,pay --scale standard --group region \\
        --quota north=3:9 south=3:9 --k 12 --window all --keep '*' --output panel.csv

  Every hour, 14 trips that cover those of the last 24 hours, shared among the bases:

    beam-fkc run trips.csv --features lat,lon --metric haversine --group base --time ts \\
        --k 14 --window 24h --every 1h --output trips.jsonl

  The same on a growing file of JSON lines, going on where the last run stopped:

    beam-fkc run trips.log --follow --features lat,lon --metric haversine --group base \\
        --time ts --k 14 --window 24h --every 1h --state trips.state
"""

DESCRIPTION = f"""\
{EXAMPLES}
For each window it writes a few records as centers: every record is within `radius_bound` of
one, each group gives its quota, and no such choice gets under `optimum_bound`. It needs --k or
--quota, and --every unless the window is `all`.

INPUT is Avro, Parquet, CSV or JSON files, compressed or not, or folders of them; or one
stream: - for JSON lines on standard input, a file of them with --follow,
kafka://HOST:PORT/TOPIC or pubsub://projects/P/subscriptions/S.
DEST is a .jsonl or .avro file of summaries, a .csv or .parquet file with a row for each
center, - for standard output, kafka://HOST:PORT/TOPIC or pubsub://projects/P/topics/T."""

EPILOG = """\
Beam options:
  Other flags go to Beam, such as --runner. With no runner, or with DirectRunner, the job runs
  in this process and needs no network. Options that only the runner knows go after `--`.

exit status:
  0 done, 1 bad data or a failed job, 2 a mistake in the call"""

_SECTIONS = (
    "columns",
    "centers",
    "windows",
    "output",
    "text files",
    "accuracy",
    "streams",
    "live runs",
    "brokers",
)

#: The flags of which there must be one. Only the first two go together.
_WAYS_TO_QUOTAS = {"quotas": "--quota", "k": "--k", "k_per_window": "--k-per-window"}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="summarise files or a stream of records",
        prog="beam-fkc run",
        usage=USAGE,
        description=DESCRIPTION,
        epilog=EPILOG,
    )
    add = {title: parser.add_argument_group(title).add_argument for title in _SECTIONS}
    for option in sorted(FLAGGED.values(), key=lambda option: option.name not in _WAYS_TO_QUOTAS):
        add_option(add[option.flag.section], option)
    add_text_flags(add["text files"])
    _add_output(add["output"])
    streams.add_streams(add["streams"])
    add_live(add["live runs"])
    streams.add_brokers(add["brokers"])
    parser.set_defaults(execute=functools.partial(execute, parser))


def _add_output(add: Any) -> None:
    add(
        "--output", metavar="DEST", help="where summaries go (default, for INPUT - and --follow: -)"
    )
    add(
        "--rejects",
        metavar="DEST",
        help="write bad records here, and go on (default on a stream: beside the output)",
    )
    add(
        "--labels",
        metavar="PATH",
        help="write each row's id, center_id and distance to this .csv, .parquet or .jsonl file",
    )
    add("--skip-checks", action="store_true", help="submit a job that seems unfit for its runner")
    add("--verbose", action="store_true", help="show Beam's log, and tracebacks")


def execute(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    start = time.monotonic()
    inputs, beam_flags = rest, list[str]()
    if any(word.startswith("-") and word != STANDARD for word in rest):
        from beam_fkc._cli.jobs.runners import split_beam_flags

        inputs, beam_flags = split_beam_flags(rest, flag_names(parser))
    if args.flink is not None:
        beam_flags = ["--runner=FlinkRunner", f"--flink_master={args.flink}", *beam_flags]
    if args.output is None and (args.follow or inputs == [STANDARD]):
        args.output = STANDARD
    _check_flags(parser, args, inputs)
    fit, fixed_file, options = take_fit(args), take_fixed_file(args), read_options(args)
    _check_centers(args)
    streams.check_streams(args, inputs)
    if stream := args.follow or is_stream(inputs[0]):
        _check_stream(args, fit)

    from beam_fkc._cli.launch import run_job

    by_sizes = args.group and not args.quotas and not stream
    job = Job(
        inputs=inputs,
        fields=take_fields(options),
        options=options,
        k=options.get("k") if by_sizes else None,
        output=args.output,
        rejects=args.rejects,
        late=args.late,
        checkpoints=args.checkpoints,
        drop_dead_letters=args.drop_dead_letters,
        brokers=streams.brokers(args, inputs[0]),
        live=live_of(args, inputs[0], beam_flags),
        fit=fit,
        dialect=dialect_of(args),
        quotas_file=args.quotas_by_key,
        skip_checks=args.skip_checks,
        fixed_file=fixed_file,
        labels=args.labels,
    )
    run_job(job, beam_flags, start)


def _check_flags(parser: Parser, args: argparse.Namespace, inputs: list[str]) -> None:
    """Not left to argparse, which would call a mistyped flag missing rather than unknown."""
    whole = (args.window or "").strip().lower() == "all"
    ways = [flag for name, flag in _WAYS_TO_QUOTAS.items() if vars(args)[name] is not None]
    given = {
        "an INPUT file": inputs,
        "--features": args.features,
        "--group": args.group or not args.quotas,
        "--quota or --k (or --k-per-window)": ways,
        "--window": args.window,
        "--every": args.every or whole,
        "--output": args.output,
    }
    if missing := [name for name, value in given.items() if not value]:
        parser.error(f"missing {', '.join(missing)}")
    if len(ways) > 1 and args.k_per_window is not None:
        raise UsageError(f"give {ways[0]} or {ways[-1]}, not both")
    if args.delta is not None and args.epsilon is not None:
        raise UsageError("give --delta or --epsilon, not both")
    if whole and args.every:
        raise UsageError("--window all gives one summary, so it takes no --every")
    if whole and args.sticky is not None:
        raise UsageError("--window all gives one summary, so --sticky has no centers to keep")
    if args.time is None and (args.time_unit or args.time_format):
        raise UsageError("--time-unit and --time-format say how to read --time, which is missing")
    if args.time is None and args.timezone is not None:
        raise UsageError("--timezone says how to read --time, which is missing")


def _check_centers(args: argparse.Namespace) -> None:
    if args.quotas_by_key is not None and args.key is None:
        raise UsageError("--quotas-by-key needs --key, the column of keys")


def _check_stream(args: argparse.Namespace, fit: str | None) -> None:
    if args.labels is not None:
        raise UsageError("--labels applies only to files: on a stream, no record is kept for it")
    if fit:
        raise UsageError(
            f"--scale {fit} is fitted to the whole input, and a stream has no whole: run it "
            "on a sample in a file, and give the factors that it prints, as in --scale a=10,b=0.5"
        )
    for name in ("encoding", "delimiter", "decimal", "header_line", "escape", "row_names"):
        if vars(args)[name] is not None:
            raise UsageError(f"--{name.replace('_', '-')} applies only to text files")
