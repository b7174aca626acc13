"""A stream's labels, held to a search of the summaries that the same run gave."""

import math
from collections import Counter, defaultdict

import numpy as np
import pytest

from beam_fkc._hosts.live.keys import LiveKeys, decode_key, encode_key
from beam_fkc._operator import labels
from beam_fkc._records.mapping import map_records
from tests.transforms.support import NOW, S, seconds, settings

START, DAY = 1_698_400_020, 86_400  # a whole minute, two days before Rome's clocks went back
JOBS = [
    {"window": "60s", "every": "20s", "forget_after": "90s"},
    {"window": "30pts", "every": "7pts", "sticky": 0.2, "fixed": [[0.5, 0.5]]},
    {"window": "20s", "every": "20s", "quotas": {"a": 1}, "forget_after": "1s", "vectors": False},
    {"window": "5s", "every": "30s", "outliers": 1, "forget_after": "40s"},
    {"window": "5pts", "every": "11pts", "forget_after": "60s"},
    {"window": "day", "every": None, "timezone": "Europe/Rome"},
]


def some_records(seed=0, size=400, pace=1, behind=()):
    """A dense and a sparse key, with ties, gaps, repeats, and disorder of up to three seconds."""
    random = np.random.default_rng(seed)
    times = pace * np.cumsum(random.choice([0, 1, 70, 260], size, p=[0.3, 0.685, 0.01, 0.005]))
    times -= random.choice([0, 1, 3, *behind], size)
    records = [
        {"id": n, "t": START + t, "v": random.random(2).tolist(), "g": "ab"[random.integers(2)]}
        | {"k": "dense" if random.random() < 0.85 else "sparse"}
        for n, t in enumerate(times.tolist())
    ]
    return [copy for record in records for copy in [record] * (1 + (random.random() < 0.05))]


def brute_force(records, summaries, job):
    """Return each record's label, in order of id."""
    by_id, found = {record["id"]: record for record in records}, {}
    life = int(job["forget_after"][:-1]) if "forget_after" in job else math.inf
    last_times, positions = {}, Counter()
    for record in sorted(by_id.values(), key=lambda record: (record["t"], record["id"])):
        key, time = record["k"], record["t"]
        own = [each for each in summaries if each["key"] == key]
        if "pts" in job["window"]:
            if time - last_times.get(key, (-math.inf, 0))[0] > life or key not in last_times:
                last_times[key], positions[key] = (time, time), 0
            born = last_times[key][1]
            own = [each for each in own if born <= seconds(each["position_time"]) <= time]
            own = [each for each in own if each["position"] <= positions[key]]
            last_times[key], name = (time, born), "position"
            positions[key] += 1
        else:
            life = max(life, int(job["every"][:-1])) if job["every"] else DAY + 3600
            own = [each for each in own if 0 <= time - seconds(each["window_end"]) < life]
            name = "window_end"
        summary = max(own, key=lambda each: each[name], default=None)
        label = dict.fromkeys(["center_id", "distance", "novel", *["fixed"] * ("fixed" in job)])
        label |= {"id": record["id"], "key": key, name: summary and summary[name]}
        if summary and summary["radius_bound"] is not None:
            ids = [center["id"] for center in summary["centers"]]
            places = [by_id[each]["v"] for each in ids] + job.get("fixed", [])
            least, at = min((math.dist(record["v"], place), n) for n, place in enumerate(places))
            label |= {"center_id": ids[at]} if at < len(ids) else {"fixed": at - len(ids)}
            label |= {"distance": pytest.approx(least), "novel": least > summary["radius_bound"]}
        found[record["id"]] = label
    return [found[each] for each in sorted(found)]


def by_id(entries):
    return sorted(entries, key=lambda entry: entry["id"])


class Stream:
    def __init__(self, job, labelled=True):
        self.plain = settings(**job, fields={"key": "k", "features": "v"})
        self.keys, self.out = LiveKeys(self.plain), defaultdict(list)
        self.restart(labelled)

    def restart(self, labelled=True):
        self.config = self.plain.with_labels() if labelled else self.plain
        stored, self.keys = self.keys, LiveKeys(self.config, durable=True)
        for key, held in stored.held.items():
            self.keys.restore(key, decode_key(encode_key(key, held)), NOW * S, 0)

    def add(self, records):
        mapped = map_records(records, self.config.fields, self.config.config.metric, stream=True)
        return self._keep(self.keys.add(mapped, NOW * S, NOW * S))

    def send(self, *times, **more):
        """Return the ids of the labels that these records bring. A record's id is its time."""
        given = [{"id": t, "t": START + t, "v": [t, 0], "g": "a", "k": "u", **more} for t in times]
        return [label["id"] for label in self.add(given)]

    def run(self, records, step):
        for number, start in enumerate(range(0, len(records), step)):
            self.add(records[start : start + step])
            if number % 5 == 4:
                self.restart(self.config.labelled)
        self._keep(self.keys.finish(NOW * S))
        assert not self.keys.held
        return self.out

    def _keep(self, outputs):
        before, columns = len(self.out["labels"]), labels.label_columns(self.config)
        for name, entry in outputs:
            self.out[name] += entry.entries(columns) if name == "labels" else [entry]
        return self.out["labels"][before:]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.sweep(quick=3)
def test_each_record_has_its_nearest_center_in_the_summary_before_it(job, seed):
    records = some_records(seed, pace=1 if job["every"] else 700)
    whole = Stream(job).run(records, len(records))
    assert by_id(whole["labels"]) == brute_force(records, whole["summaries"], job)
    assert {label["novel"] for label in whole["labels"]} == {None, False, True}
    assert whole["summaries"] == Stream(job, labelled=False).run(records, len(records))["summaries"]
    for step in (1, 17):
        assert by_id(Stream(job).run(records, step)["labels"]) == by_id(whole["labels"])


@pytest.mark.parametrize("step", [3, 1000])
@pytest.mark.parametrize("job", JOBS[:5])
@pytest.mark.sweep(quick=2)
def test_in_any_disorder_a_record_has_one_label_or_is_late(job, step):
    records = by_id({r["id"]: r for r in some_records(behind=(0, 0, 0, 0, 45, 150))}.values())
    for record in records[::37] * ("fixed" not in job):  # Places settle the length.
        record["v"] = [1, 2, 3]
    out = Stream(job).run(records, step)
    late = [entry["record"] for entry in out["late"]]
    assert [each["id"] for each in by_id(out["labels"] + late)] == list(range(len(records)))
    assert out["summaries"] == Stream(job, labelled=False).run(records, step)["summaries"]


def test_a_label_comes_at_once_if_its_summary_is_out_and_else_with_it():
    stream = Stream({"window": "100s", "every": "100s", "max_delay": "0s"})
    end = -START % 100 + 100
    stream.send(*range(end - 90, end))
    assert stream.send(end + 1) == []
    brought = stream.send(*range(end + 2, end + 40))
    assert (len(stream.out["summaries"]), brought) == (1, list(range(end + 1, end + 40)))
    assert stream.send(end + 41) == [end + 41]
    assert stream.send(end + 41) == stream.send(end - 1, id=0) == []  # a repeat, and a late one


def test_under_a_count_window_a_label_does_not_wait_for_the_next_summary():
    stream = Stream({"window": "100pts", "every": "100pts", "max_delay": "0s"})
    stream.send(*range(150))
    assert stream.send(150) == [118]  # The clock is the median of the last 63.
    assert stream.out["labels"][-1]["position"] == 100


def test_a_key_keeps_only_its_last_summaries_for_records_that_come_behind():
    stream = Stream({"window": "1h", "every": "10s"})
    stream.send(*range(400))
    assert len(stream.keys.held["u"].centers) == labels.MOST_SUMMARIES
    stream.send(305, 105, g="b", v=[0, 1])
    ends = {label["id"]: label["window_end"] for label in stream.out["labels"][-2:]}
    assert (seconds(ends[305]), ends[105]) == (START + 300, None)


def test_a_stored_job_turns_labels_on_and_off():
    stream = Stream({"window": "60s", "every": "60s"}, labelled=False)
    for first in (0, 600):
        stream.send(*range(first, first + 150))
        stream.restart()
        stream.send(*range(first + 150, first + 300))
        novel = {label["id"] - first: label["novel"] for label in stream.out.pop("labels")}
        assert set(range(150, 300)) <= set(novel)
        assert all(novel[second] is not None for second in range(180, 300))
        stream.restart(labelled=False)
        assert not stream.keys.held["u"].centers
