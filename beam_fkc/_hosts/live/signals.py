"""The signals that stop a live run."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

#: Signals this many seconds apart are one request: terminals and supervisors often send two.
_TOGETHER = 1.0


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """The first signal is only listed, so that no key is left half done. A later one acts."""
    caught: list[int] = []
    before = {each: signal.getsignal(each) for each in _stop_signals()}
    first = 0.0

    def restore() -> None:
        for each, handler in before.items():
            signal.signal(each, handler)

    def catch(number: int, _: Any) -> None:
        nonlocal first
        if not caught:
            first = time.monotonic()
        elif time.monotonic() - first > _TOGETHER:
            restore()
            signal.raise_signal(number)
        caught.append(number)

    for each in before:
        signal.signal(each, catch)
    try:
        yield caught
    finally:
        restore()


def _stop_signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    hangs_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hangs_up else [])]  # as for nohup
