"""Checks how messages are said to be framed, and makes their decoder."""

import functools
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.framing import (
    CONFLUENT,
    PLAIN,
    Framing,
    SchemaLike,
    framing_named,
    read_schema,
    single_object_header,
)
from beam_fkc._formats.avro.messages import MessageDecoder
from beam_fkc._formats.avro.registry import registry_for
from beam_fkc._formats.avro.schema import WriterSchema
from beam_fkc._formats.registry import Auth
from beam_fkc._records.fields import Fields
from beam_fkc._records.naming import column_fault


def avro_decoder_factory(
    framing: str,
    schemas: SchemaLike | Sequence[SchemaLike],
    registry: str | None,
    auth: Auth,
    fields: Fields | None,
    subject: str | None = None,
) -> functools.partial[MessageDecoder]:
    """Mistakes are raised here, and each worker calls the result."""
    kind = framing_named(framing)
    several = isinstance(schemas, Sequence) and not isinstance(schemas, str)
    given: Any = schemas if several else [schemas]
    known = _by_header(kind, [read_schema(schema) for schema in given])
    if fields is not None and known:
        _check_columns(fields, list(known.values()))
    client = registry_for(kind, registry, auth, subject)
    return functools.partial(MessageDecoder, kind, known, registry=client, fields=fields)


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
