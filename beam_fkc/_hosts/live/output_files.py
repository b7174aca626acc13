"""Writes the outputs of a live run to files, and brings each back to a commit after a kill."""

import contextlib
import io
import os
import shutil
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from beam_fkc._core import envelope
from beam_fkc._formats.sorting import FileFormat
from beam_fkc._formats.storage import (
    Encode,
    is_local,
    make_folder,
    naming_errors,
    open_private,
    part_name,
    replacing,
    sync_file,
    sync_folder,
)
from beam_fkc._formats.write.summaries import encode_json

_KIND, _VERSION = b"FKCF", 1
_ROLL_SECONDS = 1.0
_BUFFER_BYTES = 1 << 20
#: A file is known again by its length and by so many bytes at its end.
_TAIL_BYTES = 4096


class Extent(NamedTuple):
    """Names the committed lines of a file."""

    path: str  #: from the state folder, so that the two can be moved together
    length: int
    checksum: int

    def is_in(self, path: str) -> bool:
        """Say whether the file at this path starts with these lines."""
        try:
            with open(path, "rb") as file:
                return _tail_checksum(file, self.length) == self.checksum
        except FileNotFoundError:
            return False

    def cut_back(self, path: str, aside: Path | None) -> int:
        """Remove what follows these lines, after adding it to `aside`, and return its size."""
        surplus = os.path.getsize(path) - self.length
        if surplus and aside is not None:
            with (
                naming_errors(str(aside)),
                open(path, "rb") as file,
                open(aside, "ab", opener=open_private) as kept,
            ):
                file.seek(self.length)
                shutil.copyfileobj(file, kept)
                kept.flush()
                sync_file(kept.fileno())
        if surplus:
            with naming_errors(path):
                os.truncate(path, self.length)
        return surplus


class Part(NamedTuple):
    """Is a rolling file that is committed, and may not have been written yet."""

    path: str
    content: bytes

    def write(self) -> None:
        """Write the file whole."""
        with replacing(self.path) as file:
            file.write(self.content)


def path_from(folder: Path, path: str) -> str:
    """Return a path relative to the state folder."""
    return os.path.relpath(os.path.realpath(path), os.path.realpath(folder))


def decode_output(prepared: bytes) -> Extent | Part:
    """Return what a sink's `prepare` gave to a commit."""
    _, (text, *content) = envelope.decode(_KIND, _VERSION, prepared, "record of an output")
    head = envelope.load_json(text)
    return Part(head[0], bytes(content[0])) if content else Extent(*head)


def json_line(entry: Mapping[str, Any]) -> bytes:
    """Encode an entry as a whole line of JSON."""
    return encode_json(entry) + b"\n"


class LinesFile:
    """Is a `Sink` that only ever adds lines to one file, and makes it again if it is moved.

    The file ends on a whole line unless the process is killed.
    """

    def __init__(
        self,
        path: str,
        state: Path | None,
        encode: Encode = json_line,
        header: bytes = b"",
        on_demand: bool = False,
    ) -> None:
        """Open the file. One `on_demand` appears with its first line, and is private."""
        self._path, self._buffer, self._encode = path, bytearray(), encode
        self._name = path if state is None else path_from(state, path)
        self._header, self._on_demand = header, on_demand
        self._file: io.FileIO | None = None
        self._synced = -1
        with naming_errors(path):
            if not on_demand or os.path.exists(path):
                self._open()
        if header and state is None:  # With state, a file must be empty until a commit knows of it.
            self._write(b"")

    def add(self, entry: Any) -> None:
        self._buffer += self._encode(entry)
        if len(self._buffer) >= _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if data := bytes(self._buffer):
            self._buffer.clear()
            self._write(data)

    def prepare(self) -> bytes:
        self.flush()
        length, checksum = 0, zlib.crc32(b"")
        if (file := self._file) is not None:
            with naming_errors(self._path):
                if self._synced < 0:
                    sync_folder(os.path.dirname(os.path.realpath(self._path)))
                if self._synced != (length := os.fstat(file.fileno()).st_size):
                    sync_file(file.fileno())
                self._synced, checksum = length, _tail_checksum(file, length) or 0
            if self._on_demand and not self._is_in_place():  # The next line starts another file.
                length, checksum = 0, zlib.crc32(b"")
        return envelope.encode(
            _KIND, _VERSION, [envelope.dump_json([self._name, length, checksum])]
        )

    def confirm(self) -> None:
        """Do nothing, since lines are there as soon as they are flushed."""

    def close(self) -> None:
        """Close the file."""
        if self._file is not None:
            self._file.close()

    def _is_in_place(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            if self._file is not None:
                return os.path.samestat(os.fstat(self._file.fileno()), os.stat(self._path))
        return False

    def _open(self) -> io.FileIO:
        if self._file is not None and self._is_in_place():
            return self._file
        self.close()
        make_folder(Path(self._path).parent)
        self._file = io.FileIO(self._path, "a+", opener=open_private if self._on_demand else None)
        self._synced = -1
        return self._file

    def _write(self, data: bytes) -> None:
        with naming_errors(self._path):
            file, written = self._open(), 0
            if not (length := os.fstat(file.fileno()).st_size):
                data = self._header + data
            elif file.seek(length - 1) >= 0 and file.read(1) != b"\n":  # as a kill may leave it
                data = b"\n" + data
            try:
                while written < len(data):
                    written += file.write(data[written:]) or 0
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(length + data.rfind(b"\n", 0, written) + 1)
                raise


class RollingFiles:
    """Is a `Sink` of files that appear whole: if `durable`, only once a commit holds each."""

    def __init__(self, path: str, file_format: FileFormat, durable: bool) -> None:
        self._path = os.path.abspath(path) if is_local(path) else path
        self._encode, self._assemble = file_format.encode, file_format.assemble
        self._durable = durable
        self._rows: list[bytes] = []
        self._part: Part | None = None
        self._next = time.monotonic()

    def add(self, entry: Any) -> None:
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
        head = envelope.dump_json([self._part.path])
        return envelope.encode(_KIND, _VERSION, [head, self._part.content])

    def confirm(self) -> None:
        if self._part is not None:
            self._part.write()
            self._part, self._next = None, time.monotonic() + _ROLL_SECONDS


def _tail_checksum(file: BinaryIO, length: int) -> int | None:
    """Return the checksum of the bytes before `length`, or None if the file is shorter."""
    start = file.seek(max(length - _TAIL_BYTES, 0))
    tail = file.read(length - start)
    return zlib.crc32(tail) if start + len(tail) == length else None
