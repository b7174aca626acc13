"""The command as a process of its own. A Python program calls `main`, which does none of this."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
import threading
from typing import NoReturn

from beam_fkc._cli import _main
from beam_fkc._cli.spec import runs_live

#: Python's default makes it search Beam's many modules for cycles again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
#: By default, a live run would wait 5 ms after each kernel for the thread that reads its input.
_SWITCH_SECONDS = 0.0002
_FLUSH_FAILED = 120  # as Python's own status


class _WithoutPandas:
    """PyArrow imports pandas wherever it is installed, which would delay a live run's start."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("a live run does without pandas", name=name)


def run_process() -> NoReturn:
    status = 1
    # Registered first, so that it runs after Beam's handlers, which stop the servers it started.
    atexit.register(lambda: _skip_teardown(status))
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        status = _main(sys.argv[1:], _prepare)
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        raise
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
        raise
    sys.exit(status)


def _prepare(args: argparse.Namespace, rest: list[str]) -> None:
    if args.command != "run" or args.flink:
        return
    if args.follow or runs_live("".join(rest[:1]), rest):
        sys.meta_path.insert(0, _WithoutPandas())
        sys.setswitchinterval(_SWITCH_SECONDS)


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
