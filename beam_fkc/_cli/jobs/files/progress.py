"""Progress on standard error: a bar on a terminal, and now and then a plain line in a log.

A runner gives no counters until the job ends, so steps of the pipeline report here themselves.
They find their `ProgressDisplay` by a token, which is unknown in another process. There they
do nothing, and only the elapsed time is updated.
"""

import sys
import threading
import time
import uuid
from typing import Any

from tqdm import tqdm

_BAR_SECONDS, _LOG_SECONDS = 0.1, 10.0
_KNOWN = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
_UNKNOWN = "{desc} | {elapsed}"

_running: dict[str, "ProgressDisplay"] = {}


class ProgressDisplay:
    """Shows, inside a `with` block, the rows read, or the points summarised once there are any."""

    def __init__(self, rows: int | None) -> None:
        self.token = uuid.uuid4().hex
        self.rows, self.read, self.summarised, self.summaries = rows, 0, 0.0, 0
        self.overlapping = False  #: whether rows have been read since the first summary
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._bar if sys.stderr.isatty() else self._log)

    def __enter__(self) -> "ProgressDisplay":
        _running[self.token] = self
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._done.set()
        self._thread.join()
        del _running[self.token]

    def state(self) -> tuple[str, float | None]:
        """What is going on, and how much of it is done, if that is known."""
        if self.summaries:
            rows = self.rows or (None if self.overlapping else self.read)
            share = min(self.summarised / rows, 1.0) if rows else None
            return f"summarising: {self.summaries:,} windows", share
        if self.read:
            return f"reading: {self.read:,} rows", self.read / self.rows if self.rows else None
        return "running", None

    def _bar(self) -> None:
        with tqdm(desc="running", total=1, bar_format=_UNKNOWN, leave=False) as bar:
            while not self._done.wait(_BAR_SECONDS):
                text, share = self.state()
                bar.bar_format = _UNKNOWN if share is None else _KNOWN
                bar.n = share or 0
                bar.set_description_str(text)

    def _log(self) -> None:
        start = time.monotonic()
        while not self._done.wait(_LOG_SECONDS):
            text, share = self.state()
            done = "" if share is None else f", {share:.0%}"
            print(f"{text}{done}, {time.monotonic() - start:.0f} s", file=sys.stderr)


def count_rows(table: Any, token: str) -> None:
    if progress := _running.get(token):
        progress.read += table.num_rows
        progress.overlapping = progress.summaries > 0


def count_summary(summary: dict[str, Any], token: str, new_share: float) -> None:
    """`new_share` is the share of a window that the one before it did not hold."""
    if progress := _running.get(token):
        progress.summaries += 1
        progress.summarised += summary["count"] * new_share
