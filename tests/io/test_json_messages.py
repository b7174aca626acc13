"""Messages of JSON, and dead letters that are too large for a topic."""

import base64
import json
import tracemalloc

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import FairCenters, Fields
from beam_fkc._formats.messages.decoding import JsonDecoder
from beam_fkc._formats.messages.encoding import CUT_FROM, dead_letter_message
from beam_fkc._records.column_names import MESSAGE
from beam_fkc._records.mapping import map_table
from beam_fkc.io import DecodeJson, EncodeJson
from tests.io.support import AnyVector

FIELDS = Fields(features=["at.x"], group="g", id="n", keep=["note"])
GOOD = b'{"at": {"x": 1.5},\n "g": "a", "n": 1}'


def decoded(messages):
    batch = pa.table({MESSAGE: pa.array(messages, pa.large_binary())})
    mapped = [map_table(table, FIELDS, AnyVector()) for table in JsonDecoder(FIELDS).tables(batch)]
    assert sum(each.read for each in mapped) == len(messages)
    points = [points for each in mapped for _, points in each.blocks]
    return points, [entry for each in mapped for entry in each.rejected]


def test_each_value_is_read_by_its_own_type():
    other = b'\xef\xbb\xbf{"at.x": "2", "g": 1, "n": 123456789012345678901, "note": [1, {"a": 2}]}'
    [points], rejected = decoded([GOOD, other])
    assert rejected == []
    assert points.vectors.tolist() == [[1.5], [2.0]]
    assert [points.names[group] for group in points.groups] == ["a", "1"]
    assert points.ids.tolist() == [1, "123456789012345678901"]
    assert points.records.tolist() == ['{"note":null}', '{"note":[1,{"a":2}]}']


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (None, "the message has no value (a tombstone)"),
        (b"", "the message is not JSON"),
        (b'{"at": ', "the message is not JSON"),
        (b'{"g": "\xff"}', "the message is not JSON"),
        (GOOD + b"\n" + GOOD, "the message is not JSON"),
        (b"[1]", "the message is JSON, but not an object"),
        (b"[" * 5000, "nested more than 50 levels"),
        (b"\0\0\0\0\7" + GOOD, "it starts as the confluent framing does"),
        (b'{"at": {"X": 1}, "g": "a", "\\ud800": 1}', "at.X"),
        (b'{"at": {"x": NaN}, "g": "a"}', "is not a finite number"),
    ],
)
def test_a_bad_message_is_rejected_and_kept(message, reason):
    [points], [entry] = decoded([GOOD, message, GOOD])
    assert points.size == 2
    assert reason in entry["reason"]
    kept = entry["record"][MESSAGE]
    assert (None if kept is None else base64.b64decode(kept)) == message
    assert decoded([message])[1] == [entry]


def test_a_pipeline_summarises_json_and_cuts_a_huge_reject_down():
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = (
            pipeline
            | beam.Create([(b"k", GOOD), (b"k", b"x" * 800_000)])
            | DecodeJson(FIELDS)
            | FairCenters(**FIELDS.keywords, quotas={"a": 1}, window=None)
        )
        vectors = result.summaries | beam.Map(lambda summary: summary["centers"][0]["vector"])
        assert_that(vectors, equal_to([[1.5]]), label="centers")
        fits = result.rejected | EncodeJson() | beam.Map(lambda pair: len(pair[1]) <= 1_000_000)
        assert_that(fits, equal_to([True]), label="rejects")


@pytest.mark.parametrize(
    "large",
    [
        {"key": "é" * 9000},
        {"reason": "\0" * 9000},
        {"record": "x" * 9000},
        {"record": {"vector": [0.5] * 9000}},
        {"record": {f"f{n}": n for n in range(9000)}},
        {"record": {"x" * 9000: 1}},
    ],
)
def test_whatever_makes_a_dead_letter_large_is_cut(large):
    entry = {"key": None, "reason": "why", "record": {}} | large
    key, value = dead_letter_message(entry, 2000)
    assert 500 < len(key) + len(value) <= 2000
    assert json.loads(value)["record"][CUT_FROM] == sum(map(len, dead_letter_message(entry)))


def test_a_cut_message_keeps_its_start_and_the_small_fields():
    message = bytes(range(256)) * 40
    record = {"x": 1.5, MESSAGE: base64.b64encode(message).decode()}
    cut = json.loads(dead_letter_message({"key": "k", "reason": "why", "record": record}, 2001)[1])
    start = base64.b64decode(cut["record"][MESSAGE])
    assert (cut["key"], cut["reason"], cut["record"]["x"]) == ("k", "why", 1.5)
    assert len(start) > 1000
    assert message.startswith(start)


def with_field(text):
    return GOOD.replace(b"{", b'{"unused": ' + text.encode() + b", ", 1)


@pytest.mark.parametrize("item", ["[]", '{"a":"]\\""}', "0.5"])
@pytest.mark.sweep
def test_a_huge_array_that_is_not_used_costs_a_few_times_its_size(item):
    message = with_field('{"in": [' + f"{item}," * (12_000_000 // (len(item) + 1)) + '"é"]}')
    tracemalloc.start()
    try:
        [points], rejected = decoded([message])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (points.size, rejected) == (1, [])
    assert peak < 25 * len(message)  # Most is orjson's reserve, which it does not touch.


def test_a_rejected_message_keeps_its_huge_array_as_text():
    huge = "[" + "[]," * 400_000 + '"é\\"]"]'
    _, [entry] = decoded([f'{{"unused": {huge}, "small": [1]}}'.encode()])
    assert (entry["record"]["unused"], entry["record"]["small"]) == (huge, [1])


def test_too_many_values_outside_huge_arrays_make_a_bad_record():
    members = ",".join(f'"{n}":[]' for n in range(300_000))
    [points], [entry] = decoded([with_field(f"{{{members}}}"), with_field(f'"{"[," * 600_000}"')])
    assert (points.size, entry["reason"]) == (1, "the message has over 500,000 values")
