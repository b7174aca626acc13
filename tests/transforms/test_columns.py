"""Patterns, scales and combined groups as keywords of FairCenters."""

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import FairCenters
from beam_fkc.io import ReadRecords

PLAIN = {"group": "g", "quotas": {"a": 1}, "window": None}


def test_a_pattern_is_expanded_by_a_schema_or_refused(tmp_path):
    (tmp_path / "in.csv").write_text("f2,g,f1\n1,a,2\n")
    pipeline = beam.Pipeline("FnApiRunner")
    dicts = pipeline | beam.Create([{"f2": 1.0, "g": "a", "f1": 2.0}])
    sources = [
        (pipeline | ReadRecords(tmp_path / "in.csv"), {}),
        (dicts | beam.Select(f2=lambda d: d["f2"], g=lambda d: d["g"], f1=lambda d: d["f1"]), {}),
        (dicts, {"columns": ["f2", "g", "f1"]}),
    ]
    for number, (source, more) in enumerate(sources):
        centers = FairCenters(features="f*", scale={"f1": 3}, **PLAIN, **more)
        source | str(number) >> centers
        assert centers.settings.fields.features == ("f2", "f1")
        assert centers.settings.config.describe()["scale"] == (1, 3)
    with pytest.raises(ValueError, match="has no schema"):
        dicts | FairCenters(features="f*", **PLAIN)


def test_nested_rows_are_scaled_and_their_groups_combined(caplog):
    rows = [beam.Row(p=beam.Row(x=x), s=s, r=1) for x, s in [(1.0, "F"), (3.0, "M")]]
    with beam.Pipeline("FnApiRunner") as pipeline:
        centers = FairCenters(
            features="p.x", group=["s", "r"], quotas={("F", 1): 1}, window=None, scale={"p.x": 10}
        )
        found = (pipeline | beam.Create(rows) | centers).summaries | beam.Map(
            lambda s: (s["centers"][0]["group"], s["centers"][0]["vector"], int(s["radius_bound"]))
        )
        assert_that(found, equal_to([("F/1", [1.0], 20)]))
    assert "the group 'M/1' has no quota" in caplog.text


def test_fitting_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="needs all the data"):
        FairCenters(features="x", scale="standard", **PLAIN)


def test_only_what_changes_the_points_changes_the_fingerprint():
    def fingerprint(**more):
        return FairCenters(features="x", **PLAIN | more).settings.fingerprint

    assert fingerprint() == fingerprint(group=["g"]) == fingerprint(scale={})
    assert fingerprint() != fingerprint(scale={"x": 2})


def test_a_pattern_leaves_out_the_text_of_a_file(tmp_path):
    (tmp_path / "a.csv").write_text("x,name,y\n1,Ann,2\n")
    centers = FairCenters(features="*", k=1, window=None)
    with pytest.warns(UserWarning, match="not numeric: 'name'"):
        beam.Pipeline("FnApiRunner") | ReadRecords(tmp_path / "a.csv") | centers
    assert centers.settings.fields.features == ("x", "y")
