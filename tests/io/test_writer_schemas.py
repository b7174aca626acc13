"""Writers' schemas that Java reads, although a strict parser would not, and ones that none does."""

import json

import pytest
from fastavro.schema import to_parsing_canonical_form

from beam_fkc import DataError, UsageError
from beam_fkc._formats.avro.schema import canonical_form, normal_form
from beam_fkc._formats.messages.framing import single_object_header
from beam_fkc.io import DecodeAvro, load_schema, survey
from tests.io.support import DECIMAL, ENUM, array, confluent, container, fates, record, rows_of

POS = record("Pos", n="int") | {"namespace": "geo"}
FIXED = {"type": "fixed", "name": "F", "size": 2}

#: A field's description, its bytes and its value. The field before it defines geo.Pos.
LENIENT = {
    "null for a string": ({"type": "string", "default": None}, b"\2a", "a"),
    "text for null": ({"type": ["null", "long"], "default": "null"}, b"\2\6", 3),
    "text for a boolean": ({"type": "boolean", "default": "false"}, b"\1", True),
    "null for an array": ({"type": array("int"), "default": None}, b"\2\6\0", [3]),
    "any symbol": ({"type": ENUM | {"symbols": ["a", "north-east"]}}, b"\2", "north-east"),
    "scale over precision": ({"type": DECIMAL | {"scale": 6}}, b"\2\7", b"\7"),
    "a negative scale": ({"type": DECIMAL | {"scale": -1}}, b"\2\7", b"\7"),
    "precision as text": ({"type": DECIMAL | {"precision": "5"}}, b"\2\7", b"\7"),
    "too wide a decimal": ({"type": DECIMAL | FIXED}, b"ab", '"ab"'),
    "a decimal int": ({"type": DECIMAL | {"type": "int", "scale": 9}}, b"\6", 3),
    "a name as an object": ({"type": {"type": "geo.Pos"}}, b"\6", {"n": 3}),
}


def lenient_schema(case):
    fields = [{"name": "at", "type": POS}, {"name": "z", **LENIENT[case][0]}]
    return {"type": "record", "name": "R", "fields": [*fields, {"name": "x", "type": "long"}]}


@pytest.mark.parametrize("case", LENIENT)
def test_what_has_no_bearing_on_the_bytes_is_ignored(case, registry, tmp_path):
    schema, (_, middle, value) = lenient_schema(case), LENIENT[case]
    datum = b"\2" + middle + b"\x80\x80\1"
    (path := tmp_path / "writer.avsc").write_text(json.dumps(schema))
    registry.add(9, schema)
    (tmp_path / "in.avro").write_bytes(container(schema, 1, datum))
    rows = rows_of(tmp_path / "in.avro", ["z", "x"])
    for decode, header in [
        (DecodeAvro("plain", path), b""),
        (DecodeAvro("single-object", path), single_object_header(schema)),
        (DecodeAvro("confluent", registry=registry.url), confluent(9, b"")),
    ]:
        rows += fates(decode, [header + datum]).values()
    assert [(row["z"], row["x"]) for row in rows] == [(value, 8192)] * 4


def test_comments_are_skipped_but_not_inside_text(tmp_path):
    text = '// A licence.\n{"type": "record", /* "name": 1, */ "name": "R", "fields": [%s]}'
    text %= '{"name": "a//b\\"/*", "type": "double"}'
    (tmp_path / "writer.avsc").write_text(text)
    assert fates(DecodeAvro("plain", tmp_path / "writer.avsc"), [bytes(8)]) == {
        bytes(8): {'a//b"/*': 0.0}
    }
    (tmp_path / "in.avro").write_bytes(container(text, 0, b""))
    assert survey(tmp_path / "in.avro").columns == ('a//b"/*',)


#: A type that is used before it is defined, and one that has no namespace inside one that has.
NAMES = record(
    "a.R", early="Late", bare=record("B", n="int") | {"namespace": ""}, again="B", late=ENUM
)
NAMES["fields"][-1]["type"] = ENUM | {"name": "Late"}


@pytest.mark.parametrize(
    ("schema", "fingerprint"),
    [
        (lenient_schema("text for null"), "b8cda3312ee54596"),
        (lenient_schema("too wide a decimal"), "bbd55c94fe9ab1a0"),
        (lenient_schema("a name as an object"), "1bc043f76d4d52ed"),
        (NAMES, "d00dd62aec54273a"),
    ],
)
def test_fingerprints_are_those_of_avro_1_12_for_java(schema, fingerprint):
    assert single_object_header(schema).hex() == f"c301{fingerprint}"
    assert normal_form(normal_form(schema)) == normal_form(schema)


@pytest.mark.parametrize("name", ["point", "summary", "reject"])
def test_a_strict_schemas_canonical_form_is_fastavros(name):
    assert canonical_form(load_schema(name)) == to_parsing_canonical_form(load_schema(name))


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("geo.Nowhere", "'geo.Nowhere' is not defined"),
        ([POS, POS | {"fields": []}], "defined in two ways"),
        (record("R", n="int"), "defined in two ways"),
        (["null", ["int"]], "union directly inside"),
        ({"type": "array"}, "lacks 'items'"),
        (FIXED | {"size": "2"}, "a fixed of size"),
        (ENUM | {"symbols": "ab"}, "symbols cannot be"),
        (ENUM | {"symbols": ["\ud800"]}, "surrogates"),
        (7, "a type cannot be 7"),
    ],
)
def test_what_leaves_the_bytes_in_doubt_is_refused(tmp_path, kind, said):
    with pytest.raises(UsageError, match=said):
        DecodeAvro("plain", record("R", z=kind))
    (tmp_path / "in.avro").write_bytes(container(record("R", z=kind), 0, b""))
    with pytest.raises(DataError, match=said):
        survey(tmp_path / "in.avro")
