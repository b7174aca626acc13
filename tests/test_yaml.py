"""`beam_fkc.yaml.FairCenters`, through Beam YAML itself."""

import json
import logging
import shutil
from pathlib import Path

import apache_beam as beam
import fastavro
import pyarrow.parquet as pq
import pytest
import yaml
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils import subprocess_server
from apache_beam.yaml import main, yaml_provider, yaml_transform

import beam_fkc.yaml
from beam_fkc import UsageError
from beam_fkc.yaml import FairCenters
from tests.transforms import support

PIPELINES = Path(__file__).parents[1] / "pipelines"
JOB = """
type: FairCenters
config: {features: [x, y], id: name, group: g, quotas: {n: [1, 2]}, window: all, %s}
"""
PROVIDERS = {"FairCenters": FairCenters}
RECORDS = [
    beam.Row(name="a", x=1.0, y=2.0, g="n"),
    beam.Row(name="b", x=float("nan"), y=3.0, g="n"),
    beam.Row(name="c", x=5.0, y=4.0, g="n"),
]


@pytest.fixture(autouse=True)
def no_other_process(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("the job asked for an expansion service")

    monkeypatch.setattr(subprocess_server.SubprocessServer, "start", refuse)
    monkeypatch.setattr(subprocess_server.JavaJarServer, "local_jar", refuse)
    monkeypatch.setattr(yaml_provider.PypiExpansionService, "__init__", refuse)


def apply(pipeline, config=""):
    return pipeline | beam.Create(RECORDS) | yaml_transform.YamlTransform(JOB % config, PROVIDERS)


def test_the_example_job_writes_its_centers(tmp_path, monkeypatch):
    shutil.copytree(PIPELINES, tmp_path / "pipelines")
    monkeypatch.chdir(tmp_path)
    main.run(["--yaml_pipeline_file", "pipelines/exemplars.yaml"])
    centers = pq.read_table(list(tmp_path.glob("centers.parquet*"))).to_pandas()
    with open("pipelines/airport-names.avro", "rb") as file:
        airports = {airport["faa"]: airport for airport in fastavro.reader(file)}
    assert len(centers) == 14
    assert list(centers)[-2:] == ["cluster_size", "name"]
    assert list(centers["name"]) == [airports[faa]["name"] for faa in centers["id"]]
    assert set(centers["group"]) == {airport["zone"] for airport in airports.values()}
    assert centers["cluster_size"].sum() == len(airports)
    errors = pq.read_table(list(tmp_path.glob("errors.parquet*")))
    assert errors.to_pydict() == {"element": [], "msg": [], "stack": []}


def test_a_bad_record_goes_to_the_error_output():
    with beam.Pipeline(FnApiRunner()) as pipeline:
        outputs = apply(pipeline, "error_handling: {output: bad, threshold: 0.4}")
        centers = outputs["good"] | beam.Map(lambda row: (row.id, row.x))
        errors = outputs["bad"] | beam.Map(lambda row: (json.loads(row.element), row.msg))
        assert_that(centers, equal_to([("a", 1.0), ("c", 5.0)]))
        bad = {"name": "b", "x": None, "y": 3.0, "g": "n"}, "x is nan, which is not a finite number"
        assert_that(errors, equal_to([bad]), label="Errors")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("", 'x is nan.*"name":"b".*error_handling'),
        ("error_handling: {output: bad, threshold: 0.3}", "1 of 3 records are bad"),
    ],
)
def test_otherwise_it_fails_the_job(config, message):
    with pytest.raises(Exception, match=message), beam.Pipeline(FnApiRunner()) as pipeline:
        apply(pipeline, config)


def test_a_late_record_is_an_error_or_else_is_logged(caplog):
    start, stream = 1_700_000_040, Stream()
    for step, second in enumerate((1, 66, 67, 68, 3)):
        stream.advance_watermark_to(10 * step).add_elements([beam.Row(x=1.0, t=start + second)])
    job = {"features": "x", "time": "t", "k": 1, "window": "1m", "every": "1m"}
    with support.pipeline("stream") as pipeline:
        records = pipeline | stream.advance_watermark_to_infinity()
        records | "Plain" >> FairCenters(**job)
        errors = (records | FairCenters(**job, error_handling={"output": "bad"}))["bad"]
        errors | beam.Map(lambda row: logging.warning("got %s: %s", row.element, row.msg))
    assert 'got {"x":1.0,"t":1700000043}: late' in caplog.text
    assert '(error_handling sets such records aside): {"x":1.0,"t":1700000043}' in caplog.text
    with pytest.raises(UsageError, match="a stream on a runner needs error_handling"):
        beam.Pipeline("PortableRunner") | Stream() | FairCenters(**job)


@pytest.mark.parametrize(
    "handling", [{}, "bad", {"output": "bad", "limit": 1}, {"output": "bad", "threshold": 2}]
)
def test_a_mistake_in_error_handling_is_refused(handling):
    with pytest.raises(UsageError, match="error_handling"):
        FairCenters(features="x", k=1, window="all", error_handling=handling)


@pytest.mark.parametrize(
    ("option", "names"),
    [
        ("quotas", "{NO: 1, SE: 1}"),
        ("quotas", "{null: 1}"),
        ("quotas_by_key", "{ON: {a: 1}}"),
        ("quotas_by_key", "{QC: {no: [1, 2]}}"),
        ("categorical", "{country: [NO, SE]}"),
        ("missing", "[NA, NULL]"),
        ("missing", "no"),
    ],
)
def test_a_name_that_yaml_has_turned_into_something_else_is_refused(option, names):
    options = {"features": "x", "group": "g", "key": "k", "quotas": {"a": 1}, "window": "all"}
    with pytest.raises(ValueError, match=f"{option} has a name that YAML read as .* in quotes"):
        beam_fkc.yaml.FairCenters(**options | {option: yaml.safe_load(names)})


def test_labels_are_one_more_output():
    job = """
    type: FairCenters
    config: {features: [x], id: n, k: 1, window: 2pts, every: 2pts, labels: tagged}
    """
    rows = [beam.Row(n=n, x=x) for n, x in enumerate([1.0, 3.0, 2.0, 9.0])]
    with beam.Pipeline(FnApiRunner()) as pipeline:
        outputs = pipeline | beam.Create(rows) | yaml_transform.YamlTransform(job, PROVIDERS)
        assert set(outputs) == {"centers", "tagged"}
        found = outputs["tagged"] | beam.Map(lambda row: (row.id, row.novel, row.position))
        expected = [("0", None, None), ("1", None, None), ("2", False, 2), ("3", True, 2)]
        assert_that(found, equal_to(expected))
