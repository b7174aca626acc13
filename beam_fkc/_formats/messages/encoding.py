"""Encodes summaries, and late or rejected records, as (key, value) messages for a broker."""

from collections.abc import Mapping
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.framing import (
    CONFLUENT,
    SINGLE_OBJECT,
    confluent_header,
    framing_named,
    single_object_header,
)
from beam_fkc._formats.messages.registry import registry_for
from beam_fkc._formats.messages.registry_access import Auth
from beam_fkc._formats.write.summaries import encode_json, encode_summary, load_schema
from beam_fkc._operator.summary_record import NEWEST_VERSION
from beam_fkc._records.column_names import MESSAGE, MESSAGE_KEY

#: A message's key and its value.
Message = tuple[bytes, bytes]

#: The most bytes for a late or rejected record's message: what Kafka takes by default, rounded.
MAX_DEAD_LETTER_BYTES = 1_000_000
#: The field in which a record that was cut down says how many bytes its message would have had.
CUT_FROM = "__cut_from__"
#: Seconds for which a registry is tried at the start, when its address may just be wrong.
FIRST_CONTACT_SECONDS = 5.0


class EncodingError(ValueError):
    """Says why an entry can have no message."""


class AvroEncoder:
    """Encodes summaries as Avro messages. The arguments are those of `EncodeAvro`."""

    def __init__(
        self,
        framing: str,
        registry: str | None,
        subject: str | None,
        auth: Auth,
        version: int | None,
    ) -> None:
        kind = framing_named(framing)
        if kind == CONFLUENT and not subject:
            raise UsageError("the confluent framing needs a subject to register the schema under")
        #: Set for as long as the schema's id has yet to be asked for.
        self.registry, self._subject = registry_for(kind, registry, auth), subject or ""
        self._version = NEWEST_VERSION if version is None else version
        self._schema = load_schema("summary", self._version)
        self._header = single_object_header(self._schema) if kind == SINGLE_OBJECT else b""

    def register(self, patience: float | None = None) -> None:
        """Get the schema's id now, if the framing has one. Otherwise the first summary does."""
        if (registry := self.registry) is not None:
            schema_id = registry.register(self._subject, self._schema, patience)
            self._header, self.registry = confluent_header(schema_id), None

    def __call__(self, summary: Mapping[str, Any]) -> Message:
        self.register()
        try:
            return _key(summary), self._header + encode_summary(summary, self._version)
        except (ValueError, OverflowError) as error:
            raise EncodingError(f"Avro cannot hold one of its values ({error!r:.200})") from None


def json_message(entry: Mapping[str, Any]) -> Message:
    """Encode a summary or a reject as a message of JSON."""
    return _key(entry), encode_json(entry)


def dead_letter_message(entry: Mapping[str, Any], limit: int = MAX_DEAD_LETTER_BYTES) -> Message:
    """Encode a late or rejected record as JSON, in at most `limit` bytes if that can be done.

    Over the limit, each long part is cut to its start, as far as it takes.
    """
    key, value = json_message(entry)
    size = longest = len(key) + len(value)
    while len(key) + len(value) > limit and longest:
        longest = min(longest, limit) * 3 // 4
        fields = entry["record"] if isinstance(entry["record"], dict) else {"": entry["record"]}
        # With very many fields, their names alone are too much.
        first = list(fields.items())[: longest // 8]
        record = {name[:longest]: _start(name, each, longest) for name, each in first}
        texts = {name: entry[name] and entry[name][:longest] for name in ("key", "reason")}
        key, value = json_message({**entry, **texts, "record": record | {CUT_FROM: size}})
    return key, value


def _start(name: str, value: Any, size: int) -> Any:
    if name in (MESSAGE, MESSAGE_KEY) and isinstance(value, str):
        return value[: size - size % 4]  # still base64
    text = value if isinstance(value, str) else encode_json(value).decode()
    return value if len(text) <= size else text[:size]


def _key(entry: Mapping[str, Any]) -> bytes:
    return (entry["key"] or "").encode()
