"""The stored state and the names that a savepoint finds it by."""

from base64 import b64decode

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.userstate import get_dofn_specs

from beam_fkc._core import envelope
from beam_fkc._hosts.beam.batches import BatchCoder, solve_batches
from beam_fkc._hosts.beam.dofns import BoundedSketches, StreamSketches
from beam_fkc._operator.blocks import BufferIndex
from beam_fkc._operator.key_state import KeyState
from beam_fkc._operator.windows import WindowCursor
from tests.transforms.support import (
    Key,
    S,
    content,
    coresets,
    ends,
    golden,
    lattice,
    operator,
    points,
    released,
    seconds,
    settings,
)

JOBS = {
    "time": {"window": "250s", "every": "100s", "max_delay": "30s"},
    "count": {"window": "25pts", "every": "10pts", "max_delay": "30s", "forget_after": "1h"},
}
#: Records that the golden summaries lack, since they were late.
STRAGGLERS = {"time": [5], "count": []}


def half_run(job):
    return Key(settings(**JOBS[job])).add(points(range(0, 360, 10))).pause().send(365)


def restored(job, cells, **changes):
    return Key(settings(**JOBS[job] | changes)).restore(cells)


def decoded(cells):
    return [list(map(b64decode, cell)) for cell in cells]


@pytest.mark.parametrize("job", JOBS)
def test_version_1_state_resumes(job):
    cells = decoded(golden("operator-v1")[job])
    key = restored(job, cells).send(*STRAGGLERS[job], 365, 370).end()
    assert released(key.summaries) == golden("resumed-v1")[job]
    assert [key.counts[name] for name in ("late", "duplicates")] == [len(STRAGGLERS[job]), 1]


@pytest.mark.parametrize("job", JOBS)
def test_version_1_state_after_an_outage_resumes(job):
    then = golden("operator-v1-outage")[job]
    copy = restored(job, then["cells"])
    copy.now += 7200 * S
    assert copy.operator.timers().processing_time == then["processing_time"]
    copy.add(lattice([*STRAGGLERS[job], 365, 370])).wait(7200)
    assert released(copy.summaries) == then["summaries"]


def test_version_2_state_resumes_with_its_stragglers():
    key = Key(settings("400s", "100s")).restore(golden("key-state-v2")["stragglers"])
    assert key.operator.timers().event_time == 82 * S
    assert ends(key.end().summaries) == [(500, 38), (600, 26), (700, 13), (800, 6), (900, 3)]
    assert key.summaries[0]["late"] == 2
    for center in (center for summary in key.summaries for center in summary["centers"]):
        assert seconds(center["timestamp"]) == center["id"]


def test_version_2_state_resumes_with_its_whole_records():
    fields = {"features": ["v"], "time": None, "time_unit": None}
    key = Key(settings("400s", "100s", fields=fields)).restore(golden("key-state-v2")["doubtful"])
    assert ends(key.end().summaries)[0] == (100, 3)
    line, message = (e for dead in key.dead_letters for e in dead.entries(None, key.config.fields))
    assert line["record"] == {"v": [1, 1], "g": "a", "id": 0, "unused": 0}
    assert line["source"] == {"line": 1}
    assert message["record"].items() > {"g": "a", "id": 9}.items()
    assert message["source"] == {"topic": "trips", "partition": 2, "offset": 41}


def test_every_field_of_a_version_1_key_state_keeps_its_place():
    stored = b64decode(golden("operator-v1-outage")["every field"])
    state = KeyState.from_bytes(stored, settings())
    assert state.cursor == WindowCursor(
        emitted=3 - 300 * S, last_taken=2, next_end=3, position=4, last_passed=5
    )
    assert state.index == BufferIndex([6, 7, 8, 9, 10], [11, 12, None, 14, 15], full_at=16)
    assert (state.clock.newest, state.clock.heard, state.arrivals.grace_used) == (17, 18, True)
    assert (state.lengths.current, state.timestamp) == (22, 23)


@pytest.mark.parametrize(
    ("case", "keywords"),
    [
        ("time", {"window": "200s", "every": "100s", "outliers": 1}),
        ("count", {"window": "25pts", "every": "10pts", "quotas": None, "k_per_window": 3}),
        ("solved", {"window": "200s", "every": "100s", "sticky": 0.2}),
    ],
)
@pytest.mark.usefixtures("sketched")
def test_a_version_1_solve_batch_is_written_alike_and_solved(case, keywords):
    then, config = golden("solve-batch-v1")[case], settings(**keywords)
    stored = b64decode(then["bytes"])
    times, summaries = zip(*BatchCoder().decode(stored).summaries(config), strict=True)
    assert list(map(list, zip(times, released(summaries), strict=True))) == then["summaries"]
    assert not any(summary["partial"] or summary["thinned"] for summary in summaries)
    closed = coresets([lattice(range(0, 150, 10))], config)
    (batch,) = solve_batches("k", closed, 120 * S, config)
    if case == "solved":
        batch.tasks = [task._replace(content=released([task.content])[0]) for task in batch.tasks]
    batch.asked = None  # which is all that version 2 adds
    assert content(BatchCoder().encode(batch)) == content(stored)


@pytest.mark.parametrize("job", JOBS)
def test_a_restored_key_goes_on_as_if_nothing_happened(job):
    key = half_run(job)
    copy, before = restored(job, key.cells), len(key.summaries)
    for each in (key, copy):
        each.add(points(range(370, 900, 3))).end()
    assert copy.summaries == key.summaries[before:]
    assert len(copy.summaries) > 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"window": "1h"}, 'window was "250s" and is now "3600s"'),
        ({"every": "50s"}, "every was"),
        ({"quotas": None, "k": 3}, "k_per_window was"),
        ({"fields": {"features": [f"x{n}" for n in range(50)]}}, "features was .*digest"),
        ({"delta": 1.0}, "delta was 0.5 and is now 1.0"),
        ({"fields": {"features": ("y", "x")}}, "features was"),
    ],
)
def test_other_settings_are_refused_by_name(change, message):
    with pytest.raises(ValueError, match=f"other settings: {message}"):
        restored("time", half_run("time").cells, **change).send(400)


def test_delays_and_the_clock_may_change():
    key = restored("time", half_run("time").cells, max_delay="1s", idle="1h", forget_after="2d")
    assert ends(key.send(401, 402, 403).pause().summaries) == [(400, 22)]
    key = restored("time", half_run("time").cells, clock="watermark")
    assert ends(key.watermark(430 * S).summaries) == [(400, 22)]


@pytest.mark.parametrize("cell", range(4))
def test_damage_is_found(cell):
    cells = half_run("time").cells
    cells[cell][0] = cells[cell][0][:-9] + b"\xff" + cells[cell][0][-9:]
    with pytest.raises(ValueError, match="damaged"):
        restored("time", cells).end()


def test_state_from_a_newer_release_is_refused():
    with pytest.raises(ValueError, match="upgrade beam-fkc"):
        restored("time", [[envelope.encode(b"FKCH", 3, [])], *[[]] * 6]).send(1)


def test_state_and_timer_names():
    def names(dofn):
        states, timers = get_dofn_specs(dofn(settings()))
        assert {type(state.coder) for state in states} == {beam.coders.BytesCoder}
        return sorted(state.name for state in states), sorted(timer.name for timer in timers)

    levels = ["shelf_1", "shelf_2", "shelf_3", "shelf_4"]
    assert names(StreamSketches) == (
        ["arrived", "doubtful", "head", *levels, "sketch"],
        ["ts-alarm", "ts-due"],
    )
    assert names(BoundedSketches) == (["history"], ["ts-end"])


@pytest.mark.parametrize("key", [None, "k"])
def test_step_labels_and_key_coder(key):
    job = beam.Pipeline("PortableRunner")
    job | Stream() | operator(key=key)
    proto = job.to_runner_api().components
    steps = {t.unique_name: t for t in proto.transforms.values() if "FairCenters/" in t.unique_name}
    assert sorted(steps) == [
        f"FairCenters/{n}"
        for n in ("Rejected", "Sketches", "Sketches/ParDo", "Solve", "ToBlocks", "ToBlocks/ParDo")
    ]
    (blocks,) = steps["FairCenters/Sketches/ParDo"].inputs.values()
    pair = proto.coders[proto.pcollections[blocks].coder_id]
    urns = [pair.spec.urn, *(proto.coders[part].spec.urn for part in pair.component_coder_ids)]
    assert urns == ["beam:coder:kv:v1", "beam:coder:string_utf8:v1", "beam:coder:bytes:v1"]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"timezone": "Europe/Rome"}, 'timezone was null and is now "Europe/Rome"'),
        ({"time_unit": "ms"}, 'time_unit was "s" and is now "ms"'),
        ({"time_unit": None, "time_format": "%Y"}, "time_format was null .*; time_unit was"),
        ({"id": None}, 'id was "id" and is now null'),
    ],
)
def test_another_reading_is_refused_unless_the_state_has_no_record_of_it(fields, message):
    changed = settings(**JOBS["time"], fields=fields)
    with pytest.raises(ValueError, match=f"other settings: {message}"):
        KeyState.from_bytes(half_run("time").cells[0][0], changed)
    key = restored("time", decoded(golden("operator-v1")["time"]), fields=fields).send(370)
    with pytest.raises(ValueError, match="other settings"):
        KeyState.from_bytes(key.cells[0][0], settings(**JOBS["time"]))


def test_utc_is_the_same_reading_as_no_time_zone():
    key = restored("time", half_run("time").cells, fields={"timezone": "UTC"})
    assert ends(key.send(431, 432, 433).pause().summaries) == [(400, 22)]
