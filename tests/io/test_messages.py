import base64
import io
import json
import random
import struct

import apache_beam as beam
import fastavro
import pytest
from fastavro.schema import fingerprint, to_parsing_canonical_form

from beam_fkc import FairCenters, Fields, UsageError
from beam_fkc._formats.messages.framing import single_object_header
from beam_fkc.io import DecodeAvro, EncodeAvro, EncodeJson, RegistryError, load_schema
from tests.io.support import (
    FIELDS,
    POINT,
    V1,
    V2,
    confluent,
    datum,
    fates,
    record,
    run,
)

NESTED = record(x="double", y="double", g="string", extra=["null", "int", "string"])


def test_a_single_object_is_read_by_the_schema_that_its_fingerprint_names(tmp_path):
    (path := tmp_path / "writer.avsc").write_text(json.dumps(V2))
    digest = fingerprint(to_parsing_canonical_form(V2), "CRC-64-AVRO")
    message = b"\xc3\x01" + bytes.fromhex(digest) + datum(V2)
    found = fates(DecodeAvro("single-object", [V1, path]), [message])
    assert found == {message: {"g": "a", "note": "hi", "y": -73.5, "x": 1.25}}


def test_writer_schemas_change_and_are_fetched_once(registry):
    fields = Fields(("x", "y"), "g", keep=("note",))
    old, new = confluent(1, datum(V1)), confluent(2, datum(V2))
    found = fates(DecodeAvro("confluent", registry=registry.url, fields=fields), [old], [new, old])
    assert found[old] == {"x": 1.25, "y": -73.5, "g": "a", "note": None}
    assert found[new] == {"x": 1.25, "y": -73.5, "g": "a", "note": "hi"}
    assert registry.calls == ["/schemas/ids/1", "/schemas/ids/2"]


def test_references_to_other_subjects_are_followed(registry):
    place = record("Place", city="string") | {"namespace": "n"}
    registry.add(4, place, "place")
    trip = record(x="double", start="Place", end=["null", "n.Place"]) | {"namespace": "n"}
    registry.add(5, trip, references=[{"name": "n.Place", "subject": "place", "version": 1}])
    message = confluent(5, struct.pack("<d", 2.5) + b"\x02A\x02\x02B")
    found = fates(DecodeAvro("confluent", registry=registry.url), [message])
    assert found[message] == {
        "x": 2.5,
        "start": {"city": "A"},
        "start.city": "A",
        "end": {"city": "B"},
        "end.city": "B",
    }


@pytest.mark.parametrize("declared", ["plain", "single-object", "confluent"])
def test_another_framing_is_rejected_by_name(registry, declared):
    bodies = [datum(V1, x=x) for x in (0.0, 1.0, 0.1, 1.2345678806304932)]
    headers = {"plain": b"", "single-object": single_object_header(V1)}
    headers["confluent"] = confluent(1, b"")
    decode = DecodeAvro(declared, [] if declared == "confluent" else [V1], registry.url)
    found = fates(decode, [header + body for header in headers.values() for body in bodies])
    for framing, header in headers.items():
        for body in bodies:
            fate = found[header + body]
            if framing == declared:
                assert fate["x"] == struct.unpack_from("<d", body)[0]
            else:
                assert f"declared framing, {declared}:" in fate
                assert framing == "plain" or f"as the {framing} framing" in fate


def test_a_framed_message_that_happens_to_fit_plain_gives_no_wrong_numbers():
    [y] = struct.unpack("<d", b"abc\x0cdef@")
    message = confluent(1, datum(V1, y=y))
    stream = io.BytesIO(message)
    assert fastavro.schemaless_reader(stream, V1)["x"] != POINT["x"]
    assert stream.read() == b""
    assert "confluent" in fates(DecodeAvro("plain", V1), [message])[message]


@pytest.mark.parametrize("schema", [V1, NESTED], ids=["by columns", "by rows"])
def test_a_short_and_a_long_message_do_not_cancel_out(schema):
    good = datum(schema)
    short, long, double = good[:-1], good[-1:] + good, good + good
    found = fates(DecodeAvro("plain", schema), [good, short, long, double, datum(schema, x=3.0)])
    assert [fate["x"] for fate in found.values() if isinstance(fate, dict)] == [1.25, 3.0]
    assert "ends too soon" in found[short]
    assert f"leaves {len(good)} of its bytes over" in found[double]


@pytest.mark.parametrize("fields", [None, FIELDS], ids=["all fields", "some"])
def test_a_fate_does_not_depend_on_the_bundle(fields, capfd):
    schema = record(
        x="double",
        note=["null", "string"],
        tags={"type": "array", "items": "long"},
        kind={"type": "enum", "name": "Kind", "symbols": ["u", "v"]},
        y="double",
        g="string",
    )
    rng, messages, valid = random.Random(1), [], {}
    for number in range(300):
        message = bytearray(datum(schema, x=number + 0.1, tags=[number, 2], kind="v"))
        if number % 2:
            at = rng.randrange(8, len(message))
            message[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(6))
        else:
            valid[bytes(message)] = number + 0.1
        messages.append(bytes(message))
    decode = DecodeAvro("plain", schema, fields=fields)
    together, alone = fates(decode, messages), fates(decode, *([each] for each in messages))
    assert {m: repr(f) for m, f in together.items()} == {m: repr(f) for m, f in alone.items()}
    assert {message: together[message]["x"] for message in valid} == valid
    assert sum(isinstance(fate, str) for fate in together.values()) > 100
    assert capfd.readouterr().err == ""


def test_tombstones_and_bad_messages_are_counted_and_keep_their_bytes(tmp_path):
    bad = [b"", b"\0\0\0\0", datum(V1) + b"!", datum(V1, x=float("nan"))]
    pairs = [(b"gone", None), (None, datum(V1)), *((None, message) for message in bad)]

    def build(pipeline):
        result = (
            pipeline
            | beam.Create(pairs)
            | DecodeAvro("plain", V1, fields=FIELDS)
            | FairCenters(features=["x", "y"], group="g", quotas={"a": 1}, window=None)
        )
        return {"summaries": result.summaries, "rejected": result.rejected}

    held, counts = run(build, tmp_path)
    assert (counts["read"], counts["points"], counts["rejected"]) == (6, 1, 5)
    assert held["summaries"][0]["centers"][0]["vector"] == [1.25, -73.5]
    kept = {entry["record"]["__message__"]: entry for entry in held["rejected"]}
    assert kept.keys() == {None, *(base64.b64encode(message).decode() for message in bad)}
    assert "tombstone" in kept[None]["reason"]
    assert base64.b64decode(kept[None]["record"]["__message_key__"]) == b"gone"


def test_without_a_time_field_each_row_keeps_its_elements_timestamp(tmp_path):
    def build(pipeline):
        result = (
            pipeline
            | beam.Create([1, 299, 901], reshuffle=False)
            | beam.Map(lambda t: beam.window.TimestampedValue(datum(V1, x=t), t))
            | DecodeAvro("plain", V1)
            | FairCenters(features=["x"], group="g", quotas={"a": 2}, window="5m", every="5m")
        )
        return {"summaries": result.summaries}

    summaries = run(build, tmp_path)[0]["summaries"]
    timestamps = [sorted(center["timestamp"][14:19] for center in s["centers"]) for s in summaries]
    assert sorted(timestamps) == [["00:01", "04:59"], ["15:01"]]


def test_a_registry_in_trouble_is_retried_and_rejects_nothing(registry, caplog, monkeypatch):
    monkeypatch.setattr("beam_fkc._formats.messages.registry.GRACE_SECONDS", 30)
    registry.troubles, registry.login = [503, 0, 500, 429, *[404] * 3, *[200] * 3], "me:s3cr/et"
    url = registry.url.replace("//", "//me:s3cr%2Fet@")
    message = confluent(1, datum(V1))
    assert fates(DecodeAvro("confluent", registry=url), [message])[message]["x"] == 1.25
    assert "trying again" in caplog.text
    assert "s3cr" not in caplog.text


@pytest.mark.parametrize(("troubles", "said"), [([503] * 99, "status 503"), ([], "credentials")])
def test_a_registry_that_stays_unusable_fails_the_bundle(registry, monkeypatch, troubles, said):
    monkeypatch.setattr("beam_fkc._formats.messages.registry.RETRY_SECONDS", 0.05)
    registry.troubles, registry.login = troubles, "me:right"
    decode = DecodeAvro("confluent", registry=registry.url, registry_auth="me:s3cret")
    with pytest.raises(RegistryError, match=said) as raised:
        fates(decode, [confluent(1, datum(V1))])
    assert "s3cret" not in str(raised.value)


def test_an_id_that_gives_no_avro_record_is_a_reject(registry):
    registry.add(3, "syntax", schemaType="PROTOBUF")
    registry.add(4, "string")
    messages = [confluent(schema_id, datum(V1)) for schema_id in (9, 3, 4, 2**31)]
    found = fates(DecodeAvro("confluent", registry=registry.url), messages, messages)
    causes = ["does not know", "PROTOBUF", "record", "so large an id"]
    for message, cause in zip(messages, causes, strict=True):
        assert cause in found[message]
    assert [registry.calls.count(f"/schemas/ids/{n}") for n in (3, 4, 2**31)] == [1, 1, 0]


def test_summaries_are_encoded_in_each_framing(registry, tmp_path):
    schema = load_schema("summary")
    headers = {"plain": b"", "single-object": single_object_header(schema)}
    headers["confluent"] = confluent(77, b"")

    def build(pipeline):
        centers = FairCenters(features=["x"], group="g", key="note", quotas={"a": 1}, window=None)
        summaries = (pipeline | beam.Create([POINT]) | centers).summaries
        encoders = {name: EncodeAvro(name, registry.url, "out-value") for name in headers}
        return {n: summaries | n >> e for n, e in (encoders | {"json": EncodeJson()}).items()}

    held = {name: list(map(bytes, pair)) for name, [pair] in run(build, tmp_path)[0].items()}
    assert {key for key, _ in held.values()} == {b"hi"}
    assert json.loads(held["json"][1])["centers"][0]["vector"] == [1.25]
    for name, header in headers.items():
        stream = io.BytesIO(held[name][1])
        assert stream.read(len(header)) == header
        summary = fastavro.schemaless_reader(stream, schema)
        assert stream.read() == b""
        assert (summary["centers"][0]["vector"], summary["outliers"]) == ([1.25], [])
    assert registry.latest("out-value") == schema


MILLIS, MICROS = (
    record(t={"type": "long", "logicalType": f"timestamp-{unit}"}) for unit in ("millis", "micros")
)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["auto", V1], "must be plain, single-object or confluent"),
        (["plain"], "needs the writer's schema"),
        (["plain", [V1, V2]], "exactly one"),
        (["plain", "absent.avsc"], "absent.avsc cannot be read"),
        (["plain", record(x="nonsense")], "not valid Avro"),
        (["plain", V1, None, None, Fields(("lat",), "g")], "no column 'lat'"),
        (["single-object", [MILLIS, MICROS]], "share a fingerprint"),
        (["confluent"], "needs a schema registry"),
        (["confluent", [], "me:s3cret@127.0.0.1"], "http"),
    ],
)
def test_a_mistake_is_refused_when_the_transform_is_made(arguments, said):
    with pytest.raises(UsageError, match=said) as raised:
        DecodeAvro(*arguments)
    assert "s3cret" not in str(raised.value)
