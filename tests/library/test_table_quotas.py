"""On a whole table, quotas are held to its groups, and can be shared out equally."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from beam_fkc import FairCenters, FairCenterSketch, select, solve
from beam_fkc.sklearn import FairKCenter


def by_select(X, groups, quotas, k=None):
    return select(
        pd.DataFrame({"x": X[:, 0], "g": groups}), "x", group="g", quotas=quotas, k=k
    ).index


def by_solve(X, groups, quotas, k=None):
    return [center.id for center in solve(X, groups, quotas, k=k).centers]


def by_estimator(X, groups, quotas, k=None):
    return FairKCenter(k, quotas).fit(X, groups=groups).center_indices_


@pytest.fixture(params=[by_select, by_solve, by_estimator])
def counts(request):
    """Gives how many centers each group gets, where `sizes` has each one's number of rows."""

    def counts(sizes, quotas, k=None):
        groups = list(Counter(sizes).elements())
        X = np.arange(len(groups), dtype=float)[:, None]
        return Counter(groups[row] for row in request.param(X, groups, quotas, k))

    return counts


def test_equal_quotas(counts):
    assert counts({"a": 90, "b": 7, "c": 3}, "equal", 9) == {"a": 3, "b": 3, "c": 3}


def test_a_remainder_goes_where_it_helps(counts):
    assert counts({"a": 4, "b": 90, "c": 4}, "equal", 7) == {"a": 2, "b": 3, "c": 2}
    assert set(counts({"a": 4, "b": 90, "c": 4}, "equal", 2).values()) == {1}


def test_a_small_group_leaves_its_share_to_the_others(counts):
    with pytest.warns(UserWarning, match="too small for an equal share .*: 'c'$"):
        assert counts({"a": 90, "b": 7, "c": 1}, "equal", 9) == {"a": 4, "b": 4, "c": 1}


@pytest.mark.parametrize(
    ("quotas", "message"),
    [
        ({"east": 1, "west": 1}, "no quota matches a group: .*the groups are 'north', 'south'"),
        ({"nroth": 1}, "did you mean 'north'"),
        ({"North": 1, "south": 1}, "name the group 'North', but the data has 'north'"),
        ({"nor th": 1, "south": 1}, "name the group 'nor th', but the data has 'north'"),
    ],
)
def test_quotas_that_miss_their_groups_are_refused(counts, quotas, message):
    with pytest.raises(ValueError, match=message):
        counts({"north": 2, "south": 2}, quotas)


def test_a_number_is_not_its_text():
    with pytest.raises(ValueError, match="name the group '1', but the data has 1"):
        solve([[0], [1]], [1, 2], {"1": 1, 2: 1})


def test_a_group_that_is_absent_or_has_its_own_quota_is_no_misspelling():
    assert solve([[0], [1]], ["a", "b"], {"a": 1, "A": 1, "c": 1}).shortfall == {"A": 1, "c": 1}


def test_equal_quotas_need_k_groups_and_a_whole_table():
    with pytest.raises(ValueError, match="give k"):
        solve([[0]], ["a"], "equal")
    with pytest.raises(ValueError, match="need a group"):
        solve([[0]], None, "equal", k=1)
    with pytest.raises(ValueError, match="only a table or files"):
        FairCenterSketch("equal", 10, k=2)
    with pytest.raises(ValueError, match="only a table or files"):
        FairCenters(features="x", group="g", quotas="equal", k=2, window=None)
