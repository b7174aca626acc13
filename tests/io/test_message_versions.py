"""Messages have the newest schema, or on request the one that their consumers hold."""

import io
import json

import fastavro
import pytest

from beam_fkc._formats.messages.framing import single_object_header
from beam_fkc.io import EncodeAvro, load_schema
from tests.io.mock_registry import serving
from tests.io.summaries import VERSION_4, WITH_OUTLIERS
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


def test_version_2_is_the_released_schema():
    assert json.dumps(load_schema("summary", 2)) == RELEASED["schema"]


@pytest.mark.parametrize("framing", ["plain", "single-object"])
def test_version_2_gives_the_released_bytes(framing):
    values = messages(EncodeAvro(framing, schema_version=2), WITH_OUTLIERS)
    assert [value.hex() for value in values] == RELEASED[framing]


@pytest.mark.parametrize("framing", ["plain", "single-object"])
@pytest.mark.parametrize("version", [None, 3])
def test_a_message_says_that_its_summary_is_partial_or_thinned(framing, version):
    schema = load_schema("summary", version)
    header = b"" if framing == "plain" else single_object_header(schema)
    partial = [summary | {"partial": True} for summary in THINNED]
    for value in messages(EncodeAvro(framing, schema_version=version), partial):
        assert value.startswith(header)
        found = decoded(value[len(header) :], schema)
        assert (found["partial"], found["thinned"]) == (True, True)


def test_by_default_a_message_has_every_field():
    summary = VERSION_4[-1]
    [value] = messages(EncodeAvro("plain"), [summary])
    assert decoded(value, load_schema("summary")).keys() >= summary.keys()


def test_confluent_messages_can_stay_at_version_2():
    with serving() as registry:
        values = messages(EncodeAvro("confluent", registry.url, "s", schema_version=2), THINNED)
        registered = registry.latest("s")
    assert registered == json.loads(RELEASED["schema"])
    assert [value[5:].hex() for value in values] == RELEASED["plain"]
