"""Declare the flags of `beam-fkc run`, make the `Job` that they describe, and hand it to its host.

Mistakes in the flags alone are refused here. Those that need the options or the files to be
looked at are refused by `_hosts/job.py`.
"""

import argparse
import functools
import time
from typing import TYPE_CHECKING, Any

from beam_fkc._cli.brokers import add_broker_flags, brokers_of, check_broker_flags
from beam_fkc._cli.flags import (
    FLAGGED,
    TEXT_FLAGS,
    AddFlag,
    Parser,
    add_option,
    add_raw_csv_flag,
    add_text_flags,
    dialect_of,
    fit_of,
    flag_of,
    flags_of,
    read_options,
    split_beam_flags,
    take_fields,
)
from beam_fkc._errors import UsageError
from beam_fkc._hosts.places import KAFKA, STANDARD, is_stream
from beam_fkc._options import checks, parsing
from beam_fkc._options.spans import CALENDAR_UNITS
from beam_fkc._package import hide_slow_libraries

if TYPE_CHECKING:
    from beam_fkc._hosts.job import Job

_USAGE = "beam-fkc run INPUT... --features A,B --k K --window SPAN --output DEST [flags]"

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

_DESCRIPTION = f"""\
{EXAMPLES}
For each window it writes a few records as centers: every record is within `radius_bound` of
one, each group gives its quota, and no such choice gets under `optimum_bound`. It needs --k or
--quota, and --every unless the window is `all`, `day`, `week` or `month`.

INPUT is CSV, JSON, GeoJSON, Parquet, Avro, Arrow, .npy or .xlsx files, compressed or not, or
folders of them; or one stream: - for JSON lines on standard input, a file of them with --follow,
kafka://HOST:PORT/TOPIC or pubsub://projects/P/subscriptions/S.
DEST is a .jsonl or .avro file of summaries, a .csv or .parquet file with a row for each
center, - for standard output, kafka://HOST:PORT/TOPIC or pubsub://projects/P/topics/T."""

_EPILOG = """\
Beam options:
  Other flags go to Beam, such as --runner. With no runner, or with DirectRunner, the job runs
  in this process and needs no network. Options that only the runner knows go after `--`.

exit status:
  0 done, 1 bad data or a failed job, 2 a mistake in the call"""

#: The sections of the help, in their order.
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

_METRICS_HOST = "127.0.0.1"
_NOT_JSON_LINES = (
    *(".csv", ".tsv", ".avro", ".parquet", ".arrow", ".feather", ".npy", ".xlsx"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip"),
)


def register(commands: Any) -> None:
    """Add the subcommand and its flags."""
    parser = commands.add_parser(
        "run",
        help="summarise files or a stream of records",
        prog="beam-fkc run",
        usage=_USAGE,
        description=_DESCRIPTION,
        epilog=_EPILOG,
    )
    add = {title: parser.add_argument_group(title).add_argument for title in _SECTIONS}
    for option in sorted(FLAGGED.values(), key=lambda option: option.name not in _WAYS_TO_QUOTAS):
        add_option(add[option.flag.section], option)
    add_text_flags(add["text files"])
    _add_output_flags(add["output"])
    _add_stream_flags(add["streams"])
    _add_live_flags(add["live runs"])
    add_broker_flags(add["brokers"])
    parser.set_defaults(execute=functools.partial(execute, parser))


def execute(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    """Make the job that the flags describe, check it, and run it on its host."""
    job = _job_of(parser, args, rest)
    if vars(args).get("own_process") and job.host != "beam":  # The demo's flags lack it.
        hide_slow_libraries()

    from beam_fkc._hosts.job import checked
    from beam_fkc._hosts.status import notice_of_compiling, plain_warnings

    if job.host == "live":
        from beam_fkc._hosts.live.seam import after_backfill

        job = after_backfill(job)
    job = checked(job)
    if job.host == "files":
        from beam_fkc._hosts.files.job import run
    elif job.host == "backfill":
        from beam_fkc._hosts.backfill import run
    elif job.host == "live":
        from beam_fkc._hosts.live.job import run
    else:
        from beam_fkc._hosts.beam.job import run
    with plain_warnings(), notice_of_compiling():
        run(job)


def _job_of(parser: Parser, args: argparse.Namespace, rest: list[str]) -> "Job":
    started = time.monotonic()
    inputs, beam_flags = split_beam_flags(rest, flags_of(parser))
    inputs = inputs or args.from_config.get("input", [])
    if args.flink is not None:
        beam_flags = ["--runner=FlinkRunner", f"--flink_master={args.flink}", *beam_flags]
    if args.output is None and (args.follow or inputs == [STANDARD]):
        args.output = STANDARD
    _check_flags(parser, args, inputs)
    options = read_options(args)
    if "balance" in options:
        options["group"] = list(options["balance"])
    if args.follow or any(map(is_stream, inputs)):
        _check_stream_flags(args, inputs)
    elif args.state is None and args.drop_dead_letters:
        raise UsageError("--drop-dead-letters applies only to a stream")
    check_broker_flags(args, inputs[0])

    from beam_fkc._hosts.job import Job

    port = args.metrics_port
    job = Job(
        inputs=inputs,
        fields=take_fields(options),
        options=options,
        output=args.output,
        rejects=args.rejects,
        late=args.late,
        labels=args.labels,
        raw_csv=args.raw_csv,
        drop_dead_letters=args.drop_dead_letters,
        quotas_file=args.quotas_by_key,
        balance_files=parsing.balance_files(args.balance),
        fixed_file=args.fixed,
        started=started,
        dialect=dialect_of(args),
        fit=fit_of(args),
        brokers=brokers_of(args, inputs[0]),
        follow=args.follow,
        drain=args.drain,
        state=args.state,
        metrics=None if port is None else (args.metrics_host or _METRICS_HOST, port),
        beam_flags=beam_flags,
        checkpoints=args.checkpoints,
        skip_checks=args.skip_checks,
    )
    _check_host_flags(args, job)
    return job


# The flags that are no options of FairCenters


def _add_output_flags(add: AddFlag) -> None:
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
        metavar="DEST",
        help="write each record's id, center_id and distance to this .csv, .parquet or .jsonl "
        "file; on a stream, by the summary before the record, with `novel`, also to - or a topic",
    )
    add_raw_csv_flag(add)
    add("--skip-checks", action="store_true", help="submit a job that seems unfit for its runner")
    add("--verbose", action="store_true", help="show Beam's log, and tracebacks")


def _add_stream_flags(add: AddFlag) -> None:
    add(
        "--late",
        metavar="DEST",
        help="write records that come too late here (default: beside the output or the state)",
    )
    add(
        "--drop-dead-letters",
        action="store_true",
        help="only count late and rejected records, unless --late or --rejects names a place",
    )


def _add_live_flags(add: AddFlag) -> None:
    add("--follow", action="store_true", help="read INPUT, a file of JSON lines, as it grows")
    add(
        "--state",
        metavar="DIR",
        help="keep the run's state here, and go on from it; on files, leave it for a stream",
    )
    add(
        "--drain",
        action="store_true",
        help="at the end of the input, or of what the topic holds now, end the stream for good",
    )
    add("--metrics-port", type=int, metavar="PORT", help="serve metrics for Prometheus")
    add("--metrics-host", metavar="HOST", help=f"where they listen (default: {_METRICS_HOST})")


# Mistakes in the flags


def _check_flags(parser: Parser, args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse flags that are missing, or that contradict each other.

    This is not left to argparse, which would call a mistyped flag missing rather than unknown.
    """
    if args.balance is not None:
        _check_balance_flags(args)
    window, every = ((span or "").strip().lower() for span in (args.window, args.every))
    whole = window == "all"
    ways = [flag for name, flag in _WAYS_TO_QUOTAS.items() if vars(args)[name] is not None]
    given = {
        "an INPUT file": inputs,
        "--features": args.features,
        "--group": args.group or not args.quotas,
        "--quota or --k (or --k-per-window)": ways,
        "--window": args.window,
        "--every": args.every or whole or window in CALENDAR_UNITS,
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
    if (
        args.time is None
        and args.timezone is not None
        and not CALENDAR_UNITS.keys() & {window, every}
    ):
        raise UsageError("--timezone says how to read --time, which is missing")
    if args.quotas_by_key is not None and args.key is None:
        raise UsageError("--quotas-by-key needs --key, the column of keys")
    if args.fixed in ("", STANDARD):
        raise UsageError(f"--fixed takes the path of a file, not {args.fixed!r}")


def _check_balance_flags(args: argparse.Namespace) -> None:
    if args.group is not None or args.quotas is not None:
        raise UsageError(
            "--balance takes the place of --group and --quota: give the group's column as one "
            "more attribute, as in --balance COLUMN=VALUE=N"
        )
    if args.k is None:
        raise UsageError("--balance needs --k, the number of centers")


def _check_stream_flags(args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse what only a job on files can do."""
    source, *others = inputs
    if others:
        raise UsageError(
            "a stream (-, kafka://, pubsub:// or a file to --follow) must be the only INPUT"
        )
    if args.follow and (source == STANDARD or "://" in source):
        raise UsageError(
            "--follow takes a file on this machine: any other stream is followed anyway"
        )
    if args.follow and source.lower().endswith(_NOT_JSON_LINES):
        raise UsageError(
            f"--follow reads plain JSON Lines, and {source} is named as another format"
        )
    if args.window.strip().lower() == "all":
        raise UsageError("--window all waits for the end of the input: give a stream a window")
    for name in TEXT_FLAGS:
        if vars(args)[name] is not None:
            raise UsageError(f"{flag_of(name)} applies only to text files")


def _check_host_flags(args: argparse.Namespace, job: "Job") -> None:
    """Refuse the flags of a live run for any other, and those of a runner for a live run."""
    live = job.host == "live"
    if live and args.kafka_reader:
        raise UsageError("--kafka-reader applies only with --flink or --runner")
    if live and args.checkpoints:
        raise UsageError("--checkpoints applies only with --flink: in one process, give --state")
    if args.drain and not (live or (job.source.startswith(KAFKA) and job.brokers.packed)):
        raise UsageError(
            "--drain applies only to standard input, to --follow, and to kafka:// without "
            "--kafka-reader beam"
        )
    for name in ("state", "metrics_port", "metrics_host"):
        if vars(args)[name] is not None and not (live or (name, job.host) == ("state", "backfill")):
            raise UsageError(
                f"{flag_of(name)} applies only to a stream that is summarised in this "
                "process: standard input, --follow, or kafka:// with no --runner"
            )
    if args.state is not None and (not args.state or "://" in args.state):
        raise UsageError("--state takes a folder on this machine")
    if args.metrics_port is not None:
        checks.integer(0, 65_535)("--metrics-port", args.metrics_port)
    elif args.metrics_host is not None:
        raise UsageError("--metrics-host needs --metrics-port")
