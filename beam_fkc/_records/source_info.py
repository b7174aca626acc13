"""Metadata that a reader puts in its Arrow tables: reserved columns, and facts about the file."""

import json
import unicodedata
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import pyarrow as pa

from beam_fkc._errors import UsageError

#: int64: the row's 0-based number among the data rows of its file.
ROW = "__row__"
#: Text, or null: why the reader could not parse the row.
FAULT = "__fault__"
#: int64: the timestamp, in microseconds, of the element that the row was decoded from.
ELEMENT_TIME = "__stamp__"
#: Bytes, or null: the message that the row was decoded from, and its key. Rejects keep them.
MESSAGE, MESSAGE_KEY = "__message__", "__message_key__"
#: int32 and int64: where a Kafka message lies in its topic.
PARTITION, OFFSET = "__partition__", "__offset__"
RESERVED = (ROW, FAULT, ELEMENT_TIME, MESSAGE, MESSAGE_KEY, PARTITION, OFFSET)
#: Field metadata of a text column that holds JSON, for values of more than one type.
JSON_COLUMN = {b"beam_fkc.encoding": b"json"}
#: Field metadata in a reader's schema, and never in its tables: the column is a writer's own
#: index, or comes from the name of a folder.
INDEX_COLUMN = {b"beam_fkc.role": b"index"}
PARTITION_COLUMN = {b"beam_fkc.role": b"partition"}

#: The frontier while any record may still come, and the one while no partition lags.
NOT_KNOWN, CAUGHT_UP = -(2**62), 2**62

_METADATA_KEY = b"beam_fkc.origin"


@dataclass(frozen=True)
class SourceInfo:
    """A file and what was inferred for all its rows, or a topic. Tables carry it as JSON."""

    path: str | None = None
    first_id: int = 0  #: added to row numbers, to keep ids apart over several files
    times: dict[str, str] = field(default_factory=dict)  #: column -> epoch unit or date order
    ids: dict[str, str] = field(default_factory=dict)  #: column -> "integer" or "text"
    topic: str | None = None
    #: No partition that lags has a record before this time, beyond those of this table and earlier
    #: ones. None if the reader does not follow its partitions.
    frontier: int | None = None

    def attach(self, table: pa.Table) -> pa.Table:
        return table.replace_schema_metadata({_METADATA_KEY: json.dumps(asdict(self))})

    @staticmethod
    def of(table: pa.Table | pa.RecordBatch) -> "SourceInfo":
        stored = (table.schema.metadata or {}).get(_METADATA_KEY)
        return SourceInfo(**json.loads(stored)) if stored else SourceInfo()

    def location(self, row: int | None) -> str:
        """The file and the row, as the start of a message."""
        parts = [self.path, None if row is None else f"row {row} (counting from 0)"]
        known = ", ".join(part for part in parts if part)
        return f"{known}: " if known else ""


def find_column(name: str, available: Sequence[str]) -> str | None:
    """The column of that name, or else the one that differs only in letter case or spaces."""
    if name in available:
        return name
    wanted = fold_name(name)
    similar = list(dict.fromkeys(other for other in available if fold_name(other) == wanted))
    if len(similar) > 1:
        listed = " or ".join(map(repr, similar))
        raise UsageError(f"the column {name!r} may be {listed}: spell it as the file does")
    return similar[0] if similar else None


def fold_name(name: str) -> str:
    """NumPy puts `# ` before the first name of a header."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split()).removeprefix("# ")
