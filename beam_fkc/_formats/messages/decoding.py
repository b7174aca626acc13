"""Decodes a batch of a broker's messages, in Avro or in JSON, into Arrow tables.

A batch is a table with the column `MESSAGE`. A decoder gives each of its rows back exactly once,
with either the decoded columns or a `FAULT` added to it, so no bad message stops a stream. For a
small batch it can instead give plain dicts, which cost less than a table.
"""

from __future__ import annotations

import functools
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from uuid import UUID

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.datums import DatumDecoder
from beam_fkc._formats.avro.schema import WriterSchema, union_branches
from beam_fkc._formats.messages.framing import (
    CONFLUENT,
    CONFLUENT_GUID,
    PLAIN,
    SINGLE_OBJECT,
    Framing,
    SchemaLike,
    apparent_framing,
    framing_named,
    read_schema,
    record_schema,
    single_object_header,
)
from beam_fkc._formats.messages.registry import Registry, registry_for
from beam_fkc._formats.messages.registry_access import Auth
from beam_fkc._formats.text.json_file import json_column, parse_each
from beam_fkc._records.column_names import FAULT, MESSAGE, RESERVED, column_fault
from beam_fkc._records.columns import filled
from beam_fkc._records.few_rows import RawColumns
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import missing_field_hints
from beam_fkc._records.origins import ANY_MESSAGES, avro_messages
from beam_fkc._records.paths import record_column

_TOMBSTONE = "the message has no value (a tombstone)"
_MIN_MESSAGE_BYTES = 5
#: How a confluent and a single-object message start.
_OTHER_FRAMINGS = b"\0\0", SINGLE_OBJECT.marker

#: For each branch of a writer's union: the bytes that select it, and its decoder or why not.
#: A writer of one record has one branch, which no bytes select.
_Branches = dict[bytes, DatumDecoder | str]
#: Decoded records, the columns that may be taken from them, and the field for their messages.
_FewRecords = tuple[list[Any], RawColumns, pa.Field]


def avro_decoder_factory(
    framing: str,
    schemas: SchemaLike | Sequence[SchemaLike],
    registry: str | None,
    auth: Auth,
    fields: Fields | None,
    subject: str | None = None,
) -> functools.partial[MessageDecoder]:
    """Check how messages are said to be framed, and return what makes their decoder.

    Mistakes are raised here, when the job is built. Each worker then calls the result. The
    arguments are those of `DecodeAvro`.
    """
    kind = framing_named(framing)
    several = isinstance(schemas, Sequence) and not isinstance(schemas, str)
    given: Any = schemas if several else [schemas]
    known = _schemas_by_header(kind, [read_schema(schema) for schema in given])
    if fields is not None and known:
        check_columns(fields, list(known.values()))
    client = registry_for(kind, registry, auth, subject)
    return functools.partial(MessageDecoder, kind, known, registry=client, fields=fields)


def check_columns(fields: Fields, schemas: list[Any]) -> None:
    """Raise `UsageError` for a column that none of the writers' schemas has."""
    names = dict.fromkeys(name for schema in schemas for name in _columns(schema).names)
    if fault := column_fault(fields.expanded(list(names)).columns, list(names)):
        raise UsageError(f"in the schema, {fault}")


class MessageDecoder:
    """Decodes Avro messages of one framing, with no Python work for a valid message.

    `schemas` holds the writers' schemas by the header that names each. Others come from `registry`.
    """

    def __init__(
        self,
        framing: Framing,
        schemas: Mapping[bytes, Any],
        registry: Registry | None,
        fields: Fields | None,
    ) -> None:
        self._framing, self._registry, self._fields = framing, registry, fields
        self._writers = {header: self._branches(schema) for header, schema in schemas.items()}

    def tables(self, batch: pa.Table) -> Iterator[pa.Table]:
        """Give each row of `batch` once, with the decoded columns or a `FAULT` added to it."""
        messages = batch[MESSAGE].combine_chunks()
        faults: dict[int, str] = {}
        for header, alike in self._by_header(messages, faults):
            for start, found, rows in self._by_branch(header, messages, alike):
                if isinstance(found, str):
                    faults |= dict.fromkeys(rows.tolist(), found)
                    continue
                table, rows = self._decode(found, start, messages, rows, faults)
                if len(rows):
                    whole = len(rows) == len(batch)
                    carried = _with_writer(batch if whole else batch.take(rows), found, start)
                    yield self._joined(table, carried)
        if faults:
            bad = sorted(faults)
            reasons = [self._reason(messages[row].as_py(), faults[row]) for row in bad]
            yield batch.take(bad).append_column(FAULT, pa.array(reasons))

    def few_records(self, messages: list[bytes]) -> _FewRecords | None:
        """Decode messages as dicts, if they are few, plainly valid, and of one known schema."""
        size = self._framing.size
        header, *others = {message[:size] for message in messages}
        decoder = self._writers.get(header, {}).get(b"")
        if others or not isinstance(decoder, DatumDecoder) or not decoder.few:
            return None
        if min(map(len, messages)) < _MIN_MESSAGE_BYTES:
            return None
        if self._framing == PLAIN:
            suspect = [message for message in messages if message.startswith(_OTHER_FRAMINGS)]
            if suspect and any(_is_also_framed(decoder, message) for message in suspect):
                return None
        records = decoder.few.records([each[size:] for each in messages] if size else messages)
        if records is None:
            return None
        return records, decoder.few.columns, avro_messages(decoder.record, size)

    def _by_header(
        self, messages: pa.Array, faults: dict[int, str]
    ) -> list[tuple[bytes, np.ndarray]]:
        """Group the rows by their messages' header, and fetch the schemas that are new."""
        size = self._framing.size
        lengths = filled(pc.binary_length(messages), 0)
        usable = lengths >= max(size, _MIN_MESSAGE_BYTES)
        for row in np.flatnonzero(~usable).tolist():
            faults[row] = f"it is too short, at {lengths[row]} bytes"
        if self._framing == PLAIN:
            return [(b"", np.flatnonzero(usable))]
        headers = pc.binary_slice(messages, 0, size)
        if self._framing == CONFLUENT:
            by_guid = pc.starts_with(headers, CONFLUENT_GUID.marker)
            if by_guid.true_count:
                guids = pc.binary_slice(messages, 0, CONFLUENT_GUID.size)
                headers = pc.if_else(by_guid, guids, headers)
        coded = headers.dictionary_encode()
        codes = np.where(usable, filled(coded.indices, 0), -1)
        groups = [
            (header, rows)
            for code, header in enumerate(coded.dictionary.to_pylist())
            if len(rows := np.flatnonzero(codes == code))
        ]
        if self._registry is not None:
            self._ask_registry(self._registry, groups)
        return groups

    def _ask_registry(self, registry: Registry, groups: list[tuple[bytes, np.ndarray]]) -> None:
        commonest = sorted(groups, key=lambda group: -len(group[1]))
        headers = {
            schema_id: header
            for header, _ in commonest
            if header not in self._writers and (schema_id := _schema_id(header)) is not None
        }
        for schema_id, schema in registry.schemas(list(headers)).items():
            try:
                if isinstance(schema, ValueError):
                    raise schema
                branches = self._branches(schema)
            except ValueError as error:
                branches = {b"": f"its schema id is {schema_id}, and {error}"}
            self._writers[headers[schema_id]] = branches

    def _by_branch(
        self, header: bytes, messages: pa.Array, rows: np.ndarray
    ) -> Iterator[tuple[int, DatumDecoder | str, np.ndarray]]:
        """Give, for each branch, where its record starts, its decoder or why not, and its rows."""
        if header not in self._writers:
            yield 0, self._why_unknown(header), rows
            return
        for index, found in self._writers[header].items():
            if not index:
                yield len(header), found, rows
                return
            chosen = filled(pc.starts_with(messages, header + index), False)[rows]
            if chosen.any():
                yield len(header + index), found, rows[chosen]
                rows = rows[~chosen]
        yield 0, "it is of no branch of its schema's union", rows

    def _why_unknown(self, header: bytes) -> str:
        marker = self._framing.marker
        if self._registry is not None and (schema_id := _schema_id(header)) is not None:
            return f"its schema id is {schema_id}, and {self._registry.why_missing(schema_id)}"
        if header.startswith(marker):
            return f"no given schema has its fingerprint, {header[len(marker) :].hex()}"
        cause = f"it starts with {header[: len(marker)].hex()}, not {marker.hex()}"
        if self._registry is None:
            return cause
        return f"{cause} or a GUID (a schema id in a Kafka header is not read)"

    def _decode(
        self,
        decoder: DatumDecoder,
        start: int,
        messages: pa.Array,
        rows: np.ndarray,
        faults: dict[int, str],
    ) -> tuple[pa.Table, np.ndarray]:
        """Decode these rows, note the bad ones in `faults`, and return the table and its rows."""
        if self._framing == PLAIN and (framed := _also_framed(decoder, messages, rows)):
            faults |= dict.fromkeys(rows[framed].tolist(), "it is a whole record after a header")
            rows = np.delete(rows, framed)
        datums = messages if len(rows) == len(messages) else messages.take(rows)
        if start:
            datums = pc.binary_replace_slice(datums, 0, start, b"")
        table, bad = decoder.decode(datums)
        for index in bad:
            cause = decoder.fault(datums[index].as_py())
            faults[int(rows[index])] = cause or "it does not fit its schema"
        return table, np.delete(rows, bad)

    def _branches(self, schema: Any) -> _Branches:
        """Make a schema's decoders. A union is Confluent's way to mix kinds of event in a topic."""
        if not isinstance(schema, list):
            return {b"": self._decoder(record_schema(schema))}
        branches: _Branches = {}
        for number, branch in enumerate(union_branches(schema)):
            fastavro.schemaless_writer(index := io.BytesIO(), "long", number)
            try:
                branches[index.getvalue()] = self._decoder(record_schema(branch))
            except ValueError as error:
                branches[index.getvalue()] = f"it is of branch {number} of a union, and {error}"
        return branches

    def _decoder(self, schema: Any) -> DatumDecoder:
        if self._fields is None:
            return DatumDecoder(schema, None)
        absent = set(self._fields.keep) - set(WriterSchema(schema).fields)
        names = [name for name in self._fields.columns if name not in absent]
        return DatumDecoder(schema, names, self._fields.features)

    def _joined(self, table: pa.Table, carried: pa.Table) -> pa.Table:
        """Add the batch's own columns. A kept field that the writer lacks is null, as in a dict."""
        if reserved := [name for name in table.schema.names if name in RESERVED]:
            table = table.drop_columns(reserved)
        for name in self._fields.keep if self._fields else ():
            if name not in table.schema.names:
                table = table.append_column(name, pa.nulls(len(table)))
        for field in carried.schema:
            table = table.append_column(field, carried[field.name])
        return table

    def _reason(self, message: bytes | None, cause: str) -> str:
        if message is None:
            return _TOMBSTONE
        reason = f"the message is not Avro in the declared framing, {self._framing.name}: {cause}"
        if (apparent := apparent_framing(message)) not in (self._framing, PLAIN):
            return f"{reason}; it starts as the {apparent.name} framing does"
        return reason


class JsonDecoder:
    """Decodes messages that are each one JSON object, as lines on standard input are read."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._columns: RawColumns = dict.fromkeys(fields.columns)
        self._required = {
            *fields.features,
            *dict(fields.categorical),
            *fields.groups,
            fields.time,
            *fields.key_columns,
            fields.eligible,
        }

    def few_records(self, messages: list[bytes]) -> _FewRecords | None:
        """Decode messages as dicts, unless `tables` would find a fault in one."""
        records, unreadable = parse_each(messages)
        if unreadable or any(
            None in record_column(records, name) for name in self._required if name is not None
        ):
            return None
        return records, self._columns, ANY_MESSAGES

    def tables(self, batch: pa.Table) -> Iterator[pa.Table]:
        """Give each row of `batch` once, with the decoded columns or a `FAULT` added to it."""
        messages = batch[MESSAGE].to_pylist()
        records, unreadable = parse_each([message or b"" for message in messages])
        good = [row for row in range(len(records)) if row not in unreadable]
        if good:
            rows = batch.take(good) if unreadable else batch
            yield self._joined([records[row] for row in good], rows)
        if unreadable:
            reasons = [_json_reason(messages[row], cause) for row, cause in unreadable.items()]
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


def _schemas_by_header(framing: Framing, schemas: list[Any]) -> dict[bytes, Any]:
    if framing == CONFLUENT:
        if schemas:
            raise UsageError("the confluent framing takes its schemas from the registry alone")
        return {}
    if not schemas:
        raise UsageError(f"the {framing.name} framing needs the writer's schema (--schema FILE)")
    if framing == PLAIN:
        if len(schemas) > 1:
            raise UsageError(
                "a plain message does not say which schema wrote it, so give exactly one; "
                "for schemas that change, use the single-object or confluent framing"
            )
        return {b"": schemas[0]}
    known: dict[bytes, Any] = {}
    for schema in schemas:
        other = known.setdefault(single_object_header(schema), schema)
        if _columns(other) != _columns(schema):
            raise UsageError(
                f"two schemas of {schema['name']} differ only in logical types, such as a time's "
                "unit, so they share a fingerprint and their messages cannot be told apart"
            )
    return known


def _columns(schema: Any) -> pa.Schema:
    return WriterSchema(schema).schema


def _with_writer(messages: pa.Table, decoder: DatumDecoder, start: int) -> pa.Table:
    """Note the writer's schema, by which a dead letter gets the fields that were not decoded."""
    index = messages.schema.get_field_index(MESSAGE)
    return messages.set_column(index, avro_messages(decoder.record, start), messages[MESSAGE])


def _schema_id(header: bytes) -> int | UUID | None:
    if header.startswith(CONFLUENT.marker):
        return int.from_bytes(header[1:], "big")
    return UUID(bytes=header[1:]) if len(header) == CONFLUENT_GUID.size else None


def _also_framed(decoder: DatumDecoder, messages: pa.Array, rows: np.ndarray) -> list[int]:
    """Return the indices in `rows` of messages that are a header and then a whole record.

    Read as plain, one in some hundreds of these would end at the right byte, with wrong numbers.
    """
    confluent = pc.and_not(pc.starts_with(messages, b"\0\0"), pc.starts_with(messages, bytes(5)))
    suspect = pc.or_(confluent, pc.starts_with(messages, SINGLE_OBJECT.marker))
    indices = np.flatnonzero(filled(suspect, False)[rows])
    return [
        index
        for index, message in zip(
            indices.tolist(), messages.take(rows[indices]).to_pylist(), strict=True
        )
        if _is_also_framed(decoder, message)
    ]


def _is_also_framed(decoder: DatumDecoder, message: bytes) -> bool:
    framing = apparent_framing(message)
    return framing != PLAIN and decoder.fault(message[framing.size :]) is None


def _json_reason(message: bytes | None, cause: str) -> str:
    if message is None:
        return _TOMBSTONE
    reason = cause.replace("the line", "the message", 1)
    if (apparent := apparent_framing(message)) != PLAIN:
        return f"{reason}; it starts as the {apparent.name} framing does"
    return reason
