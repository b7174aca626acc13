"""Tell the user how a job is going, on standard error.

`say` writes a line for good. `showing_progress` keeps one more line up to date below those on a
terminal, and in a log writes it now and then. Both leave out secrets.
"""

import contextlib
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from beam_fkc._core.geometry.jit import notice
from beam_fkc._errors import SketchSizeWarning
from beam_fkc._hosts.secrets import scrub

#: A list in a message is cut off after so many names.
MOST_LISTED = 10

#: Seconds between lines of progress on a terminal; in a log; and in a log while nothing changes.
_TERMINAL_SECONDS, _LOG_SECONDS, _QUIET_SECONDS = 0.2, 10.0, 900.0

#: How the warnings begin that the command shows as plain lines.
_LIMIT_WARNING = "the sketch has reached its limit"
_RANGE_WARNING = "the points have distances outside distance_range"
_REGISTRY_WARNING = "no secret of the schema registry"


def say(line: str) -> None:
    """Write a line to standard error."""
    with above_progress():
        print(scrub(line), file=sys.stderr, flush=True)


def warn(line: str) -> None:
    """Write a line to standard error, marked as a warning."""
    say(f"warning: {line}")


def count_of(count: int, one: str, many: str) -> str:
    """Return a number with its noun, as in "1 record" or "2,000 records"."""
    return f"{count:,} {one if count == 1 else many}"


def list_sorted(names: Collection[str]) -> str:
    """Return the first few of these names, quoted."""
    shown = ", ".join(map(repr, sorted(names)[:MOST_LISTED]))
    return f"{shown} and more" if len(names) > MOST_LISTED else shown


# Progress


class Progress(NamedTuple):
    """Says how far a job has got."""

    text: str
    share: float | None = None  #: of the work that is done, if that is known
    news: object = None  #: if given, a log gets lines only seldom while this stays the same


class _Terminal:
    """Remembers whether a line of progress is on the terminal. Two threads write there."""

    lock = threading.RLock()
    shown = False


@contextlib.contextmanager
def showing_progress(ask: Callable[[], Progress], log_seconds: float = 0) -> Iterator[None]:
    """Show what `ask` returns until the block ends. It is called from another thread.

    After its first line, a log gets one at most every `log_seconds`.
    """
    done = threading.Event()

    def now() -> Progress:
        return Progress("compiling the kernels", news=True) if notice.is_compiling else ask()

    def on_terminal() -> None:
        while not done.wait(_TERMINAL_SECONDS):
            _show(now())
        _show(Progress(""))

    def in_log() -> None:
        pause, shown, due = _LOG_SECONDS, None, 0.0
        while not done.wait(pause):
            text, share, news = now()
            if news is None or news != shown or time.monotonic() >= due:
                say(text if share is None else f"{text}, {share:.0%}")
                shown, due = news, time.monotonic() + _QUIET_SECONDS
            pause = max(log_seconds, _LOG_SECONDS)

    (thread := threading.Thread(target=on_terminal if sys.stderr.isatty() else in_log)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def above_progress() -> Iterator[None]:
    """Take the line of progress off the terminal, so that other lines can be written."""
    with _Terminal.lock:
        if _Terminal.shown:
            _show(Progress(""))
        yield


def _show(progress: Progress) -> None:
    """Write a line of progress over the last one, with a bar if its share is known."""
    with _Terminal.lock, contextlib.suppress(OSError):  # The terminal may have hung up.
        width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
        line = scrub(progress.text)
        if progress.share is not None:
            from tqdm import tqdm

            form = "{desc} {percentage:3.0f}%|{bar}|"
            line = tqdm.format_meter(progress.share, 1, 0, width, line, bar_format=form)
        print(f"\r{line[:width]:{width}}\r", end="", file=sys.stderr, flush=True)
        _Terminal.shown = bool(line)


# What libraries have to say


def show_logged_warnings() -> None:
    """Let warnings through the log that the command has silenced.

    A job that runs for good needs this, since its log is all that tells of trouble.
    """
    logging.disable(min(logging.root.manager.disable, logging.INFO))


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of the sketch's warnings once, as a line, however many keys raise it."""
    reported: set[tuple[type[Warning], bool]] = set()
    original = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *location: Any, **more: Any) -> None:
        text = str(message)
        if text.startswith(_REGISTRY_WARNING):
            warn(text)
        elif category is not SketchSizeWarning and not text.startswith(_RANGE_WARNING):
            original(message, category, *location, **more)
        elif (kind := (category, text.startswith(_LIMIT_WARNING))) not in reported:
            reported.add(kind)
            warn(text)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=SketchSizeWarning)
        warnings.filterwarnings("always", _RANGE_WARNING)
        warnings.showwarning = show
        yield


def notice_of_compiling() -> contextlib.AbstractContextManager[None]:
    """Say once that kernels are being compiled, if one that the run needs is not in the cache."""
    return notice.said_by(say)
