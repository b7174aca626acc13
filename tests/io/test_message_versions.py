"""An upgrade changes nothing for consumers of plain and single-object messages."""

import io
import json

import fastavro
import pytest

from beam_fkc.io import EncodeAvro, load_schema
from beam_fkc.io._avro.framing import single_object_header
from tests.io.mock_registry import serving
from tests.io.test_writers import VERSION_4, WITH_OUTLIERS
from tests.transforms.support import golden

RELEASED = golden("messages-v2")
THINNED = [summary | {"thinned": True} for summary in WITH_OUTLIERS]


def messages(encoder, summaries):
    return [value for _, value in map(encoder._encoder, summaries)]


def decoded(datum, schema):
    stream = io.BytesIO(datum)
    summary = fastavro.schemaless_reader(stream, schema)
    assert stream.read() == b""
    return summary


def test_the_default_schema_is_the_released_one():
    assert json.dumps(load_schema("summary")) == RELEASED["schema"]


@pytest.mark.parametrize("framing", ["plain", "single-object"])
@pytest.mark.parametrize(("summaries", "warnings"), [(WITH_OUTLIERS, 0), (THINNED, 1)])
def test_messages_are_the_released_bytes(framing, summaries, warnings, caplog):
    assert [value.hex() for value in messages(EncodeAvro(framing), summaries)] == RELEASED[framing]
    assert caplog.text.count("does not carry `thinned`") == warnings


@pytest.mark.parametrize("framing", ["plain", "single-object"])
def test_version_3_is_written_on_request(framing, caplog):
    schema = load_schema("summary", 3)
    header = b"" if framing == "plain" else single_object_header(schema)
    for value in messages(EncodeAvro(framing, schema_version=3), THINNED):
        assert value.startswith(header)
        assert decoded(value[len(header) :], schema)["thinned"] is True
    assert not caplog.text


@pytest.mark.parametrize(("version", "warnings"), [(2, 3), (3, 3), (4, 0)])
def test_each_field_of_version_4_that_is_lost_is_logged_once(version, warnings, caplog):
    values = messages(EncodeAvro("plain", schema_version=version), VERSION_4[-2:] * 2)
    last = decoded(values[-1], load_schema("summary", version))
    assert last["centers"][0].get("cluster_size") == (3 if version == 4 else None)
    assert caplog.text.count("set schema_version=4") == warnings


def test_confluent_messages_can_stay_at_version_2():
    with serving() as registry:
        values = messages(EncodeAvro("confluent", registry.url, "s", schema_version=2), THINNED)
        registered = registry.latest("s")
    assert registered == json.loads(RELEASED["schema"])
    assert [value[5:].hex() for value in values] == RELEASED["plain"]
