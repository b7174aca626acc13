"""The estimator keeps scikit-learn's conventions, and gives the library's answers."""

import importlib
import pickle
import sys
import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from beam_fkc import FairCenterSketch, solve
from beam_fkc._options import catalog
from beam_fkc._options.declare import declared
from beam_fkc.sklearn import FairKCenter

X = np.random.default_rng(0).normal(size=(300, 2)) * [1, 10]
GROUPS = np.where(X[:, 0] > 0.5, "a", "b")
QUOTAS = {"a": 2, "b": 1}
TABLE = pd.DataFrame(X, columns=["x", "y"], index=np.arange(300) + 1000)


def ids(summary):
    return [center.id for center in summary.centers]


@pytest.mark.filterwarnings("ignore:y is ignored")
@pytest.mark.filterwarnings("ignore:.* centers")
@pytest.mark.parametrize(
    ("model", "excused"),
    [
        # That check shuffles the rows, and centers are numbered in the order of their rows.
        (FairKCenter(), "sample_weight_equivalence"),
        (FairKCenter(3, window=500), "sample_weight"),  # A sketch takes no weights.
    ],
    ids=repr,
)
def test_it_passes_scikit_learns_checks(model, excused):
    results = estimator_checks.check_estimator(model, on_skip=None, on_fail=None)
    results = [each for each in results if excused not in each["check_name"]]
    not_passed = {each["check_name"] for each in results if each["status"] != "passed"}
    assert len(results) > 40
    assert not_passed <= {"check_array_api_input"}  # It runs only under SCIPY_ARRAY_API.


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
    ],
)
@pytest.mark.filterwarnings("ignore:y is ignored")
def test_it_passes_the_checks_of_names(check):
    getattr(estimator_checks, check)("FairKCenter", FairKCenter(3))


def test_it_has_the_librarys_options_and_defaults():
    classes = catalog.SolveOptions, catalog.SketchOptions, catalog.QueryOptions
    defaults = {name: each.default for cls in classes for name, each in declared(cls).items()}
    del defaults["k"], defaults["k_per_window"], defaults["sample_weight"]
    assert FairKCenter().get_params() == defaults | {"n_clusters": None, "window": None}


def test_fit_is_solve():
    options = {"metric": "manhattan", "outliers": 2, "fixed": [[0.0, 0.0]]}
    model = FairKCenter(quotas=QUOTAS, **options).fit(X, groups=GROUPS, eligible=X[:, 1] > -9)
    summary = solve(X, GROUPS, QUOTAS, eligible=X[:, 1] > -9, **options)
    assert model.summary_ == summary
    assert model.center_indices_.tolist() == ids(summary)
    assert model.cluster_centers_.tolist() == [*X[ids(summary)].tolist(), [0, 0]]
    assert model.radius_bound_ == summary.radius_bound
    assert model.optimum_bound_ == summary.optimum_bound
    distances, inside = cdist(X, model.cluster_centers_, "cityblock"), model.labels_ >= 0
    assert model.transform(X) == pytest.approx(distances)
    assert model.predict(X).tolist() == distances.argmin(axis=1).tolist()
    assert model.labels_[inside].tolist() == model.predict(X[inside]).tolist()
    assert np.flatnonzero(~inside).tolist() == [point.id for point in summary.outliers] != []
    assert -model.score(X) == pytest.approx(model.radius_bound_)


def test_groups_reach_it_through_a_pipeline():
    expected = ids(solve(StandardScaler().fit_transform(X), GROUPS, QUOTAS))
    pipeline = make_pipeline(StandardScaler(), FairKCenter(quotas=QUOTAS))
    labels = pipeline.fit_predict(TABLE, fairkcenter__groups=GROUPS)
    assert pipeline[-1].center_indices_.tolist() == expected
    assert pickle.loads(pickle.dumps(pipeline)).predict(TABLE).tolist() == labels.tolist()
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline[-1].set_fit_request(groups=True)
        routed = clone(pipeline).set_output(transform="pandas")
        assert routed.fit_predict(TABLE, groups=GROUPS).tolist() == labels.tolist()
        distances = routed.fit_transform(TABLE, groups=GROUPS)
    assert distances.columns.tolist() == ["fairkcenter0", "fairkcenter1", "fairkcenter2"]
    assert distances.index.equals(TABLE.index)


def test_a_search_prefers_the_smaller_radius():
    search = GridSearchCV(FairKCenter(), {"n_clusters": [1, 9]}, cv=2).fit(X)
    assert search.best_params_ == {"n_clusters": 9}


def test_a_pickle_holds_no_row_but_the_centers():
    model = FairKCenter(quotas=QUOTAS).fit(X, groups=GROUPS)
    stored = pickle.dumps(model)
    held = [n for n, row in enumerate(X) if row[0].tobytes() in stored]
    assert held == sorted(model.center_indices_)
    loaded = pickle.loads(stored)
    assert loaded.predict(X).tolist() == model.labels_.tolist()
    with pytest.raises(ValueError, match="leaves out the rows of `fit`"):
        loaded.partial_fit(X, groups=GROUPS)
    model.partial_fit(X, groups=GROUPS)
    assert loaded.fit(X, groups=GROUPS).partial_fit(X, groups=GROUPS).summary_ == model.summary_


def test_partial_fit_is_the_sketch_also_across_a_pickle():
    model = FairKCenter(quotas=QUOTAS, window=120, sticky=0.2)
    sketch, summary = FairCenterSketch(QUOTAS, 120), None
    for rows in np.split(np.arange(300), 3):
        model = pickle.loads(pickle.dumps(model.partial_fit(X[rows], groups=GROUPS[rows])))
        sketch.update_many(X[rows], GROUPS[rows])
        summary = sketch.query(previous=summary, sticky=0.2)
        assert model.summary_ == summary
        assert model.labels_.tolist() == summary.assign(X[rows])[0].tolist()
    assert model.cluster_centers_.tolist() == X[model.center_indices_].tolist()


@pytest.mark.filterwarnings("ignore:.* of 4 centers")
def test_partial_fit_goes_on_from_fit_and_fit_starts_again():
    reused = np.array([[0.0], [50.0]])
    model = FairKCenter(4).fit(reused)
    reused += 100
    assert model.partial_fit(reused).cluster_centers_.ravel().tolist() == [0, 50, 100, 150]
    assert model.center_indices_.tolist() == [0, 1, 2, 3]
    assert model.fit(reused).partial_fit([[7.0]]).cluster_centers_.tolist() == [[100], [150], [7]]


def test_fit_heeds_a_window():
    assert FairKCenter(2, window=2).fit(X).center_indices_.tolist() == [298, 299]
    timed = FairKCenter(2, window=timedelta(seconds=2)).fit(X, timestamps=np.arange(300))
    assert timed.center_indices_.tolist() == [298, 299]
    assert FairKCenter(3, max_points=20).fit(X).summary_.thinned


def test_a_refused_batch_changes_nothing():
    model = FairKCenter(2).partial_fit(X[:1])
    with pytest.raises(ValueError, match="row 1: a feature is not finite"):
        model.partial_fit(np.ma.array(X[:2], mask=[[0, 0], [0, 1]]))
    assert model.partial_fit(X[1:2]).center_indices_.tolist() == [0, 1]
    with pytest.raises(ValueError, match="parameters have changed"):
        model.set_params(n_clusters=3).partial_fit(X)
    with pytest.raises(ValueError, match="n_clusters must be a whole number"):
        model.set_params(n_clusters=0).fit(X)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize("kind", [bool, float, "boolean", "category"])
def test_groups_may_be_labels_of_any_type(kind):
    groups = pd.Series(GROUPS == "a").astype(kind)
    model = FairKCenter(quotas={True: 2, 0.0: 1}).fit(X, groups=groups)
    assert sorted(GROUPS[model.center_indices_]) == ["a", "a", "b"]


def test_a_group_that_is_missing_or_short_is_named():
    with pytest.raises(ValueError, match="row 1: a group"):
        FairKCenter(1).fit(X[:2], groups=[1.0, np.nan])
    with pytest.warns(UserWarning, match=r"lack centers: \{'z': 2\}"):
        FairKCenter(quotas={"z": 2, "b": 1}).fit(X, groups=GROUPS)
    with pytest.warns(UserWarning, match="allow 3 of 5 centers"):
        FairKCenter(5, QUOTAS).fit(X, groups=GROUPS)


def test_a_missing_value_names_its_row_and_column():
    with pytest.raises(ValueError, match=r"row 1 .*: y is missing"):
        FairKCenter(1).fit(pd.DataFrame({"x": [1, 2], "y": pd.array([1, None])}))
    with pytest.raises(ValueError, match="row 1: the point is missing"):
        FairKCenter(1).fit(pd.Series([X[0], None]))


@pytest.mark.parametrize(
    "kept",
    [sparse.csr_array(X), pd.Series(list(X)), pd.DataFrame({"v": list(X)})],
    ids=lambda kept: type(kept).__name__,
)
def test_vectors_are_read_as_they_are_kept(kept):
    assert FairKCenter(3).fit(kept).predict(kept).tolist() == FairKCenter(3).fit_predict(X).tolist()


def test_fixed_places_are_matched_by_name():
    model = FairKCenter(1, fixed=pd.DataFrame({"y": [5.0], "x": [1.0]})).fit(TABLE)
    assert model.cluster_centers_[-1].tolist() == [1, 5]


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "beam_fkc.sklearn")
    with pytest.raises(ImportError, match=r"pip install 'beam-fkc\[sklearn\]'"):
        importlib.import_module("beam_fkc.sklearn")


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("labels", [["a", "b", "a", "a"], [0, 1, 0, 0]])
def test_labels_that_are_given_as_y_get_a_warning(method, labels):
    rows = [[0.0], [1.0], [9.0], [10.0]]
    with pytest.warns(UserWarning, match="y is ignored.*groups="):
        getattr(FairKCenter(2), method)(rows, labels)
    with warnings.catch_warnings(action="error"):
        getattr(FairKCenter(2), method)(rows, labels, groups=labels)
        getattr(FairKCenter(2), method)(rows, [0.3, 1.2, 8.0, 5.5])


def test_scaling_is_left_to_a_pipeline():
    with pytest.raises(ValueError, match="put a StandardScaler"):
        FairKCenter(1, scale="standard").fit([[0.0], [1.0]])
