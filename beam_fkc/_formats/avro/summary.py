"""The summary record in Avro: its schema, and its values to and from those of fastavro."""

import copy
import json
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from types import NoneType
from typing import Any, get_args, get_origin

from beam_fkc._formats.json_output import encode_json
from beam_fkc._operator.record import (
    NEWEST_VERSION,
    RECORDS,
    IsoTime,
    JsonObject,
    RecordField,
    SummaryRecord,
    alternatives,
    fields_of,
    item_record,
)
from beam_fkc._records.json_text import jsonable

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

_Convert = Callable[[Any], Any]


def summary_schema(version: int = NEWEST_VERSION) -> dict[str, Any]:
    """The order of the keys is that of every Avro file's header, so it must not change."""
    schema = _avro_type(SummaryRecord, set(), version)
    return copy.deepcopy({"type": "record", "name": None, "namespace": "beam_fkc"} | schema)


def _avro_type(hint: Any, defined: set[Any], version: int) -> Any:
    """Avro defines a record where it first appears, and afterwards gives only its name."""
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


def _record_converter(record: Any, by_type: Mapping[Any, _Convert]) -> _Convert:
    """A function that copies a record, fills in its defaults, and converts these types in it."""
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
summary_to_avro = _record_converter(
    SummaryRecord,
    {
        IsoTime | None: _time_to_avro,
        int | str | None: lambda value: (_AVRO_TYPES[type(value)], value),
        int | None: lambda value: ("null" if value is None else "long", value),
        JsonObject: lambda value: encode_json(value).decode() if value else "{}",
    },
)
summary_from_avro = _record_converter(
    SummaryRecord, {IsoTime | None: jsonable, JsonObject: json.loads}
)
