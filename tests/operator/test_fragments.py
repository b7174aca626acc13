"""The steps of a sharded key, without a runner: any order of delivery, and their state."""

import base64
import random
from collections import defaultdict
from functools import partial

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.userstate import get_dofn_specs

from beam_fkc._core import envelope
from beam_fkc._hosts.beam.dofns import ReceiveStream
from beam_fkc._operator import shards as fragments
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.settings import FOREVER
from beam_fkc._operator.shards import (
    Merger,
    Resequencer,
    Shard,
    ShardedSketch,
    fragment,
    receive_all,
    shard_of,
)
from beam_fkc._operator.sketch import WindowInfo
from beam_fkc._operator.store import MemoryBag, MemoryValue, Store
from tests.transforms.support import (
    NOW,
    S,
    as_bounded,
    cells_of,
    golden,
    lattice,
    operator,
    pipeline,
    points,
    records,
    released,
    run,
    settings,
)

JOB = {"window": "250s", "every": "100s", "shards": 2, "sticky": 0.2, "clock": "watermark"}
#: By the names that the golden files give the steps.
RECEIVERS = {"shard": Shard, "gatherer": Merger}


class Job:
    """The three steps of one key. Fragments are in flight until `deliver` draws them."""

    def __init__(self, seed=0, **changes):
        self.config, self.draw = settings(**JOB | changes), random.Random(seed)
        self.store, self.in_flight, self.summaries = Store.in_memory(), [], []
        self.resequencers = defaultdict(
            lambda: Resequencer(MemoryValue(), MemoryBag(), MemoryBag())
        )

    def add(self, times, make=points):
        self._event(KeyOperator.on_points, Block(make(times)), NOW * S)
        return self._event(KeyOperator.on_watermark, max(times) * S)

    def end_input(self):
        return self._event(KeyOperator.on_watermark, FOREVER)

    def end(self):
        return self.end_input().deliver()

    def deliver(self, leave=0):
        while len(self.in_flight) > leave:
            step, (address, data) = self.in_flight.pop(self.draw.randrange(len(self.in_flight)))
            receiver = RECEIVERS[step](self.config, address)
            for output in self.resequencers[f"{step} {address}"].add(data, receiver):
                if step == "shard":
                    self.in_flight.append(("gatherer", output))
                else:
                    self.summaries.append(output[1])
        return self

    def state(self):
        found = {}
        for name, (value, *bags) in {"key": cells_of(self.store), **self.resequencers}.items():
            cells = [[value.read()] if value.read() else [], *(bag.read() for bag in bags)]
            if any(cells):
                found[name] = [sorted(base64.b64encode(v).decode() for v in cell) for cell in cells]
        return found

    def restore(self, state):
        for name, stored in state.items():
            first, *bags = cells_of(self.store) if name == "key" else self.resequencers[name]
            for put, values in zip([first.write, *(b.add for b in bags)], stored, strict=False):
                for value in values:
                    put(base64.b64decode(value))
        return self

    def _event(self, method, *arguments):
        hosted = KeyOperator(self.config, self.store, partial(ShardedSketch, key="", now=0))
        self.in_flight += [("shard", sent) for sent in method(hosted, *arguments)]
        hosted.save()
        return self


def half_run():
    return Job().add(range(0, 200, 10)).add(range(200, 370, 10)).deliver()


@pytest.mark.parametrize("piece", [300, 1 << 20])
def test_any_order_of_delivery_gives_the_same_and_leaves_no_state(piece, monkeypatch):
    times = [*range(0, 600, 7), *range(2000, 2300, 7)]
    expected = run(records(times), **JOB).summaries
    monkeypatch.setattr(fragments, "VALUE_BYTES", piece)
    for seed in range(4):
        job = Job(seed)
        for start in range(0, len(times), 5 + 9 * seed):
            job.add(times[start : start + 5 + 9 * seed]).deliver(leave=4 * seed)
        assert job.state()
        assert sorted(as_bounded(job.end().summaries), key=lambda s: s["window_end"]) == expected
        assert job.state() == {}


def test_a_missing_fragment_is_an_error_on_a_bounded_input():
    (sent,) = fragment('["","0@0",0]', 0, b"", sender=0, senders=2)
    with pytest.raises(ValueError, match="is missing"):
        list(receive_all([sent.data], Merger(settings(**JOB), sent.address)))


def test_the_hash_is_even_and_fixed():
    alike = points(range(12))._replace(vectors=np.ones((12, 2)))
    assert shard_of(alike, 4).tolist() == [2, 1, 3, 1, 1, 0, 3, 3, 0, 0, 2, 2]
    grid = np.indices((100, 100), float).reshape(2, -1).T.copy()
    for block in (points(range(10_000)), points([5] * 10_000)._replace(vectors=grid)):
        assert np.bincount(shard_of(block, 4).astype(int)).min() > 2300


def test_version_1_state_resumes():
    job = Job().restore(golden("shards-v1")).add([370]).end()
    assert released(job.summaries) == golden("resumed-v1")["shards"]
    assert job.state() == {}


def test_version_1_messages_that_wait_in_state_resume():
    """A shard lacks one fragment, so its later commands and the other shard's coresets wait."""
    then = golden("shards-v1-pending")
    job, (address, missing) = Job().restore(then["state"]), then["in_flight"]
    job.in_flight.append(("shard", (address, base64.b64decode(missing))))
    assert released(job.deliver().summaries) == then["summaries"]
    assert job.state() == {}


def messages_in(state):
    """The bags of each step. The value before them has the fingerprint of the settings."""
    return {step: cells[1:] for step, cells in state.items()}


@pytest.mark.usefixtures("sketched")
def test_messages_that_wait_in_state_are_written_as_in_version_1(monkeypatch):
    """Vectors are kept in float64 here, or the messages would be cut at other places."""
    monkeypatch.setattr("beam_fkc._core.points._as_float32", lambda _: None)
    monkeypatch.setattr(fragments, "VALUE_BYTES", 400)
    monkeypatch.setattr(WindowInfo, "to_json", lambda window: list(window[:4]))  # none is partial
    monkeypatch.setattr(
        fragments, "_encoded_reply", lambda parts, _: envelope.encode(b"FKCR", 1, parts)
    )
    then, job = golden("shards-v1-pending"), Job().add(range(0, 370, 10), lattice).deliver()
    job.add(range(370, 520, 10), lattice).add(range(520, 640, 10), lattice).end_input()
    _, (address, missing) = job.in_flight.pop(1)
    assert [address, base64.b64encode(missing).decode()] == then["in_flight"]
    assert messages_in(job.deliver().state()) == messages_in(then["state"])


@pytest.mark.parametrize("change", [{"shards": 3}, {"sticky": None}, {"outliers": 1}])
def test_other_settings_are_refused_by_name(change):
    with pytest.raises(ValueError, match=f"other settings: {next(iter(change))} was"):
        Job(**change).restore(half_run().state()).add([400])


def test_the_sticky_fraction_may_change():
    assert len(Job(sticky=0.5).restore(half_run().state()).end().summaries) == 3


def test_labels_coders_and_state_names():
    job = pipeline("stream")
    job | Stream() | operator(shards=2)
    proto = job.to_runner_api().components
    steps = {t.unique_name: t for t in proto.transforms.values()}
    for label in ("Sketches/ParDo", "Shards", "Unite"):
        (source,) = steps[f"FairCenters/{label}"].inputs.values()
        pair = proto.coders[proto.pcollections[source].coder_id]
        urns = [proto.coders[part].spec.urn for part in pair.component_coder_ids]
        assert urns == ["beam:coder:string_utf8:v1", "beam:coder:bytes:v1"]
    states, timers = get_dofn_specs(ReceiveStream(Shard))
    assert (sorted(state.name for state in states), timers) == (["early", "head", "memory"], set())
    assert {type(state.coder) for state in states} == {beam.coders.BytesCoder}
