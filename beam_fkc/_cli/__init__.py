"""The `beam-fkc` command. Beam is imported only when there is a job, so `--help` is quick."""

import argparse
import os
import sys
import traceback
from collections.abc import Callable, Sequence

from beam_fkc._cli import demo as _demo
from beam_fkc._cli import inspect as _inspect
from beam_fkc._cli import report as _report
from beam_fkc._cli import run as _run
from beam_fkc._cli import secrets as _secrets
from beam_fkc._cli.failures import explain, quiet_beam
from beam_fkc._cli.flags.config import ConfigFile, add_config
from beam_fkc._cli.flags.parser import Parser, ShowVersion

_DESCRIPTION = f"""\
Picks a few real records that stand for a whole table or a live stream, with a quota for each
group. `beam-fkc demo` shows it on real flights.

{_run.EXAMPLES}"""


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a subcommand and returns the exit status."""
    return _main(list(sys.argv[1:] if argv is None else argv), lambda args, rest: None)


def _main(words: list[str], prepare: Callable[[argparse.Namespace, list[str]], None]) -> int:
    """`prepare` is told what was asked for, before any of it is done."""
    verbose = False
    with _secrets.kept_out_of_logs(words):
        try:
            args, rest = _parse(words)
            verbose = args.verbose
            prepare(args, rest)
            with quiet_beam(not verbose):
                args.execute(args, rest)
        except (Exception, KeyboardInterrupt) as error:
            if verbose and not _secrets.are_known():
                raise
            return _fail(error, verbose)
    return 0


def _execute(words: list[str]) -> None:
    args, rest = _parse(words)
    args.execute(args, rest)


def _fail(error: BaseException, verbose: bool) -> int:
    if isinstance(error, BrokenPipeError):
        # The reader has left, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    if verbose:
        print(_secrets.scrub("".join(traceback.format_exception(error))), file=sys.stderr)
    status, message = explain(error)
    print(f"beam-fkc: error: {_secrets.scrub(message)}", file=sys.stderr)
    return status


def _parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = Parser(
        prog="beam-fkc",
        description=_DESCRIPTION,
        epilog="`beam-fkc COMMAND --help` lists a command's flags.",
    )
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    _demo.register(commands, _execute)
    _run.register(commands)
    _report.register(commands)
    _inspect.register(commands)
    for name in ("run", "report"):
        add_config(commands.choices[name])
    if not words:
        parser.error("give a COMMAND: demo to try it, or run, report or inspect")
    args, rest = parser.parse_known_args(words)
    if (path := vars(args).get("config")) is not None:
        rest = ConfigFile(path, commands.choices, _beam_parser).apply(args, words, rest)
    return args, rest


def _beam_parser() -> argparse.ArgumentParser:
    from beam_fkc._cli.jobs.runners import beam_parser

    return beam_parser()
