"""One contract for every variant: the promises, storage, the transform and the command."""

import functools
import json
import pickle
import warnings

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.internal import pickler
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that
from scipy.spatial import distance as scipy_distance

from beam_fkc import FairCenters, FairCenterSketch
from beam_fkc._cli.command import main
from tests.core.brute import (
    SHAPES,
    VARIANTS,
    assert_promises,
    cuts,
    rooted_in_python,
    solve,
    some_quotas,
    stream,
    stream_for,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside distance_range|numba cannot compile)")


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_promises_across_storage(variant):
    keywords, distance, factor = VARIANTS[variant]
    for seed in range(7 if variant in ("python", "chen") else 35):
        rng = np.random.default_rng(seed)
        X, groups = stream_for(variant, rng, SHAPES[seed % len(SHAPES)], 60)
        quotas, window = some_quotas(rng), int(rng.integers(1, 20))
        sketch, restored = (FairCenterSketch(quotas, window, **keywords) for _ in range(2))
        for start, end in cuts(rng, len(X)):
            for each in (sketch, restored):
                each.update_many(X[start:end], groups[start:end])
            restored = FairCenterSketch.from_bytes(restored.to_bytes(), keywords.get("metric"))
            rows, summary = np.arange(max(0, end - window), end), sketch.query(polish=seed % 2)
            assert restored.query(polish=seed % 2) == summary
            assert sketch.num_retained <= len(rows)
            assert_promises(summary, X, groups, rows, quotas, factor, distance)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.sweep
def test_a_window_with_many_attractors_is_covered(variant):
    keywords, distance, _ = VARIANTS[variant]
    size = 300 if variant == "python" else 6000
    X, groups = stream_for(variant, np.random.default_rng(0), "uniform", size)
    sketch = FairCenterSketch({"a": 3, "b": 2, "d": 1}, size // 2, **keywords)
    sketch.update_many(X, groups)
    summary = sketch.query()
    radius = distance(X[size // 2 :], X[[center.id for center in summary.centers]]).min(1).max()
    assert summary.optimum_bound <= radius <= summary.radius_bound


@pytest.mark.parametrize(
    "variant", [v for v, (k, *_) in VARIANTS.items() if k.keys() & {"metric", "solver"}]
)
def test_solve(variant):
    keywords, distance, _ = VARIANTS[variant]
    for seed, shape in enumerate(SHAPES):
        rng = np.random.default_rng(seed)
        (X, groups), quotas = stream_for(variant, rng, shape, 18), some_quotas(rng)
        summary = solve(X, groups, quotas, polish=False, **keywords)
        assert_promises(summary, X, groups, np.arange(18), quotas, 3, distance)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_the_transform_and_the_command_give_the_librarys_answer(variant, tmp_path):
    keywords = VARIANTS[variant][0]
    X, groups = stream(np.random.default_rng(3), "uniform", 200, 2)
    X = (X > 0).astype(float) if variant == "jaccard" else X
    sketch = FairCenterSketch({"a": 2, "b": 1}, 150, **keywords)
    sketch.update_many(X, groups)
    summary = sketch.query()
    expected = [([center.id for center in summary.centers], summary.radius_bound)]

    def check(summaries):
        assert [([c["id"] for c in s["centers"]], s["radius_bound"]) for s in summaries] == expected

    records = [{"n": n, "x": x, "y": y, "g": str(groups[n])} for n, (x, y) in enumerate(X.tolist())]
    fields = {"features": ["x", "y"], "group": "g", "id": "n", "quotas": {"a": 2, "b": 1}}
    centers = FairCenters(
        **fields, window="150pts", every="200pts", latitude_first=True, **keywords
    )
    with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
        assert_that((pipeline | beam.Create(records) | centers).summaries, check)
    if callable(keywords.get("metric")):
        return
    source, output = tmp_path / "in.csv", tmp_path / "out.jsonl"
    source.write_text("x,y,g\n" + "".join("{x},{y},{g}\n".format(**record) for record in records))
    flags = (
        "--features x,y --group g --quota a=2 b=1 --window 150pts --every 200pts --latitude-first"
    )
    for name, value in keywords.items():
        text = "" if value is True else str(value).strip("()").replace(" ", "")
        flags += f" --{name.replace('_', '-')} {text}"
    assert main(["run", str(source), *flags.split(), "--output", str(output)]) == 0
    check(map(json.loads, output.read_text().splitlines()))


def test_a_range_warns_only_of_data_outside_it_and_keeps_its_ladder():
    sketch = FairCenterSketch({"a": 1}, 5, distance_range=(1, 100))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        heights = set()
        for x in [0, 0, 1, 100, 50, 50, 50, 50, 50, 50]:
            sketch.update_many([[x]], ["a"])
            heights.add(len(sketch._state.window.recent._ladder.starts))
    assert len(heights) == 1
    for outside in (50.1, 1e6):
        with pytest.warns(RuntimeWarning, match="outside distance_range"):
            sketch.update_many([[outside]], ["a"])


def test_a_compact_sketch_stays_small_in_high_dimension():
    X, groups = stream(np.random.default_rng(0), "uniform", 3000, 60)
    plain, compact = (FairCenterSketch({"a": 2, "b": 1}, 2000, compact=c) for c in (False, True))
    for sketch in (plain, compact):
        sketch.update_many(X, groups)
    assert compact.num_retained < 100 < 1900 < plain.num_retained


def test_known_distances():
    def distance(a, b, metric):
        return solve([a, b], ["a", "b"], {"a": 1}, metric=metric).radius_bound

    assert distance([0, 179.5], [0, -179.5], "haversine") == pytest.approx(111.195, abs=1e-3)
    assert distance([90, 0], [-90, 0], "haversine") == pytest.approx(20015.11, abs=1e-2)
    assert distance([1e-200, 0], [0, 5e100], "angular") == pytest.approx(np.pi / 2)
    assert distance([0, 0], [3, 4], "manhattan") == pytest.approx(7)
    assert distance([0, 0], [3, 4], "chebyshev") == pytest.approx(4)


@pytest.mark.parametrize(
    ("keywords", "point", "message"),
    [
        ({"metric": "cosine"}, [1, 1], "use 'angular'"),
        ({"metric": scipy_distance.cosine}, [1, 1], "use 'angular'"),
        ({"metric": "sqeuclidean"}, [1, 1], "use 'euclidean'"),
        ({"metric": "haversine"}, [120, 40], "row 0.*latitude"),
        ({"metric": "haversine"}, [1, 2, 3], "two features"),
        ({"metric": "angular"}, [0, 0], "row 0.*zeros"),
        ({"metric": "jaccard"}, [1, 0.5], "row 0.*only 0 and 1, and feature 1 is 0.5"),
        ({"metric": "jaccard", "scale": [2]}, [1], "cannot be scaled"),
        ({"solver": "best"}, [1], "jones or chen"),
        ({"compact": True, "delta": 1}, [1], "leave out delta"),
        ({"distance_range": (2, 1)}, [1], "dmax"),
        ({"distance_range": (0, 1)}, [1], "dmin"),
        ({"distance_range": 5}, [1], "pair"),
    ],
)
def test_refusals(keywords, point, message):
    with pytest.raises(ValueError, match=message):
        FairCenterSketch({"a": 1}, 5, **keywords).update(point, "a")


def negative_far_out(a, b):
    return -1.0 if max(a[0], b[0]) > 9 else abs(a[0] - b[0])


def raises_far_out(a, b):
    return abs(a[0] - b[0]) + (a[7] if max(a[0], b[0]) > 9 else 0)


@pytest.mark.parametrize(
    ("metric", "error"),
    [
        (negative_far_out, ValueError),
        (raises_far_out, ValueError),
        (functools.partial(negative_far_out), ValueError),
        (functools.partial(raises_far_out), IndexError),
    ],
)
def test_a_function_that_fails_leaves_the_sketch_as_it_was(metric, error):
    sketch = FairCenterSketch({"a": 1}, 5, metric=metric)
    sketch.update_many([[0], [1]], ["a", "a"])
    before = sketch.to_bytes()
    with pytest.raises(error):
        sketch.update_many([[2], [10]], ["a", "a"])
    with pytest.raises(error):
        sketch.update([10], "a")
    assert sketch.to_bytes() == before
    assert pickle.dumps(sketch)  # Beam's own code may ship a sketch this way.
    with pytest.raises(ValueError, match="metric="):
        FairCenterSketch.from_bytes(before)


def test_only_a_function_that_numba_refuses_warns():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve([[0], [1]], ["a", "a"], {"a": 1}, metric=lambda a, b: abs(a[0] - b[0]))
    with pytest.warns(RuntimeWarning, match="much slower"):
        solve([[0], [1]], ["a", "a"], {"a": 1}, metric=lambda a, b: rooted_in_python(a, b))


@pytest.mark.parametrize("variant", ["default", "angular", "compiled"])
def test_a_transform_keeps_its_metric_through_beams_pickling(variant):
    scale = None if variant == "angular" else {"x": 3}
    job = {"features": ["x", "y"], "k": 1, "window": "all", "scale": scale, **VARIANTS[variant][0]}
    transform = FairCenters(**job)
    shipped = pickler.loads(pickler.dumps(transform))
    ours, theirs = (each.settings.config.metric for each in (transform, shipped))
    X = np.array([[1.0, 2.0], [5.0, 3.0]])
    assert theirs.distances_from(theirs.embed(X), 0)[1] == ours.distances_from(ours.embed(X), 0)[1]
