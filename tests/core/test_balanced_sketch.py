"""A sketch with `balance`, held to brute force on its window."""

import itertools
import math
import pickle
from collections import Counter, namedtuple
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import FairCenterSketch, merge

VALUES = {"sex": ["F", "M"], "age": ["a/b", "c=d", "e\\"], "town": [1, 2]}
BALANCE = {"sex": {"F": 1, "M": (1, 2)}, "age": "proportional"}
GOLDEN = Path(__file__).parents[1] / "golden" / "sketch-v5.bin"


def ends(quota):
    return quota if isinstance(quota, tuple) else (quota, quota)


def random_rule(rng, values, k):
    if (kind := rng.integers(4)) < 2:
        return ["proportional", "equal"][kind]
    lows = rng.integers(0, k // 2 + 1, len(values)).tolist()
    quotas = {v: (low, low + int(rng.integers(3))) for v, low in zip(values, lows, strict=True)}
    return dict(list(quotas.items())[kind - 2 :])  # The first value may be free.


def quotas_of(balance, labels, k):
    """Each quota's ends, by its attribute and value. Shares are of all the window's points."""
    quotas = {}
    for attribute, rule in balance.items():
        if isinstance(rule, str):
            sizes = Counter(labels[attribute].tolist())
            sizes = Counter(set(sizes)) if rule == "equal" else sizes
            shares = {value: Fraction(k * size, sizes.total()) for value, size in sizes.items()}
            rule = {value: (math.floor(x), math.ceil(x)) for value, x in shares.items()}
        quotas |= {(attribute, value): ends(quota) for value, quota in rule.items()}
    return quotas


def check(summary, window, X, labels, eligible, balance, k, options, ratio):
    """Hold a summary to every choice among the rows of its window."""
    quotas = quotas_of(balance, {name: own[window] for name, own in labels.items()}, k)
    names = [f"{attribute}={value}" for attribute, value in quotas]
    assert {n: ends(q) for n, q in summary.quotas.items()} == dict(
        zip(names, quotas.values(), strict=True)
    )
    rows = window[eligible[window]].tolist()
    choices = list(itertools.combinations(rows, min(k, len(rows))))
    ours = choices.index(tuple(sorted(center.id for center in summary.centers)))
    choices = np.array(choices, int)
    loads = np.array([(labels[a] == v)[choices].sum(axis=1) for a, v in quotas]).T
    misses = loads.clip(*np.array(list(quotas.values())).T) - loads
    assert np.abs(misses[ours]).sum() == np.abs(misses).sum(axis=1).min()
    reported = summary.shortfall | {name: -over for name, over in summary.excess.items()}
    assert reported == {name: miss for name, miss in zip(names, misses[ours], strict=True) if miss}

    nearest = cdist(X, X[window])[choices].min(axis=1, initial=np.inf)
    if "fixed" in options:
        nearest = np.minimum(nearest, cdist(options["fixed"], X[window]).min(axis=0))
    covered = ~np.isin(window, [point.id for point in summary.outliers])
    outliers = options.get("outliers", 0)
    assert (~covered).sum() <= outliers
    radius = nearest[ours, covered].max(initial=0)
    radii = np.sort(nearest, axis=1)[:, : max(len(window) - outliers, 0)].max(axis=1, initial=0)
    optimum = radii[(misses == misses[ours]).all(axis=1)].min()
    assert summary.optimum_bound <= optimum <= radius <= summary.radius_bound
    assert outliers or radius <= ratio * optimum + 1e-9


EXTRAS = ["outliers", "fixed", "eligible", "sticky", "typical", "merge", "stored", "fewer"]
CASES = [(), *((extra,) for extra in EXTRAS), tuple(EXTRAS[1:]), tuple(EXTRAS)]


@pytest.mark.sweep(quick=11)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("extras", CASES, ids="+".join)
def test_the_choice_misses_the_least_and_both_bounds_hold(extras, seed):
    rng = np.random.default_rng([seed, CASES.index(extras)])
    size, length, k = 60, int(rng.integers(6, 22)), int(rng.integers(2, 5))
    if seed % 3 == 0:  # A long window of tight clusters makes the sketch drop many points.
        size, length, k = 240, 100, 2
    X = rng.normal(size=(5, 2))[rng.integers(5, size=size)] * 10
    X += rng.normal(size=X.shape) * rng.choice([0, 0.01, 2])
    attributes = rng.permutation(list(VALUES))[: rng.integers(1, 4)].tolist()
    labels = {name: rng.choice(VALUES[name], size) for name in attributes}
    balance = {name: random_rule(rng, VALUES[name], k) for name in attributes}
    eligible = rng.random(size) < (0.6 if "eligible" in extras else 1)
    offered = {"outliers": 2, "fixed": rng.normal(size=(2, 2)) * 10, "typical": 0.2}
    options = {name: value for name, value in offered.items() if name in extras}
    asked = {"sticky": 0.3} if "sticky" in extras else {}
    asked |= {"k": k - 1} if "fewer" in extras else {}
    delta = float(rng.choice([0.1, 0.5, 4]))
    ratio = (3 + 21 * delta) * (1 + asked.get("sticky", 0)) * (1 + options.get("typical", 0))
    parts = 2 if "merge" in extras else 1
    span = f"{length}s" if parts > 1 or seed % 2 else length
    sketches = [
        FairCenterSketch(k=k, window=span, balance=balance, delta=delta, **options)
        for _ in range(parts)
    ]
    owner, previous, start = rng.integers(parts, size=size), None, 0
    for stop in 2, 25, 28, size - 15, size:
        for number, sketch in enumerate(sketches):
            rows = start + np.flatnonzero(owner[start:stop] == number)
            groups = {name: own[rows] for name, own in labels.items()}
            if stop % 2:
                sketch.update_many(X[rows], groups, rows, rows, eligible[rows])
            for row in () if stop % 2 else rows.tolist():
                values = tuple(own[row] for own in labels.values())
                sketch.update(X[row], values, row, row, eligible[row])
        keywords = asked | ({"previous": previous} if "sticky" in extras else {})
        keywords |= {"now": stop} if isinstance(span, str) else {}
        summary = merge(sketches, **keywords)
        if "stored" in extras:
            sketches = [pickle.loads(pickle.dumps(sketch)) for sketch in sketches]
            assert merge(sketches, **keywords) == summary
        window = np.arange(max(stop - length, 0), stop)
        check(summary, window, X, labels, eligible, balance, asked.get("k", k), options, ratio)
        previous, start = summary, stop


def people(size=300):
    rows = np.arange(size)
    labels = {"sex": np.where(rows % 3, "F", "M"), "age": rows**2 % 7}
    return (rows[:, None] ** 2 * [3, 7] % [101, 89]).astype(float), labels


def filled(groups=None, balance=BALANCE):
    (X, labels), sketch = people(), FairCenterSketch(k=3, window=100, balance=balance)
    sketch.update_many(X, labels if groups is None else groups)
    return sketch


def test_labels_may_come_in_any_container():
    X, labels = people()
    frame, expected = pd.DataFrame(labels), filled().query()
    assert not expected.shortfall
    for groups in (
        frame.assign(other=1.5)[["other", "age", "sex"]],
        frame.astype({"sex": "category", "age": float}).rename(columns=str.title),
        pl.DataFrame(labels),
        pa.table(labels),
        frame.to_records(index=False),
        frame.to_numpy(),
        frame.to_dict("list"),
        frame.to_dict("records"),
        list(frame.itertuples(index=False, name=None)),
    ):
        assert filled(groups).query() == expected
    backwards = namedtuple("Person", "age sex")
    answers = []
    for form in lambda r: [r["sex"], r["age"]], dict, pd.Series, lambda r: backwards(**r):
        sketch = FairCenterSketch(k=3, window=100, balance=BALANCE)
        for x, record in zip(X, frame.to_dict("records"), strict=True):
            sketch.update(x, form(record))
        answers.append(sketch.query())
    assert answers[1:] == answers[:-1]


def test_a_quotas_value_is_named_as_a_label_is():
    sketch = FairCenterSketch(k=3, window=9, balance={"n": {1.0: 2}, "b": {np.True_: 1}})
    sketch.update_many(np.eye(4), {"n": [1, 1.0, "1", 2], "b": [False, True, True, True]})
    summary = sketch.query()
    assert (summary.quotas, len(summary.centers)) == ({"n=1": 2, "b=True": 1}, 3)
    assert [center.group for center in summary.centers] == ["1/False", "1/True", "2/True"]


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (None, "balance needs groups: .* 'sex', 'age'"),
        ({"sex": ["F", "M"]}, "there is no column 'age'"),
        ({"sex": ["F", None], "age": [1, 2]}, "row 1: a value of 'sex' is a str or an int"),
        ({"sex": ["F"], "age": [1, 2]}, "differ in length"),
        ({"sex": ["F"], "age": [1]}, "X has 2 rows, but groups has 1"),
        ([{"sex": "F", "age": 1}, {"sex": "F"}], "row 1 .* no column 'age'"),
        (["F/1", "M/2"], "row 0: balance needs a value for each of 'sex', 'age'"),
    ],
)
def test_rows_that_lack_a_value_change_nothing(groups, words):
    before = (sketch := filled()).to_bytes()
    with pytest.raises(ValueError, match=words):
        sketch.update_many(np.eye(2), groups)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("group", [None, "F", ("F",), ("F", math.nan), ("F", [1]), {"sex": "F"}])
def test_a_point_that_lacks_a_value_is_refused(group):
    with pytest.raises(ValueError, match=r"row 0.*'age'"):
        filled().update([0, 0], group)


def test_what_does_not_go_with_a_balance_is_refused():
    with pytest.raises(ValueError, match="a query takes no quotas"):
        filled().query(quotas={"F/1": 1})
    with pytest.raises(ValueError, match="keeps points for 3"):
        filled().query(k=4)
    with pytest.raises(ValueError, match="same settings"):
        merge([filled(), filled(balance=dict(reversed(BALANCE.items())))])
    with pytest.raises(TypeError):
        filled().balance["sex"]["F"] = 2


def test_an_empty_window_lacks_every_low():
    sketch = FairCenterSketch(k=3, window="10s", balance=BALANCE)
    sketch.update_many(np.empty((0, 2)), {"sex": [], "age": []}, [])
    assert sketch.query().shortfall == {"sex=F": 1, "sex=M": 1}
    sketch.update([0, 0], ("F", 1), 0)
    assert sketch.query(now=99).shortfall == {"sex=F": 1, "sex=M": 1}


def test_a_window_has_a_limit_on_combinations(monkeypatch):
    monkeypatch.setattr("beam_fkc._limits.MAX_GROUPS", 3)
    sketch = FairCenterSketch(k=3, window=9, balance=BALANCE)
    for age in range(3):
        sketch.update([age], ("F", age))
    with pytest.raises(ValueError, match="more combinations of values than the limit of 3"):
        sketch.update([9], ("M", 0), eligible=False)
    assert len(sketch.query().centers) == sketch.num_seen == 3


def test_the_golden_sketch_opens_and_names_of_columns_are_kept():
    stored = FairCenterSketch.from_bytes(GOLDEN.read_bytes())
    assert list(stored.balance.items()) == list(BALANCE.items())
    assert stored.query() == filled().query()
    stored.update_many(pd.DataFrame({"x": [1], "y": [2]}), [("F", 1)])
    with pytest.raises(ValueError, match="no column 'x'"):
        pickle.loads(pickle.dumps(stored)).update_many(pd.DataFrame({"y": [2]}), [("F", 1)])
