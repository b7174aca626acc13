"""FairCenters on a TestStream."""

import io
import json
import random
import time
from base64 import b64decode
from unittest.mock import Mock

import apache_beam as beam
import fastavro
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.periodicsequence import PeriodicImpulse

from beam_fkc._hosts.beam import dofns, quirks
from beam_fkc.io import DecodeAvro, DecodeJson
from tests.transforms.support import (
    YEAR,
    S,
    as_bounded,
    ends,
    operator,
    pipeline,
    records,
    run,
    settings,
)
from tests.transforms.test_bounded import crowd, per_window, timestamped

CLOCKS = pytest.mark.parametrize("clock", ["data", "watermark"])


def send(stream, *times):
    for row in records(times):
        stream.advance_watermark_to(row["t"]).add_elements([timestamped(row)])
    return stream


@CLOCKS
def test_gaps_and_the_end_of_the_stream(clock):
    found = run(send(Stream(), 1, 299, 901), "stream", clock=clock)
    assert ends(found.summaries) == [(300, 2), (1200, 1)]


@CLOCKS
def test_long_silence(clock):
    found = run(send(Stream(), 1, 10 * YEAR), "stream", clock=clock, window="1s", every="1s")
    assert ends(found.summaries) == [(2, 1), (10 * YEAR + 1, 1)]


@CLOCKS
@pytest.mark.parametrize(
    "keywords", [{"every": "100s"}, {"window": "90pts", "every": "70pts", "id": None}]
)
@pytest.mark.slow
def test_disorder_within_max_delay_changes_nothing(clock, keywords):
    rows, draw = crowd(), random.Random(1)
    arrivals = sorted(((row["t"] + draw.randrange(60), n) for n, row in enumerate(rows)))
    stream = Stream()
    for start in range(0, len(rows), 43):
        some = arrivals[start : start + 43]
        stream.advance_watermark_to(some[0][0])
        stream.add_elements([timestamped(rows[n]) for _, n in some])
    found = run(stream, "stream", key="k", clock=clock, max_delay="60s", **keywords)
    assert as_bounded(found.summaries) == run(rows, key="k", **keywords).summaries
    assert found.counters["points"] == len(rows)


def test_backlog_under_a_wall_clock_watermark():
    stream = Stream()
    for step in range(9):
        stream.advance_watermark_to(YEAR + step)
        stream.add_elements(records(range(100 * step, 100 * step + 100)))
    found = run(stream, "stream")
    assert ends(found.summaries) == [(300, 300), (600, 300), (900, 300)]
    assert found.timestamps == [(YEAR + 3) * S, (YEAR + 6) * S, quirks.END_OF_INPUT]


@CLOCKS
def test_straggler(clock):
    (straggler,) = records([2])
    straggler |= {"unused": [1, {"a": None}]}
    stream = send(Stream(), 1, 310, 320, 330, 340).add_elements([timestamped(straggler)])
    found = run(stream, "stream", clock=clock)
    assert ends(found.summaries) == [(300, 1), (600, 4)]
    assert [summary["late"] for summary in found.summaries] == [0, 1]
    reason = "late: its key's windows up to 1970-01-01T00:05:00Z had been emitted"
    assert found.late == [{"key": None, "reason": reason, "record": straggler}]


FIELDS = [("t", "long"), ("x", "double"), ("y", "double"), ("g", "string"), ("id", "long")]
SCHEMA = {
    "type": "record",
    "name": "Point",
    "fields": [{"name": n, "type": kind} for n, kind in [*FIELDS, ("unused", "long")]],
}


def avro(record):
    fastavro.schemaless_writer(message := io.BytesIO(), SCHEMA, record)
    return message.getvalue()


@pytest.mark.parametrize("size", [1, 200], ids=["few rows", "a table"])
@pytest.mark.parametrize("kind", ["avro", "json", "arrow"])
def test_a_late_record_is_whole_however_it_came(kind, size):
    late = records([2] * size, range(size), unused=2**60 + 1)
    encode = {"avro": avro, "json": lambda record: json.dumps(record).encode()}.get(kind)
    stream = Stream()
    for moment, rows in enumerate([records([1, *range(310, 380)], unused=0), late]):
        stream.advance_watermark_to(YEAR + 10 * moment)
        stream.add_elements([*map(encode, rows)] if encode else [pa.Table.from_pylist(rows)])
    fields = settings().fields
    decode = {"avro": DecodeAvro("plain", [SCHEMA], fields=fields), "json": DecodeJson(fields)}
    found = run(stream | decode[kind] if encode else stream, "stream")
    whole = [entry["record"] for entry in found.late]
    if encode:
        assert [b64decode(record.pop("__message__")) for record in whole] == [*map(encode, late)]
    assert whole == late


def test_a_record_delivered_twice_counts_once():
    stream = send(Stream(), 1, 2).add_elements([timestamped(row) for row in records([1, 2, 3])])
    found = run(stream, "stream", max_delay="10s")
    assert (ends(found.summaries), found.counters["duplicates"]) == ([(300, 3)], 2)


@CLOCKS
@pytest.mark.sweep
def test_no_summary_is_dropped_downstream(clock):
    stream = send(Stream(), *range(10, 1100, 30))
    grouped = per_window(beam.window.FixedWindows(60))
    found = run(stream, "stream", after=grouped, clock=clock, max_delay="60s")
    assert ends(found.summaries) == [(300, 10), (600, 10), (900, 10), (1200, 7)]
    assert [count for _, count in sorted(found.after)[:3]] == [1, 1, 1]


def state_left(found):
    """The cells and timers that the runner holds for the stateful step."""
    context = found.job._evaluation_context
    (keys,) = (
        states
        for step, states in context._transform_keyed_states.items()
        if step.full_label == "FairCenters/Sketches/ParDo"
    )
    assert keys
    return [
        v for key in keys.values() for cells in (key.state, key.timers) for v in cells.values() if v
    ]


@CLOCKS
@pytest.mark.sweep
def test_a_key_is_forgotten_while_the_stream_goes_on(clock, monkeypatch):
    """A straggler starts its key afresh only if nothing at all was left."""
    monkeypatch.setattr(dofns, "wall_clock", lambda: 0)
    stream = send(Stream(), 10)
    for moment, passed in ((350, 340), (650, 300)):
        stream.advance_watermark_to(moment).advance_processing_time(passed)
        stream.advance_watermark_to(moment + 1)
        stream.add_elements([timestamped(row) for row in records([20], [moment])])
    idle = {"idle": "1m"} if clock == "data" else {}
    found = run(stream, "stream", clock=clock, forget_after="300s", **idle)
    assert [entry["record"]["id"] for entry in found.late] == [350]
    assert ends(found.summaries) == [(300, 1)] * 2
    assert state_left(found) == []


def test_a_silent_key_is_summarised_though_the_watermark_is_stuck(monkeypatch):
    monkeypatch.setattr(dofns, "wall_clock", lambda: 0)
    stream = send(Stream(), -3590).advance_processing_time(700).advance_processing_time(1)
    found = run(stream, "stream")
    assert (ends(found.summaries), found.timestamps) == ([(-3300, 1)], [600 * S])


def test_a_runner_that_fires_timers_early_refuses_a_live_source():
    with pytest.raises(ValueError, match="cannot summarise an unbounded input"):
        pipeline() | PeriodicImpulse() | beam.Map(lambda tick: {"t": tick}) | operator()


@pytest.mark.parametrize("streaming", [True, False])
@pytest.mark.parametrize("more", [{}, {"clock": "watermark"}, {"sticky": 0.1}])
@pytest.mark.sweep(quick=2)
def test_assert_that_sees_every_summary_on_the_default_runner(streaming, more):
    """With a TestStream, that runner does not try to download Prism."""
    stream = send(Stream(), 1, 299, 301, 901).advance_watermark_to_infinity()
    with beam.Pipeline(options=PipelineOptions([], streaming=streaming)) as job:
        summaries = (job | stream | operator(max_delay="30s", **more)).summaries
        assert_that(summaries | beam.Map(lambda summary: summary["count"]), equal_to([2, 1, 1]))


@CLOCKS
def test_a_later_group_by_key_loses_no_summary_when_the_watermark_jumps(clock):
    stream = send(Stream(), 1, 299, 301, 302, 303, 5000).advance_watermark_to_infinity()
    with beam.Pipeline(options=PipelineOptions([], streaming=True)) as job:
        counts = (
            (job | stream | operator(clock=clock)).summaries
            | beam.Map(lambda summary: (0, summary["count"]))
            | beam.WindowInto(beam.window.FixedWindows(60))
            | beam.GroupByKey()
            | beam.FlatMapTuple(lambda _, counts: counts)
        )
        assert_that(counts, equal_to([2, 3, 1]))


def test_an_unbounded_input_has_no_whole():
    with pytest.raises(ValueError, match="give a window"):
        pipeline("stream") | Stream() | operator(window=None, every=None)


def test_gauges_follow_a_key(monkeypatch):
    spies = {name: Mock(wraps=gauge) for name, gauge in dofns._GAUGES.items()}
    monkeypatch.setattr(dofns, "_GAUGES", spies)
    found = run(send(Stream(), *range(0, 300, 30), 306, 307, 308), "stream", window="600s")
    seen = {name: [call.args[0] for call in spy.set.mock_calls] for name, spy in spies.items()}
    assert seen["points_waiting"] == [*range(1, 14), 3, 0]
    assert seen["points_held"] == [0] * 13 + [10, 0]
    assert (seen["state_bytes"][-2] > 10 * 16, seen["state_bytes"][-1]) == (True, 0)
    assert seen["clock_lag_seconds"][-2] == pytest.approx(time.time() - 306, abs=120)
    radii = [summary["radius_bound"] * 1e6 for summary in found.summaries]
    assert seen["last_radius"] == pytest.approx(radii, abs=1)
