"""Many bare Avro datums of one schema, decoded in one call. A bad one does not affect the others.

Datums carry no length, so one with bytes missing or left over would shift all that follow it. A
random sentinel is therefore put after each, and read back as one more field: if every row ends with
it, every datum ended where its message did. If not, the batch is split until the bad ones remain.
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

from beam_fkc._formats.avro.container import AvroBlock
from beam_fkc._formats.avro.few_datums import FewDatumsReader
from beam_fkc._formats.avro.reader import decode_by_columns, read_rows, table_of, why_by_rows
from beam_fkc._formats.avro.schema import WriterSchema
from beam_fkc._formats.avro.slow_path import note_slow_rows

_SENTINEL_NAME = "beam_fkc_end_of_datum"
_FANOUT = 8
_PROBE_BYTES = 1 << 20


class DatumDecoder:
    """Decodes the columns among `names` that the record has; with None, all of them."""

    def __init__(
        self, record: dict[str, Any], names: Sequence[str] | None, numeric: Sequence[str] = ()
    ) -> None:
        self.record, self._writer_schema = record, WriterSchema(record)
        all_names = self._writer_schema.schema.names
        wanted = [name for name in names or () if name in self._writer_schema.fields]
        # If a column is missing, all are read, so that the reject can list those that exist.
        read_all = names is None or len(wanted) < len(names)
        self.schema = self._writer_schema.columns(all_names if read_all else wanted, numeric)
        sentinel = {"name": _SENTINEL_NAME + "_" * max(map(len, all_names)), "type": "double"}
        self._with_sentinel = WriterSchema(record | {"fields": [*record["fields"], sentinel]})
        self._sentinel_field = pa.field(sentinel["name"], pa.float64())
        self._sentinel = random.SystemRandom().random()
        suits_columns = self._suits_columns()
        self._decode = self._by_columns if suits_columns else self._by_rows
        self.few = FewDatumsReader(self._writer_schema, self.schema) if suits_columns else None

    def decode(self, datums: pa.Array) -> tuple[pa.Table, list[int]]:
        """The valid datums as a table, in order, and the indices of the others."""
        bad: list[int] = []
        tables = list(self._decode_or_split(datums, 0, bad))
        return pa.concat_tables(tables) if tables else self.schema.empty_table(), bad

    def fault(self, datum: bytes) -> str | None:
        """Why these bytes are not one whole datum, or None if no cause is found."""
        try:
            self._read(datum)
        except ValueError as error:
            return str(error)
        return None

    def _decode_or_split(self, datums: pa.Array, start: int, bad: list[int]) -> Iterator[pa.Table]:
        if not len(datums):
            return
        table = self.few.table(datums) if self.few else None
        if table is None:
            table = self._decode(datums)
        if table is None and len(datums) == 1 and self._decode != self._by_rows:
            table = self._by_rows(datums)  # The fault may be the fast decoder's.
        if table is not None:
            yield table
        elif len(datums) == 1:
            bad.append(start)
        else:
            step = -(-len(datums) // _FANOUT)
            for first in range(0, len(datums), step):
                yield from self._decode_or_split(datums[first : first + step], start + first, bad)

    def _by_columns(self, datums: pa.Array) -> pa.Table | None:
        sentinel = pa.scalar(struct.pack("<d", self._sentinel), datums.type)
        terminated = pc.binary_join_element_wise(datums, sentinel, pa.scalar(b"", datums.type))
        _, offsets, data = terminated.buffers()
        size = int(np.frombuffer(offsets, np.int64, len(terminated) + 1)[-1])
        block = AvroBlock(len(datums), data[:size].to_pybytes())
        schema = self.schema.append(self._sentinel_field)
        table = decode_by_columns(self._with_sentinel, [block], schema)
        name = self._sentinel_field.name
        if table is None or not (table[name].to_numpy() == self._sentinel).all():
            return None
        return table.drop_columns(name)

    def _by_rows(self, datums: pa.Array) -> pa.Table | None:
        try:
            rows = [self._read(datum) for datum in datums.to_pylist()]
            table = table_of(self._writer_schema, rows, self.schema)
        except MemoryError:  # Arrow's is an ArrowException too
            raise
        except (ValueError, OverflowError, pa.ArrowException):
            return None
        note_slow_rows(len(rows), why_by_rows(self._writer_schema, self.schema))
        return table

    def _read(self, datum: bytes) -> Any:
        return read_rows(self._writer_schema, AvroBlock(1, datum))[0]

    def _suits_columns(self) -> bool:
        """Whether the columnar decoder works. It gets a datum of zeros, so no data decides."""
        if not self._writer_schema.suits_columns(self.schema):
            return False
        zeros = io.BytesIO(bytes(_PROBE_BYTES))
        try:
            fastavro.schemaless_reader(zeros, self._writer_schema.for_columns)
        except MemoryError:
            raise
        except Exception:  # fastavro raises many kinds, with no common base
            return False
        return self._by_columns(pa.array([bytes(zeros.tell())], pa.large_binary())) is not None
