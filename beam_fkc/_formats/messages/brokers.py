"""Holds what is particular to each broker: Kafka's addresses, and Pub/Sub's schema revisions.

A Pub/Sub topic that has a schema does not frame its messages. An attribute of each names the
revision that wrote it, and a job is given the list of revisions when it starts.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.schema import parse_json
from beam_fkc._formats.messages.decoding import MessageDecoder
from beam_fkc._formats.messages.framing import PLAIN, record_schema
from beam_fkc._formats.storage import read_bytes
from beam_fkc._records.column_names import FAULT, MESSAGE_KEY
from beam_fkc._records.fields import Fields

#: The command whose output `read_revisions` reads.
LIST_REVISIONS = "gcloud pubsub schemas list-revisions SCHEMA --view=full --format=json"

_BROKER = r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}"
_URL = re.compile(rf"kafka://({_BROKER}(?:,{_BROKER})*)/([\w.-]{{1,249}})", re.ASCII)
#: What each value of `auto.offset.reset` means, in Java's client and in librdkafka.
_RESETS = {
    **dict.fromkeys(["earliest", "smallest", "beginning"], "earliest"),
    **dict.fromkeys(["latest", "largest", "end"], "latest"),
    **dict.fromkeys(["none", "error"], "none"),
}
_ENCODING, _REVISION = "googclient_schemaencoding", "googclient_schemarevisionid"


def parse_url(url: str) -> tuple[str, str]:
    """Return the brokers and the topic of kafka://HOST:PORT[,HOST:PORT...]/TOPIC."""
    if "@" in url:  # not echoed: it may hold a password
        raise UsageError("a kafka:// address takes no user or password: give them as settings")
    if not (match := _URL.fullmatch(url)):
        raise UsageError(f"a Kafka topic is named as kafka://HOST:PORT/TOPIC, not {url!r}")
    return match[1], match[2]


def reset_of(settings: Mapping[str, str]) -> str:
    """Return `auto.offset.reset` as "earliest", which is the default, "latest" or "none"."""
    if reset := _RESETS.get(settings.get("auto.offset.reset", "earliest").strip().lower()):
        return reset
    raise UsageError("the Kafka setting auto.offset.reset must be earliest, latest or none")


def revision_key(attributes: Mapping[str, str]) -> bytes:
    """Return what Pub/Sub's attributes say of a message's schema, as in `BINARY:3afd3cc8`."""
    return f"{attributes.get(_ENCODING, '')}:{attributes.get(_REVISION, '')}".encode()


def read_revisions(path: str) -> dict[str, Any] | None:
    """Return the schemas by revision id, or None if the file is no list of revisions."""
    try:
        listing = json.loads(read_bytes(path))
    except (OSError, ValueError, RecursionError):
        return None  # It is then read as a schema, which says what is wrong.
    entries = listing if isinstance(listing, list) else [listing]
    if not entries or not all(isinstance(e, dict) and "revisionId" in e for e in entries):
        return None
    schemas = {}
    for entry in entries:
        revision = str(entry["revisionId"])
        try:
            if entry.get("type") != "AVRO":
                raise ValueError(f"its type is {entry.get('type')}, and only AVRO is read")
            if not isinstance(entry.get("definition"), str):
                raise ValueError(f"it has no definition: write the file with `{LIST_REVISIONS}`")
            schemas[revision] = record_schema(parse_json(entry["definition"]))
        except (ValueError, RecursionError) as error:
            raise UsageError(f"the revision {revision} in {path} cannot be used: {error}") from None
    return schemas


class RevisionDecoder:
    """Decodes each Pub/Sub message by its own revision. Its key must be its `revision_key`."""

    def __init__(self, schemas: Mapping[str, Any], fields: Fields | None) -> None:
        self._decoders = {
            revision_key({_ENCODING: "BINARY", _REVISION: revision}): MessageDecoder(
                PLAIN, {b"": schema}, None, fields
            )
            for revision, schema in schemas.items()
        }

    def of_all(self, keys: Sequence[bytes]) -> MessageDecoder | None:
        """Return the decoder of these messages, if they are all of one known revision."""
        return self._decoders.get(keys[0]) if len(set(keys)) == 1 else None

    def tables(self, batch: pa.Table) -> Iterator[pa.Table]:
        """Give each row of `batch` once, with the decoded columns or a `FAULT` added to it."""
        for key in batch[MESSAGE_KEY].unique():
            rows = batch.filter(pc.equal(batch[MESSAGE_KEY], key))
            if decoder := self._decoders.get(key.as_py()):
                yield from decoder.tables(rows)
            else:
                yield rows.append_column(FAULT, pa.repeat(_why_unread(key.as_py()), len(rows)))


def _why_unread(key: bytes) -> str:
    encoding, _, revision = key.decode().partition(":")
    if not encoding or not revision:
        return "the message names no schema revision: it was published to a topic with no schema"
    if encoding != "BINARY":
        return f"the topic's encoding is {encoding}, not BINARY: read JSON with the json framing"
    return (
        f"the message's schema revision, {revision}, is not among those that the job was given: "
        "list the revisions again, and update the job"
    )
