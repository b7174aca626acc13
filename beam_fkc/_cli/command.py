"""Read the command line, run its subcommand, and turn any failure into one plain message.

A Python program calls `main`. The installed script calls `run_process`, which also tunes the
interpreter and sees to it that the process ends.
"""

import argparse
import atexit
import contextlib
import gc
import logging
import os
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

from beam_fkc._cli import demo, inspect, report, run, select
from beam_fkc._cli.config import add_config_flag, with_config
from beam_fkc._cli.flags import Parser
from beam_fkc._errors import UsageError
from beam_fkc._hosts import secrets
from beam_fkc._version import __version__

_DESCRIPTION = f"""\
Picks a few real records that stand for a whole table or a live stream, with a quota for each
group. `beam-fkc demo` shows it on real flights.

{select.EXAMPLES}{run.EXAMPLES.removeprefix("examples:")}"""

#: Beam adds the name of the failed step to an error's message.
_STEP = re.compile(r"\s*\[while running '.*", re.DOTALL)
#: An error from a worker in another process arrives as the text of its traceback.
_RAISED = re.compile(r"^(?:[\w.]+\.)?(\w*Error): (.*)$", re.MULTILINE)
#: The errors whose messages are meant for users.
_PLAIN = {"UsageError", "DataError", "ValueError", "OSError", "RegistryError"}

#: With Python's default, it searches the libraries' many modules for cycles again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
#: Python's own status when it cannot flush its output.
_FLUSH_FAILED = 120


def main(argv: Sequence[str] | None = None, *, own_process: bool = False) -> int:
    """Run the subcommand that `argv` names, and return the exit status.

    With `own_process`, nothing else runs in this interpreter, so it may be tuned for the job.
    """
    words, verbose = list(sys.argv[1:] if argv is None else argv), False
    with secrets.kept_out_of_logs(words):
        try:
            args, rest = _parse(words)
            verbose, args.own_process = args.verbose, own_process
            with _library_logs(shown=verbose):
                args.execute(args, rest)
        except (Exception, KeyboardInterrupt) as error:
            if verbose and not secrets.are_known():
                raise
            return _fail(error, verbose)
    return 0


def run_process() -> NoReturn:
    """Run the command as the whole of this process, and exit with its status."""
    status = 1
    # Registered first, so that it runs after Beam's handlers, which stop the servers it started.
    atexit.register(lambda: _skip_teardown(status))
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        status = main(own_process=True)
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        raise
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
        raise
    sys.exit(status)


def _parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the subcommand's flags, and the other words: its inputs and Beam's flags."""
    parser = Parser(
        prog="beam-fkc",
        description=_DESCRIPTION,
        epilog="`beam-fkc COMMAND --help` lists a command's flags.",
    )
    version = f"beam-fkc {__version__}"
    parser.add_argument("--version", action="version", version=version, help="print the version")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    demo.register(commands, _execute)
    select.register(commands)
    run.register(commands)
    report.register(commands)
    inspect.register(commands)
    for name in ("run", "report"):
        add_config_flag(commands.choices[name])
    if not words:
        parser.error("give a COMMAND: demo to try it, or select, run, report or inspect")
    args, rest = parser.parse_known_args(words)
    if vars(args).get("config") is not None:
        return with_config(commands.choices, args, words, rest)
    return args, rest


def _execute(words: list[str]) -> None:
    args, rest = _parse(words)
    args.execute(args, rest)


# Failures


@contextlib.contextmanager
def _library_logs(shown: bool) -> Iterator[None]:
    """Show or silence the log. Beam logs each error that it raises, and much that is no news."""
    root = logging.getLogger()
    level, disabled = root.level, root.manager.disable
    with warnings.catch_warnings():
        if shown:
            logging.basicConfig()
            root.setLevel(logging.INFO)
        else:
            logging.disable(logging.CRITICAL)
            warnings.filterwarnings("ignore", module="apache_beam")
        try:
            yield
        finally:
            root.setLevel(level)
            logging.disable(disabled)


def _fail(error: BaseException, verbose: bool) -> int:
    """Tell of the error, and return the exit status for it."""
    if isinstance(error, BrokenPipeError):
        # The reader has left, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    if verbose:
        print(secrets.scrub("".join(traceback.format_exception(error))), file=sys.stderr)
    status, message = _explain(error)
    print(f"beam-fkc: error: {secrets.scrub(message)}", file=sys.stderr)
    return status


def _explain(error: BaseException) -> tuple[int, str]:
    """Return a status and a message: 2 for a mistake in the call, 130 for Ctrl-C, and else 1."""
    if _was_interrupted(error):
        return 130, "interrupted"
    kind, message = type(error).__name__, str(error)
    plain = isinstance(error, ValueError | OSError)
    if not plain and (raised := _RAISED.findall(message)):
        kind, message = raised[-1]
        plain = kind in _PLAIN
    message = " ".join(_STEP.sub("", message).splitlines())
    if not plain:
        return 1, f"the job failed with {kind}: {message} (--verbose shows the traceback)"
    return 2 if isinstance(error, UsageError) or kind == "UsageError" else 1, message


def _was_interrupted(error: BaseException | None) -> bool:
    """Look for a KeyboardInterrupt, which Beam and numba both wrap in errors of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


# The process


def _skip_teardown(status: int) -> None:
    """End the process now if daemon threads still run, as Beam's do after a remote job.

    Python's teardown freezes them with the locks that they hold, and then runs destructors. One of
    gRPC's takes such a lock, and would wait forever.
    """
    if not any(thread.daemon for thread in threading.enumerate()):
        return
    logging.shutdown()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except (OSError, ValueError):
            status = status or _FLUSH_FAILED
    os._exit(status)
