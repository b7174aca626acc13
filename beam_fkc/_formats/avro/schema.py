"""Checks a writer's Avro schema, and finds the Arrow column of each of its fields.

fastavro's parser refuses many schemas that Java writes and reads, so a schema is first brought into
a normal form here. That form has only what bears on the bytes: defaults, aliases and invalid
logical types are dropped unchecked, as Java drops them when it reads. Each name in it is
NAMESPACE.NAME, and starts with the dot if it has no namespace. A time that only its `connect.name`
marks has that name as its logical type.

`WriterSchema` then expands the normal form, and derives from it the Arrow columns and the simpler
schemas that the two decoders get.
"""

import copy
import functools
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from decimal import Decimal
from typing import Any

import fastavro
import pyarrow as pa

from beam_fkc._formats.record_file import MAX_NESTING
from beam_fkc._records.origins import JSON_COLUMN
from beam_fkc._records.paths import dotted_fields

#: Debezium's record for a number whose column declares no scale. It is read as its exact text.
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"

#: The most types in a schema, counting a named one each time that it is used.
_MAX_TYPES = 100_000
#: The most bytes of a `fixed` for the columnar decoder, which allocates one even for a null.
_MAX_COLUMNAR_FIXED = 1024
_MAX_DECIMAL_DIGITS = 1000

_PRIMITIVES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),
    "bytes": pa.binary(),
}
_INTEGERS, _NUMBERS = {pa.int32(), pa.int64()}, {pa.int32(), pa.int64(), pa.float32(), pa.float64()}
#: Kafka Connect's and Debezium's names for times, each with the logical type that it stands for.
_CONNECT_TIMES = {
    "org.apache.kafka.connect.data.Date": ("int", "date"),
    "org.apache.kafka.connect.data.Timestamp": ("long", "timestamp-millis"),
    "io.debezium.time.Date": ("int", "date"),
    "io.debezium.time.Timestamp": ("long", "timestamp-millis"),
    "io.debezium.time.MicroTimestamp": ("long", "timestamp-micros"),
    "io.debezium.time.NanoTimestamp": ("long", "timestamp-nanos"),
}
_CONNECT_DECIMAL, _CONNECT_PRECISION = "org.apache.kafka.connect.data.Decimal", 64
_VARIABLE_FIELDS = [{"name": "scale", "type": "int"}, {"name": "value", "type": "bytes"}]
#: The Arrow type of each logical type that is known. None stands for JSON text.
_LOGICAL: dict[tuple[str, str], pa.DataType | None] = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): None,
    ("long", "time-micros"): None,
    ("string", "uuid"): pa.string(),
    **{
        ("long", f"{prefix}timestamp-{word}"): pa.timestamp(unit, zone)
        for word, unit in (("millis", "ms"), ("micros", "us"), ("nanos", "ns"))
        for prefix, zone in (("", "UTC"), ("local-", None))
    },
}
_LOGICAL |= {(like[0], name): _LOGICAL[like] for name, like in _CONNECT_TIMES.items()}
#: The key under which an array and a map have the type of their items.
_INNER = {"array": "items", "map": "values"}
_TOO_DEEP = "it nests too deep to be read"
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*+"?)|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)


class WriterSchema:
    """Holds a writer's record schema, with the Arrow columns that it gives.

    A field with no plain Arrow type (a map, an array of records, most unions) becomes JSON text. A
    schema that is not valid, or is past a limit, raises ValueError.
    """

    def __init__(self, schema: Any) -> None:
        expansion = _Expansion()
        #: The expanded record. Each type in it is a dict or a union's list, or, if it is
        #: recursive, a name.
        self.record = expansion.of(normal_form(schema), 0)
        if _kind(self.record) != "record":
            raise ValueError("it is not a record, so it has no columns")
        #: The records that contain themselves, by name.
        self.recursive = expansion.recursive
        self._has_empty_union = expansion.has_empty_union
        self.fields = dotted_fields(_field(f["name"], f["type"]) for f in self.record["fields"])
        self.schema = pa.schema(
            _column_field(name, nested.field) for name, nested in self.fields.items()
        )

    def columns(self, names: Collection[str], numeric: Collection[str] = ()) -> pa.Schema:
        """Return the Arrow schema of these columns. Those in `numeric` are wanted as numbers."""
        return pa.schema(
            pa.field(name, kind)
            if name in numeric and (kind := _number_type(self._type_of(name))) is not None
            else self.schema.field(name)
            for name in names
        )

    def suits_columns(self, schema: pa.Schema) -> bool:
        """Say whether the columnar decoder may read these columns.

        Logical types inside JSON are left to fastavro, so that they have one spelling. So is a
        union with no branches, on which Arrow crashes the process.
        """
        if self._has_empty_union:
            return False
        return self._bounded and not any(
            "logicalType" in inner
            for field in schema
            if field.metadata == JSON_COLUMN
            for inner in _nested_types(self._type_of(field.name))
        )

    @functools.cached_property
    def for_columns(self) -> Any:
        """Return the schema that the columnar decoder gets."""
        return _strip_logical(self.record, lambda _: False)

    @functools.cached_property
    def for_rows(self) -> Any:
        """Return the schema that fastavro gets.

        Times stay numbers in it, so that one that is out of range fails only its row.
        """
        return _parsed_by_fastavro(_strip_logical(self.record, lambda a: _arrow_type(a) is None))

    @functools.cached_property
    def _bounded(self) -> bool:
        """Say whether the data's length bounds the columnar decoder's time, stack and memory."""
        return not self.recursive and not any(
            avro.get("size", 0) > _MAX_COLUMNAR_FIXED
            or ("items" in avro and _is_empty(avro["items"]))
            for avro in _nested_types(self.record)
        )

    def _type_of(self, name: str) -> Any:
        return self._types[self.fields[name].path]

    @functools.cached_property
    def _types(self) -> dict[tuple[str, ...], Any]:
        return dict(_types_by_path(self.record, ()))


def parse_json(text: str | bytes) -> Any:
    """Parse the JSON of a schema, which may have comments, as Java allows."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        return json.loads(_STRING_OR_COMMENT.sub(lambda found: found[1] or " ", error.doc))


def normal_form(schema: Any, referred: Iterable[Any] = ()) -> Any:
    """Return a schema in normal form, or raise ValueError if it is not valid.

    Each named type is defined where it is first used, also one that comes from the other schemas in
    `referred`.
    """
    names = _Names()
    try:
        for each in referred:
            names.flattened(each, "")
        return names.inlined(names.flattened(schema, ""), set())
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except KeyError as error:
        raise ValueError(f"it is not valid Avro (a part of it lacks {error})") from None
    except ValueError as error:
        raise ValueError(f"it is not valid Avro ({error!s:.200})") from None


def union_branches(union: list[Any]) -> list[Any]:
    """Return the branches of a union in normal form, each with the definitions that it needs."""
    names = _Names()
    try:
        return [names.inlined(branch, set()) for branch in names.flattened(union, "")]
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None


def canonical_form(schema: Any) -> str:
    """Return the specification's Parsing Canonical Form, of which fingerprints are taken."""
    return json.dumps(_canonical(normal_form(schema)), ensure_ascii=False, separators=(",", ":"))


def holds_json(field: pa.Field) -> bool:
    """Say whether a field, or any field within it, is JSON text."""
    if pa.types.is_struct(field.type):
        return any(map(holds_json, field.type))
    return field.metadata == JSON_COLUMN


def decimal_text(record: dict[str, Any]) -> str | None:
    """Spell the number in a `VARIABLE_DECIMAL`. Return None if it has no bytes, or far too many."""
    scale, raw = record["scale"], record["value"]
    if not 0 < len(raw) <= _MAX_DECIMAL_DIGITS:
        return None
    digits = f"{int.from_bytes(raw, 'big', signed=True)}E{-scale}"
    return digits if abs(scale) > _MAX_DECIMAL_DIGITS else f"{Decimal(digits):f}"


# From a schema as it was written to its normal form.


class _Names:
    """Collects the definitions of named types, and puts them back where they are first used."""

    def __init__(self) -> None:
        self._defined: dict[str, Any] = {}

    def flattened(self, avro: Any, namespace: str) -> Any:
        """Return a type in which each named type is only its name, and note the definitions."""
        if isinstance(avro, list):
            branches = [self.flattened(branch, namespace) for branch in avro]
            if any(isinstance(branch, list) for branch in branches):
                raise ValueError("a union directly inside a union")
            return branches
        if isinstance(avro, str):
            return avro if avro in _PRIMITIVES else self._full_name(avro, namespace)
        kind = _expect(avro, dict, "a type")["type"]
        if kind in ("record", "error", "enum", "fixed"):
            return self._define(avro, namespace)
        if kind in ("array", "map"):
            return {"type": kind, _INNER[kind]: self.flattened(avro[_INNER[kind]], namespace)}
        if isinstance(kind, str) and kind in _PRIMITIVES and (logical := _logical_type(avro)):
            return {"type": kind} | logical
        return self.flattened(kind, namespace)

    def inlined(self, avro: Any, seen: set[str]) -> Any:
        """Return a flattened type with the definition of each name that is not yet in `seen`."""
        if isinstance(avro, list):
            return [self.inlined(branch, seen) for branch in avro]
        if isinstance(avro, str):
            if avro in _PRIMITIVES or avro in seen:
                return avro
            if avro not in self._defined:
                raise ValueError(f"the type {avro.removeprefix('.')!r} is not defined")
            seen.add(avro)
            avro = self._defined[avro]
        if part := _INNER.get(avro["type"]):
            return avro | {part: self.inlined(avro[part], seen)}
        if "fields" not in avro:
            return avro
        fields = [field | {"type": self.inlined(field["type"], seen)} for field in avro["fields"]]
        return avro | {"fields": fields}

    def _full_name(self, name: str, namespace: str) -> str:
        if "." in name:
            return name
        inside, outside = f"{namespace}.{name}", f".{name}"
        return outside if inside not in self._defined and outside in self._defined else inside

    def _define(self, avro: dict[str, Any], namespace: str) -> str:
        name = _expect_text(avro["name"], "a name")
        if "." not in name:
            own = avro.get("namespace")
            name = f"{namespace if own is None else _expect_text(own, 'a namespace')}.{name}"
        earlier = self._defined.setdefault(name, None)  # A record may use its own name.
        definition = {"name": name} | self._body(avro, name.rpartition(".")[0])
        if self._defined[name] not in (None, definition):
            raise ValueError(f"{name.removeprefix('.')!r} is defined in two ways")
        self._defined[name] = earlier or definition
        return name

    def _body(self, avro: dict[str, Any], namespace: str) -> dict[str, Any]:
        if avro["type"] == "enum":
            symbols = _expect(avro["symbols"], list, "symbols")
            return {"type": "enum", "symbols": [_expect_text(each, "a symbol") for each in symbols]}
        if avro["type"] == "fixed":
            if type(size := avro["size"]) is not int or not 0 <= size < 2**31:
                raise ValueError(f"a fixed of size {size!r}")
            return {"type": "fixed", "size": size} | _logical_type(avro)
        fields = [
            {
                "name": _expect_text(_expect(field, dict, "a field")["name"], "a name"),
                "type": self.flattened(field["type"], namespace),
            }
            for field in _expect(avro.get("fields", []), list, "fields")
        ]
        if len({field["name"] for field in fields}) < len(fields):
            raise ValueError(f"two fields of {avro['name']!r} have one name")
        return {"type": "record", "fields": fields}


def _expect(value: Any, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{what} cannot be {value!r}")
    return value


def _expect_text(value: Any, what: str) -> str:
    """Check a name or a symbol. JSON can spell half a surrogate pair, which no column can hold."""
    return _expect(value, str, what).encode().decode()


def _logical_type(avro: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a type's logical type: its own, or else the one Kafka Connect implies."""
    name = avro.get("connect.name")
    if (own := _standard_type(avro)) or not isinstance(name, str):
        return own
    if name == _CONNECT_DECIMAL:
        return _connect_decimal(avro)
    return {"logicalType": name} if name in _CONNECT_TIMES else {}


def _connect_decimal(avro: dict[str, Any]) -> dict[str, Any]:
    try:
        given = avro["connect.parameters"]
        scale = int(given["scale"])
        precision = int(given.get("connect.decimal.precision", _CONNECT_PRECISION))
    except (KeyError, TypeError, ValueError, OverflowError):
        return {}
    return _standard_type(avro | {"logicalType": "decimal", "precision": precision, "scale": scale})


def _standard_type(avro: dict[str, Any]) -> dict[str, Any]:
    if (logical := avro.get("logicalType")) != "decimal":
        return {"logicalType": logical} if isinstance(logical, str) else {}
    precision, scale = avro.get("precision"), avro.get("scale", 0)
    if avro["type"] not in ("bytes", "fixed") or {type(precision), type(scale)} != {int}:
        return {}
    most = math.log10(2) * (8 * avro["size"] - 1) if avro["type"] == "fixed" else 2**31 - 1
    valid = precision and 0 <= scale <= precision <= most
    return {"logicalType": logical, "precision": precision, "scale": scale} if valid else {}


def _canonical(avro: Any) -> Any:
    if isinstance(avro, list):
        return list(map(_canonical, avro))
    if isinstance(avro, str):
        return avro.removeprefix(".")
    if avro["type"] in _PRIMITIVES:
        return avro["type"]
    kept = {part: avro[part] for part in ("name", "type", "symbols", "size") if part in avro}
    if "fields" in avro:
        kept["fields"] = [field | {"type": _canonical(field["type"])} for field in avro["fields"]]
    return kept | {p: _canonical(avro[p]) for p in ("name", "items", "values") if p in avro}


# From the normal form to the expanded one, which the rest of this module and the decoders walk.


class _Expansion:
    """Writes out each use of a named type, under a name of its own, and enforces the limits."""

    def __init__(self) -> None:
        self.recursive: dict[str, Any] = {}
        self.has_empty_union = False
        self._named: dict[str, Any] = {}
        self._in_progress: dict[str, Any] = {}
        self._count = 0

    def of(self, avro: Any, depth: int) -> Any:
        """Return the expanded form of a type that lies `depth` levels inside the record."""
        self._count += 1
        if self._count > _MAX_TYPES:
            raise ValueError(f"it has more than {_MAX_TYPES:,} types, which is the limit")
        if depth > MAX_NESTING:
            raise ValueError(f"it nests deeper than {MAX_NESTING} levels, which is the limit")
        if isinstance(avro, list):
            self.has_empty_union |= not avro
            return [self.of(branch, depth) for branch in avro]
        if isinstance(avro, dict):
            return self._of_dict(avro, depth)
        if avro in _PRIMITIVES:
            return {"type": avro}
        if record := self._in_progress.get(avro):
            self.recursive[record["name"]] = record
            return record["name"]
        return self._of_dict(self._named[avro], depth)

    def _of_dict(self, avro: dict[str, Any], depth: int) -> Any:
        kind = avro["type"]
        if kind in _PRIMITIVES:
            return {"type": kind} | _known_logical_type(avro)
        if kind in ("array", "map"):
            part = _INNER[kind]
            return {"type": kind, part: self.of(avro[part], depth + 1)}
        self._named[avro["name"]] = avro
        expanded: dict[str, Any] = {"type": kind, "name": f"t{self._count}"}
        if kind == "enum":
            return expanded | {"symbols": list(avro["symbols"])}
        if kind == "fixed":
            return expanded | {"size": avro["size"]} | _known_logical_type(avro)
        if depth and avro["name"] == VARIABLE_DECIMAL and avro["fields"] == _VARIABLE_FIELDS:
            expanded["logicalType"] = VARIABLE_DECIMAL
        self._in_progress[avro["name"]] = expanded
        expanded["fields"] = [
            {"name": field["name"], "type": self.of(field["type"], depth + 1)}
            for field in avro["fields"]
        ]
        del self._in_progress[avro["name"]]
        return expanded


def _known_logical_type(avro: dict[str, Any]) -> dict[str, Any]:
    """Keep a logical type unless it is unknown or out of place, as the specification asks."""
    kind, logical = avro["type"], avro.get("logicalType", "")
    if logical == "decimal":
        return {part: avro[part] for part in ("logicalType", "precision", "scale")}
    known = (kind, logical) in _LOGICAL or (logical, avro.get("size")) == ("uuid", 16)
    return {"logicalType": logical} if known else {}


def _kind(avro: Any) -> str | None:
    return avro["type"] if isinstance(avro, dict) else None


def _branches(avro: Any) -> list[Any]:
    """Return the branches of a union but for null, or else the one type."""
    return [b for b in avro if _kind(b) != "null"] if isinstance(avro, list) else [avro]


def _nested_types(avro: Any) -> Iterator[dict[str, Any]]:
    for branch in _branches(avro):
        if isinstance(branch, dict):
            yield branch
            inner = [field["type"] for field in branch.get("fields", ())]
            for each in inner + [branch[part] for part in ("items", "values") if part in branch]:
                yield from _nested_types(each)


def _types_by_path(avro: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    yield path, avro
    branches = _branches(avro)
    if len(branches) == 1 and _kind(branches[0]) == "record":
        for field in branches[0]["fields"]:
            yield from _types_by_path(field["type"], (*path, field["name"]))


def _is_empty(avro: Any) -> bool:
    """Say whether a value takes no bytes, so that an array can declare any number of them."""
    if _kind(avro) == "record":
        return all(_is_empty(field["type"]) for field in avro["fields"])
    return _kind(avro) == "null" or (_kind(avro) == "fixed" and not avro["size"])


# From the expanded form to Arrow's types, and to what each decoder gets.


def _field(name: str, avro: Any) -> pa.Field:
    kind = _arrow_type(avro)
    return _json_field(name) if kind is None else pa.field(name, kind)


def _json_field(name: str) -> pa.Field:
    return pa.field(name, pa.string(), metadata=JSON_COLUMN)


def _column_field(name: str, field: pa.Field) -> pa.Field:
    return _json_field(name) if holds_json(field) else field.with_name(name)


def _arrow_type(avro: Any) -> pa.DataType | None:
    """Return the Arrow type of an Avro type, or None if its values must be JSON text."""
    if isinstance(avro, list):
        kinds = [_arrow_type(branch) for branch in _branches(avro)]
        if len(kinds) == 1:
            return kinds[0]
        if kinds and all(kind in _INTEGERS for kind in kinds):
            return pa.int64()
        return pa.float64() if kinds == [pa.float32(), pa.float64()] else None
    kind = _kind(avro)
    if kind == "record" and avro["fields"] and "logicalType" not in avro:
        return pa.struct(_field(field["name"], field["type"]) for field in avro["fields"])
    if kind == "array":
        items = _arrow_type(avro["items"])
        if items is None and _is_numbers(avro["items"]):
            items = pa.float64()
        return None if items is None or pa.types.is_struct(items) else pa.list_(items)
    if kind is None or "logicalType" not in avro:
        return pa.string() if kind == "enum" else _PRIMITIVES.get(kind or "")
    if avro["logicalType"] != "decimal":
        return _LOGICAL.get((kind, avro["logicalType"]), pa.string())
    if avro["precision"] > 76:
        return None
    decimal = pa.decimal128 if avro["precision"] <= 38 else pa.decimal256
    return decimal(avro["precision"], avro["scale"])


def _number_type(avro: Any) -> pa.DataType | None:
    """Return the type of a field that is wanted as a number, where that is not its usual one.

    A union of numbers is then float64 and not JSON, and a time of Kafka Connect's is its integer.
    """
    branches = _branches(avro)
    is_one = len(branches) == 1 and _kind(branches[0])
    if is_one and branches[0].get("logicalType") in _CONNECT_TIMES:
        return _PRIMITIVES[branches[0]["type"]]
    return pa.float64() if _is_numbers(avro) else None


def _is_numbers(avro: Any) -> bool:
    branches = _branches(avro)
    return len(branches) > 1 and all(_arrow_type(branch) in _NUMBERS for branch in branches)


def _strip_logical(avro: Any, exempt: Callable[[Any], bool]) -> Any:
    """Remove the logical types, but for decimals and for those in a field that is `exempt`."""
    if isinstance(avro, list):
        return [_strip_logical(branch, exempt) for branch in avro]
    if isinstance(avro, str):
        return avro
    if avro.get("logicalType") == "decimal" and (exempt(avro) or _arrow_type(avro) is not None):
        return avro
    if avro["type"] in _PRIMITIVES:
        return avro["type"]
    plain = {part: avro[part] for part in ("type", "name", "size", "symbols") if part in avro}
    plain |= {
        part: _strip_logical(avro[part], exempt) for part in ("items", "values") if part in avro
    }
    if "fields" in avro:
        plain["fields"] = [
            f if exempt(f["type"]) else f | {"type": _strip_logical(f["type"], exempt)}
            for f in avro["fields"]
        ]
    return plain


def _parsed_by_fastavro(record: Any) -> Any:
    """Parse a schema with its symbols hidden, since fastavro refuses one such as "north-east"."""
    plain, named = copy.deepcopy(record), dict[str, Any]()
    enums = [avro for avro in _nested_types(plain) if "symbols" in avro]
    symbols = {avro["name"]: avro["symbols"] for avro in enums}
    for avro in enums:
        avro["symbols"] = []
    parsed = fastavro.parse_schema(plain, named)
    for name, own in symbols.items():
        named[name]["symbols"] = own
    return parsed
