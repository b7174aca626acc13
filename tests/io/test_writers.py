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

GOLDEN = Path(__file__).parents[1] / "golden"
FORMATS = ["jsonl", "avro"]


def summary(key=None, start=None, end=None, position=None, centers=(), **fields):
    return {
        "key": key,
        "window_start": start,
        "window_end": end,
        "position": position,
        "count": 3,
        "radius_bound": 0.1 + 0.2,
        "optimum_bound": 1e-300,
        "quotas": {"a": 2, "é": 1},
        "shortfall": {},
        "centers": list(centers),
        "outliers": [],
        "thinned": False,
        "partial": False,
        "position_time": None,
        "digest": None,
        "k": None,
        "quota_lows": {},
        "fixed": [],
        "cluster_size_error": None,
        "features": [],
        "metric": None,
        "late": 0,
    } | fields


def center(id, timestamp=None, record=None, size=None):
    vector = [40.76, -73.96]
    return {
        "id": id,
        "group": "a",
        "timestamp": timestamp,
        "vector": vector,
        "record": record or {},
        "cluster_size": size,
    }


#: Every shape that a field can take, in the order of a file.
SUMMARIES = [
    summary(position=9, centers=[center(17), center(-(2**63)), center(None)]),
    summary(position=10, radius_bound=None, shortfall={"a": 2, "é": 1}),
    summary("a", "1949-03-24T00:00:00Z", "1949-03-25T00:00:00Z"),
    summary("a", "2014-04-01T00:00:00Z", "2014-04-02T00:00:00Z"),
    summary("a", "2014-04-01T00:00:00.500000Z", "2014-04-02T00:00:00.500000Z"),
    summary(
        "東京",
        "2014-04-01T00:00:00Z",
        "2014-04-02T00:00:00Z",
        centers=[center("007", "2014-04-01T00:02:00.000001Z", {"n": [1, None], "s": '"\n'})],
    ),
]
WITH_OUTLIERS = [
    *SUMMARIES,
    summary("東京都", position=1, centers=[center(1)], outliers=[center(None), center(2)]),
    summary("東京都", position=2, outliers=[center("x", "2014-04-01T00:02:00Z", {"n": 1})]),
]
VERSION_3 = [
    *WITH_OUTLIERS,
    summary("東京都", position=3, centers=[center(3)], thinned=True),
    summary("東京都", position=2, position_time="2014-04-01T00:02:00Z", digest="0f" * 16),
    summary("東京都", position=1, position_time="2014-04-01T00:02:00.500000Z", partial=True),
]
PLACES = [{"vector": [0.5, -1.0], "cluster_size": size} for size in (None, 0)]
VERSION_4 = [
    *VERSION_3,
    summary("東京都庁", position=0, features=["lat", "lön"], metric="haversine"),
    summary("東京都庁", position=1, k=2, quota_lows={"a": 0}, fixed=PLACES[:1]),
    summary(
        "東京都庁", position=2, centers=[center(1, size=3)], fixed=PLACES[1:], cluster_size_error=0
    ),
]
VERSION_5 = [*VERSION_4, summary("東京都庁", position=3, late=7)]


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
        WriteSummaries("out.csv")
    stream = beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions([])) | Stream()
    with pytest.raises(ValueError, match="must be bounded"):
        stream | WriteSummaries(tmp_path / "out.jsonl")
