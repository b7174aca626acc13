"""The flags of `beam-fkc run` for a stream that is summarised in this process."""

import argparse
from collections.abc import Sequence
from typing import Any

from beam_fkc._cli.spec import KAFKA, STANDARD, Live, runs_live
from beam_fkc._errors import UsageError
from beam_fkc._options import checks

_OTHER_FORMATS = (".csv", ".tsv", ".avro", ".parquet", ".gz", ".bz2", ".xz", ".zst", ".zip")


def add_live(add: Any) -> None:
    add("--follow", action="store_true", help="read INPUT, a file of JSON lines, as it grows")
    add("--state", metavar="DIR", help="keep the run's state here, and go on from it")
    add(
        "--drain",
        action="store_true",
        help="at the end of the input, or of what the topic holds now, end the stream for good",
    )
    add("--metrics-port", type=int, metavar="PORT", help="serve metrics for Prometheus")
    add("--metrics-host", metavar="HOST", help=f"where they listen (default: {Live.metrics_host})")


def live_of(args: argparse.Namespace, source: str, beam_flags: Sequence[str]) -> Live:
    if args.follow and (source == STANDARD or "://" in source):
        raise UsageError(
            "--follow takes a file on this machine: any other stream is followed anyway"
        )
    if args.follow and source.lower().endswith(_OTHER_FORMATS):
        raise UsageError(
            f"--follow reads plain JSON Lines, and {source} is named as another format"
        )
    live = args.follow or runs_live(source, beam_flags)
    if live and args.kafka_reader:
        raise UsageError("--kafka-reader applies only with --flink or --runner")
    if live and args.checkpoints:
        raise UsageError("--checkpoints applies only with --flink: in one process, give --state")
    if args.drain and not live and (args.kafka_reader == "beam" or not source.startswith(KAFKA)):
        raise UsageError(
            "--drain applies only to standard input, to --follow, and to kafka:// without "
            "--kafka-reader beam"
        )
    for name in ("state", "metrics_port", "metrics_host"):
        if vars(args)[name] is not None and not live:
            raise UsageError(
                f"--{name.replace('_', '-')} applies only to a stream that is summarised in this "
                "process: standard input, --follow, or kafka:// with no --runner"
            )
    if args.state is not None and (not args.state or "://" in args.state):
        raise UsageError("--state takes a folder on this machine")
    if args.metrics_port is not None:
        checks.integer(0, 65_535)("--metrics-port", args.metrics_port)
    elif args.metrics_host is not None:
        raise UsageError("--metrics-host needs --metrics-port")
    host = args.metrics_host or Live.metrics_host
    return Live(args.state, args.drain, args.metrics_port, host, args.follow)
