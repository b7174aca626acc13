"""A summary explains itself: in words, as a frame, in a notebook and as a picture."""

import pickle
import sys
from dataclasses import replace
from datetime import timedelta
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from beam_fkc import Center, FairCenterSketch, Summary, select, solve

LINE = [[0.0], [1.0], [2.0], [9.0]]


def summary_of(table, *features, **options):
    return select(table, *features, return_summary=True, **options)[1]


@pytest.fixture
def people():
    columns = {"age": [20, 21, 60, 61], "pay": [1e7, 1.1e7, 5e7, 5.1e7], "job": [*"uuww"]}
    return pd.DataFrame(columns | {"g": ["10", "2", "10", "10"]})


def by_hand(**fields):
    return replace(Summary((Center(0, "", (0.0,), None),), 2.0, 1.0, {}), **fields)


def test_count_is_known_but_in_a_time_window():
    def count(window):
        sketch = FairCenterSketch(k=1, window=window)
        sketch.update_many(LINE, timestamps=range(4))
        return sketch.query().count

    assert [count(window) for window in (3, 9, None, timedelta(seconds=2))] == [3, 4, 4, None]


def test_scale_can_be_passed_back(people):
    options = {"k": 2, "categorical": "job"}
    fitted = summary_of(people, ["age", "pay"], scale="minmax", **options)
    assert fitted.scale == pytest.approx({"age": 1 / 41, "pay": 1 / 4.1e7}, rel=1e-3)
    assert summary_of(people, ["age", "pay"], scale=fitted.scale, **options) == fitted
    assert pickle.loads(pickle.dumps(fitted)).scale == fitted.scale
    assert summary_of(people.assign(pay=1), ["pay"], **options).scale is None
    assert solve([[0, 1], [2, 3]], k=1, scale=[2, 3]).scale == (2, 3)
    arrays = pd.DataFrame({"v": [[0.0, 1.0], [2.0, 3.0]]})
    assert summary_of(arrays, "v", k=1, scale={"v": 2}).scale == {"v[0]": 2, "v[1]": 2}


def test_the_words_give_both_bounds_and_the_quotas():
    centers = tuple(Center(n, group, (0.0,), None) for n, group in enumerate(["10", "2", "2"]))
    summary = Summary(centers, 119.7497, 59.9999, {}, quotas={"2": (0, 3), "10": 1}, count=1234)
    assert str(summary).splitlines() == [
        "Each of 1,234 points is within 119.8 of one of 3 centers.",
        "No choice within the quotas can get under 59.99, so this radius is at most 2 times the "
        "best possible.",
        "Every quota is met: 2 has 2, 10 has 1.",
    ]
    assert str(replace(summary, shortfall={"z": 2}, excess={"2": 1})).splitlines()[1:] == [
        "No choice within the quotas can get under 59.99.",
        "Some quotas are missed: 2 has 2 (1 too many), z has 0 (2 too few).",
    ]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: solve(LINE, k=2), "within 1 of one of 2 centers"),
        (lambda: solve(LINE, k=4), "under 0, so none does better"),
        (lambda: solve(LINE, k=6), "It has 4 of the 6 centers asked for"),
        (lambda: solve([], k=1), "There are no points"),
        (lambda: solve(LINE, ["a"] * 4, {"a": 1}, eligible=[0] * 4), "no center, and so no radius"),
        (lambda: solve(LINE, k=1, outliers=1), "but for 1 outlier, is within 1 of 1 center"),
        (lambda: solve(LINE, k=1, fixed=[[9]]), "of one of 1 center or 1 fixed place"),
        (lambda: solve([[60, 10], [60, 11]], k=1, metric="haversine"), "within 55.6 km"),
        (lambda: solve([[1, 0], [0, 1]], k=1, metric="angular"), "within 1.571 radians"),
        (lambda: solve(LINE, k=2, scale=[2]), "within 2 scaled units"),
        (lambda: solve([[0], [2]], k=1, scale="standard"), "within 2 standard deviations"),
        (lambda: summary_of(pd.DataFrame({"x": [0, 2]}), "x", k=1, scale="minmax"), "1 range of"),
        (lambda: by_hand(radius_bound=12_345_678.0), "within 12,350,000 of"),
        (lambda: by_hand(thinned=True), "dropped points that it needed"),
    ],
)
def test_each_kind_of_answer_has_its_words(make, words):
    summary = make()
    assert words in str(summary)
    assert words in "".join(ElementTree.fromstring(as_xml(summary)).itertext())


def as_xml(summary):
    return summary._repr_html_().replace("<br>", "<br/>").replace(" open>", ">")


def test_repr_and_html_stay_short_for_many_centers_groups_and_features():
    centers = tuple(Center(n, f"g{n}", (0.5,) * 500, None) for n in range(2000))
    lacking = {f"h{n}": 1 for n in range(1000)}
    summary = Summary(centers, 2.0, 1.0, lacking, quotas=lacking)
    assert repr(summary).startswith("<Summary: 2,000 centers, radius_bound=2, optimum_bound=1")
    assert max(len(repr(summary)), len(str(summary))) < 400
    assert len(page := summary._repr_html_()) < 10_000
    assert "1,980 more centers, in .to_frame()" in page


def test_the_users_text_stays_text_in_a_notebook():
    bad = "<img src=x onerror='1'>$&amp;$"
    table = pd.DataFrame({bad: [0, 1], f"c{bad}": [bad, "b"], "g": bad})
    summary = summary_of(table, bad, categorical=f"c{bad}", group="g", quotas={bad: 2})
    tree = ElementTree.fromstring(as_xml(replace(summary, reading=bad)))
    assert not list(tree.iter("img"))
    assert {bad, f"c{bad}"} <= {"".join(cell.itertext()) for cell in tree.iter("th")}
    assert bad in {"".join(each.itertext()) for each in tree.iter("p")}
    assert "color" not in summary._repr_html_()


def test_a_frame_has_the_inputs_names_and_values(people):
    rows, summary = select(
        people,
        ["age", "pay"],
        categorical="job",
        group="g",
        quotas={"2": 1, "10": 1},
        scale="standard",
        return_summary=True,
    )
    frame = summary.to_frame()
    assert list(frame) == ["id", "group", "cluster_size", "age", "pay", "job"]
    expected = rows.rename(columns={"g": "group"}).reset_index(names="id")[list(frame)]
    assert frame.to_dict("list") == expected.to_dict("list")
    assert summary.assign(frame)[0].tolist() == [0, 1]


def test_a_frame_of_arrays_times_and_names_that_are_taken():
    sketch = FairCenterSketch(k=1, window=5)
    sketch.update([1, 2], timestamp=1.5, id="p")
    time = pd.Timestamp("1970-01-01T00:00:01.5Z")
    expected = {"id": ["p"], "timestamp": [time], "x0": [1], "x1": [2]}
    assert sketch.query().to_frame().to_dict("list") == expected
    assert summary_of(pd.DataFrame({"v": [[1.0, 2.0]]}), "v", k=1).to_frame().v[0] == [1, 2]
    taken = solve(pd.DataFrame({"id": [5], "id_": [6]}), k=1).to_frame()
    assert taken.iloc[0].to_dict() == {"id": 0, "cluster_size": 1, "id__": 5, "id_": 6}
    assert solve([], k=1).to_frame().empty


def test_a_frame_has_times_as_times_and_gaps_as_gaps():
    days, waits = ["2024-01-02", None, "2025-06-07"], pd.to_timedelta([1, 2, 90], "min")
    table = pd.DataFrame({"day": days, "wait": waits, "x": [None, 2, 2], "c": ["u", "w", None]})
    options = {"categorical": "c", "scale": "standard", "on_missing": "impute"}
    summary = summary_of(table, ["day", "wait", "x"], k=3, **options)
    frame = pickle.loads(pickle.dumps(summary)).to_frame()
    expected = table.assign(day=pd.to_datetime(days, utc=True))
    pd.testing.assert_frame_equal(frame[list(table)], expected, check_dtype=False)
    assert summary.assign(frame)[1].tolist() == [0, 0, 0]
    assert "<td>2024-01-02</td>" in summary._repr_html_()


def test_a_summary_of_categories_alone():
    summary = summary_of(pd.DataFrame({"c": [*"uw"]}), [], categorical="c", k=2)
    assert (summary.to_frame().c.tolist(), summary.scale) == ([*"uw"], None)


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()


def drawn(ax):
    ax.figure.draw_without_rendering()
    return {each.get_label(): each.get_offsets().tolist() for each in ax.collections}


@pytest.mark.slow
def test_a_map_has_north_up_and_marks_each_kind_of_point(ax):
    places = {"lat": [60, 60.1, 60.2, 10, 10], "lon": [5, 5, 5, 40, 40]}
    table = pd.DataFrame(places | {"g": ["_a$^$", "_a$^$", "10", "2", "2"]})
    options = {"quotas": {"_a$^$": 1}, "outliers": 2, "fixed": [[59, 4]], "metric": "haversine"}
    summary = summary_of(table, ["lat", "lon"], group="g", **options)
    gap = pd.DataFrame({"lat": [None], "lon": [1.0], "g": ["2"]}).astype({"lat": float})
    assert summary.plot(pd.concat([table, gap]), ax=ax) is ax
    assert drawn(ax) == {
        "rows": table[["lon", "lat"]].to_numpy().tolist(),
        "outliers": [[40, 10]] * 2,
        "fixed places": [[4, 59]],
        "centers": [[5, 60.1]],
    }
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    assert [text.get_text() for text in ax.texts] == ["×2"]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["2", "10", "_a$^$", "1 center", "1 fixed place", "2 outliers"]


@pytest.mark.slow
def test_a_projection_is_in_the_scaled_units(ax):
    rng = np.random.default_rng(0)
    X, scale = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 4)), [1, 10, 100, 1000]
    solve(X, k=3, scale=scale).plot(X, ax=ax)
    flat, scaled = np.array(drawn(ax)["rows"]), X * scale
    np.testing.assert_allclose(*(np.linalg.norm(v - v[0], axis=1) for v in (flat, scaled)))


@pytest.mark.slow
def test_one_feature_and_no_rows(ax):
    solve(LINE, k=2).plot(ax=ax)
    assert drawn(ax) == {"centers": [[1, 0], [9, 0]]}


@pytest.mark.slow
def test_a_date_is_drawn_on_an_axis_of_dates(ax):
    table = pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2025-01-01"]), "x": [0, 1]})
    summary_of(table, ["day", "x"], k=2, scale="standard").plot(table, ax=ax)
    drawn(ax)
    assert "2023" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install 'beam-fkc\[plot\]'"):
        solve(LINE, k=1).plot()
