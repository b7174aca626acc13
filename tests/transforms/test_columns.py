"""Patterns, scales and combined groups as keywords of FairCenters."""

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger

from beam_fkc import FairCenters, UsageError
from beam_fkc.io import ReadRecords
from tests.transforms.support import YEAR, pipeline, records, run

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


def built(elements, *steps, **keywords):
    records = pipeline() | beam.Create(elements)
    for step in steps:
        records |= step
    return records | FairCenters(**{"k": 1, "window": None, "features": ["lat", "lon"]} | keywords)


PLACE = beam.Row(lat=1.0, lon=2.0, at=beam.Row(x=1.0), tags={"a": 1.0})


@pytest.mark.parametrize(
    "wrong", [{"features": ["lat", "lng"]}, {"key": "lng"}, {"id": "lng"}, {"keep": ["lng"]}]
)
def test_a_field_that_the_schema_lacks_is_refused_when_the_graph_is_built(wrong):
    with pytest.raises(UsageError, match=r"no column 'lng'.*the columns are .*'lon'"):
        built([PLACE], **wrong)


def test_a_field_may_be_nested_in_a_row_or_a_dict():
    assert len(built([PLACE], features=["at.x", "tags.a"], keep=["at"])) == 3
    with pytest.raises(UsageError, match=r"no column 'at\.y'"):
        built([PLACE], features=["at.y"])


def test_a_column_that_the_files_lack_is_refused(tmp_path):
    (path := tmp_path / "in.csv").write_text("lat,lon\n1,2\n")
    with pytest.raises(UsageError, match="no column 'lng'"):
        pipeline() | ReadRecords(path) | FairCenters(features=["lat", "lng"], k=1, window=None)


@pytest.mark.parametrize(
    ("element", "said"), [(("a", PLACE), "beam.Values"), ("1,2", "of str"), ([1.0], "of List")]
)
def test_an_input_that_cannot_hold_records_is_refused(element, said):
    with pytest.raises(UsageError, match=said):
        built([element])


def test_a_trigger_is_refused_unless_a_grouping_has_followed_it():
    def early():
        return beam.WindowInto(
            beam.window.GlobalWindows(),
            trigger=trigger.Repeatedly(trigger.AfterCount(2)),
            accumulation_mode=trigger.AccumulationMode.DISCARDING,
        )

    for between in ([], [beam.Reshuffle()], [beam.Filter(bool)]):
        with pytest.raises(ValueError, match="cannot follow its input's trigger"):
            built([PLACE], early(), *between)
    grouped = beam.GroupBy("lat"), beam.FlatMapTuple(lambda _, rows: rows)
    assert len(built([PLACE], early(), *grouped)) == 3


@pytest.mark.parametrize(("good", "warnings"), [(0, 1), (1, 0)])
def test_a_worker_whose_records_are_all_rejected_says_so(caplog, good, warnings):
    rows = [*records(range(good)), *[{"t": 1, "x": 1.0, "g": "a", "id": 7}] * 3]
    assert len(run(rows).rejected) == 3
    said = [line for line in caplog.messages if "has rejected all" in line]
    assert ["y is missing" in line for line in said] == [True] * warnings


def test_so_does_one_whose_records_are_all_from_the_far_future(caplog):
    stream = Stream().advance_watermark_to(0).add_elements(records([200 * YEAR] * 2, [1, 2]))
    assert len(run(stream, "stream", time_unit="s").rejected) == 2
    assert "has rejected all of this worker's last 2" in caplog.text
