"""The Flex Template's parameters."""

import argparse
import json
import re
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
import pytest

from beam_fkc import FairCenters, UsageError, dataflow
from beam_fkc._options.catalog import TransformOptions
from beam_fkc._options.declare import declared
from beam_fkc.io import DecodeJson

DEPLOY = Path(__file__).parents[2] / "deploy"
METADATA = DEPLOY / "dataflow/metadata.json"
PROJECT = "pubsub://projects/some-project"
NEEDED = {
    "input": f"{PROJECT}/subscriptions/in",
    "output": f"{PROJECT}/topics/out",
    "rejects": f"{PROJECT}/topics/rejects",
    "writer_schema": str(DEPLOY / "flink/trip.avsc"),
    "features": "lat,lon",
    "group": "base",
    "quotas": "north=2,south=1",
    "window": "24h",
    "every": "1h",
}


def steps(**parameters):
    dataflow.add_parameters(parser := argparse.ArgumentParser())
    words = [f"--{name}={text}" for name, text in (NEEDED | parameters).items()]
    return dataflow.operator_steps(parser.parse_args(words))


def described():
    return {each["name"]: each for each in json.loads(METADATA.read_text())["parameters"]}


def test_the_metadata_is_current():
    hint = "python -m beam_fkc.dataflow > deploy/dataflow/metadata.json"
    assert METADATA.read_text() == dataflow.metadata(), hint


def test_only_the_options_without_a_flag_are_missing():
    assert declared(TransformOptions).keys() - described().keys() == {"columns", "spread"}


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("quotas", "a=b=1,c=2", {"a=b": 1, "c": 2}),
        ("quotas", "a=1:3,c=2", {"a": (1, 3), "c": 2}),
        ("k", "3", 3),
        ("eligible", "base", "base"),
        ("typical", "0.25", 0.25),
        ("cluster_sizes", "true", True),
        ("every", "day", "day"),
        ("key", "base,ts", ("base", "ts")),
        ("clock", "watermark", "watermark"),
        ("max_delay", "5m", timedelta(minutes=5)),
        ("max_delay", "", timedelta(minutes=1)),
        ("max_points", "500", 500),
        ("effort", "0.5", 0.5),
        ("polish", "false", False),
        ("compact", "true", True),
        ("keep", "ts,base", ("ts", "base")),
        ("scale", "lat=2,lon=0.5", {"lat": 2, "lon": 0.5}),
        ("distance_range", "0.1,50", (0.1, 50)),
    ],
)
def test_a_parameter_becomes_its_option(name, text, value):
    *_, centers = steps(**{name: text})
    assert getattr(centers.settings.options, name) == value
    assert not text or all(re.search(each, text) for each in described()[name].get("regexes", ()))


def test_a_calendar_window_needs_no_step():
    *_, centers = steps(window="month", every="", timezone="+01:00")
    assert centers.settings.edges.end_after(0) == (31 * 24 - 1) * 3600 * 10**6


def test_patterns_quotas_by_key_and_json_messages(tmp_path):
    (own := tmp_path / "own.json").write_text('{"north": {"north": 7}}')
    *_, centers = steps(features="l*", key="base", quotas_by_key=own)
    assert centers.settings.fields.features == ("lat", "lon")
    assert centers.settings.for_key("north").config.quotas == {"north": 7}
    assert isinstance(steps(framing="json", writer_schema="")[1], DecodeJson)


def test_a_balance_comes_as_rules_or_as_a_file(tmp_path):
    (path := tmp_path / "quotas.csv").write_text('category,name,min,max\nbase,"a,b",1,2\n')
    for text in path, "base=a,b=1:2":
        *_, centers = steps(group="", quotas="", k=4, balance=text)
        assert centers.settings.options.balance == {"base": {"a,b": (1, 2)}}
        assert centers.settings.fields.group == "base"


def test_fixed_places_travel_as_numbers_and_groups_are_optional(tmp_path):
    (depots := tmp_path / "depots.csv").write_text("lon,lat\n-74,40.5\n")
    *_, centers = steps(features="l*", fixed=depots, group="", quotas="", k=4)
    assert centers.settings.options.fixed == ((40.5, -74),)
    assert centers.settings.config.quotas == {"": 4}
    assert "isOptional" in described()["group"]


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"polish": "no"}, "polish takes true or false"),
        ({"shards": "many"}, "shards takes a whole number"),
        ({"scale": "standard"}, "scale cannot be standard on a stream"),
        ({"quotas_by_key": "absent.json"}, "quotas_by_key cannot read absent.json"),
        ({"quotas_by_key": METADATA}, "metadata.json must hold one JSON object"),
        ({"fixed": "absent.csv"}, "fixed: .*absent.csv"),
        ({"features": "lat,long"}, "there is no column 'long'"),
        ({"writer_schema": ""}, "give writer_schema"),
        ({"framing": "json"}, "give writer_schema"),
        ({"framing": "confluent"}, "framing must be plain or json"),
    ],
)
def test_a_mistake_is_named_before_the_job_is_submitted(parameters, words):
    with pytest.raises(UsageError, match=words):
        steps(**parameters)


@pytest.mark.parametrize(
    ("runner", "given", "limit"),
    [("LikeDataflow", None, 144), ("LikeDataflow", 200, 200), ("OtherRunner", None, None)],
)
def test_the_runner_decides_the_waiting_limit_for_any_source(runner, given, limit):
    pipeline = beam.Pipeline(type(runner, (beam.runners.PipelineRunner,), {})())
    centers = FairCenters(features=["x"], k=1, window="1m", every="1m", max_waiting_mib=given)
    pipeline | beam.Impulse() | centers
    assert centers.settings.options.max_waiting_mib == limit
