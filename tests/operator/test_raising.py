"""A job goes on from its state with a larger question, and its bounds hold against brute force."""

import itertools
from base64 import b64decode
from collections import Counter

import numpy as np
import pytest

from beam_fkc._core.points import Points
from beam_fkc._hosts.beam.batches import SolveBatch
from beam_fkc._operator.shards import Merger, Shard
from tests.operator.test_fragments import Job
from tests.operator.test_lowering import HIGH, LONG
from tests.transforms.support import Key, S, golden, points, seconds, settings

SIZE, LENGTH = 90, 12
GROUPS = {"balance": ("a/p", "a/q", "b/p", "b/q"), "alone": ("",)}
KINDS = ["quotas", "ranges", "alone", "follow", "balance"]


def some_question(random, kind):
    k = int(random.integers(1, 5))
    if kind == "balance":
        rules = {"g": {"a": int(random.integers(k + 1))}, "h": {"p": (k // 2, k)}}
        return {"quotas": None, "k": k, "balance": rules, "fields": {"group": None}}
    if kind in ("alone", "follow"):
        return {"quotas": None, "k": k} | ({"fields": {"group": None}} if kind == "alone" else {})
    counts = Counter(random.choice(list("abc"), k).tolist())
    if kind == "quotas":
        return {"quotas": dict(counts)}
    return {"quotas": {g: (0, n + int(random.integers(2))) for g, n in counts.items()}, "k": k}


def some_points(random, names):
    """Tight clusters, so that a sketch for few centers drops most of them."""
    places = random.normal(size=(5, 2)) * 10.0 ** random.integers(3, size=(5, 1))
    spread = random.choice([0.01, 0.3])
    vectors = places[random.integers(5, size=SIZE)] + spread * random.normal(size=(SIZE, 2))
    groups = random.integers(len(names), size=SIZE).astype(np.int32)
    return Points(vectors, groups, names, S * np.arange(SIZE), np.arange(SIZE))


def window_of(summary, length=LENGTH):
    end = summary["position"] or int(seconds(summary["window_end"]))
    return np.arange(max(end - length, 0), min(end, SIZE))


def radius(vectors, serving, outliers):
    distances = np.linalg.norm(vectors[:, None] - serving, axis=2).min(axis=1, initial=np.inf)
    return np.sort(distances)[-1 - outliers] if len(vectors) > outliers else 0.0


def misses(summary, groups):
    """How many centers each quota lacks, which is negative if it has too many."""
    if "balance" in summary["options"]:
        groups = [f"{a}={v}" for g in groups for a, v in zip("gh", g.split("/"), strict=True)]
    elif not set(groups) <= set(summary["quotas"]):
        return {None: -1}
    given, lows = Counter(groups), summary["quotas"] | summary["quota_lows"]
    found = {
        n: min(max(given[n], lows[n]), high) - given[n] for n, high in summary["quotas"].items()
    }
    return {name: lack for name, lack in found.items() if lack}


def check(summary, made, options):
    inside, outliers = made.take(window_of(summary)), options.get("outliers", 0)
    fixed = np.reshape(options.get("fixed", []), (-1, 2))
    groups, centers = [made.names[code] for code in inside.groups], summary["centers"]
    rows = [inside.ids.tolist().index(center["id"]) for center in centers]
    assert (summary["count"], len(set(rows))) == (inside.size, len(rows))
    assert [center["group"] for center in centers] == [groups[row] for row in rows]
    assert summary["shortfall"] == misses(summary, [groups[row] for row in rows])

    def reach(choice):
        return radius(inside.vectors, np.vstack([inside.vectors[list(choice)], fixed]), outliers)

    assert not (rows or len(fixed)) or reach(rows) <= summary["radius_bound"]
    is_balanced = "balance" in summary["options"]
    fair = [
        choice
        for size in range(1, summary["k"] + 1)
        for choice in itertools.combinations(range(inside.size), size)
        if not (own := misses(summary, [groups[row] for row in choice]))
        or (not is_balanced and min(own.values()) > 0)
    ]
    if not fair or (is_balanced and summary["shortfall"] and not summary["thinned"]):
        return
    best = min(map(reach, fair))
    assert summary["optimum_bound"] <= best
    if not summary["thinned"] and not is_balanced:
        assert len(rows) == max(map(len, fair))
        assert reach(rows) <= (74 if outliers else 13.5) * 1.2 * best + 1e-9


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep(quick=10)
def test_repeated_changes_against_brute_force(kind, seed, few_points):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    made, unit = some_points(random, GROUPS.get(kind, ("a", "b", "c"))), ["s", "pts"][seed % 2]
    extras = [{}, {"outliers": 1}, {"fixed": [[0, 0]]}, {"sticky": 0.2, "typical": 0.1}]
    extras += [{"compact": True}, {} if kind in ("follow", "balance") else {"max_points": 13}]
    options = extras[seed // 2] | {"window": f"{LENGTH}{unit}", "every": f"3{unit}"}
    store, cuts, thinned = None, np.sort(random.choice(np.arange(5, 62), 6, replace=False)), 0
    for rows in np.split(np.arange(SIZE), cuts):
        config = settings(**options, **some_question(random, kind), clock="watermark")
        key = Key(config, store)
        for some in filter(len, np.array_split(rows, 3)):
            key.add(made.take(some)).watermark(int(some[-1] + 1) * S)
        for summary in key.summaries:
            check(summary, made, options)
            thinned += summary["thinned"]
            if window_of(summary)[0] >= cuts[-1] and "max_points" not in options:
                assert not summary["thinned"]
        store = key.store
    stays_loose = unit == "s" and few_points > LENGTH and "max_points" not in options
    assert bool(thinned) != stays_loose


def test_the_bound_is_for_the_centers_that_the_window_could_give():
    """The sketch has lost the names of b's points, so its one center is far worse than two."""
    vectors = np.array([[0.0, 0], [100, 0]] * 6)
    made = Points(vectors, np.arange(12, dtype=np.int32) % 2, ("a", "b"), *[np.arange(12) * S] * 2)
    job = {"window": "12pts", "every": "1pts", "clock": "watermark"}
    old = Key(settings(**job, quotas={"a": 1})).add(made.take(slice(10))).watermark(10 * S)
    key = Key(settings(**job, quotas={"a": 1, "b": 1}), old.store)
    first, second = key.add(made.take(slice(10, 12))).end().summaries
    assert (first["shortfall"], first["thinned"], first["optimum_bound"]) == ({"b": 1}, True, 0)
    assert first["radius_bound"] >= 100 > 1 > second["radius_bound"]
    assert (second["shortfall"], second["thinned"]) == ({}, True)


def test_a_window_that_never_passes_stays_true_and_small():
    made, store = some_points(np.random.default_rng(1), ("a", "b", "c")), None
    for turn, rows in enumerate(np.array_split(np.arange(SIZE), 30)):
        job = {"quotas": {"abc"[turn % 3]: 2}, "clock": "watermark", "max_points": 20}
        key = Key(settings("1000000000pts", "3pts", **job), store)
        (summary,) = key.add(made.take(rows)).watermark(int(rows[-1] + 1) * S).summaries
        assert (summary["count"], summary["thinned"]) == (rows[-1] + 1, turn > 0)
        if centers := [center["vector"] for center in summary["centers"]]:
            found = radius(made.vectors[: rows[-1] + 1], np.array(centers), 0)
            assert summary["optimum_bound"] <= found <= summary["radius_bound"]
        assert key.operator.state.points_held <= 20
        store = key.store


def test_a_higher_end_that_k_never_reaches_changes_nothing():
    job = {"window": "250s", "every": "100s", "k": 2}
    old = Key(settings(**job, quotas={"a": (0, 2), "b": (0, 2)})).add(points(range(350)))
    key = Key(settings(**job, quotas={"a": (0, 9), "b": (0, 2)}), old.store).end()
    assert not any(summary["thinned"] for summary in key.summaries)


def test_stragglers_beside_the_sketch_go_on_too(monkeypatch):
    monkeypatch.setattr("beam_fkc._operator.sketch._MOST_LOOSE", 20)
    job = {"window": "400s", "every": "100s", "clock": "watermark"}
    old = Key(settings(**job, quotas={"a": 1})).add(points(range(200, 300))).watermark(300 * S)
    old.add(points([*range(100, 150), 50, *range(300, 310)])).watermark(400 * S)
    key = Key(settings(**job, quotas={"a": 3, "b": 1}), old.store).add(points(range(400, 900)))
    found = key.end().summaries
    assert [summary["thinned"] for summary in found[:4]] == [True, True, True, False]
    vectors = points([*range(100, 150), *range(200, 310), *range(400, 500)]).vectors
    centers = np.array([center["vector"] for center in found[0]["centers"]])
    assert found[0]["optimum_bound"] <= radius(vectors, centers, 0) <= found[0]["radius_bound"]


@pytest.mark.parametrize("quotas", [HIGH, LONG], ids=["short", "long"])
def test_shards_go_on_with_coresets_on_their_way(quotas):
    old = Job(quotas={"a": 1}).add(range(210)).deliver().add(range(210, 350))
    sent, old.in_flight = old.in_flight, []
    for step, (address, data) in sent:  # The shards reply, and the job stops.
        receiver = Shard(old.config, address)
        replies = old.resequencers[f"{step} {address}"].add(data, receiver)
        old.in_flight += [("gatherer", reply) for reply in replies]
    job = Job(quotas=quotas).restore(old.state())
    job.in_flight = old.in_flight
    job.add(range(350, 700)).end()
    assert [summary["thinned"] for summary in job.summaries] == [True] * 3 + [False] * 4
    assert [len(summary["centers"]) for summary in job.summaries[:2]] == [4, 9]


@pytest.mark.parametrize(("quotas", "thinned"), [({"a": 1}, False), (HIGH, True)])
def test_stored_coresets_say_which_question_they_were_made_for(quotas, thinned):
    """Both were made for the quotas a=2 and b=1."""
    stored = {name: b64decode(text) for name, text in golden("coresets-v2").items()}
    config = Job(quotas=quotas, shards=None, sticky=None).config
    found = [*SolveBatch.from_bytes(stored["batch"]).summaries(config)]
    found += Merger(config, '["","0@0",null]').receive([stored["reply"]])
    assert [(s["count"], s["thinned"]) for _, s in found] == [(50, thinned)] * 2


def test_a_released_state_takes_a_larger_question():
    found = Job(quotas=HIGH).restore(golden("shards-v1")).add(range(370, 800)).end().summaries
    assert (found[0]["thinned"], found[-1]["thinned"], len(found[0]["centers"])) == (True, False, 9)


def test_a_stored_sketch_that_was_outgrown_opens():
    config = settings("250s", "100s", HIGH)
    found = Key(config).restore(golden("outgrown-v1")["cells"]).end().summaries
    assert [(s["count"], s["thinned"]) for s in found] == [(200, True), (100, False)]
