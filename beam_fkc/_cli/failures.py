"""Turns any failure into an exit status and one plain message."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator

from beam_fkc._errors import UsageError

_STEP = re.compile(r"\s*\[while running '.*", re.DOTALL)
# An error from a worker in another process arrives as the text of its traceback.
_RAISED = re.compile(r"^(?:[\w.]+\.)?(\w*Error): (.*)$", re.MULTILINE)
_PLAIN = {"UsageError", "DataError", "ValueError", "OSError", "RegistryError"}


def explain(error: BaseException) -> tuple[int, str]:
    """Status 2 for a mistake in the call, 130 for Ctrl-C, and 1 for bad data or anything else."""
    if caused_by(error, KeyboardInterrupt):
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


def caused_by(error: BaseException | None, kind: type[BaseException]) -> bool:
    """Beam and numba both wrap a KeyboardInterrupt, say, in an error of their own."""
    while error is not None and not isinstance(error, kind):
        error = error.__cause__ or error.__context__
    return error is not None


def show_warnings() -> None:
    """Inside `quiet_beam`, for a job that runs for good: its log is all that tells of trouble."""
    logging.disable(min(logging.root.manager.disable, logging.INFO))


@contextlib.contextmanager
def quiet_beam(quiet: bool) -> Iterator[None]:
    """Beam logs a traceback for each error that it also raises, and much that is no news."""
    root = logging.getLogger()
    level, disabled = root.level, root.manager.disable
    with warnings.catch_warnings():
        if quiet:
            logging.disable(logging.CRITICAL)
            warnings.filterwarnings("ignore", module="apache_beam")
        else:
            logging.basicConfig()
            root.setLevel(logging.INFO)
        try:
            yield
        finally:
            root.setLevel(level)
            logging.disable(disabled)
