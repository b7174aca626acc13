"""Encodes summaries and rejects as JSON and as Avro, and reads back those of every version.

`SummaryRecord` declares each field of a summary once, with the version that added it and its
default. Everything here follows from that declaration: the Avro schema of each version, the
conversion to and from fastavro's values, and the defaults that an older file's summaries get. So no
code here branches on a version.
"""

import copy
import functools
import io
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from itertools import islice
from types import NoneType, SimpleNamespace
from typing import Any, BinaryIO, Literal, get_args, get_origin

import fastavro
import orjson
from fastavro.schema import to_parsing_canonical_form
from fastavro.write import Writer

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.avro.container import LimitedReader
from beam_fkc._formats.avro.decoders import MAGIC
from beam_fkc._formats.storage import open_bytes
from beam_fkc._operator.summary_record import (
    NEWEST_VERSION,
    RECORDS,
    Default,
    IsoTime,
    JsonObject,
    RecordField,
    SummaryRecord,
    alternatives,
    fields_of,
    item_record,
)
from beam_fkc._package import shipped_file
from beam_fkc._records.json_text import jsonable

#: The versions in which messages have been written. Version 1 was only ever in files.
_SUMMARY_VERSIONS = tuple(range(2, NEWEST_VERSION + 1))

_LINES_PER_WRITE = 256
_BLOCK_ROWS = 256
# Fixed, so that the same summaries give the same bytes.
_SYNC_MARKER = bytes.fromhex("8d1f6be2a47c40d59b03f7c81e5a26b9")
#: How the files start that hold a row for each center, and no summaries.
_PARQUET_MAGIC, _CSV_START = b"PAR1", b"key,window_start,"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_AVRO_TYPES: Mapping[Any, Any] = {
    NoneType: "null",
    bool: "boolean",
    int: "long",
    float: "double",
    str: "string",
    IsoTime: {"type": "long", "logicalType": "timestamp-micros"},
    JsonObject: "string",
}

_Name = Literal["summary", "reject"]
_Convert = Callable[[Any], Any]


def encode_json(value: Any) -> bytes:
    """Encode a value as compact JSON in UTF-8."""
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:  # An integer past 64 bits, or text that UTF-8 cannot hold.
        return json.dumps(value, separators=(",", ":")).encode()


def assemble_lines(rows: Iterable[bytes], file: BinaryIO) -> None:
    """Write encoded values as a file of JSON Lines."""
    rows = iter(rows)
    while lines := list(islice(rows, _LINES_PER_WRITE)):
        file.write(b"\n".join([*lines, b""]))


def encode_summary(summary: Mapping[str, Any], version: int = NEWEST_VERSION) -> bytes:
    """Encode a summary as a bare Avro datum, without the fields that came after `version`."""
    return _datum(_schema("summary", version), _summary_to_avro(summary))


def encode_reject(entry: Mapping[str, Any]) -> bytes:
    """Encode a rejected or late record as a bare Avro datum."""
    texts = {n: encode_json(entry[n]).decode() for n in ("record", "source") if n in entry}
    return _datum(_schema("reject"), {"source": None, **entry, **texts})


def assemble_container(rows: Iterable[bytes], file: BinaryIO, schema: _Name = "summary") -> None:
    """Write encoded datums as an Avro container file."""
    writer = Writer(
        file, load_schema(schema), "deflate", sync_marker=_SYNC_MARKER, compression_level=1
    )
    rows = iter(rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        data = io.BytesIO(b"".join(block))
        writer.write_block(SimpleNamespace(num_records=len(block), bytes_=data))
    writer.flush()


def load_schema(
    name: Literal["point", "summary", "reject"], version: int | None = None
) -> dict[str, Any]:
    """Return the Avro schema of an input point, a summary or a reject, as fastavro takes it.

    For example, `load_schema("summary", 2)` gives the schema of the oldest messages.

    Args:
        name: "point", "summary" or "reject".
        version: The version of the summary's schema. The default is the newest, in which messages
            are written unless `EncodeAvro` is given another. Version 3 adds `thinned`, `partial`,
            `position_time` and `digest`. Version 4 adds `k`, `quota_lows`, `fixed`,
            `cluster_size_error`, `features`, `metric` and a center's `cluster_size`. Version 5
            adds `late`, `scale` and `options`.
    """
    if name == "summary":
        if version is not None and version not in _SUMMARY_VERSIONS:
            known = f"from {_SUMMARY_VERSIONS[0]} to {NEWEST_VERSION}"
            raise UsageError(
                f"the version of the summary's schema must be {known}, not {version!r}"
            )
        return _summary_schema(version or NEWEST_VERSION)
    if version is not None:
        raise UsageError(f"only the summary's schema has versions, and not that of a {name}")
    return json.loads(shipped_file(f"schemas/{name}.avsc").read_bytes())


def read_summaries(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """Read back the summaries of one file, as the dicts that `FairCenters` gave.

    An older file's summaries get the fields that were added since: empty, False or None. A file
    that cannot be opened, or that holds anything but summaries, raises ValueError::

        for summary in read_summaries("trips.jsonl"):
            print(summary["window_end"], summary["radius_bound"])

    Args:
        path: An Avro or JSON Lines file, on any file system that Beam knows.
    """
    path = os.fspath(path)
    with _open(path) as file:
        start = file.read(len(_CSV_START))
        if start.startswith((_PARQUET_MAGIC, _CSV_START)):
            raise UsageError(
                f"{path} is a table, and not summaries: those are in the file of a run whose "
                "--output ends in .jsonl or .avro"
            )
        is_avro = start.startswith(MAGIC)
        file.seek(0)
        yield from _from_avro(file, path) if is_avro else _from_lines(file, path)


# The Avro schema, from the declaration.


def _summary_schema(version: int = NEWEST_VERSION) -> dict[str, Any]:
    """Build a version's schema. Every Avro file's header has its keys in this order, so keep it."""
    schema = _avro_type(SummaryRecord, set(), version)
    return copy.deepcopy({"type": "record", "name": None, "namespace": "beam_fkc"} | schema)


def _avro_type(hint: Any, defined: set[Any], version: int) -> Any:
    """Return a hint's Avro type. A record is defined where it first appears, and then named."""
    if len(members := alternatives(hint)) > 1:
        null_first = sorted(members, key=lambda member: member is not NoneType)
        return [_avro_type(member, defined, version) for member in null_first]
    if hint in _AVRO_TYPES:
        return _AVRO_TYPES[hint]
    if get_origin(hint) is list:
        return {"type": "array", "items": _avro_type(get_args(hint)[0], defined, version)}
    if get_origin(hint) is dict:
        return {"type": "map", "values": _avro_type(get_args(hint)[1], defined, version)}
    name, doc = RECORDS[hint]
    if hint in defined:
        return name
    defined.add(hint)
    fields = [
        _avro_field(field, defined, version)
        for field in fields_of(hint)
        if field.default is None or field.default.since <= version
    ]
    return {"type": "record", "name": name, "doc": doc, "fields": fields}


def _avro_field(field: RecordField, defined: set[Any], version: int) -> dict[str, Any]:
    described = {"name": field.name, "type": _avro_type(field.hint, defined, version)}
    if field.hint == JsonObject:
        described["default"] = "{}"
    elif NoneType in alternatives(field.hint):
        described["default"] = None
    elif field.default is not None:
        described["default"] = field.default.value
    return described if field.doc is None else described | {"doc": field.doc}


@functools.cache
def _schema(name: _Name, version: int | None = None) -> Any:
    """Return a schema without its logical types, which change no byte but slow the encoder."""
    return fastavro.parse_schema(json.loads(to_parsing_canonical_form(load_schema(name, version))))


def _datum(schema: Any, value: Mapping[str, Any]) -> bytes:
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, value)
    return out.getvalue()


# Values to and from fastavro's, from the declaration.


def _record_converter(record: Any, by_type: Mapping[Any, _Convert]) -> _Convert:
    """Return a function that copies a record, fills in its defaults, and converts these types."""
    fields = fields_of(record)
    defaults = [(field.name, field.default.value) for field in fields if field.default is not None]
    mutable = [name for name, default in defaults if isinstance(default, list | dict)]
    steps = [(field.name, step) for field in fields if (step := _converter(field.hint, by_type))]

    def convert(value: Mapping[str, Any]) -> dict[str, Any]:
        converted = {**value}
        for name, default in defaults:
            converted.setdefault(name, default)
        for name in mutable:  # fastavro gives all records that lack a field the same object.
            converted[name] = copy.copy(converted[name])
        for name, step in steps:
            converted[name] = step(converted[name])
        return converted

    return convert


def _converter(hint: Any, by_type: Mapping[Any, _Convert]) -> _Convert | None:
    if (record := item_record(hint)) is None:
        return by_type.get(hint)
    convert = _record_converter(record, by_type)
    return lambda items: list(map(convert, items))


def _time_to_avro(time: str | None) -> tuple[str, int | None]:
    if time is None:
        return "null", None
    return "long", (datetime.fromisoformat(time) - _EPOCH) // _MICROSECOND


# A pair names a union's branch, which spares fastavro from trying each in turn.
_summary_to_avro = _record_converter(
    SummaryRecord,
    {
        IsoTime | None: _time_to_avro,
        int | str | None: lambda value: (_AVRO_TYPES[type(value)], value),
        int | None: lambda value: ("null" if value is None else "long", value),
        dict[str, float] | None: lambda value: ("null" if value is None else "map", value),
        JsonObject: lambda value: encode_json(value).decode() if value else "{}",
    },
)
_summary_from_avro = _record_converter(
    SummaryRecord, {IsoTime | None: jsonable, JsonObject: json.loads}
)
# Reading files back.


def _open(path: str) -> BinaryIO:
    try:
        return open_bytes(path)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"cannot read {path}: {cause}") from None


def _from_avro(file: BinaryIO, path: str) -> Iterator[dict[str, Any]]:
    # fastavro finds the end of a file by asking for one byte more than it has.
    source: Any = LimitedReader(file, file.seek(0, io.SEEK_END) + 1)
    file.seek(0)
    try:
        for datum in fastavro.reader(source, _summary_schema()):
            yield _summary_from_avro(datum)
    except fastavro.read.SchemaResolutionError:
        raise DataError(f"{path} holds Avro records that are not summaries") from None
    except MemoryError:
        raise
    except Exception as error:  # The decoder and each codec have errors of their own.
        raise DataError(f"{path} is damaged or cut short: {error}") from None


def _from_lines(file: BinaryIO, path: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(file, 1):
        if not line.strip():
            continue
        try:
            summary = json.loads(line)  # Unlike orjson, it keeps integers past 64 bits.
            _check(summary, SummaryRecord)
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path}, line {number} is not a summary: {error}") from None
        yield summary


def _check(value: Any, record: Any) -> None:
    """Raise ValueError unless `value` is such a record, and fill in the fields added since."""
    if not isinstance(value, dict):
        raise ValueError("an object was expected")
    for name, default, types, inner in _rules(record):
        if name not in value:
            if default is None:
                raise ValueError(f"{name} is missing")
            value[name] = copy.copy(default.value)
        if not isinstance(value[name], types):
            raise ValueError(f"{name} has the wrong type")
        if inner is not None:
            for item in value[name]:
                _check(item, inner)


@functools.cache
def _rules(record: Any) -> list[tuple[str, Default | None, tuple[Any, ...], Any]]:
    """List each field's name, its default, the classes that JSON may give, and its items' type."""
    return [
        (name, default, tuple(map(_json_class, alternatives(hint))), item_record(hint))
        for name, hint, _, default in fields_of(record)
    ]


def _json_class(hint: Any) -> Any:
    return {float: float | int, IsoTime: str}.get(hint) or get_origin(hint) or hint
