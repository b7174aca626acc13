"""A copy, a stored sketch or a merged one measures distances as the original did."""

import copy
import dataclasses

import numpy as np
import pytest

from beam_fkc import FairCenterSketch, merge, solve

X = np.random.default_rng(0).normal(size=(200, 2))


@pytest.mark.parametrize("duplicate", [dataclasses.replace, copy.copy, copy.deepcopy])
def test_a_copy_of_a_summary_keeps_its_metric_and_its_scale(duplicate):
    on_earth = duplicate(solve([[40.7, -74.0]], ["a"], {"a": 1}, metric="haversine"))
    assert on_earth.assign([[51.5, -0.1]])[1] == pytest.approx([5572.8], abs=0.05)
    scaled = duplicate(solve([[0.0, 0.0]], ["a"], {"a": 1}, metric="manhattan", scale=[1, 10]))
    assert scaled.assign([[1.0, 1.0]])[1].tolist() == [11]


def test_only_the_centers_that_a_copy_lists_are_sticky():
    sketch = FairCenterSketch({0: 2}, 1000)
    sketch.update_many([[0.0], [10.0]], [0, 0])
    first = sketch.query()
    sketch.update_many([[1.0], [2.0], [11.0], [12.0]], [0] * 4)
    for centers, expected in [(first.centers, [0, 1]), (first.centers[:1], [0, 5])]:
        summary = sketch.query(previous=dataclasses.replace(first, centers=centers), sticky=2)
        assert [center.id for center in summary.centers] == expected


def weighted(weight):
    def distance(a, b):
        return abs(a[0] - b[0]) + weight * abs(a[1] - b[1])

    return distance


def test_another_function_of_the_same_name_is_refused():
    one, same, other = (FairCenterSketch({0: 3}, 100, metric=weighted(w)) for w in (1, 1, 2))
    for number, sketch in enumerate((one, same, other)):
        sketch.update_many(X + number, [0] * 200, ids=np.arange(200) + 200 * number)
    equal, different = (sketch._config.metric.function for sketch in (same, other))
    assert FairCenterSketch.from_bytes(one.to_bytes(), equal).query() == one.query()
    assert len(merge([one, same]).centers) == 3
    with pytest.raises(ValueError, match="made with another function"):
        FairCenterSketch.from_bytes(one.to_bytes(), different)
    for sketches in (
        [one, other],
        [one, same, other],
        [FairCenterSketch({0: 3}, 100, metric=equal), other],
    ):
        with pytest.raises(ValueError, match="different ones that are each called"):
            merge(sketches)
