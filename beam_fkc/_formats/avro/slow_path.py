"""Rows that the fast Avro decoder did not read: each cause is logged once, and rows are counted."""

import functools
import logging
import threading

_LOG = logging.getLogger(__name__)
_thread = threading.local()


def note_slow_rows(rows: int, cause: str) -> None:
    if rows:
        _thread.rows = take_slow_rows() + rows
        _log_once(cause)


def take_slow_rows() -> int:
    """The rows that this thread has decoded slowly since it last asked."""
    return vars(_thread).pop("rows", 0)


@functools.cache
def _log_once(cause: str) -> None:
    _LOG.warning("Avro is decoded row by row, which is far slower, because %s", cause)
