"""When the fast Avro decoder fails, and when memory runs out in a reader."""

import json
from types import SimpleNamespace
from unittest.mock import Mock

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc import DataError, Fields
from beam_fkc._formats.avro import datums, decoders
from beam_fkc._formats.write.summaries import load_schema
from beam_fkc._records.column_names import FAULT
from beam_fkc._records.columns import convert
from beam_fkc._records.values import read_numbers
from beam_fkc.io import DecodeAvro, ReadRecords, read_summaries
from tests.io.support import (
    FIELDS,
    PLAIN,
    V1,
    container,
    datum,
    fates,
    numbered,
    run,
)
from tests.records.support import read

FAILED = "the fast decoder failed on valid data"


def break_decoder(monkeypatch, error):
    native = SimpleNamespace(AvroSource=Mock(side_effect=error))
    monkeypatch.setattr(decoders, "_native_decoder", lambda: native)


@pytest.fixture
def causes(caplog):
    decoders._log_once.cache_clear()
    return lambda: [each.args[0] for each in caplog.records if each.name == decoders.__name__]


def values_of(tables):
    return {"x": tables | beam.FlatMap(lambda table: table["x"].to_pylist())}


@pytest.mark.parametrize("broken", [True, False])
def test_slow_rows_of_a_file_are_logged_once_and_counted(tmp_path, monkeypatch, causes, broken):
    path = numbered(tmp_path / "in.avro")
    monkeypatch.setattr("beam_fkc._formats.read.survey.CHUNK_BYTES", 150)
    if broken:
        break_decoder(monkeypatch, BaseException("a panic"))
    read(path, PLAIN)  # As a survey does, outside the pipeline.
    held, counts = run(lambda job: values_of(job | ReadRecords(path, PLAIN)), tmp_path)
    assert held["x"] == list(range(60))
    assert (counts, causes()) == (({"slow_rows": 60}, [FAILED]) if broken else ({}, []))


def test_slow_messages_are_logged_once_and_counted(tmp_path, monkeypatch, causes):
    monkeypatch.setattr(decoders, "_native_decoder", lambda: None)
    source = beam.Create([datum(V1, x=n) for n in range(3)]) | DecodeAvro("plain", V1)
    held, counts = run(lambda job: values_of(job | source), tmp_path)
    assert (sorted(held["x"]), counts) == ([0, 1, 2], {"slow_rows": 3})
    assert causes() == ["the package polars-avro is missing"]


def test_a_valid_message_is_kept_though_the_fast_decoder_fails_on_it(monkeypatch, causes):
    decoder = datums.DatumDecoder(V1, None)
    decoder.few = None  # So few messages would not reach the fast decoder.
    break_decoder(monkeypatch, RuntimeError)
    decoders.take_slow_rows()
    messages = [datum(V1, x=1), datum(V1)[:-1], datum(V1, x=3)]
    table, bad = decoder.decode(pa.array(messages, pa.large_binary()))
    assert (table["x"].to_pylist(), bad) == ([1, 3], [1])
    assert (decoders.take_slow_rows(), causes()) == (2, [FAILED])


def test_a_bad_message_is_no_slow_row(causes):
    decoders.take_slow_rows()
    found = fates(DecodeAvro("plain", V1, fields=FIELDS), [datum(V1), datum(V1) + b"\0"])
    assert FAULT not in found[datum(V1)]
    assert (decoders.take_slow_rows(), causes()) == (0, [])


def read_avro(folder):
    read(numbered(folder / "in.avro"), PLAIN)


def read_message(_):
    fates(DecodeAvro("plain", V1), [datum(V1)])


def read_parquet(folder):
    pq.write_table(pa.table({"x": [1], "g": ["a"]}), folder / "in.parquet")
    read(folder / "in.parquet", PLAIN)


def read_json(folder):
    (folder / "in.jsonl").write_text(json.dumps({"x": 1, "g": "a"}))
    read(folder / "in.jsonl", Fields(["x"], "g"))


def read_no_summaries(folder):
    (folder / "out.avro").write_bytes(container(load_schema("summary"), 0, b""))
    list(read_summaries(folder / "out.avro"))


@pytest.mark.parametrize("reading", [read_avro, read_message])
def test_the_fast_decoder_does_not_swallow_a_memory_error(tmp_path, monkeypatch, reading):
    break_decoder(monkeypatch, MemoryError)
    with pytest.raises(MemoryError):
        reading(tmp_path)


@pytest.mark.parametrize(
    ("reading", "owner", "name"),
    [
        (read_avro, fastavro, "parse_schema"),
        (read_avro, fastavro, "schemaless_reader"),
        (read_avro, decoders, "table_of"),
        (read_message, fastavro, "schemaless_reader"),
        (read_message, datums, "table_of"),
        (read_parquet, pq.ParquetFile, "iter_batches"),
        (read_json, pa, "array"),
        (lambda _: convert([1.5], read_numbers), pa, "array"),
        (read_no_summaries, fastavro, "reader"),
    ],
)
def test_no_reader_swallows_a_memory_error(tmp_path, monkeypatch, reading, owner, name):
    """Only the first call fails, so a reader that tried another way would succeed."""
    failing = Mock(wraps=getattr(owner, name))

    def fail_once(*_, **__):
        failing.side_effect = None
        raise pa.ArrowMemoryError

    failing.side_effect = fail_once
    monkeypatch.setattr(decoders, "_native_decoder", lambda: None)
    monkeypatch.setattr(owner, name, failing)
    with pytest.raises(MemoryError):
        reading(tmp_path)


def test_a_damaged_size_in_a_file_of_summaries_is_no_memory_error(tmp_path):
    empty = container(load_schema("summary"), 1, b"")
    (tmp_path / "out.avro").write_bytes(empty[:-17] + b"\xfe" * 7 + b"\x7f")
    with pytest.raises(DataError, match=r"out\.avro.*damaged"):
        list(read_summaries(tmp_path / "out.avro"))
