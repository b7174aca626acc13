import random
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Timestamp

from beam_fkc import Fields
from beam_fkc._records.mapping import map_records, map_table
from tests.records.support import METRIC, column, points

MOMENT = 1_397_394_000_000_000  # 2014-04-13T13:00:00Z
MIDNIGHT = MOMENT - 13 * 3600 * 10**6


def mapped(values, **settings):
    records = [{"x": 0, "g": "a", "t": value} for value in values]
    return map_records(records, Fields(["x"], "g", time="t", **settings), METRIC)


@pytest.mark.parametrize(
    ("value", "settings", "micros"),
    [
        ("2014-04-13T13:00:00Z", {}, MOMENT),
        ("2014-04-13 13:00", {}, MOMENT),
        ("2014-04-13T13", {}, MOMENT),
        ("2014-04-13", {}, MIDNIGHT),
        (" 2014/4/13 1:00 pm ", {}, MOMENT),
        ("2014-04-13 12:00 AM", {}, MIDNIGHT),
        ("2014-04-13T18:30:00+05:30", {}, MOMENT),
        ("2014-04-13T09:00:00-0400", {}, MOMENT),
        ("2014-04-13 13:00:00.5 UTC", {}, MOMENT + 500_000),
        ("2014-04-13T13:00:00.123456789Z", {}, MOMENT + 123_456),
        ("1969-12-31T23:59:59.999999", {}, -1),
        ("4/13/2014 13:00:00", {}, MOMENT),
        ("13.04.2014 13:00", {}, MOMENT),
        ("1/1/1970", {}, 0),
        ("4/13/14 13:00", {}, MOMENT),
        ("1-Jan-70", {}, 0),
        ("13 Apr 2014", {}, MIDNIGHT),
        ("13APR2014", {}, MIDNIGHT),
        ("2014-Apr-13 13:00", {}, MOMENT),
        ("Sunday, April 13th, 2014 at 1:00 p.m.", {}, MOMENT),
        ("Sun, 13 Apr 2014 15:00:00 +0200", {}, MOMENT),
        ("Sun, 13 Apr 2014 09:00:00 EDT", {"timezone": "Asia/Tokyo"}, MOMENT),
        ("Sun Apr 13 13:00:00 UTC 2014", {}, MOMENT),
        ("13/Apr/2014:06:00:00 -0700", {}, MOMENT),
        ("20140413T130000Z", {}, MOMENT),
        ("1.42469663191325E+018", {}, 1_424_696_631_913_250),
        ("1,42469663191828E+018", {}, 1_424_696_631_918_280),
        ("2014-04-13 15:00", {"timezone": "Europe/Rome"}, MOMENT),
        ("13.04.2014 18:30", {"timezone": "+05:30"}, MOMENT),
        ("2014-04-13T13:00Z", {"timezone": "Europe/Rome"}, MOMENT),
        ("2024-10-27T02:30+02:00", {"timezone": "Europe/Rome"}, 1_729_989_000 * 10**6),
        ("2024-10-27 03:00", {"timezone": "Europe/Rome"}, 1_729_994_400 * 10**6),
        ("2050-07-01 02:00", {"timezone": "Europe/Rome"}, 2_540_246_400 * 10**6),
        ("13 Apr 14 15h", {"time_format": "%d %b %y %Hh", "timezone": "Europe/Rome"}, MOMENT),
        (MOMENT, {"timezone": "Europe/Rome"}, MOMENT),
        (datetime(2014, 4, 13, 15), {"timezone": "Europe/Rome"}, MOMENT),
        (datetime(2014, 4, 13, 13, tzinfo=UTC), {"timezone": "Europe/Rome"}, MOMENT),
        (MOMENT // 10**6, {}, MOMENT),
        (MOMENT // 10**3, {}, MOMENT),
        (MOMENT, {}, MOMENT),
        (MOMENT * 1000 + 1999, {}, MOMENT + 1),
        (str(MOMENT * 1000 + 999), {}, MOMENT),
        (1397394000.000001, {}, MOMENT + 1),
        ("1.397394E+012", {}, MOMENT),
        (0, {"time_unit": "s"}, 0),
        (-1.5, {"time_unit": "s"}, -1_500_000),
        (-1, {"time_unit": "ns"}, -1),
        ("-619524000000", {"time_unit": "ms"}, -619_524_000_000_000),
        ("02/01/1970", {"time_format": "%d/%m/%Y"}, 86_400 * 10**6),
        (20140413, {"time_format": "%Y%m%d"}, MIDNIGHT),
        ("13 Apr 14 15h +0200", {"time_format": "%d %b %y %Hh %z"}, MOMENT),
        ("2014-04-13_15.25+02:00", {"time_format": "%Y-%m-%d_%H.%f%z"}, MOMENT + 250_000),
        (datetime(2014, 4, 13, 13), {}, MOMENT),
        (datetime(2014, 4, 13, 15, tzinfo=timezone(timedelta(hours=2))), {}, MOMENT),
        (date(2014, 4, 13), {}, MIDNIGHT),
        (np.datetime64("2014-04-13T13:00:00.000001999"), {}, MOMENT + 1),
        (pd.Timestamp("2014-04-13T09:00", tz="America/New_York"), {}, MOMENT),
        (Timestamp(micros=MOMENT), {}, MOMENT),
    ],
)
def test_a_time_reads_the_same_alone_and_beside_bad_ones(value, settings, micros):
    for values in ([value], ["soon", value], [value, None, [], True]):
        assert column(points(mapped(values, **settings)), "time") == [micros]


@pytest.mark.parametrize(
    ("value", "settings", "cause"),
    [
        ("4/1/2014", {}, "day or the month first"),
        ("2014-02-30", {}, "not a real date"),
        ("2014-04-13 24:00", {}, "not a real date"),
        ("2014-04-13 13:00 PM", {}, "not a real date"),
        ("2014-04-13 13:00 EST", {}, "not a real date"),
        ("13/04/14", {}, "day or the year first"),
        ("31 Apr 2014", {}, "not a real date"),
        ("13 Avril 2014", {}, "--time-format"),
        (41742.5, {}, "Excel serial date"),
        ("2024-03-31 02:30", {"timezone": "Europe/Rome"}, "never came in Europe/Rome"),
        ("27.10.2024 02:30", {"timezone": "Europe/Rome"}, "came twice in Europe/Rome"),
        (datetime(2024, 10, 27, 2, 30), {"timezone": "Europe/Rome"}, "came twice"),
        ("30/02/2014", {"time_format": "%d/%m/%Y"}, "in the format"),
        ("13/04/14", {"time_format": "%d/%m/%Y"}, "in the format"),
        (12, {}, "--time-unit"),
        (-(2**63), {}, "--time-unit"),
        (MOMENT, {"time_unit": "s"}, "years 1 to 9999"),
        (float("nan"), {"time_unit": "s"}, "t is nan"),
        (None, {}, "t is missing"),
        (pd.NaT, {}, "t is missing"),
        ("", {}, "t is empty"),
    ],
)
def test_what_is_unclear_is_rejected(value, settings, cause):
    result = mapped([value], **settings)
    assert not result.blocks
    assert cause in result.rejected[0]["reason"]


@pytest.mark.parametrize("pattern", [None, "%d.%m.%Y %H:%M:%S.%f"])
def test_the_calendar_agrees_with_python(pattern):
    rng, epoch = random.Random(1), datetime(1970, 1, 1, tzinfo=UTC)
    micros = [rng.randrange(-(10**16), 10**17) for _ in range(2000)]
    moments = [epoch + timedelta(microseconds=n) for n in micros]
    text = [moment.strftime(pattern or "%Y/%m/%d %I:%M:%S.%f %p") for moment in moments]
    assert column(points(mapped(text, time_format=pattern)), "time") == micros


@pytest.mark.parametrize(
    ("array", "micros"),
    [
        (pa.array([-1, None], pa.timestamp("ns")), -1),
        (pa.array([5, 2**62], pa.timestamp("s", "Asia/Tokyo")), 5_000_000),
        (pa.array([5, 2**62], pa.timestamp("us")), 5),
        (pa.array([-1, None], pa.date32()), -86_400_000_000),
    ],
)
def test_arrow_times(array, micros):
    table = pa.table({"x": [0, 0], "g": ["a", "a"], "t": array})
    result = map_table(table, Fields(["x"], "g", time="t"), METRIC)
    assert column(points(result), "time") == [micros]
    assert len(result.rejected) == 1


@pytest.mark.parametrize(("zone", "micros"), [(None, MOMENT - 7200 * 10**6), ("UTC", MOMENT)])
def test_the_time_zone_moves_only_arrow_times_that_have_none(zone, micros):
    table = pa.table({"x": [0], "g": ["a"], "t": pa.array([MOMENT], pa.timestamp("us", zone))})
    result = map_table(table, Fields(["x"], "g", time="t", timezone="Europe/Rome"), METRIC)
    assert column(points(result), "time") == [micros]
