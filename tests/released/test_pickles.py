"""Sketches and summaries that a release pickled still load, and still work."""

import pickle

import numpy as np
import pytest

from beam_fkc import Center, FairCenterSketch, Summary
from tests.released import releases, sketches
from tests.released.sketches import LATER, STICKY

pytestmark = pytest.mark.parametrize(("release", "name"), releases.cases("answers"))


@pytest.fixture
def loaded(release, name):
    return pickle.loads((releases.folder(release) / f"pickles/{name}.pickle").read_bytes())


@pytest.fixture
def answers(release, name):
    return releases.golden(release, "answers")[name]


def rounded(answer):
    """Another processor may round a distance otherwise."""
    bounds = ("radius_bound", "optimum_bound")
    return answer | {bound: pytest.approx(answer[bound], rel=1e-9) for bound in bounds}


def test_a_summary_has_its_fields(loaded, answers):
    summary = loaded["summary"]
    assert (type(summary), type(summary.centers[0])) == (Summary, Center)
    assert sketches.fields(summary) == answers["stored"]
    assert pickle.loads(pickle.dumps(summary)) == summary


def test_a_summary_assigns_by_its_metric(loaded, name):
    summary, points = loaded["summary"], sketches.vectors(LATER)
    places = [*(center.vector for center in summary.centers), *summary.fixed]
    table = np.array([sketches.distances(name, points, place) for place in places])
    nearest, distance = summary.assign(points)
    assert nearest.tolist() == table.argmin(axis=0).tolist()
    assert distance == pytest.approx(table.min(axis=0), rel=1e-9)


def test_a_sketch_answers_and_goes_on(loaded, answers, name):
    sketch = loaded["sketch"]
    assert type(sketch) is FairCenterSketch
    assert sketch.num_retained == answers["num_retained"]
    assert sketches.fields(sketch.query()) == rounded(answers["stored"])
    sketches.feed(sketch, name, LATER)
    assert sketches.fields(sketch.query()) == rounded(answers["later"])


def test_a_summary_serves_as_the_previous_one(loaded, answers, name):
    sketches.feed(loaded["sketch"], name, LATER)
    found = loaded["sketch"].query(previous=loaded["summary"], sticky=STICKY)
    assert sketches.fields(found) == rounded(answers["sticky"])
