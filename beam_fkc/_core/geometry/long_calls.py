"""Keep long compiled work open to Ctrl-C, and show its progress.

Python runs a signal's handler on the main thread, between two steps of Python code. So a signal
waits for a kernel to return, and long work is cut into calls of `WORK_PER_CALL`. And a handler may
raise in the middle of Python code that cannot survive it, which the functions here prevent.
"""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

#: The coordinates that one call of a kernel may visit.
WORK_PER_CALL = 1 << 28

#: Work that is done sooner shows no progress.
_DELAY_SECONDS = 1.0

_T = TypeVar("_T")
_SIGNALS = tuple(signal.valid_signals())


class Progress:
    """Shows a bar on standard error for work that takes long, on a terminal or in a notebook."""

    def __init__(self, what: str, total: float) -> None:
        self._what, self._total, self._start = what, total, time.monotonic()
        self._bar: Any = None
        self._done = 0.0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, more: float) -> None:
        """Report how much has been done since the last such report."""
        self._done += more
        self.show(self._done)

    def show(self, done: float) -> None:
        """Report how much of the total is done."""
        if self._bar is None:
            if time.monotonic() - self._start < _DELAY_SECONDS or not is_watched():
                return
            from tqdm import tqdm

            shape = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
            self._bar = tqdm(
                desc=self._what, total=self._total, initial=done, bar_format=shape, leave=False
            )
        self._bar.update(min(done, self._total) - self._bar.n)


def is_watched() -> bool:
    """Say whether standard error goes to a terminal or to a notebook's cell."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel.")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def off_main_thread(work: Callable[..., _T], *arguments: Any) -> _T:
    """Run `work` on another thread, where no signal's handler can raise, and wait for it.

    A signal ends the wait, and the work goes on to its end. Numba's compiler needs this, since an
    exception can leave it broken for the rest of the process.
    """
    if threading.current_thread() is not threading.main_thread():
        return work(*arguments)
    executor = ThreadPoolExecutor(1, "beam-fkc-compiler")
    try:
        future = executor.submit(work, *arguments)
    except RuntimeError:  # No thread can start, as when Python is exiting.
        return work(*arguments)
    finally:
        executor.shutdown(wait=False)
    return future.result()


@contextlib.contextmanager
def diverted(receive: Callable[[BaseException], None]) -> Iterator[None]:
    """Let signals' handlers run as usual, but hand what they raise to `receive`.

    Python code that C calls back needs this: ctypes prints an exception there, and then carries on.
    """
    main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {n: signal.getsignal(n) for n in _SIGNALS if main}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    active = True

    def handle(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            if not active:
                raise
            receive(error)

    try:
        for number in handlers:
            signal.signal(number, handle)
        yield
    finally:
        active = False  # So that a handler that a signal keeps from being put back does no harm.
        for number, handler in handlers.items():
            if signal.getsignal(number) is handle:
                signal.signal(number, handler)
