"""Windows that are solved together get exactly the answers that each gets alone."""

from dataclasses import fields

import numpy as np
import pytest

from beam_fkc._core.config import Config
from beam_fkc._core.sketch.capped import CappedWindow
from beam_fkc._core.solve.plain import PlainQueries, is_plain
from beam_fkc._core.solve.query import solve_coreset
from beam_fkc._options.catalog import QueryOptions, SketchOptions
from beam_fkc._records.arrays import to_points
from tests.core.brute import SHAPES, stream, stream_for

QUESTIONS = [
    {"k": 3},
    {"k": 14},
    {"quotas": {"a": 2, "b": 1, "absent": 1}},
    {"quotas": {"a": (1, 5), "b": (0, 4), "c": 2}, "k": 6},
    {"quotas": {"absent": 2}},
    {"k": 5, "compact": True},
]
QUERIES = [{}, {}, {"effort": 0.4}, {"polish": False}]


def windows_of(X, groups, config, step):
    sketch = CappedWindow(config)
    for start in range(0, len(X), step):
        some = slice(start, start + step)
        sketch.feed(to_points(config.metric, X[some], groups[some], None, None, start))
        yield sketch.coreset(), config


def values(answer):
    kept = answer.kept
    return kept.to_bytes(), answer.outliers.size, *answer[2:8], answer.fixed.size, *answer[9:]


def assert_alike(random, X, groups, **common):
    options, windows = QueryOptions(**QUERIES[random.integers(len(QUERIES))]), []
    for question in QUESTIONS:
        config = Config(SketchOptions(window=int(random.choice([9, 150])), **question, **common))
        windows += windows_of(X, groups, config, int(random.integers(20, 60)))
    assert all(is_plain(*window, options) for window in windows)
    (together := PlainQueries(windows, options)).solve()
    alone = [solve_coreset(*window, options) for window in windows]
    assert list(map(values, together.answers())) == list(map(values, alone))


@pytest.mark.parametrize("dimensions", [2, 5, 12, 1, 3, 7, 40])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sweep(quick=6)
def test_on_every_shape_of_stream(shape, dimensions):
    random = np.random.default_rng([SHAPES.index(shape), dimensions])
    X, groups = stream(random, shape, 200, dimensions)
    X[:, 2:] *= random.choice([1, 1e-4])  # Then a few axes bound the distances.
    assert_alike(random, X, groups)


@pytest.mark.parametrize("metric", ["haversine", "jaccard", "angular", "manhattan", "chebyshev"])
@pytest.mark.sweep(quick=2)
def test_under_every_metric(metric):
    random = np.random.default_rng(0)
    assert_alike(random, *stream_for(metric, random, "uniform", 200), metric=metric)


def test_each_option_of_a_query_has_been_thought_of():
    """If a new one changes the answer, `is_plain` must rule it out. Then add it here."""
    known = {"quotas", "k", "polish", "effort", "sticky", "typical"}
    assert {field.name for field in fields(QueryOptions)} == known
