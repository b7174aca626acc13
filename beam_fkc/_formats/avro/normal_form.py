"""A writer's Avro schema with only what bears on its bytes, and with every name resolved.

Defaults, aliases and invalid logical types are dropped unchecked, as Java drops them when it reads.
A name is NAMESPACE.NAME, and starts with the dot if it has no namespace. A time that only
its `connect.name` marks has that name as its logical type.
"""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "string", "bytes")
#: Kafka Connect's and Debezium's names for times, each with the logical type that it stands for.
CONNECT_TIMES = {
    "org.apache.kafka.connect.data.Date": ("int", "date"),
    "org.apache.kafka.connect.data.Timestamp": ("long", "timestamp-millis"),
    "io.debezium.time.Date": ("int", "date"),
    "io.debezium.time.Timestamp": ("long", "timestamp-millis"),
    "io.debezium.time.MicroTimestamp": ("long", "timestamp-micros"),
    "io.debezium.time.NanoTimestamp": ("long", "timestamp-nanos"),
}
_CONNECT_DECIMAL, _CONNECT_PRECISION = "org.apache.kafka.connect.data.Decimal", 64
_INNER = {"array": "items", "map": "values"}
_TOO_DEEP = "it nests too deep to be read"
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*+"?)|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)


def parse_json(text: str | bytes) -> Any:
    """Java allows comments in a schema."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        return json.loads(_STRING_OR_COMMENT.sub(lambda found: found[1] or " ", error.doc))


def normal_form(schema: Any, referred: Iterable[Any] = ()) -> Any:
    """Each named type is defined where it is first used, also one that is in `referred`.

    Raises ValueError for a schema that is not valid.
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
    """The branches of a union in normal form, each with the definitions that it needs."""
    names = _Names()
    try:
        return [names.inlined(branch, set()) for branch in names.flattened(union, "")]
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None


def canonical_form(schema: Any) -> str:
    """The specification's Parsing Canonical Form, which fingerprints are taken of."""
    return json.dumps(_canonical(normal_form(schema)), ensure_ascii=False, separators=(",", ":"))


class _Names:
    """Definitions by name. In a flattened type, each named type is only its name."""

    def __init__(self) -> None:
        self._defined: dict[str, Any] = {}

    def flattened(self, avro: Any, namespace: str) -> Any:
        if isinstance(avro, list):
            branches = [self.flattened(branch, namespace) for branch in avro]
            if any(isinstance(branch, list) for branch in branches):
                raise ValueError("a union directly inside a union")
            return branches
        if isinstance(avro, str):
            return avro if avro in _PRIMITIVES else self._full_name(avro, namespace)
        kind = _checked(avro, dict, "a type")["type"]
        if kind in ("record", "error", "enum", "fixed"):
            return self._define(avro, namespace)
        if kind in ("array", "map"):
            return {"type": kind, _INNER[kind]: self.flattened(avro[_INNER[kind]], namespace)}
        if kind in _PRIMITIVES and (logical := _logical_type(avro)):
            return {"type": kind} | logical
        return self.flattened(kind, namespace)

    def inlined(self, avro: Any, seen: set[str]) -> Any:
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
        name = _text(avro["name"], "a name")
        if "." not in name:
            own = avro.get("namespace")
            name = f"{namespace if own is None else _text(own, 'a namespace')}.{name}"
        earlier = self._defined.setdefault(name, None)  # A record may use its own name.
        definition = {"name": name} | self._body(avro, name.rpartition(".")[0])
        if self._defined[name] not in (None, definition):
            raise ValueError(f"{name.removeprefix('.')!r} is defined in two ways")
        self._defined[name] = earlier or definition
        return name

    def _body(self, avro: dict[str, Any], namespace: str) -> dict[str, Any]:
        if avro["type"] == "enum":
            symbols = _checked(avro["symbols"], list, "symbols")
            return {"type": "enum", "symbols": [_text(each, "a symbol") for each in symbols]}
        if avro["type"] == "fixed":
            if type(size := avro["size"]) is not int or not 0 <= size < 2**31:
                raise ValueError(f"a fixed of size {size!r}")
            return {"type": "fixed", "size": size} | _logical_type(avro)
        fields = [
            {
                "name": _text(_checked(field, dict, "a field")["name"], "a name"),
                "type": self.flattened(field["type"], namespace),
            }
            for field in _checked(avro.get("fields", []), list, "fields")
        ]
        if len({field["name"] for field in fields}) < len(fields):
            raise ValueError(f"two fields of {avro['name']!r} have one name")
        return {"type": "record", "fields": fields}


def _checked(value: Any, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{what} cannot be {value!r}")
    return value


def _text(value: Any, what: str) -> str:
    """JSON can spell half of a surrogate pair, which no column can hold."""
    return _checked(value, str, what).encode().decode()


def _logical_type(avro: dict[str, Any]) -> dict[str, Any]:
    name = avro.get("connect.name")
    if (own := _standard_type(avro)) or not isinstance(name, str):
        return own
    if name == _CONNECT_DECIMAL:
        return _connect_decimal(avro)
    return {"logicalType": name} if name in CONNECT_TIMES else {}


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
