"""Defines the three ways in which a message names the Avro schema that wrote it.

A plain message does not name it at all. A single-object message starts with the schema's
fingerprint, and a confluent one with its id in a registry.
"""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from fastavro.schema import fingerprint

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.schema import WriterSchema, canonical_form, parse_json
from beam_fkc._formats.storage import read_bytes

#: The path of a schema's file, or the schema itself.
SchemaLike = str | os.PathLike[str] | Mapping[str, Any]


class Framing(NamedTuple):
    """Describes the header that comes before a message's datum."""

    name: str
    marker: bytes  #: how every message starts
    size: int  #: of the marker and the schema's id or fingerprint, in bytes


PLAIN = Framing("plain", b"", 0)
SINGLE_OBJECT = Framing("single-object", b"\xc3\x01", 10)
CONFLUENT = Framing("confluent", b"\x00", 5)
#: The form of the confluent framing that names a schema by its GUID.
CONFLUENT_GUID = CONFLUENT._replace(marker=b"\x01", size=17)


def framing_named(name: str) -> Framing:
    """Return the framing of that name, or raise `UsageError`."""
    for framing in (PLAIN, SINGLE_OBJECT, CONFLUENT):
        if framing.name == name:
            return framing
    raise UsageError(f"the framing must be plain, single-object or confluent, not {name!r}")


def single_object_header(schema: Any) -> bytes:
    """Return the bytes with which a single-object message of this schema starts."""
    digest = fingerprint(canonical_form(schema), "CRC-64-AVRO")
    return SINGLE_OBJECT.marker + bytes.fromhex(digest)


def confluent_header(schema_id: int) -> bytes:
    """Return the bytes with which a confluent message of this schema id starts."""
    return CONFLUENT.marker + schema_id.to_bytes(4, "big")


def apparent_framing(message: bytes) -> Framing:
    """Return the framing that a message seems to have. This only explains a reject."""
    if message.startswith(SINGLE_OBJECT.marker):
        return SINGLE_OBJECT
    # Registries count ids from 1, and stay far under 2**24.
    if message.startswith(b"\0\0") and any(message[2 : CONFLUENT.size]):
        return CONFLUENT
    return PLAIN


def read_schema(given: SchemaLike) -> dict[str, Any]:
    """Return a record's schema from a dict or a file, or raise `UsageError`."""
    name = "the schema" if isinstance(given, Mapping) else f"the schema {os.fspath(given)}"
    try:
        if isinstance(given, Mapping):
            return record_schema(dict(given))
        return record_schema(parse_json(read_bytes(os.fspath(given))))
    except OSError as error:
        raise UsageError(
            f"{name} cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{name} cannot be used: {error}") from None


def record_schema(schema: Any) -> dict[str, Any]:
    """Return a record's schema without fastavro's private keys, or raise ValueError."""
    if not isinstance(schema, dict) or schema.get("type") != "record" or not schema.get("fields"):
        raise ValueError("it is not an Avro record with fields")
    WriterSchema(schema)
    return {name: part for name, part in schema.items() if not name.startswith("__")}
