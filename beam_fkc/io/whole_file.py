"""Writes a bounded collection as exactly one file, in order, whole or not at all.

Workers encode elements where they are made and pass them on in batches. One last step sorts the
encoded rows, writes them under a temporary name and renames that. Nothing touches the output
before this step, so a job that fails earlier leaves nothing behind.
"""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_fkc._formats.row_sorter import RowSorter, SortedRow, memory_of, pack_rows, unpack_rows
from beam_fkc._formats.spill import SpillFiles
from beam_fkc._formats.write.atomic import Assemble, Encode, replacing
from beam_fkc._hosts.files.workspace import Workspace

Order = Callable[[Any], str]

_BATCH_BYTES = 1 << 20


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
        shared = Workspace.of(elements.pipeline), uuid.uuid4().hex
        batches = elements | "Encode" >> beam.ParDo(_EncodeFn(self._order, self._encode, *shared))
        # As a side input, the rows reach the last step even when there are none.
        inputs = [beam.pvalue.AsIter(each) for each in (batches, *self._after)]
        return (
            elements.pipeline
            | "Once" >> beam.Impulse()
            | "Write" >> beam.ParDo(_WriteFn(self._path, self._assemble, *shared), *inputs)
        )


@beam.typehints.with_output_types(tuple[bytes, bytes])
class _EncodeFn(beam.DoFn):
    """Emits packed batches of rows; or none, if it can leave the rows in a workspace."""

    def __init__(
        self, order: Order, encode: Encode, workspace: Workspace | None, name: str
    ) -> None:
        self._order, self._encode = order, encode
        self._workspace, self._name = workspace, name

    def start_bundle(self) -> None:
        self._rows: list[SortedRow] = []
        self._bytes = 0

    def process(self, element: Any) -> Iterable[tuple[bytes, bytes]]:
        row = self._order(element), self._encode(element)
        if self._workspace is not None:
            self._workspace.outputs[self._name].add(row)
            return ()
        self._rows.append(row)
        self._bytes += memory_of(row)
        return [self._flush()] if self._bytes >= _BATCH_BYTES else ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._rows:
            yield GlobalWindows.windowed_value(self._flush())

    def _flush(self) -> tuple[bytes, bytes]:
        batch = pack_rows(self._rows)
        self.start_bundle()
        return batch


class _WriteFn(beam.DoFn):
    def __init__(
        self, path: str, assemble: Assemble, workspace: Workspace | None, name: str
    ) -> None:
        self._path, self._assemble = path, assemble
        self._workspace, self._name = workspace, name

    def process(
        self, _: bytes, batches: Iterable[tuple[bytes, bytes]], *_after: Any
    ) -> Iterator[str]:
        with contextlib.closing(SpillFiles()) as files:
            workspace = self._workspace
            sorter = RowSorter(files) if workspace is None else workspace.outputs[self._name]
            for batch in batches:
                for row in unpack_rows(*batch):
                    sorter.add(row)
            with replacing(self._path) as file:
                self._assemble(sorter.finish(), file)
        yield self._path
