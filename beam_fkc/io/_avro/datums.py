"""Many bare Avro datums of one schema, decoded at once and yet each on its own merits.

Datums carry no length, so one with bytes missing or left over would shift all that follow it. A
random number is therefore put after each, and read back as one more field: if every row ends with
it, every datum ended where its message did. If not, the batch is split until the culprits remain.
"""

import io
import random
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc.io._avro.container import AvroBlock
from beam_fkc.io._avro.reader import decode_by_columns, read_rows, table_of
from beam_fkc.io._avro.schema import WriterSchema

_END = "beam_fkc_end_of_datum"
_PARTS = 8
_PROBE_BYTES = 1 << 20


class DatumDecoder:
    """Decodes the columns among `names` that the record has; with None, all of them."""

    def __init__(
        self, record: dict[str, Any], names: Sequence[str] | None, numeric: Sequence[str] = ()
    ) -> None:
        self._layout = WriterSchema(record)
        every = self._layout.schema.names
        wanted = [name for name in names or () if name in self._layout.leaves]
        # Where a column is missing, the reject is to list those that are there.
        lacking = names is None or len(wanted) < len(names)
        self.schema = self._layout.columns(every if lacking else wanted, numeric)
        end = {"name": _END + "_" * max(map(len, every)), "type": "double"}
        self._marked = WriterSchema(record | {"fields": [*record["fields"], end]})
        self._end_field = pa.field(end["name"], pa.float64())
        self._end = random.SystemRandom().random()
        self._decode = self._by_columns if self._suits_columns() else self._by_rows

    def decode(self, datums: pa.Array) -> tuple[pa.Table, list[int]]:
        """The sound datums as a table, in order, and the places of the others."""
        bad: list[int] = []
        tables = list(self._sift(datums, 0, bad))
        return pa.concat_tables(tables) if tables else self.schema.empty_table(), bad

    def fault(self, datum: bytes) -> str | None:
        """Why these bytes are not one whole datum, if that can be told."""
        try:
            self._read(datum)
        except ValueError as error:
            return str(error)
        return None

    def _sift(self, datums: pa.Array, start: int, bad: list[int]) -> Iterator[pa.Table]:
        if not len(datums):
            return
        if (table := self._decode(datums)) is not None:
            yield table
        elif len(datums) == 1:
            bad.append(start)
        else:
            step = -(-len(datums) // _PARTS)
            for first in range(0, len(datums), step):
                yield from self._sift(datums[first : first + step], start + first, bad)

    def _by_columns(self, datums: pa.Array) -> pa.Table | None:
        end, nothing = (pa.scalar(b, datums.type) for b in (struct.pack("<d", self._end), b""))
        marked = pc.binary_join_element_wise(datums, end, nothing)
        _, offsets, data = marked.buffers()
        size = int(np.frombuffer(offsets, np.int64, len(marked) + 1)[-1])
        block = AvroBlock(len(datums), data[:size].to_pybytes())
        schema = self.schema.append(self._end_field)
        table = decode_by_columns(self._marked, [block], schema)
        if table is None or not (table[self._end_field.name].to_numpy() == self._end).all():
            return None
        return table.drop_columns(self._end_field.name)

    def _by_rows(self, datums: pa.Array) -> pa.Table | None:
        try:
            rows = [self._read(datum) for datum in datums.to_pylist()]
            return table_of(self._layout, rows, self.schema)
        except (ValueError, OverflowError, pa.ArrowException):
            return None

    def _read(self, datum: bytes) -> Any:
        return read_rows(self._layout, AvroBlock(1, datum))[0]

    def _suits_columns(self) -> bool:
        """Settled by the schema alone, on a datum of zeros, so that no batch decides it."""
        if not self._layout.suits_columns(self.schema):
            return False
        zeros = io.BytesIO(bytes(_PROBE_BYTES))
        try:
            fastavro.schemaless_reader(zeros, self._layout.for_columns)
        except Exception:  # fastavro raises many kinds, with no common base
            return False
        return self._by_columns(pa.array([bytes(zeros.tell())], pa.large_binary())) is not None
