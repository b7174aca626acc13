"""Estimators that a release pickled still load, predict and go on."""

import pickle

import numpy as np
import pytest

from tests.released import estimators, releases, sketches
from tests.released.sketches import LATER, QUOTAS

pytestmark = pytest.mark.parametrize(("release", "name"), releases.cases("estimators"))


@pytest.fixture
def model(release, name):
    return pickle.loads((releases.folder(release) / f"estimators/{name}.pickle").read_bytes())


def test_it_has_its_centers_and_predicts_as_it_did(model, release, name):
    assert estimators.answers(model, name) == releases.golden(release, "estimators")[name]


def test_it_goes_on_from_the_rows_that_it_had(model, name):
    model.partial_fit(estimators.rows(name, LATER), groups=estimators.groups(LATER))
    window = range(LATER.stop)[-(model.window or LATER.stop) :]
    chosen = model.center_indices_.tolist()
    assert set(chosen) <= set(window)
    assert np.array_equal(model.cluster_centers_[: len(chosen)], sketches.vectors(chosen))
    assert {group: estimators.groups(chosen).count(group) for group in QUOTAS} == QUOTAS
    assert -model.score(estimators.rows(name, window)) <= model.radius_bound_ * (1 + 1e-9)
