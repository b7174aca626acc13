"""The stored state and the names that a savepoint finds it by.

`python -m tests.transforms.test_state` writes the golden file. Once a release has stored state in
the field, keep its file and add one for the new version.
"""

import base64
import json
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.userstate import get_dofn_specs

from beam_fkc.core import _envelope
from beam_fkc.transforms._stateful import BoundedSketches, StreamSketches
from tests.transforms.support import Key, ends, operator, pipeline, points, settings

GOLDEN = Path(__file__).parents[1] / "golden" / "operator-v1.json"
JOBS = {
    "time": {"window": "250s", "every": "100s", "max_delay": "30s"},
    "count": {"window": "25pts", "every": "10pts", "max_delay": "30s", "forget_after": "1h"},
}


def half_run(job):
    return Key(settings(**JOBS[job])).add(points(range(0, 360, 10))).send(365)


def restored(job, cells, **changes):
    key = Key(settings(**JOBS[job] | changes))
    key.store.head.write(cells[0][0])
    for bag, values in zip((key.store.sketch, *key.store.waiting), cells[1:], strict=True):
        for value in values:
            bag.add(value)
    return key


@pytest.mark.parametrize(
    ("job", "rest"), [("time", [(400, 23), (500, 13), (600, 3)]), ("count", [(38, 25)])]
)
def test_version_1_state_resumes(job, rest):
    cells = [list(map(base64.b64decode, cell)) for cell in json.loads(GOLDEN.read_text())[job]]
    key = restored(job, cells).send(5, 365, 370).end()
    assert ends(key.summaries) == rest
    assert [key.counts[name] for name in ("late", "duplicates")] == [1, 1]
    assert all(len(summary["centers"]) >= 1 for summary in key.summaries)
    assert half_run(job).cells[0] == cells[0], "the head's format changed without a new version"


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
        ({"quotas": {"a": 1}}, "quotas was"),
        ({"quotas": dict.fromkeys(range(50), 1)}, "quotas was .*digest"),
        ({"delta": 1.0}, "delta was 0.5 and is now 1.0"),
        ({"clock": "watermark"}, "clock was"),
        ({"fields": {"features": ("y", "x")}}, "features was"),
    ],
)
def test_other_settings_are_refused_by_name(change, message):
    with pytest.raises(ValueError, match=f"other settings: {message}"):
        restored("time", half_run("time").cells, **change).send(400)


def test_delays_may_change():
    key = restored("time", half_run("time").cells, max_delay="1s", idle="1h", forget_after="1d")
    assert ends(key.send(401).summaries) == [(400, 22)]


@pytest.mark.parametrize("cell", range(4))
def test_damage_is_found(cell):
    cells = half_run("time").cells
    cells[cell][0] = cells[cell][0][:-9] + b"\xff" + cells[cell][0][-9:]
    with pytest.raises(ValueError, match="damaged"):
        restored("time", cells).end()


def test_state_from_a_newer_release_is_refused():
    with pytest.raises(ValueError, match="upgrade beam-fkc"):
        restored("time", [[_envelope.encode(b"FKCH", 2, [])], *[[]] * 6]).send(1)


def test_state_and_timer_names():
    def names(dofn):
        states, timers = get_dofn_specs(dofn(settings()))
        assert {type(state.coder) for state in states} == {beam.coders.BytesCoder}
        return sorted(state.name for state in states), sorted(timer.name for timer in timers)

    shelves = ["shelf_1", "shelf_2", "shelf_3", "shelf_4"]
    assert names(StreamSketches) == (
        ["arrived", "head", *shelves, "sketch"],
        ["ts-alarm", "ts-due"],
    )
    assert names(BoundedSketches) == (["history"], ["ts-end"])


@pytest.mark.parametrize("key", [None, "k"])
def test_step_labels_and_key_coder(key):
    job = pipeline("stream")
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


if __name__ == "__main__":
    stored = {
        job: [[base64.b64encode(value).decode() for value in cell] for cell in half_run(job).cells]
        for job in JOBS
    }
    GOLDEN.write_text(json.dumps(stored, indent=1) + "\n")
