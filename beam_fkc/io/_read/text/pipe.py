"""JSON Lines from a pipe, as they come."""

import os
import queue
import threading

from beam_fkc.io._read.text.json_lines import Lines, check_size, parse_lines

_READ_BYTES, _READS_AHEAD = 1 << 16, 32


class LineReader:
    """A thread does the reading, so that the caller's timers fire while the pipe is idle."""

    def __init__(self, descriptor: int) -> None:
        self.ended = False
        self._chunks: queue.Queue[bytes | OSError] = queue.Queue(_READS_AHEAD)
        self._unfinished = bytearray()
        threading.Thread(target=self._read_chunks, args=(descriptor,), daemon=True).start()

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
        check_size(self._unfinished)
        return parse_lines(whole)

    def _read_chunks(self, descriptor: int) -> None:
        try:
            while chunk := os.read(descriptor, _READ_BYTES):
                self._chunks.put(chunk)
            self._chunks.put(b"")
        except OSError as error:
            self._chunks.put(error)
