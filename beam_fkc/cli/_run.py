"""`beam-fkc run`: its flags, and the job that they describe."""

import argparse
import functools
import time
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc.cli._flags import centers as center_flags
from beam_fkc.cli._flags import streams as stream_flags
from beam_fkc.cli._flags.columns import add_column_flags, fields_of
from beam_fkc.cli._flags.parser import Parser, flag_names, number_pair, parse_quotas
from beam_fkc.cli._flags.text import add_text_flags, dialect_of
from beam_fkc.cli._spec import STANDARD, Job, is_stream

USAGE = """beam-fkc run INPUT... --features A,B --group G
                    (--quota G=N ... | --k K | --k-per-window K)
                    --window SPAN --every SPAN --output DEST [flags] [Beam options]"""

DESCRIPTION = """\
Reads records and writes, for each window, a few of them as centers: every record is near
a center, and each group gives its quota.

INPUT is Avro, Parquet, CSV or JSON Lines files, gzipped or not, or folders of them; or one
stream: - for JSON lines on standard input, kafka://HOST:PORT/TOPIC or
pubsub://projects/P/subscriptions/S.
DEST is a .jsonl or .avro file, - for standard output, kafka://HOST:PORT/TOPIC or
pubsub://projects/P/topics/T."""

EXAMPLE = """\
example:
  Every hour, 14 pickups that cover those of the last 24 hours, shared among the bases:

    beam-fkc run pickups.csv.gz --features Lat,Lon --group Base --time Date/Time \\
        --k 14 --window 24h --every 1h --output out.jsonl

  Each line of out.jsonl is one window: its `centers`, a `radius_bound` within which they
  cover every pickup, and an `optimum_bound` that no fair choice can beat.
"""

EPILOG = f"""\
Beam options:
  Other flags go to Beam, such as --runner. With no runner, or with DirectRunner, the job runs
  in this process and needs no network. Options that only the runner knows go after `--`.

exit status:
  0 done, 1 bad data or a failed job, 2 a mistake in the call

{EXAMPLE}"""

#: Flags that reach `FairCenters` as keywords of the same name, when they are given.
_SKETCH_FLAGS = ("delta", "epsilon", "beta", "metric", "solver", "compact", "distance_range")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="summarise files or a stream of records",
        prog="beam-fkc run",
        usage=USAGE,
        description=DESCRIPTION,
        epilog=EPILOG,
    )
    for title, add_flags in [
        ("columns", add_column_flags),
        ("text files", add_text_flags),
        ("centers", center_flags.add_centers),
        ("windows", _add_windows),
        ("output", _add_output),
        ("accuracy", _add_accuracy),
        ("streams", stream_flags.add_streams),
        ("brokers", stream_flags.add_brokers),
    ]:
        add_flags(parser.add_argument_group(title).add_argument)
    parser.set_defaults(execute=functools.partial(execute, parser))


def _add_windows(add: Any) -> None:
    add("--window", metavar="SPAN", help="a duration (24h), a count (10000pts), or `all`")
    add("--every", metavar="SPAN", help="the step between summaries: 1h, or 1000pts")


def _add_output(add: Any) -> None:
    add("--output", metavar="DEST", help="where summaries go (default, if INPUT is -: -)")
    add("--rejects", metavar="DEST", help="write bad records here, and go on")
    add("--verbose", action="store_true", help="show Beam's log, and tracebacks")


def _add_accuracy(add: Any) -> None:
    add("--delta", type=float, metavar="D", help="smaller is finer, and holds more (default: 0.5)")
    add("--epsilon", type=float, metavar="E", help="or: guarantee 3 + E times the optimum radius")
    add("--beta", type=float, metavar="B", help="guesses grow by a factor 1 + B (default: 2)")
    add(
        "--metric",
        metavar="M",
        help="euclidean (default), manhattan, chebyshev, haversine, angular",
    )
    add("--solver", metavar="S", help="jones (default), or chen, which is far slower")
    add(
        "--compact",
        action="store_true",
        default=None,
        help="a far smaller sketch, and a coarser answer",
    )
    add(
        "--distance-range",
        type=number_pair,
        metavar="MIN,MAX",
        help="fix the ladder of guesses to this",
    )
    add("--no-polish", action="store_true", help="skip the swaps that shrink the radius")


def execute(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    start = time.monotonic()
    inputs, beam_flags = rest, list[str]()
    if any(word.startswith("-") and word != STANDARD for word in rest):
        from beam_fkc.cli._jobs.runners import split_beam_flags

        inputs, beam_flags = split_beam_flags(rest, flag_names(parser))
    quotas = parse_quotas(args.quota) if args.quota else None
    if args.output is None and inputs == [STANDARD]:
        args.output = STANDARD
    _check_flags(parser, args, inputs)
    center_flags.check_centers(args, inputs)
    stream_flags.check_streams(args, inputs)
    if is_stream(inputs[0]):
        _check_stream(args)

    from beam_fkc.cli._jobs.job import run_job

    keywords = (*_SKETCH_FLAGS, *center_flags.KEYWORDS, *stream_flags.KEYWORDS)
    job = Job(
        inputs=inputs,
        fields=fields_of(args),
        quotas=quotas,
        k=args.k,
        window=args.window,
        every=args.every,
        keywords={name: value for name in keywords if (value := vars(args)[name]) is not None},
        polish=not args.no_polish,
        output=args.output,
        rejects=args.rejects,
        late=args.late,
        brokers=stream_flags.brokers(args, inputs[0]),
        scale=args.scale if isinstance(args.scale, dict) else None,
        fit=args.scale if isinstance(args.scale, str) else None,
        dialect=dialect_of(args),
        k_per_window=args.k_per_window,
        quotas_by_key=center_flags.read_quotas_by_key(args),
        quotas_file=args.quotas_by_key,
    )
    run_job(job, beam_flags, start)


def _check_flags(parser: Parser, args: argparse.Namespace, inputs: list[str]) -> None:
    """Not left to argparse, which would call a mistyped flag missing rather than unknown."""
    whole = (args.window or "").strip().lower() == "all"
    given = {
        "an INPUT file": inputs,
        "--features": args.features,
        "--group": args.group,
        "--quota or --k (or --k-per-window)": center_flags.ways_to_quotas(args),
        "--window": args.window,
        "--every": args.every or whole,
        "--output": args.output,
    }
    if missing := [name for name, value in given.items() if not value]:
        parser.error(f"missing {', '.join(missing)}")
    if args.delta is not None and args.epsilon is not None:
        raise UsageError("give --delta or --epsilon, not both")
    if whole and args.every:
        raise UsageError("--window all gives one summary, so it takes no --every")
    if args.time is None and (args.time_unit or args.time_format):
        raise UsageError("--time-unit and --time-format say how to read --time, which is missing")
    if args.time is None and args.timezone is not None:
        raise UsageError("--timezone says how to read --time, which is missing")


def _check_stream(args: argparse.Namespace) -> None:
    if isinstance(args.scale, str):
        raise UsageError(
            f"--scale {args.scale} is fitted to the whole input, and a stream has no whole: run it "
            "on a sample in a file, and give the factors that it prints, as in --scale a=10,b=0.5"
        )
    for name in ("encoding", "delimiter", "decimal", "header_line"):
        if vars(args)[name] is not None:
            raise UsageError(f"--{name.replace('_', '-')} applies only to text files")
