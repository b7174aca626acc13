"""The elements of one JSON array, found a piece at a time, so that it need not fit in memory."""

import numpy as np

from beam_fkc._errors import DataError
from beam_fkc._formats.read.text.decoding import MAX_RECORD_BYTES, Utf8Reader

_PIECE_BYTES = 1 << 20
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


class JsonArray:
    """`start` is what has been read of `text` after the opening bracket."""

    def __init__(self, text: Utf8Reader, start: bytes) -> None:
        self._text, self._unscanned = text, start
        self._element = bytearray()  # the one that the last piece ended in
        self._depth = 0
        self._quoted = self._escaped = self._closed = False

    def read(self, size: int) -> list[bytes]:
        """The texts of about `size` bytes of elements; none only at the end."""
        elements: list[bytes] = []
        while not self._closed and (size > 0 or not elements):
            piece, self._unscanned = self._unscanned or self._text.read(_PIECE_BYTES), b""
            if not piece:
                raise DataError("the file is cut short or damaged: its JSON array is never closed")
            elements += filter(bytes.strip, self._split(piece))
            size -= len(piece)
            if len(self._element) > MAX_RECORD_BYTES:
                raise DataError(
                    f"an element of the JSON array is over {MAX_RECORD_BYTES >> 20} MB: "
                    "is a quote or a bracket not closed?"
                )
        return elements

    def _split(self, piece: bytes) -> list[bytes]:
        codes = np.frombuffer(self._without_escapes(piece), np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ self._quoted
        depth = np.cumsum(_STEPS[codes] * ~quoted, dtype=np.int32) + self._depth
        self._quoted, self._depth = bool(quoted[-1]), int(depth[-1])
        ends = np.flatnonzero((codes == ord(",")) & (depth == 0) & ~quoted).tolist()
        if (outside := depth < 0).any():
            last = int(outside.argmax())
            ends = [*(end for end in ends if end < last), last]
            self._close(piece[last:])
        elements = [piece[a + 1 : b] for a, b in zip([-1, *ends], [*ends, None], strict=True)]
        self._element += elements[0]
        if ends:
            elements[0], self._element = bytes(self._element), bytearray(elements[-1])
        return elements[:-1]

    def _without_escapes(self, piece: bytes) -> bytes:
        """As long as `piece`, and each quote in it opens or closes a string."""
        if self._escaped:
            piece = b"_" + piece[1:]
        if b"\\" in piece:
            piece = piece.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        self._escaped = piece.endswith(b"\\")
        return piece

    def _close(self, tail: bytes) -> None:
        self._closed = True
        rest = tail.removeprefix(b"]")
        while not rest.strip():
            if not (rest := self._text.read(_PIECE_BYTES)):
                return
        raise DataError(
            f"the JSON array is followed by {rest.strip()[:40].decode(errors='replace')!r}: "
            "a file must be one array of objects, or have one object on each line"
        )
