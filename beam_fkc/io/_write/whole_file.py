"""Writes a bounded collection as exactly one file, in order, whole or not at all.

Workers encode elements where they are made and pass them on in batches. One last step sorts the
encoded rows, writes them under a temporary name and renames that. Nothing touches the file system
before this step, so a job that fails earlier leaves nothing behind.
"""

import contextlib
import os
import shutil
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, BinaryIO

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_fkc.core import _envelope

Order = Callable[[Any], str]
Encode = Callable[[Any], bytes]
Assemble = Callable[[Iterable[bytes], BinaryIO], None]

#: The path that stands for standard output.
STDOUT = "-"

_BATCH_BYTES = 1 << 20
_STDOUT_LOCK = threading.Lock()


class WriteWholeFile(beam.PTransform):
    """Writes the rows that `encode` makes, sorted by `order`; `assemble` makes a file of them.

    The file is written only once each collection in `after` is complete. The result holds its path.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        order: Order,
        encode: Encode,
        assemble: Assemble,
        after: Sequence[beam.PCollection] = (),
    ) -> None:
        super().__init__()
        self._path = os.fspath(path)
        self._order, self._encode, self._assemble = order, encode, assemble
        self._after = after

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if not elements.is_bounded:
            raise ValueError(
                f"{self._path} is written once and whole, so its input must be bounded; "
                "WriteRollingSummaries and WriteRollingRejects take a stream"
            )
        if not elements.windowing.is_default():
            elements |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        batches = elements | "Encode" >> beam.ParDo(_EncodeFn(self._order, self._encode))
        # As a side input, the rows reach the last step even when there are none.
        inputs = [beam.pvalue.AsIter(each) for each in (batches, *self._after)]
        return (
            elements.pipeline
            | "Once" >> beam.Impulse()
            | "Write" >> beam.Map(_write_sorted, self._path, self._assemble, *inputs)
        )


@beam.typehints.with_output_types(tuple[bytes, bytes])
class _EncodeFn(beam.DoFn):
    """Emits batches: JSON with each row's sort key and end offset, and the rows.

    The rows are compressed, because a runner copies a batch many times over.
    """

    def __init__(self, order: Order, encode: Encode) -> None:
        self._order, self._encode = order, encode

    def start_bundle(self) -> None:
        self._sort_keys: list[str] = []
        self._ends: list[int] = []
        self._rows = bytearray()

    def process(self, element: Any) -> Iterator[tuple[bytes, bytes]]:
        self._rows += self._encode(element)
        self._sort_keys.append(self._order(element))
        self._ends.append(len(self._rows))
        if len(self._rows) >= _BATCH_BYTES:
            yield self._flush()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._ends:
            yield GlobalWindows.windowed_value(self._flush())

    def _flush(self) -> tuple[bytes, bytes]:
        index = _envelope.dump_json([self._sort_keys, self._ends])
        batch = index, pa.compress(self._rows, "lz4", asbytes=True)
        self.start_bundle()
        return batch


def _write_sorted(
    _: bytes, path: str, assemble: Assemble, batches: Iterable[tuple[bytes, bytes]], *_after: Any
) -> str:
    rows: list[tuple[str, bytes]] = []
    for index, packed in batches:
        sort_keys, ends = _envelope.load_json(index)
        data = pa.decompress(packed, ends[-1], "lz4", asbytes=True)
        rows += zip(sort_keys, (data[a:b] for a, b in pairwise([0, *ends])), strict=True)
    rows.sort()  # Ties break by content, so the order of arrival has no effect.
    with replacing(path) as file:
        assemble((row for _, row in rows), file)
    return path


def write_part(path: str, assemble: Assemble, rows: Sequence[bytes]) -> None:
    """For `out.avro`, writes `out-TIME-RANDOM.avro`, so that names sort by when they were made."""
    if path != STDOUT:
        stem, ending = os.path.splitext(path)
        path = f"{stem}-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{uuid.uuid4().hex[:8]}{ending}"
    with replacing(path) as file:
        assemble(rows, file)


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the name `path` only if the block succeeds; or standard output."""
    if path == STDOUT:
        with _STDOUT_LOCK:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        return
    local = FileSystems.get_scheme(path) is None
    target = os.path.realpath(path) if local else path  # Write through a link, not over it.
    if local and os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"cannot write {path}: it is not a regular file")
    temporary = FileSystems.join(FileSystems.split(target)[0], f".beam-fkc-{uuid.uuid4().hex}.tmp")
    try:
        if local:
            with _local_temporary(temporary, target) as file:
                yield file
            os.replace(temporary, target)
        else:
            with FileSystems.create(
                temporary, compression_type=CompressionTypes.UNCOMPRESSED
            ) as file:
                yield file
            FileSystems.rename([temporary], [target])
    except BaseException as error:
        with contextlib.suppress(BeamIOError):
            FileSystems.delete([temporary])
        if isinstance(error, OSError):
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
        raise


@contextlib.contextmanager
def _local_temporary(temporary: str, target: str) -> Iterator[BinaryIO]:
    """On Linux the file has no name until it is whole, so a killed process leaves nothing."""
    folder = os.path.dirname(temporary)
    os.makedirs(folder, exist_ok=True)
    unnamed = None
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # Some file systems lack O_TMPFILE.
            unnamed = os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    with open(temporary if unnamed is None else unnamed, "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
        if unnamed is not None:
            # A directory descriptor, though unused, makes Python call linkat and follow the link.
            os.link(f"/proc/self/fd/{unnamed}", temporary, src_dir_fd=unnamed)
    with contextlib.suppress(OSError):
        shutil.copymode(target, temporary)
