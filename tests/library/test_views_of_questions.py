"""The words, the notebook's view and the plot are true of each question that a table can ask."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from beam_fkc import FairCenterSketch, select, solve

LINE = [[0.0], [1.0], [2.0], [9.0]]


def rows_of(summary, title):
    view = ElementTree.fromstring(re.sub("<br>|(?<=<details) open", "", summary._repr_html_()))
    [section] = [each for each in view.iter("details") if each[0].text == title]
    return [["".join(cell.itertext()) for cell in row] for row in section.iter("tr")]


def drawn(summary, *rows, **more):
    figure = Figure()
    ax = summary.plot(*rows, ax=figure.subplots(), **more)
    figure.draw_without_rendering()
    return ax


@pytest.fixture
def panel():
    labels = {"sex": [*"FMFM"], "<i>$a$": ["a/b", "a/b", "<b>", "c"]}
    table = pd.DataFrame({"x": [0, 1, 9, 10], **labels})
    balance = {"sex": "equal", "<i>$a$": {"<b>": (1, 2), "c": 0}}
    return table, select(table, "x", k=2, balance=balance, return_summary=True)[1]


def test_a_balance_shows_each_value_with_its_quota(panel):
    table, summary = panel
    assert str(summary).endswith("Every quota is met, on sex, <i>$a$.")
    assert rows_of(summary, "The quotas")[1:] == [
        ["sex", "F", "1", "1", "met"],
        ["sex", "M", "1", "1", "met"],
        ["<i>$a$", "<b>", "1", "1 to 2", "met"],
        ["<i>$a$", "a/b", "1", "any", "met"],
        ["<i>$a$", "c", "0", "0", "met"],
    ]
    assert summary.to_frame()[["sex", "<i>$a$"]].values.tolist() == [["M", "a/b"], ["F", "<b>"]]
    legend = drawn(summary, table).get_legend()
    assert [legend.get_title().get_text(), *(each.get_text() for each in legend.get_texts())] == [
        *("sex", "F", "M", "2 centers")
    ]


def test_a_window_out_of_balance_claims_no_ratio():
    sketch = FairCenterSketch(k=2, window=4, balance={"sex": {"F": 1, "M": 1}, "age": "equal"})
    sketch.update_many(LINE, {"sex": [*"FFFF"], "age": [1, 2, 1, 2]})
    said = str(sketch.query())
    assert "missed: sex=F has 2 (1 too many), sex=M has 0 (1 too few)." in said
    assert "best" not in said
    assert "better" not in said


def test_sites_are_drawn_apart_from_the_points():
    homes, sites = pd.DataFrame({"x": [0, 2, 9]}), pd.DataFrame({"x": [1, 5, 8], "g": [*"aab"]})
    _, summary = select(homes, "x", candidates=sites, group="g", k=2, return_summary=True)
    assert str(summary).startswith("Each of 3 points is within 1 of one of 2 centers.")
    assert "No choice of as many sites within the quotas" in str(summary)
    marks = drawn(summary, homes, candidates=sites).collections
    assert {each.get_label(): each.get_offsets()[:, 0].tolist() for each in marks} == {
        "rows": [0, 2, 9],
        "sites": [1, 5, 8],
        "centers": [1, 8],
    }


def test_a_matrix_has_no_coordinates_to_show():
    costs = np.array([[1, 9, 9], [2, 9, 9], [np.inf, 9, 3]])
    summary = solve(costs, k=2, metric="precomputed")
    assert rows_of(summary, "2 centers") == [["id", "cluster_size", "site"], [*"020"], [*"212"]]
    ax = drawn(summary, costs)
    assert [bar.get_width() for bar in ax.patches] == [2, 1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "2"]
    assert str(replace(summary, radius_bound=np.inf)).startswith("Some points have no way")


def test_the_promise_leaves_out_rows_with_no_weight():
    summary = solve(LINE, k=1, sample_weight=[0.5, 1, 1, 0])
    assert str(summary).startswith("Every point that has weight is within 1 of 1 center.")
    assert rows_of(summary, "1 center")[1] == ["1", "2.5", "1"]


def test_a_radius_says_how_few_centers_could_do():
    summary = solve(LINE, radius=1)
    assert "can reach a radius of 1.\nNo choice of as many centers can" in str(summary)
    assert "A radius of 1 takes at least 1 center." in str(replace(summary, k_bound=1))


def test_ranks_order_the_view():
    summary = solve([[0.0], [3.0], [50.0]], k=2, fixed=[[0.0]], rank_column="rank")
    assert str(summary).endswith("By rank, the radius is 3 with 1 center.")
    assert rows_of(summary, "The radius by rank")[1:] == [["1", "3"], ["2", "0"]]
    assert [row[0] for row in rows_of(summary, "2 centers")[1:]] == ["2", "1"]
    assert [each.get_text() for each in drawn(summary).texts] == ["2", "1"]
