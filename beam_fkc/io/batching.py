"""The DoFns that gather messages and decode them a batch at a time."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._formats.avro.messages import MessageDecoder
from beam_fkc._formats.messages.json_decoder import JsonDecoder
from beam_fkc._records.few_rows import MAX_ROWS, FewRows
from beam_fkc._records.originals import ANY_MESSAGES
from beam_fkc._records.source_info import ELEMENT_TIME, MESSAGE, MESSAGE_KEY
from beam_fkc.io.metrics import counting_slow_rows
from beam_fkc.io.timestamps import with_timestamp

MAX_BATCH_MESSAGES = 16_384
_NO_TIMESTAMP = MIN_TIMESTAMP.micros


class Decode(beam.DoFn):
    """Buffers messages, and decodes them in batches. Nothing is held past the end of a bundle."""

    #: Whether a small batch may come as `FewRows`, and not as a table. `DecodeStep` sets it.
    gives_few_rows = False

    def __init__(self, make_decoder: Callable[[], Any]) -> None:
        self._make_decoder = make_decoder

    def setup(self) -> None:
        self._decoder = self._make_decoder()

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._timestamps: list[int] = []

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Any:
        self._elements.append(element)
        self._timestamps.append(timestamp.micros)
        return self.finish_bundle() if len(self._timestamps) >= MAX_BATCH_MESSAGES else ()

    def finish_bundle(self) -> Iterator[Any]:
        elements, timestamps = self._elements, self._timestamps
        self.start_bundle()
        if not elements:
            return
        if few := self._few_rows(elements, timestamps):
            yield with_timestamp(few, min(timestamps))
            return
        micros = np.array(timestamps, np.int64)
        batch, timed = message_table(elements), micros > _NO_TIMESTAMP
        if timed.any():
            part = batch.append_column(ELEMENT_TIME, pa.array(micros))
            for table in self._tables(part if timed.all() else part.filter(timed)):
                yield with_timestamp(table, int(table[ELEMENT_TIME].to_numpy().min()))
        if not timed.all():
            for table in self._tables(batch.filter(~timed)):
                yield with_timestamp(table, _NO_TIMESTAMP)

    def _few_rows(self, elements: list[Any], timestamps: list[int]) -> FewRows | None:
        if not self.gives_few_rows or len(elements) > MAX_ROWS or min(timestamps) <= _NO_TIMESTAMP:
            return None
        messages = [each[1] for each in elements] if isinstance(elements[0], tuple) else elements
        if set(map(type, messages)) != {bytes} or not (decoder := self._few_decoder(elements)):
            return None
        if not (few := decoder.few_records(messages)):
            return None

        def table() -> pa.Table:
            column = pa.array(timestamps, pa.int64())
            [whole] = self._tables(message_table(elements).append_column(ELEMENT_TIME, column))
            return whole

        records, columns, field = few
        size = sum(map(len, messages))
        return FewRows(
            records, columns, timestamps, size, table, partial(message_table, elements, field)
        )

    def _few_decoder(self, elements: list[Any]) -> MessageDecoder | JsonDecoder | None:
        return self._decoder

    def _tables(self, batch: pa.Table) -> Iterator[pa.Table]:
        return counting_slow_rows(self._decoder.tables(batch))


class DecodeStep(beam.ParDo):
    """Applies a `Decode`. Where only steps that take `FewRows` read its output, it gives those.

    Building a table costs more than all the rest for a small bundle. The readers are known only
    once the graph is whole, so they are looked for when it is handed to the runner.
    """

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        self._output = super().expand(messages)
        return self._output

    def to_runner_api_parameter(self, context: Any, **more: Any) -> Any:  # type: ignore[override]
        readers = _Readers(self._output)
        self._output.pipeline.visit(readers)
        self.fn = self.dofn = self._for_readers(readers.dofns)
        return super().to_runner_api_parameter(context, **more)

    def _for_readers(self, dofns: Sequence[Any]) -> Decode:
        """Return a copy of the DoFn that suits its readers. Another step may have the same one."""
        decode = copy.copy(self.fn)
        decode.gives_few_rows = {getattr(each, "takes_few_rows", False) for each in dofns} == {True}
        return decode


class _Readers(PipelineVisitor):
    def __init__(self, collection: beam.PCollection) -> None:
        self._collection = collection
        self.dofns: list[Any] = []

    def visit_transform(self, step: AppliedPTransform) -> None:
        if self._collection in (*step.inputs, *(side.pvalue for side in step.side_inputs)):
            self.dofns.append(getattr(step.transform, "fn", None))


def message_table(elements: list[Any], field: pa.Field = ANY_MESSAGES) -> pa.Table:
    columns = {MESSAGE: elements}
    if isinstance(elements[0], tuple):
        columns = {MESSAGE: [e[1] for e in elements], MESSAGE_KEY: [e[0] for e in elements]}
    fields = [field, pa.field(MESSAGE_KEY, field.type)][: len(columns)]
    return pa.table([pa.array(each, field.type) for each in columns.values()], pa.schema(fields))
