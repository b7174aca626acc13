"""From a broker's messages to records, and from what `FairCenters` puts out to messages."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._engine.record import NEWEST_VERSION
from beam_fkc._errors import UsageError
from beam_fkc.io import files  # noqa: F401  (registers the coder of Arrow tables)
from beam_fkc.io._avro.framing import (
    CONFLUENT,
    PLAIN,
    SINGLE_OBJECT,
    Framing,
    SchemaLike,
    confluent_header,
    framing_named,
    read_schema,
    single_object_header,
)
from beam_fkc.io._avro.messages import MessageDecoder
from beam_fkc.io._avro.output import encode_summary
from beam_fkc.io._avro.registry import Registry
from beam_fkc.io._avro.schema import WriterSchema
from beam_fkc.io._avro.shipped_schemas import MESSAGE_VERSION, load_schema
from beam_fkc.io._json_output import encode_json
from beam_fkc.io._timestamps import with_timestamp
from beam_fkc.records._naming import column_fault
from beam_fkc.records._source_info import ELEMENT_TIME, MESSAGE, MESSAGE_KEY
from beam_fkc.records.fields import Fields

Auth = str | tuple[str, str] | None

_MAX_BATCH_MESSAGES = 16_384
_LOG = logging.getLogger(__name__)


class DecodeAvro(beam.PTransform):
    """Decodes messages, or (key, value) pairs, into Arrow tables for `FairCenters`.

    A message that cannot be decoded travels on as an unreadable row, so `FairCenters` counts it
    and puts it in `rejected`, with its bytes. Each row keeps its element's timestamp.

    Args:
        framing: "plain", "single-object" or "confluent". It is never guessed.
        schemas: The writers' schemas, as paths or dicts: exactly one for "plain", and all that
            may come for "single-object".
        registry: The URL of the schema registry, for "confluent".
        registry_auth: "USER:PASSWORD" for it.
        fields: If given, only these columns are decoded.
    """

    def __init__(
        self,
        framing: str,
        schemas: SchemaLike | Sequence[SchemaLike] = (),
        registry: str | None = None,
        registry_auth: Auth = None,
        fields: Fields | None = None,
    ) -> None:
        super().__init__()
        kind = framing_named(framing)
        several = isinstance(schemas, Sequence) and not isinstance(schemas, str)
        given: Any = schemas if several else [schemas]
        known = _by_header(kind, [read_schema(schema) for schema in given])
        if fields is not None and known:
            _check_columns(fields, list(known.values()))
        self._decode = _Decode(kind, known, _registry(kind, registry, registry_auth), fields)

    def default_label(self) -> str:
        return "DecodeAvro"

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        return messages | "Decode" >> beam.ParDo(self._decode).with_output_types(pa.Table)


class EncodeAvro(beam.PTransform):
    """Encodes summaries in Avro, as (key, value) messages.

    A message's key is the summary's in UTF-8, or empty. For "confluent", the schema is registered
    under `subject`, which by custom is the topic's name followed by "-value".

    `schema_version` is that of `load_schema("summary", version)`. For "plain" and "single-object"
    it is 2 by default, which lacks `thinned`: their consumers hold the schema themselves. For
    "confluent" it is the newest, which consumers fetch from the registry.
    """

    def __init__(
        self,
        framing: str,
        registry: str | None = None,
        subject: str | None = None,
        registry_auth: Auth = None,
        schema_version: int | None = None,
    ) -> None:
        super().__init__()
        kind = framing_named(framing)
        if kind == CONFLUENT and not subject:
            raise UsageError("the confluent framing needs a subject to register the schema under")
        if schema_version is None:
            schema_version = NEWEST_VERSION if kind == CONFLUENT else MESSAGE_VERSION
        self._encode = _Encode(
            kind, _registry(kind, registry, registry_auth), subject or "", schema_version
        )

    @property
    def carries_thinned(self) -> bool:
        return self._encode.carries_thinned

    def default_label(self) -> str:
        return "EncodeAvro"

    def expand(self, summaries: beam.PCollection) -> beam.PCollection:
        return summaries | "Encode" >> beam.ParDo(self._encode)


class EncodeJson(beam.PTransform):
    """Encodes summaries, or late or rejected records, as (key, value) messages of JSON."""

    def default_label(self) -> str:
        return "EncodeJson"

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        return entries | "Encode" >> beam.Map(_json_message)


class _Decode(beam.DoFn):
    """Buffers messages, and decodes them in batches. Nothing is held past the end of a bundle."""

    def __init__(
        self,
        framing: Framing,
        schemas: Mapping[bytes, Any],
        registry: Registry | None,
        fields: Fields | None,
    ) -> None:
        self._arguments = framing, schemas, registry, fields

    def setup(self) -> None:
        self._decoder = MessageDecoder(*self._arguments)

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._timestamps: list[int] = []

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Any:
        self._elements.append(element)
        self._timestamps.append(timestamp.micros)
        return self.finish_bundle() if len(self._timestamps) >= _MAX_BATCH_MESSAGES else ()

    def finish_bundle(self) -> Iterator[Any]:
        elements, timestamps = self._elements, np.array(self._timestamps, np.int64)
        self.start_bundle()
        if not elements:
            return
        batch, timed = _message_table(elements), timestamps > MIN_TIMESTAMP.micros
        if timed.any():
            part = batch.append_column(ELEMENT_TIME, pa.array(timestamps))
            for table in self._decoder.tables(part if timed.all() else part.filter(timed)):
                yield with_timestamp(table, int(table[ELEMENT_TIME].to_numpy().min()))
        if not timed.all():
            for table in self._decoder.tables(batch.filter(~timed)):
                yield with_timestamp(table, MIN_TIMESTAMP.micros)


class _Encode(beam.DoFn):
    def __init__(
        self, framing: Framing, registry: Registry | None, subject: str, version: int
    ) -> None:
        self._registry, self._subject, self._version = registry, subject, version
        self._schema = load_schema("summary", version)
        self._header = single_object_header(self._schema) if framing == SINGLE_OBJECT else b""
        self.carries_thinned = any(field["name"] == "thinned" for field in self._schema["fields"])
        self._warned = False

    def process(self, summary: Mapping[str, Any]) -> Iterator[tuple[bytes, bytes]]:
        if self._registry is not None and not self._header:
            schema_id = self._registry.register(self._subject, self._schema)
            self._header = confluent_header(schema_id)
        if summary.get("thinned") and not (self.carries_thinned or self._warned):
            self._warned = True
            _LOG.warning(
                "a summary is thinned, and its message does not carry `thinned`: once consumers "
                "have schemas/summary-v3.avsc, set schema_version=3 (--output-schema-version 3)"
            )
        yield _key(summary), self._header + encode_summary(summary, self._version)


def _message_table(elements: list[Any]) -> pa.Table:
    columns = {MESSAGE: elements}
    if isinstance(elements[0], tuple):
        columns = {MESSAGE: [e[1] for e in elements], MESSAGE_KEY: [e[0] for e in elements]}
    return pa.table({name: pa.array(each, pa.large_binary()) for name, each in columns.items()})


def _json_message(entry: Mapping[str, Any]) -> tuple[bytes, bytes]:
    return _key(entry), encode_json(entry)


def _key(entry: Mapping[str, Any]) -> bytes:
    return (entry["key"] or "").encode()


def _by_header(framing: Framing, schemas: list[Any]) -> dict[bytes, Any]:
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


def _check_columns(fields: Fields, schemas: list[Any]) -> None:
    """A column that no writer has is a mistake in the call."""
    names = dict.fromkeys(name for schema in schemas for name in _columns(schema).names)
    if fault := column_fault(fields.expanded(list(names)).columns, list(names)):
        raise UsageError(f"in the schema, {fault}")


def _registry(framing: Framing, url: str | None, auth: Auth) -> Registry | None:
    if framing != CONFLUENT:
        return None
    if url is None:
        raise UsageError("the confluent framing needs a schema registry (--registry URL)")
    return Registry(url, auth)
