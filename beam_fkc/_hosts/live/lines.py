"""Reads JSON lines as the source of a live run, from a pipe or from a file that grows."""

import base64
import contextlib
import json
import os
import queue
import re
import select
import stat
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from beam_fkc._formats.text import dialect as decoding
from beam_fkc._formats.text.json_file import Lines, parse_each, parse_lines
from beam_fkc._hosts.live.ports import NOTHING, Backlog
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.settings import Settings
from beam_fkc._records.mapping import Mapped, map_records

_READ_BYTES, _READS_AHEAD = 1 << 16, 16
#: The most that a pipe holds. It is read at a stop, since its writer takes it for delivered.
_PIPE_BYTES = 1 << 20
#: The most bytes of a batch: this for any, this more for each key that the last had, and in all.
_BATCH_BYTES, _BYTES_A_KEY, _MOST_BYTES = 2 << 20, 3000, 32 << 20
#: A stop is noticed after each so many lines are parsed.
_PARSED_AT_ONCE = 25_000
#: How much of a line that is too long is kept, for its reject.
_SHOWN_BYTES = 1000
#: Seconds between looks at a quiet pipe, and the pause after which a flow of bytes has ended.
_WAKE_SECONDS, _GAP_SECONDS = 0.05, 0.02

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_BETWEEN_OBJECTS = re.compile(rb"(?<=\})\r(?=\{)")
#: A new stream's position. A stored one lacks the names that came after its release.
_START: dict[str, Any] = {
    "rows": 0,  # the records before `whole`
    "time": 0,  # of the last records, which no later ones may share
    "whole": b"",  # lines that were taken
    "again": 0,  # how many bytes of them make the batch that was left unfinished
    "cut": [],  # the numbers of those that were too long
    "unfinished": "",  # the line that follows them, in base64
    "overlong": False,  # whether that is only its start
    "closed": False,  # whether the last line was taken before its line break came
    "feed": None,
}


class Feed(Protocol):
    """Gives the bytes of the lines."""

    name: str | None  #: of the file that they are in
    ended: bool

    def take(self, size: int, timeout: float) -> bytes:
        """Return up to about `size` bytes, or none after `timeout` seconds."""

    def is_file_over(self) -> bool:
        """Say whether the next bytes are those of another file. Then call `next_file`."""

    def next_file(self) -> None:
        """Go on to the next file."""

    def stop(self) -> bytes:
        """End the feed, and return the bytes that no later run could get."""

    def position(self) -> Any:
        """Return where a later run goes on, as JSON."""

    def unread_bytes(self) -> int | None:
        """Return how many bytes are left, or None if that cannot be known."""


class LineSource:
    """Is a `Source` of JSON lines. The wall clock is their watermark.

    Its position holds every byte that was taken from the feed and has not been dealt with.
    """

    def __init__(
        self,
        open_feed: Callable[[Any], Feed],
        settings: Settings,
        position: Any,
        stopped: Callable[[], bool],
    ) -> None:
        saved = _START | (position or {})
        self._settings, self._stopped = settings, stopped
        self._rows, self._number = saved["rows"], saved.get("line", saved["rows"] + 1)
        self._stamp = self.progress = self.watermark = saved["time"]
        self._whole = bytearray(saved["whole"])
        self._owed, self._cut = saved["again"], set(saved["cut"])
        self._line = bytearray(base64.b64decode(saved["unfinished"]))
        self._overlong, self._closed = saved["overlong"], saved["closed"]
        self._feed = open_feed(saved["feed"])
        # Only a pipe's writer may start the half line afresh.
        self._carried = len(self._line) if self._feed.name is None else 0
        self._given = b"", self._rows, self._number  # the last batch, and where it began
        self._bytes_a_line, self._keys, self._returned = 100, 0, time.monotonic()

    @property
    def ended(self) -> bool:
        return self._feed.ended and not self._whole

    @property
    def owes_batch(self) -> bool:
        return bool(self._owed)

    @property
    def backlog(self) -> Backlog:
        return Backlog(bytes=self._feed.unread_bytes())

    def read(self, timeout: float, most: int) -> Mapped:
        room = min(_BATCH_BYTES + self._keys * _BYTES_A_KEY, _MOST_BYTES)
        size, began = self._owed or min(most * self._bytes_a_line, room), wall_clock()
        caught_up = not self._owed and self._gather(size, timeout)
        end = self._whole.find(b"\n", min(size, len(self._whole)) - 1) + 1
        if (batch := self._map(bytes(memoryview(self._whole)[:end]))) is None:
            return NOTHING
        del self._whole[:end]
        if caught_up and not self._whole:
            self.progress = max(began, self.progress)
        self._owed, self._returned = 0, time.monotonic()
        return batch

    def stop(self, for_good: bool) -> None:
        """Take in no more. Unless `for_good`, half a line stays for the next run."""
        self._append(self._feed.stop())
        is_record = self._feed.name is None and not self._overlong
        if self._line and (for_good or (is_record and not _is_broken(bytes(self._line)))):
            self._append(b"\n")
            self._closed = True

    def position(self, again: bool = False) -> dict[str, Any]:
        again = again and not self._owed
        batch, rows, number = self._given if again else (b"", self._rows, self._number)
        return {
            "rows": rows,
            "line": number,
            "time": self._stamp,
            "whole": batch + self._whole,
            "again": len(batch) or self._owed,
            "cut": sorted(each for each in self._cut if each >= number),
            "unfinished": base64.b64encode(self._line).decode(),
            "overlong": self._overlong,
            "closed": self._closed,
            "feed": self._feed.position(),
        }

    def count_held(self) -> int:
        return len(_split(bytes(self._whole[self._owed :]), 0)[0])

    def _gather(self, size: int, timeout: float) -> bool:
        """Take bytes while they flow, and say whether the feed ran dry.

        The time spent on that is a part of what the last batch took, so that it adds little delay.
        """
        feed, patience = self._feed, (time.monotonic() - self._returned) / 2
        timeout, deadline = 0 if self._whole else timeout, time.monotonic() + patience
        while len(self._whole) < size and not feed.ended:
            self._append(data := feed.take(size - len(self._whole), timeout))
            if not data and feed.is_file_over():
                if self._line:
                    self._append(b"\n")
                if not self._whole:  # A batch is of one file.
                    feed.next_file()
                    self._number, self._cut, self._closed = 1, set(), False
                return False
            if not data or self._stopped():
                return not data
            timeout = min(max(deadline - time.monotonic(), 0), _GAP_SECONDS)
        return feed.ended

    def _append(self, data: bytes) -> None:
        """Add bytes to the whole lines and to the unfinished one."""
        if self._closed and data:
            data, self._closed = data.removeprefix(b"\r").removeprefix(b"\n"), False
        head, newline, rest = data.partition(b"\n")
        if not self._overlong:
            self._line += head
        if len(self._line) > decoding.MAX_RECORD_BYTES:
            self._line, self._overlong = self._line[:_SHOWN_BYTES], True
        if newline:
            end = rest.rfind(b"\n") + 1
            self._whole += self._finished_line() + b"\n" + rest[:end]
            self._line, self._overlong, self._carried = bytearray(rest[end:]), False, 0

    def _finished_line(self) -> bytes:
        """Return the line that has just ended, which an earlier run may have begun."""
        line, carried = bytes(self._line), self._carried
        if self._overlong:
            self._cut.add(self._number + self._whole.count(b"\n"))
            return json.dumps(line.decode(errors="backslashreplace")).encode()
        if not (carried and _is_broken(line)) or _is_broken(new := line[carried:]):
            return line
        # The input began with a line of its own: the one that was cut, again, or else another.
        return new if new.startswith(line[:carried]) else line[:carried] + b"\n" + new

    def _map(self, data: bytes) -> Mapped | None:
        """Return the records of these lines, or None if a stop comes and they are very many."""
        texts, numbers = _split(data, self._number)
        lines = Lines([], {})
        for start in range(0, len(texts), _PARSED_AT_ONCE):
            more = parse_each(texts[start : start + _PARSED_AT_ONCE])
            lines.records.extend(more.records)
            lines.unreadable.update({start + row: why for row, why in more.unreadable.items()})
            if len(texts) > 2 * _PARSED_AT_ONCE and self._stopped():
                return None
        for row in lines.unreadable:
            if numbers[row] in self._cut:
                limit = decoding.MAX_RECORD_BYTES >> 20
                lines.unreadable[row] = (
                    f"the line is over {limit} MB, and only its start is kept here"
                )
        if not self._owed:
            self.watermark = max(wall_clock(), self.watermark + 1)
        size, settings = len(texts), self._settings
        batch = map_records(
            lines.records,
            settings.fields,
            settings.config.metric,
            np.full(size, self.watermark),
            np.arange(self._rows, self._rows + size),
            lines.unreadable,
            lines=np.asarray(numbers),
            path=self._feed.name,
            stream=True,
        )
        self._given, self._keys = (data, self._rows, self._number), len(batch.blocks)
        self._rows, self._number = self._rows + size, self._number + data.count(b"\n")
        if size:
            self._stamp, self._bytes_a_line = self.watermark, len(data) // size
        return batch


def _split(data: bytes, first: int) -> tuple[list[bytes], np.ndarray | Sequence[int]]:
    """Return the text of each record in these whole lines, and the number of its line."""
    lines = data.split(b"\n")[:-1]
    if all(map(bytes.strip, lines)) and _BYTE_ORDER_MARK not in data and b"}\r{" not in data:
        return lines, np.arange(first, first + len(lines))
    texts: list[bytes] = []
    numbers: list[int] = []
    for number, line in enumerate(lines, first):
        if line.removeprefix(_BYTE_ORDER_MARK).strip():
            texts += (parts := _BETWEEN_OBJECTS.split(line) if b"}\r{" in line else [line])
            numbers += [number] * len(parts)
    return texts, numbers


def _is_broken(line: bytes) -> bool:
    return bool(parse_lines(line).unreadable)


class PipeFeed:
    """Is a `Feed` from a pipe. A thread reads a little ahead, so that timers fire in a pause."""

    name: str | None = None

    def __init__(self, descriptor: int, taken: bytes = b"") -> None:
        self.ended = False
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(_READS_AHEAD)
        if taken:  # These were read from the pipe before the run began.
            self._chunks.put(taken)
        self._stopping = threading.Event()
        self._is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._thread = threading.Thread(target=self._read_chunks, args=(descriptor,), daemon=True)
        self._thread.start()

    def take(self, size: int, timeout: float) -> bytes:
        try:  # A file is never quiet: only the thread can be behind.
            chunk = self._chunks.get(timeout=_WAKE_SECONDS if self._is_file else timeout)
        except queue.Empty:
            return b""
        if isinstance(chunk, OSError):
            raise OSError(f"cannot read standard input: {chunk.strerror}")
        self.ended = not chunk
        return chunk

    def is_file_over(self) -> bool:
        return False

    def next_file(self) -> None:
        """Do nothing, since a pipe has no next file."""

    def stop(self) -> bytes:
        self._stopping.set()
        data = bytearray()
        while (os.name == "posix" and self._thread.is_alive()) or not self._chunks.empty():
            data += self.take(_READ_BYTES, _WAKE_SECONDS / 10)
        self.ended = True
        return bytes(data)

    def position(self) -> None:
        """Return None, since a pipe cannot be rewound."""

    def unread_bytes(self) -> None:
        """Return None, since only the pipe's writer knows."""

    def close(self) -> None:
        """End the thread, which would otherwise read whatever gets its descriptor next."""
        with contextlib.suppress(OSError):  # A failed read has ended it too.
            self.stop()

    def _read_chunks(self, descriptor: int) -> None:
        try:
            left = 0 if self._is_file else _PIPE_BYTES
            while left > 0 or not self._stopping.is_set():
                stopping = self._stopping.is_set()
                if _is_ready(descriptor, 0 if stopping else _WAKE_SECONDS):
                    self._chunks.put(chunk := os.read(descriptor, _READ_BYTES))
                    left -= len(chunk) if stopping else 0
                    if not chunk:
                        return
                elif stopping:
                    return
        except OSError as error:
            self._chunks.put(error)


def _is_ready(descriptor: int, timeout: float) -> bool:
    """Say whether a read would not wait. Windows cannot tell, so there it may outlast a stop."""
    return os.name != "posix" or bool(select.select([descriptor], [], [], timeout)[0])
