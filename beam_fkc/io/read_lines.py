"""JSON Lines from a pipe, as they come."""

import os
import queue
import threading
from typing import Any, NamedTuple

import orjson

_READ_BYTES, _READS_AHEAD = 1 << 16, 32
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Lines(NamedTuple):
    records: list[Any]  #: for a line that is no JSON object, its text
    unreadable: dict[int, str]  #: by place in `records`


class LineReader:
    """A thread does the reading, so that the caller can keep time while the pipe is silent."""

    def __init__(self, descriptor: int) -> None:
        self.ended = False
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(_READS_AHEAD)
        self._unfinished = bytearray()
        threading.Thread(target=self._pump, args=(descriptor,), daemon=True).start()

    def read(self, timeout: float) -> Lines:
        """The whole lines that have come, without the empty ones. Waits at most `timeout`."""
        try:
            chunks = [self._chunks.get(timeout=timeout)]
        except queue.Empty:
            return Lines([], {})
        chunks += [self._chunks.get() for _ in range(self._chunks.qsize())]
        known = len(self._unfinished)
        for chunk in chunks:
            if isinstance(chunk, OSError):
                raise OSError(f"cannot read standard input: {chunk.strerror}")
            self._unfinished += chunk
        self.ended = not chunks[-1]
        end = len(self._unfinished) if self.ended else self._unfinished.rfind(b"\n", known) + 1
        whole = bytes(self._unfinished[:end])
        del self._unfinished[:end]
        return _parse([line for line in whole.split(b"\n") if line.strip()])

    def _pump(self, descriptor: int) -> None:
        try:
            while chunk := os.read(descriptor, _READ_BYTES):
                self._chunks.put(chunk)
            self._chunks.put(b"")
        except OSError as error:
            self._chunks.put(error)


def _parse(lines: list[bytes]) -> Lines:
    parsed = Lines([], {})
    for place, line in enumerate(lines):
        try:
            record = orjson.loads(line.removeprefix(_BYTE_ORDER_MARK))
            if type(record) is not dict:
                parsed.unreadable[place] = "the line is JSON, but not an object"
        except orjson.JSONDecodeError as error:
            record = line.decode(errors="backslashreplace")
            parsed.unreadable[place] = f"the line is not JSON: {error.msg} at column {error.colno}"
        parsed.records.append(record)
    return parsed
