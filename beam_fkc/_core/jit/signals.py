"""Keeps a signal handler's exception out of code that cannot survive one.

Python runs handlers on the main thread, between any two steps of whatever Python code it is in.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_T = TypeVar("_T")

_SIGNALS = tuple(signal.valid_signals())


def off_main_thread(work: Callable[..., _T], *arguments: Any) -> _T:
    """For numba's compiler, which an exception can leave broken for the rest of the process.

    A signal ends the wait, and the work goes on to its end.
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
    """Handlers run as usual, but `receive` gets what they raise.

    For Python code that C calls back: ctypes prints an exception there, and then carries on.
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
