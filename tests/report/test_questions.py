"""The page shows a balance, sites, a matrix, weights, a radius and ranks, in headless Chromium."""

from pathlib import Path

import pytest

from tests.report.test_browser import column, drawn, find, texts

pytestmark = pytest.mark.slow

PEOPLE = "x,y,sex,<i>age</i>,w\n0,0,F,<b>a/b</b>,1\n1,1,M,old,0.5\n9,0,F,old,2\n10,1,F,old,1\n"
BALANCE = "--features x,y --k 2 --balance sex=equal --balance '<i>age</i>=old=1:2'"


@pytest.fixture
def page(browser, command):
    def open_page(*lines):
        for line in lines:
            assert (done := command(line)).status == 0, done.stderr
        browser.get(Path("r.html").resolve().as_uri())

    Path("in.csv").write_text(PEOPLE)
    yield open_page
    assert browser.get_log("browser") == []


def select(flags):
    return f"select {flags} --output out.csv --report r.html"


def test_a_balance_is_a_table_of_values(browser, page):
    page(select(f"in.csv {BALANCE}"))
    assert texts(browser, "#values td") == [
        *("sex", "F", "1", "1", ""),
        *("", "M", "1", "1", ""),
        *("<i>age</i>", "old", "2", "1 to 2", ""),
    ]
    assert texts(browser, "#scatter .legendtext") == column(browser, "sex")[:2] == ["F", "M"]
    assert column(browser, "<i>age</i>") == ["old", "old"]
    assert not find(browser, "#bars").is_displayed()


def test_a_window_out_of_balance_says_what_it_misses(browser, page):
    flags = BALANCE.replace("sex=equal", "sex=F=1,sex=M=1").replace("old=1:2", "old=0:1")
    run = f"run in.csv {flags} --window 2pts --every 2pts --output s.jsonl"
    page(run, "report s.jsonl --output r.html --input in.csv")
    assert find(browser, "#cautions").text.endswith(
        "sex=F has 2 (1 too many), sex=M has 0 (1 too few), <i>age</i>=old has 2 (1 too many)."
    )
    assert "that miss the quotas no further" in find(browser, "#meaning").text
    assert drawn(browser, "point") == [9, 10]
    find(browser, "#previous").click()
    assert texts(browser, "#cautions p, .missed") == []
    assert column(browser, "<i>age</i>") == ["<b>a/b</b>", "old"]


def test_sites_weights_a_radius_and_ranks(browser, page):
    Path("sites.csv").write_text("name,y,x\n<b>West</b>,0,1\nMiddle,0,5\nEast,0,10\n")
    flags = "--features x,y --candidates sites.csv --sample-weight w --radius 2 --rank-column rank"
    page(select(f"in.csv {flags}"))
    assert find(browser, "#verdict").text == (
        "4 points, all that have weight within 1 of one of 2 centers. "
        "No fewer centers can reach a radius of 2."
    )
    assert [drawn(browser, role) for role in ("point", "site", "center")] == [
        *([0, 1, 9, 10], [1, 5, 10], [1, 10])
    ]
    assert column(browser, "rank") == ["1", "2"]
    served = zip(column(browser, "name"), column(browser, "cluster size"), strict=True)
    assert dict(served) == {"<b>West</b>": "1.5", "East": "3"}
    assert browser.execute_script("return byId('ranks').data[0].y")[1] == 1


def test_a_matrix_has_no_map(browser, page):
    Path("minutes.csv").write_text("north,middle,south\n1,9,9\n2,9,9\ninf,9,3\n")
    page(select("minutes.csv --metric precomputed --k 2"))
    assert find(browser, "#verdict").text.startswith("3 points, all within 3 of one of 2 centers.")
    assert not find(browser, "#map").is_displayed()
    assert column(browser, "cluster size") == ["2", "1"]
    assert {"north", "south"} <= set(texts(browser, "#rows td"))
