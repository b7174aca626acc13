"""A batch of messages, each one JSON object, to Arrow tables."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from beam_fkc._formats.avro.framing import PLAIN, apparent_framing
from beam_fkc._formats.avro.messages import TOMBSTONE
from beam_fkc._formats.read.text.json_file import json_column
from beam_fkc._formats.read.text.json_lines import parse_each
from beam_fkc._records.few_rows import RawColumns
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import missing_field_hints, record_column
from beam_fkc._records.originals import ANY_MESSAGES
from beam_fkc._records.source_info import FAULT, MESSAGE


class JsonDecoder:
    """Values are read as those of JSON lines on standard input are."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._columns: RawColumns = dict.fromkeys(fields.columns)
        self._required = {
            *fields.features,
            *dict(fields.categorical),
            *fields.groups,
            fields.time,
            fields.key,
            fields.eligible,
        }

    def few_records(self, messages: list[bytes]) -> tuple[list[Any], RawColumns, pa.Field] | None:
        """None unless `tables` would find no fault."""
        records, unreadable = parse_each(messages)
        if unreadable or any(
            None in record_column(records, name) for name in self._required if name is not None
        ):
            return None
        return records, self._columns, ANY_MESSAGES

    def tables(self, batch: pa.Table) -> Iterator[pa.Table]:
        """Each row of `batch` once, with either the decoded columns or a `FAULT` added to it."""
        messages = batch[MESSAGE].to_pylist()
        records, unreadable = parse_each([message or b"" for message in messages])
        good = [row for row in range(len(records)) if row not in unreadable]
        if good:
            rows = batch.take(good) if unreadable else batch
            yield self._joined([records[row] for row in good], rows)
        if unreadable:
            reasons = [_reason(messages[row], cause) for row, cause in unreadable.items()]
            yield batch.take(list(unreadable)).append_column(FAULT, pa.array(reasons))

    def _joined(self, records: list[dict[str, Any]], table: pa.Table) -> pa.Table:
        fields = self._fields
        hint = missing_field_hints(records, fields)
        faults: dict[int, str] = {}
        for name in fields.columns:
            values = record_column(records, name)
            table = table.append_column(*json_column(name, values))
            if name in self._required and None in values:
                for row, value in enumerate(values):
                    if value is None and row not in faults:
                        faults[row] = f"{name} is missing or null{hint(row, name)}"
        if not faults:
            return table
        causes = [faults.get(row) for row in range(len(records))]
        texts = [cause and cause.encode(errors="backslashreplace").decode() for cause in causes]
        return table.append_column(FAULT, pa.array(texts, pa.string()))


def _reason(message: bytes | None, cause: str) -> str:
    if message is None:
        return TOMBSTONE
    reason = cause.replace("the line", "the message", 1)
    if (apparent := apparent_framing(message)) != PLAIN:
        return f"{reason}; it starts as the {apparent.name} framing does"
    return reason
