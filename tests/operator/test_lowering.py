"""A job goes on from its state with lower quotas, and is refused another kind of question."""

import json
from base64 import b64decode
from collections import Counter

import numpy as np
import pytest

from beam_fkc._core import envelope
from beam_fkc._operator.key_state import KeyState
from beam_fkc._operator.settings import Change
from beam_fkc._operator.shards import Resequencer
from beam_fkc._operator.store import MemoryBag, MemoryValue
from beam_fkc._operator.windows import WindowCursor
from tests.operator.test_fragments import Job
from tests.transforms.support import Key, golden, points, seconds, settings

WINDOW = {"window": "250s", "every": "100s"}
HIGH = {"a": 4, "b": 3, "c": 2}
#: Too long for a fingerprint.
LONG = HIGH | {f"group {n}": 1 for n in range(9)}
RANGES = {"a": (1, 4), "b": (0, 4)}
BEFORE, AFTER = range(350), range(350, 600)


def follow(k):
    return {"quotas": None, "k_per_window": k}


def with_sketch():
    return KeyState(WindowCursor(next_end=0))


def check(summaries, given):
    """The windows are full, although they began before the change, and their bounds hold."""
    assert len(summaries) == 5
    for summary in summaries:
        end = int(seconds(summary["window_end"]))
        window = points(range(end - 250, min(end, 600)))
        assert summary["count"] == window.size
        groups = Counter(center["group"] for center in summary["centers"])
        assert (groups.total() if isinstance(given, int) else groups) == given
        serving = [each["vector"] for each in summary["centers"] + summary["fixed"]]
        nearest = np.linalg.norm(window.vectors[:, None] - serving, axis=2).min(axis=1)
        radius = np.sort(nearest)[-1 - len(summary["outliers"])]
        assert summary["optimum_bound"] <= radius <= summary["radius_bound"]


@pytest.mark.parametrize(
    ("then", "now", "given"),
    [
        ({"quotas": HIGH}, {"quotas": {"a": 1, "b": 3, "c": 0}}, {"a": 1, "b": 3}),
        ({"quotas": LONG}, {"quotas": {"b": 1}}, {"b": 1}),
        ({"quotas": HIGH, "max_points": 60}, {"quotas": {"b": 2}}, {"b": 2}),
        ({"quotas": HIGH, "outliers": 2}, {"quotas": {"c": 1}}, {"c": 1}),
        ({"quotas": RANGES, "k": 6}, {"k": 2}, 2),
        ({"quotas": RANGES, "k": 6}, {"quotas": {"a": 4, "b": 1}}, {"a": 4, "b": 1}),
        ({"quotas": RANGES}, {"quotas": {"a": 4, "b": 4}}, {"a": 4, "b": 4}),
        (follow(8), follow(3), 3),
        (follow(8), {"k_per_window": None, "k": 3}, 3),
        ({"quotas": None, "k": 5, "fields": {"group": None}}, {"k": 2}, {"": 2}),
        (
            {"quotas": HIGH, "fixed": [[0, 0]], "typical": 0.1},
            {"quotas": {"a": 2}, "fixed": [[1, 1]], "typical": None, "cluster_sizes": True},
            {"a": 2},
        ),
    ],
)
def test_a_key_goes_on(then, now, given):
    def block(times):
        made = points(times)
        return made._replace(groups=0 * made.groups, names=("",)) if "fields" in then else made

    old = Key(settings(**WINDOW, **then)).add(block(BEFORE))
    key = Key(settings(**WINDOW, **then | now), old.store)
    key.add(block(AFTER[:1]))  # It has no use for the sketch.
    check(key.add(block(AFTER[1:])).end().summaries, given)


@pytest.mark.parametrize("quotas", [HIGH, LONG], ids=["short", "long"])
def test_shards_and_sticky_centers_go_on_with_messages_on_their_way(quotas):
    old = Job(quotas=quotas).add(BEFORE[:210]).deliver().add(BEFORE[210:]).deliver(leave=1)
    job = Job(quotas={"a": 1, "c": 2}).restore(old.state())
    job.in_flight = old.in_flight
    job.add(AFTER[:100]).deliver().add(AFTER[100:]).end()
    check(job.summaries[1:], {"a": 1, "c": 2})
    assert len(job.summaries[0]["centers"]) == 3


@pytest.mark.parametrize(
    ("then", "now", "message"),
    [
        (follow(9), {"quotas": {"a": 1}, "k_per_window": None}, "k_per_window was 9"),
        ({"quotas": HIGH}, follow(1), "k_per_window was null"),
        ({"quotas": HIGH}, {"quotas": {"a": 1}, "delta": 1}, r"delta was 0.5 and is now 1.0\. Go"),
        ({"fixed": [[0, 0]]}, {"fixed": [[0, 0], [1, 1]]}, "fixed was 1 and is now 2"),
    ],
)
def test_another_kind_of_question_is_refused_by_name(then, now, message):
    stored = with_sketch().to_bytes(settings(**then))
    with pytest.raises(ValueError, match=f"other settings: {message}"):
        KeyState.from_bytes(stored, settings(**then | now))


def test_lowering_can_be_undone_until_the_sketch_is_used():
    old = Key(settings(**WINDOW, quotas=HIGH)).add(points(BEFORE))
    lower = Key(settings(**WINDOW, quotas={"a": 1}), old.store)
    lower.operator.save()
    lower.send(AFTER[0])
    undone = Key(old.config).restore(old.cells)
    check(undone.add(points(AFTER[1:])).end().summaries, HIGH)
    lower.add(points(AFTER[1:]))
    assert not any(summary["thinned"] for summary in undone.summaries)
    assert any(summary["thinned"] for summary in old.end().summaries)


def test_a_key_with_no_sketch_takes_any_quotas():
    old = Key(settings(quotas={"a": 1})).send(0, 1, 3)
    (summary,) = Key(settings(quotas={"a": 2, "b": 1}), old.store).end().summaries
    assert len(summary["centers"]) == 3


def test_state_with_only_a_digest_must_be_resumed_once():
    data = with_sketch().to_bytes(settings(quotas=LONG))
    _, (fingerprint, body, *votes) = envelope.decode(b"FKCH", 2, data, "head")
    stored = json.loads(bytes(body))
    del stored["quotas"]
    released = envelope.encode(b"FKCH", 2, [fingerprint, envelope.dump_json(stored), *votes])
    with pytest.raises(ValueError, match=r"quotas was .*digest.* resume once with the old quotas"):
        KeyState.from_bytes(released, settings(quotas=HIGH))
    again = KeyState.from_bytes(released, settings(quotas=LONG)).to_bytes(settings(quotas=LONG))
    assert KeyState.from_bytes(again, settings(quotas=HIGH)).earlier


def test_stored_long_quotas_still_open():
    stored = {name: b64decode(text) for name, text in golden("long-quotas-v2").items()}
    step = Resequencer(MemoryValue(), MemoryBag(), MemoryBag())
    step.next_number.write(stored["step"])
    for quotas, change in ((LONG, None), (HIGH, Change(18, raised=False))):
        config = Job(quotas=quotas).config
        assert bool(KeyState.from_bytes(stored["key"], config).earlier) == bool(change)
        assert step._read_number(config) == (1, change)
