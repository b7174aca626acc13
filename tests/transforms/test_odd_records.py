"""No record ends a job, however odd it is."""

import json
import math
from base64 import b64decode
from datetime import UTC, datetime
from fractions import Fraction

import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc import DataError, _limits
from beam_fkc._core.points import Points, objects
from beam_fkc._formats.write.summaries import encode_json, encode_reject, encode_summary
from beam_fkc._operator import windows
from beam_fkc._operator.admission import OUT_OF_YEARS, TOO_MANY_GROUPS
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.outputs import DeadLetter, summarise
from beam_fkc._operator.store import Store
from beam_fkc._records.mapping import map_records
from tests.transforms.support import (
    NOW,
    Key,
    S,
    as_bounded,
    bounded,
    content,
    ends,
    golden,
    lattice,
    points,
    records,
    run,
    settings,
)

FIRST, LAST = -62_135_596_800, 253_402_300_799  # the seconds of the years 1 to 9999
FOLLOWING = {"quotas": None, "k_per_window": 3}


def whole(block, config):
    """The summaries and the dead letters of a bounded input."""
    made = list(KeyOperator(config, Store.in_memory()).on_bounded_input([block]))
    dead = [each for each in made if isinstance(each, DeadLetter)]
    return [summarise(None, each, config) for each in made if type(each) is not DeadLetter], dead


def ids(dead_letters):
    return sorted(each for dead in dead_letters for each in dead.points.ids.tolist())


def in_blocks(config, block, size, now=NOW):
    key = Key(config)
    key.now = now * S
    for start in range(0, block.size, size):
        key.add(block.take(slice(start, start + size)))
    return key.end()


@pytest.mark.parametrize(
    ("window", "every", "good", "bad"),
    [
        ("1m", "1m", [FIRST, LAST - 60], [FIRST - 1, LAST - 59, LAST]),
        ("2m", "1m", [FIRST + 60, LAST - 120], [FIRST + 59, LAST - 119]),
        ("2pts", "1pts", [FIRST, LAST], [FIRST - 1, LAST + 1, 9 * 10**12]),
    ],
)
def test_a_time_whose_window_cannot_be_written_is_rejected(window, every, good, bad):
    config, times = settings(window, every), np.array([good[0], *bad, 0, good[1]])
    block = points(range(len(times)))._replace(times=times * S)
    summaries, dead = whole(block, config)
    assert {each.reason for each in dead} == {OUT_OF_YEARS}
    assert ids(dead) == list(range(1, 1 + len(bad)))
    assert summaries == bounded([block.take(np.array([0, -2, -1]))], config)
    assert all(map(encode_summary, summaries))
    key = in_blocks(config, block, 1, now=LAST)
    assert (as_bounded(key.summaries), ids(key.dead_letters)) == (summaries, ids(dead))
    assert key.counts == {"points": 3, "rejected": len(bad)}


def test_the_last_second_of_9999_costs_no_key_its_summaries():
    rows = records([1, 2], k="u") + records([3], k="v")
    rows.append(rows[0] | {"t": "9999-12-31T23:59:59Z"})
    for keyed in ({"key": "k"}, {}):
        found = run(rows, **keyed)
        assert sum(summary["count"] for summary in found.summaries) == 3
        assert [entry["record"]["t"] for entry in found.rejected] == ["9999-12-31T23:59:59Z"]


def grouped(times, groups):
    names = tuple(dict.fromkeys(groups))
    codes = np.array([*map({name: code for code, name in enumerate(names)}.get, groups)], np.int32)
    return points(times, range(len(times)))._replace(groups=codes, names=names)


def test_the_group_past_ten_thousand_is_rejected():
    block = grouped(np.arange(10_002) / 100, [*map(str, range(10_001)), "7"])
    with pytest.warns(match="holds most of its window"):
        (summary,), dead = whole(block, settings(**FOLLOWING))
    assert [(each.reason, ids([each])) for each in dead] == [(TOO_MANY_GROUPS, [10_000])]
    assert (summary["count"], len(summary["quotas"])) == (10_001, 10_000)


def refused_by_brute_force(times, groups, config, limit):
    taken, refused, length = [], [], config.config.micros
    for row, (time, group) in enumerate(zip(times, groups, strict=True)):
        if length:
            start = (time * S // config.every + 1) * config.every - length
            others = {groups[n] for n in taken if times[n] * S >= start}
        else:
            others = {groups[n] for n in taken[1 - config.config.points :]}
        (taken if len(others | {group}) <= limit else refused).append(row)
    return refused


@pytest.mark.parametrize(
    "shape", [("20s", "20s"), ("25s", "10s"), ("12pts", "5pts"), ("6pts", "9pts")]
)
def test_which_groups_are_too_many_follows_from_the_data(monkeypatch, shape):
    monkeypatch.setattr(_limits, "MAX_GROUPS", 4)
    monkeypatch.setattr(windows, "BLOCK", 7)
    random, config = np.random.default_rng(0), settings(*shape, **FOLLOWING)
    times = random.integers(2, size=150).cumsum().tolist()
    groups = [str(time // 15 + random.integers(6)) for time in times]
    block, expected = grouped(times, groups), refused_by_brute_force(times, groups, config, 4)
    summaries, dead = whole(block, config)
    assert ids(dead) == expected != []
    others = bounded([block.take(np.delete(np.arange(150), expected))], config)
    assert [(ends([s]), s["quotas"]) for s in summaries] == [
        (ends([s]), s["quotas"]) for s in others
    ]
    for size in (1, 40):
        key = in_blocks(config, block, size)
        assert (as_bounded(key.summaries), ids(key.dead_letters)) == (summaries, expected)
        assert key.counts == {"points": 150 - len(expected), "rejected": len(expected)}


@pytest.mark.parametrize("more", [{}, {"shards": 2, "sticky": 0.2}])
def test_the_runners_reject_the_same_groups_and_other_keys_go_on(monkeypatch, more):
    monkeypatch.setattr(_limits, "MAX_GROUPS", 3)
    rows = [row | {"g": row["id"]} for row in records(range(5), k="many")] + records([1], k="few")
    job = FOLLOWING | more | {"key": "k"}
    for found in (run(rows, **job), run(Stream().add_elements(rows[::-1]), "stream", **job)):
        assert ends(found.summaries) == [(300, 1), (300, 3)]
        assert sorted(entry["record"]["g"] for entry in found.rejected) == ["3", "4"]


def test_centers_stay_sticky_across_a_reject(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_GROUPS", 3)
    rows, job = records(range(200)), FOLLOWING | {"every": "20s", "sticky": 10}
    strangers = [row | {"g": "d"} for row in rows[10::20]]
    assert run(rows + strangers, **job).summaries == run(rows, **job).summaries


def with_groups():
    return Key(settings("250s", "100s", **FOLLOWING)).add(lattice(range(0, 360, 10))).pause()


@pytest.mark.usefixtures("sketched")
def test_version_2_of_a_stored_window_is_written_alike_and_knows_its_groups(monkeypatch):
    cells = [list(map(b64decode, cell)) for cell in golden("operator-v2")]
    key = Key(with_groups().config).restore(cells)
    assert content(with_groups().cells[1][0]) == content(cells[1][0])
    monkeypatch.setattr(_limits, "MAX_GROUPS", 3)
    key.add(grouped([351], ["new"])).end()
    assert (ends(key.summaries)[0], key.counts["rejected"]) == ((400, 21), 1)


@pytest.mark.filterwarnings("ignore::beam_fkc.SketchSizeWarning")
@pytest.mark.parametrize("keywords", [{}, FOLLOWING])
def test_kept_columns_bring_a_sketch_to_its_limit_and_it_goes_on(monkeypatch, keywords):
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", 50_000)
    config, kept = settings("300s", "100s", **keywords), json.dumps({"note": "x" * 1000})
    block = points(range(600), dimensions=9)._replace(records=objects([kept] * 600))
    key = Key(config)
    for start in range(0, 600, 70):
        assert key.add(block.take(slice(start, start + 70))).operator.gauges(0).points_held < 50
    assert as_bounded(key.end().summaries) == bounded([block], config)
    assert [s["count"] for s in key.summaries] == [100, 200, 300, 300, 300, 300, 200, 100]
    assert all(summary["thinned"] for summary in key.summaries)


@pytest.mark.parametrize("column", ["ids", "records"])
@pytest.mark.parametrize("size", [1, 20])
def test_a_full_buffer_takes_the_next_window_early_and_else_fails(column, size):
    texts = objects([json.dumps({"n": f"{n:100000}"}) for n in range(20)])
    block, config = points(range(20)), settings(max_waiting_mib=1, max_delay="1h")
    key = in_blocks(config, block._replace(**{column: texts}), size)
    assert (key.counts, ends(key.summaries)) == ({"points": 20}, [(300, 20)])
    counted = settings("50pts", "50pts", max_waiting_mib=1, max_delay="1h")
    assert ends(in_blocks(counted, block._replace(**{column: texts}), size).summaries) == [(20, 20)]
    with pytest.raises(DataError, match="over 1 MiB of records that wait"):
        in_blocks(config, points(range(0, 2000, 100))._replace(**{column: texts}), size)


def test_times_in_the_future_do_not_fill_the_buffer():
    texts = objects([json.dumps({"n": f"{n:100000}"}) for n in range(20)])
    block = points(range(NOW + 3600, NOW + 3620))._replace(records=texts)
    key = in_blocks(settings(max_waiting_mib=1), block, 1)
    assert key.counts == {"points": 6, "rejected": 14}
    assert "over 5m in the future" in key.dead_letters[0].reason


def test_the_names_of_past_groups_do_not_pile_up_among_waiting_points():
    key = Key(settings("1s", "1s"))
    for time in range(100):
        key.add(grouped([time], [str(time)]))
    assert max(len(Points.from_bytes(b).names) for cell in key.cells[2:] for b in cell) <= 64


class Unprintable:
    def __str__(self):
        raise RuntimeError


ODD = {
    "surrogate": "\ud800",
    "surrogate in a key": {"\ud800": 1},
    "past 64 bits": 2**63,
    "past 4,300 digits": 10**5000,
    "the same, nested": [{10**5000: 10**5000}],
    "fraction": Fraction(10**5000, 3),
    "nan": math.nan,
    "bytes": b"\xff",
    "last moment": datetime.max.replace(tzinfo=UTC),
    "far date": np.datetime64("50000-01-01"),
    "unprintable": Unprintable(),
    "long": "x" * (2**20 + 1),
}


@pytest.mark.parametrize("value", ODD.values(), ids=ODD)
def test_any_value_in_any_column_is_summarised_or_rejected_and_can_be_written(value):
    config, (row,) = settings(**FOLLOWING, fields={"key": "k", "keep": ["n"]}), records([1], k=1)
    rows = [row | {"id": n, name: value} for n, name in enumerate(["x", "g", "k", "id", "t", "n"])]
    mapped = map_records([*rows, {10**5000: 1}], config.fields, config.config.metric)
    rejected, taken = mapped.rejected, 0
    for key, block in mapped.blocks:
        summaries, dead = whole(Points.from_bytes(block.to_bytes()), config)
        rejected += [entry for each in dead for entry in each.entries(key, config.fields)]
        for summary in summaries:
            assert json.loads(encode_json(summary)) == summary
            assert encode_summary(summary | {"key": key})
            taken += summary["count"]
    assert all(encode_reject(entry) and json.loads(encode_json(entry)) for entry in rejected)
    assert taken + len(rejected) == 7


@pytest.mark.parametrize(("name", "limit"), [("g", 2**14), ("k", 2**14), ("id", 2**20)])
def test_a_name_or_an_id_past_its_limit_is_rejected(name, limit):
    config, (row,) = settings(fields={"key": "k"}), records([1], k=1)
    rows = [row | {name: "x" * size} for size in (limit, limit + 1)]
    (entry,) = map_records(rows, config.fields, config.config.metric).rejected
    assert entry["reason"] == f"{name} takes {limit + 1:,} bytes, over the limit of {limit:,}"
