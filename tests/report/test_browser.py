"""The page in headless Chromium, opened as a file."""

from pathlib import Path

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.ui import Select, WebDriverWait

from tests.report.support import center, summary, write

GROUPS = ["<b>bold</b> &amp; %{x}", "</script><i>x</i>", "<a href='#x'>a</a><!--", "__proto__"]
KEYS = ["</script><script>window.ran=1</script>", "<img src=x onerror='window.ran=1'>"]


@pytest.fixture
def show(browser, command):
    def open_report(summaries, flags=""):
        write("s.jsonl", summaries)
        assert command(f"report s.jsonl --output r.html {flags}").status == 0
        browser.get(Path("r.html").resolve().as_uri())

    yield open_report
    assert browser.get_log("browser") == []  # A refused load would be logged too.
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def find(browser, selector):
    return browser.find_element("css selector", selector)


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
    return browser.execute_script(script, selector)


def drawn(browser, role):
    script = "return byId('scatter').data.filter(t => t.meta == arguments[0]).flatMap(t => t.x)"
    return sorted(browser.execute_script(script, role))


def hover(browser, selector):
    ActionChains(browser, duration=0).move_to_element(find(browser, selector)).perform()
    return WebDriverWait(browser, 10, 0.05).until(lambda _: texts(browser, ".hovertext text"))[0]


def test_names_stay_text_and_any_window_can_be_chosen(browser, show):
    rows = [
        {"<i>x</i>": 100 * k + n, "y": n % 3, "g": GROUPS[n % 4], "k": key}
        for k, key in enumerate(KEYS)
        for n in range(20)
    ]
    write("in.jsonl", rows)
    summaries = [
        summary(
            [
                center(group, [100 * k + end - 1 - n, n], id=key, record={"<u>": "<br>"})
                for n, group in enumerate(GROUPS)
            ],
            outliers=[center(GROUPS[1], [100 * k + end - 10, 9])],
            key=key,
            position=end,
        )
        for k, key in enumerate(KEYS)
        for end in (10, 20)
    ]
    show(summaries, "--input in.jsonl --features '<i>x</i>,y' --group g --key k")
    assert texts(browser, "#key option") == KEYS
    for labels in ("#scatter .legendtext", "#quotas .ytick text", "#rows td:nth-child(2)"):
        assert set(texts(browser, labels)) == set(GROUPS)
    assert texts(browser, "#scatter .xtitle") == ["<i>x</i>"]
    assert "all but 1 outlier within 2 of one of 4 centers" in find(browser, "#verdict").text
    assert drawn(browser, "point") == list(range(10, 20))

    find(browser, "#previous").click()
    assert find(browser, "#when").text == "points 1 to 10 (1 of 2)"
    assert drawn(browser, "point") == list(range(10))
    assert (drawn(browser, "center"), drawn(browser, "outlier")) == ([6, 7, 8, 9], [0])

    Select(find(browser, "#key")).select_by_index(1)
    assert drawn(browser, "point") == list(range(110, 120))
    tip = hover(browser, "#scatter .scatterlayer .trace:last-child .point")
    assert all(text in tip for text in ("center of __proto__", KEYS[1], "<u>: <br>"))

    first = find(browser, "#history .scatterlayer .point")
    ActionChains(browser, duration=0).move_to_element(first).pause(0.2).click().perform()
    WebDriverWait(browser, 10, 0.05).until(lambda _: drawn(browser, "outlier") == [100])
    assert browser.execute_script("return window.ran") is None
    assert texts(browser, "main img, main i, main u, main b, svg text a") == []


def test_no_summaries(browser, show):
    show([])
    assert "no summaries" in find(browser, "#empty").text
    assert not find(browser, "#report").is_displayed()


def test_one_feature_many_groups_and_a_window_with_no_center(browser, show):
    centers = [center(f"g{n:02}", [n]) for n in range(30)]
    show([summary(centers), summary(position=20)])
    assert "no center" in find(browser, "#verdict").text
    find(browser, "#previous").click()
    assert drawn(browser, "center") == list(range(30))
    assert texts(browser, "#scatter .ytick text")[-1] == "other groups"
    assert "25 of 30 groups" in find(browser, "#shares").text


def test_partial_windows_and_namesakes_are_told_apart(browser, show):
    def at(time, **more):
        return summary([center("a", [1, 2])], position_time=f"2024-05-01T{time}:00Z", **more)

    show([at("12:01"), at("08:01"), at("12:01", partial=True)])
    said = []
    for number in range(3):
        browser.execute_script(f"showWindow({number})")
        said += [(texts(browser, "#when")[0], "was ended" in texts(browser, "#verdict")[0])]
    start = "points 1 to 10, up to 2024-05-01"
    assert said == [
        (f"{start} 08:01 UTC (1 of 3)", False),
        (f"{start} 12:01 UTC, summary 1 of 2 for this window, partial (2 of 3)", True),
        (f"{start} 12:01 UTC, summary 2 of 2 for this window (3 of 3)", False),
    ]
    marked = "return byId('history').data.find(t => t.name == 'partial').x"
    assert browser.execute_script(marked) == ["2024-05-01T12:01:00"]


def test_ranges_fixed_places_sizes_and_eligible_points(browser, show):
    write("in.jsonl", [{"x": n, "y": 0, "g": "ab"[n % 2], "ok": n < 7} for n in range(10)])
    centers = [center("a", [2, 0], cluster_size=6), center("b", [5, 0], cluster_size=3)]
    places = [{"vector": [9.5, 1], "cluster_size": 1}]
    shown = summary(centers, k=2, quota_lows={"a": 1}, fixed=places, cluster_size_error=2)
    show([shown], "--input in.jsonl --features x,y --group g --eligible ok")
    assert "one of 2 centers or 1 fixed place." in find(browser, "#verdict").text
    assert (drawn(browser, "fixed"), drawn(browser, "ineligible")) == ([9.5], [7, 8, 9])
    assert drawn(browser, "point") == list(range(7))
    assert texts(browser, "#quotas .bartext") == ["1 (1 to 2)", "1 of 2"]
    assert texts(browser, "#rows td:nth-child(3)") == ["6 ± 2", "3 ± 2", "1 ± 2"]
    assert texts(browser, "#rows td:first-child")[-1] == "fixed place"


def test_no_groups_and_only_a_fixed_place(browser, show):
    write("in.jsonl", [{"x": n} for n in range(10)])
    place = {"vector": [4], "cluster_size": None}
    show([summary(quotas={"": 2}, fixed=[place], radius_bound=5)], "--input in.jsonl --features x")
    assert "within 5 of 1 fixed place." in find(browser, "#verdict").text
    assert texts(browser, "#scatter .ytick text") == ["points", "fixed places"]
    page = find(browser, "body").text
    assert ("group" in page, "quota" in page, "cluster size" in page) == (False,) * 3
