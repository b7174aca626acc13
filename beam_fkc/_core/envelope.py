"""Wrap everything that is stored or shipped in an envelope, and check it on the way back.

The layout is little-endian: 4 bytes of kind, a uint16 version, a uint16 number of parts, a uint64
length for each part, the parts, and the CRC-32 of all that went before. What the parts hold, in
each version, is written beside the class that stores them.
"""

import json
import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

_HEAD = struct.Struct("<4sHH")
_CHECKSUM = struct.Struct("<I")


def encode(kind: bytes, version: int, parts: Sequence[bytes]) -> bytes:
    """Return the bytes of an envelope that holds these parts."""
    lengths = struct.pack(f"<{len(parts)}Q", *map(len, parts))
    body = b"".join([_HEAD.pack(kind, version, len(parts)), lengths, *parts])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(
    kind: bytes, newest: int, data: bytes | memoryview, what: str
) -> tuple[int, list[memoryview]]:
    """Return the version and the parts of an envelope of this kind.

    Raise ValueError if it is of another kind, damaged, or of a version past `newest`. The message
    calls it `what`.
    """
    view = memoryview(data)
    if len(view) < _HEAD.size + _CHECKSUM.size or view[:4] != kind:
        raise ValueError(f"these bytes are not a {what}")
    end = len(view) - _CHECKSUM.size
    if _CHECKSUM.unpack_from(view, end)[0] != zlib.crc32(view[:end]):
        raise ValueError(f"the {what} is damaged: its checksum does not match")
    _, version, count = _HEAD.unpack_from(view)
    if not 1 <= version <= newest:
        raise ValueError(
            f"the {what} has format version {version}, and this release reads up to {newest}: "
            "upgrade beam-fkc"
        )
    start = _HEAD.size + 8 * count
    lengths = struct.unpack_from(f"<{count}Q", view, _HEAD.size) if start <= end else ()
    if start + sum(lengths) != end:
        raise ValueError(f"the {what} is damaged: its parts do not add up to its size")
    parts = []
    for length in lengths:
        parts.append(view[start : start + length])
        start += length
    return version, parts


def dump_json(value: Any) -> bytes:
    """Encode a value as compact JSON, to be one part of an envelope."""
    return json.dumps(value, separators=(",", ":")).encode()


def load_json(part: memoryview | bytes) -> Any:
    """Decode a part that `dump_json` wrote. Raise ValueError if it is damaged."""
    try:
        return json.loads(bytes(part))
    except RecursionError:
        raise ValueError("stored JSON is nested too deeply") from None


def load_array(part: memoryview | bytes, dtype: Any) -> np.ndarray:
    """Read a part as an array of its own.

    The copy is aligned and writable, so that numba sees one array type and compiles nothing again.
    """
    return np.frombuffer(part, dtype).copy()
