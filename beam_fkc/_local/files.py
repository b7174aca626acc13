"""Files as the outputs of a live run, and how each is brought back to a commit."""

import contextlib
import io
import os
import shutil
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from beam_fkc.core import _envelope
from beam_fkc.io._json_output import encode_json
from beam_fkc.io._paths import is_local
from beam_fkc.io._write.atomic import (
    Assemble,
    Encode,
    naming_errors,
    part_name,
    replacing,
    sync_folder,
)

_KIND, _VERSION = b"FKCF", 1
_ROLL_SECONDS = 1.0
_BUFFER_BYTES = 1 << 20
#: A file is known again by its length and by so many bytes at its end.
_TAIL_BYTES = 4096


class Extent(NamedTuple):
    """The committed lines of a file."""

    path: str  #: from the state folder, so that the two can be moved together
    length: int
    checksum: int

    def is_in(self, path: str) -> bool:
        try:
            with open(path, "rb") as file:
                return _tail_checksum(file, self.length) == self.checksum
        except FileNotFoundError:
            return False

    def cut_back(self, path: str, aside: Path | None) -> int:
        """Removes what follows these lines, after adding it to `aside`. Gives its size."""
        surplus = os.path.getsize(path) - self.length
        if surplus and aside is not None:
            with naming_errors(str(aside)), open(path, "rb") as file, aside.open("ab") as kept:
                file.seek(self.length)
                shutil.copyfileobj(file, kept)
                kept.flush()
                os.fsync(kept.fileno())
        if surplus:
            with naming_errors(path):
                os.truncate(path, self.length)
        return surplus


class Part(NamedTuple):
    """A rolling file that is committed, and may not have been written yet."""

    path: str
    content: bytes

    def write(self) -> None:
        with replacing(self.path) as file:
            file.write(self.content)
        if is_local(self.path) and os.name == "posix":
            with naming_errors(self.path):
                sync_folder(os.path.dirname(self.path))


def path_from(folder: Path, path: str) -> str:
    return os.path.relpath(os.path.realpath(path), os.path.realpath(folder))


def decode_output(prepared: bytes) -> Extent | Part:
    _, (text, *content) = _envelope.decode(_KIND, _VERSION, prepared, "record of an output")
    head = _envelope.load_json(text)
    return Part(head[0], bytes(content[0])) if content else Extent(*head)


def _json_line(entry: Mapping[str, Any]) -> bytes:
    return encode_json(entry) + b"\n"


class LinesFile:
    """One file of lines, which always ends on a whole line unless the process is killed."""

    def __init__(
        self, path: str, state: Path | None, encode: Encode = _json_line, header: bytes = b""
    ) -> None:
        """With a state folder it adds to the file, and otherwise it starts it afresh."""
        self._path, self._buffer, self._encode = path, bytearray(), encode
        self._name = path if state is None else path_from(state, path)
        with naming_errors(path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            self._file = io.FileIO(path, "w+" if state is None else "a+")
        self._length, self._synced = os.path.getsize(path), -1
        # A file must be empty until a commit knows of it, so there the header waits for an entry.
        self._header = b"" if self._length or state is None else header
        if state is None:
            self._buffer += header

    def add(self, entry: Mapping[str, Any]) -> None:
        self._buffer += self._header + self._encode(entry)
        self._header = b""
        if len(self._buffer) >= _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        data, written = bytes(self._buffer), 0
        self._buffer.clear()
        with naming_errors(self._path):
            try:
                while written < len(data):
                    written += self._file.write(data[written:]) or 0
            except OSError:
                with contextlib.suppress(OSError):
                    self._file.truncate(self._length + data.rfind(b"\n", 0, written) + 1)
                raise
        self._length += written

    def prepare(self) -> bytes:
        self.flush()
        with naming_errors(self._path):
            if self._synced < 0 and os.name == "posix":
                sync_folder(os.path.dirname(os.path.realpath(self._path)))
            if self._synced != self._length:
                os.fsync(self._file.fileno())
            self._synced = self._length
            extent = [self._name, self._length, _tail_checksum(self._file, self._length)]
        return _envelope.encode(_KIND, _VERSION, [_envelope.dump_json(extent)])

    def confirm(self) -> None:
        """Lines are there as soon as they are flushed."""

    def close(self) -> None:
        self._file.close()


class RollingFiles:
    """Files that appear whole. If `durable`, each appears only once a commit holds it."""

    def __init__(self, path: str, encode: Encode, assemble: Assemble, durable: bool) -> None:
        self._path = os.path.abspath(path) if is_local(path) else path
        self._encode, self._assemble, self._durable = encode, assemble, durable
        self._rows: list[bytes] = []
        self._part: Part | None = None
        self._next = time.monotonic()

    def add(self, entry: Mapping[str, Any]) -> None:
        self._rows.append(self._encode(entry))

    def flush(self) -> None:
        if self._rows and not self._durable and time.monotonic() >= self._next:
            self.prepare()
            self.confirm()

    def prepare(self) -> bytes | None:
        if not self._rows:
            return None
        self._assemble(self._rows, content := io.BytesIO())
        self._rows, self._part = [], Part(part_name(self._path), content.getvalue())
        head = _envelope.dump_json([self._part.path])
        return _envelope.encode(_KIND, _VERSION, [head, self._part.content])

    def confirm(self) -> None:
        if self._part is not None:
            self._part.write()
            self._part, self._next = None, time.monotonic() + _ROLL_SECONDS


def _tail_checksum(file: BinaryIO, length: int) -> int | None:
    """None if the file is shorter. It leaves the file's position at `length`."""
    start = file.seek(max(length - _TAIL_BYTES, 0))
    tail = file.read(length - start)
    return zlib.crc32(tail) if start + len(tail) == length else None
