"""A bar on standard error for work that takes long, if that is a terminal."""

import sys
import time
from typing import Any

#: Work that is done sooner shows nothing.
DELAY_SECONDS = 1.0


class Progress:
    def __init__(self, what: str, total: float) -> None:
        self._what, self._total, self._start = what, total, time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: float) -> None:
        if self._bar is None:
            if time.monotonic() - self._start < DELAY_SECONDS or not _on_terminal():
                return
            from tqdm import tqdm

            shape = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
            self._bar = tqdm(
                desc=self._what, total=self._total, initial=done, bar_format=shape, leave=False
            )
        self._bar.update(min(done, self._total) - self._bar.n)


def _on_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())
