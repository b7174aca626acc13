import json
import os
import random
from itertools import combinations
from pathlib import Path

import apache_beam as beam
import fastavro
import pytest
from apache_beam.io.localfilesystem import LocalFileSystem
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows

from beam_fkc._formats.storage import replacing
from beam_fkc.io import WriteRejects, WriteSummaries, read_summaries
from tests.io.summaries import (
    SUMMARIES,
    VERSION_3,
    VERSION_4,
    VERSION_5,
    WITH_OUTLIERS,
    center,
    summary,
)

GOLDEN = Path(__file__).parents[1] / "golden"
FORMATS = ["jsonl", "avro"]


def write(elements, transform, runner=FnApiRunner):
    with beam.Pipeline(runner(), PipelineOptions([])) as pipeline:
        pipeline | beam.Create(elements) | transform


def read(path):
    return list(read_summaries(path))


@pytest.mark.parametrize("suffix", FORMATS)
def test_older_files_still_read_whole(suffix):
    assert read(GOLDEN / f"summaries-v3.{suffix}") == VERSION_3
    assert read(GOLDEN / f"summaries-v2.{suffix}") == WITH_OUTLIERS
    assert read(GOLDEN / f"summaries-v1.{suffix}") == SUMMARIES


@pytest.mark.parametrize(("older", "newer"), list(combinations(["v1", "v2", "v3", "v4", "v5"], 2)))
def test_each_version_of_the_schema_reads_the_files_of_the_other(older, newer):
    def avro(version, schema=None):
        with (GOLDEN / f"summaries-{version}.avro").open("rb") as file:
            reader = fastavro.reader(file, schema)
            return reader.writer_schema, list(reader)

    (old_schema, old), (new_schema, new) = avro(older), avro(newer)
    assert avro(newer, old_schema)[1][: len(old)] == old
    assert avro(older, new_schema)[1] == new[: len(old)]


@pytest.mark.parametrize("suffix", FORMATS)
def test_golden_files_are_still_what_we_write(tmp_path, suffix):
    golden, path = GOLDEN / f"summaries-v5.{suffix}", tmp_path / f"out.{suffix}"
    write(VERSION_5[::-1], WriteSummaries(path))
    assert read(golden) == read(path) == VERSION_5
    assert read(GOLDEN / f"summaries-v4.{suffix}") == VERSION_4
    assert suffix == "avro" or path.read_bytes() == golden.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.sweep
def test_many_batches_come_out_in_order(tmp_path, suffix):
    wide = [center(0, record={"text": "x" * 5000})]
    ordered = [summary(key, position=n, centers=wide) for key in "ab" for n in range(300)]
    path = tmp_path / "new" / f"out.{suffix}"
    write(random.Random(0).sample(ordered, len(ordered)), WriteSummaries(path))
    assert read(path) == ordered


@pytest.mark.parametrize("suffix", FORMATS)
def test_no_summaries_replace_an_old_file_with_an_empty_one(tmp_path, suffix):
    path = tmp_path / f"out.{suffix}"
    path.write_text("old")
    write([], WriteSummaries(path))
    assert read(path) == []


@pytest.mark.parametrize("suffix", FORMATS)
def test_kept_values_that_the_fast_encoder_refuses_are_written(tmp_path, suffix):
    odd = [summary(centers=[center(0, record={"big": 10**30})])]
    write(odd, WriteSummaries(tmp_path / f"out.{suffix}"))
    assert read(tmp_path / f"out.{suffix}") == odd


def test_windowed_summaries_on_another_runner(tmp_path):
    path = tmp_path / "out.jsonl"
    windowed = beam.WindowInto(FixedWindows(10)) | WriteSummaries(path)
    write(SUMMARIES[::-1], windowed, BundleBasedDirectRunner)
    assert read(path) == SUMMARIES


class Bucket(LocalFileSystem):
    """A file system with a scheme, found by Beam as it finds those of object stores."""

    @classmethod
    def scheme(cls):
        return "bucket"

    def split(self, path):
        return tuple(path.rsplit("/", 1))

    def create(self, path, *args, **kwargs):
        return super().create(path.removeprefix("bucket://"), *args, **kwargs)

    def rename(self, *paths):
        super().rename(*([path.removeprefix("bucket://") for path in side] for side in paths))


def test_any_file_system_of_beam_takes_the_output(tmp_path):
    write(SUMMARIES, WriteSummaries(f"bucket://{tmp_path}/out.avro"))
    assert os.listdir(tmp_path) == ["out.avro"]
    assert read(tmp_path / "out.avro") == SUMMARIES


def test_rejects_are_in_order_of_row(tmp_path):
    rejects = [{"key": None, "reason": f"a.csv, row {n}: bad", "record": {}} for n in (2, 10, 100)]
    write(rejects[::-1], WriteRejects(tmp_path / "bad.jsonl"))
    assert list(map(json.loads, (tmp_path / "bad.jsonl").read_bytes().splitlines())) == rejects


def test_nothing_is_written_if_what_it_waits_for_fails(tmp_path):
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    summaries = pipeline | beam.Create(SUMMARIES)
    failing = summaries | beam.Reshuffle() | beam.Map(lambda _: 1 / 0)
    summaries | WriteSummaries(tmp_path / "out.jsonl", after=[failing])
    with pytest.raises(Exception, match="division by zero"):
        pipeline.run().wait_until_finish()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_write_that_breaks_off_leaves_the_old_file_alone(tmp_path, fault):
    path = tmp_path / "out.jsonl"
    path.write_text("old")

    def break_off():
        with replacing(str(path)) as file:
            file.write(b"half")
            raise fault

    with pytest.raises(type(fault)):
        break_off()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with replacing(str(tmp_path / "link")) as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


def test_an_unknown_format_or_a_stream_is_refused_when_the_pipeline_is_built(tmp_path):
    with pytest.raises(ValueError, match=r"\.jsonl or \.avro"):
        WriteSummaries("out.txt")
    stream = beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions([])) | Stream()
    with pytest.raises(ValueError, match="must be bounded"):
        stream | WriteSummaries(tmp_path / "out.jsonl")
