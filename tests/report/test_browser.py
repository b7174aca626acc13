"""The page in headless Chromium, opened as a file."""

import time
from datetime import date
from pathlib import Path

import pyarrow as pa
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from beam_fkc import select
from beam_fkc._cli.command import main
from beam_fkc._report.page import table_page
from tests.report.support import center, summary, write

pytestmark = pytest.mark.slow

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


def column(browser, name):
    return texts(browser, f"#rows td[data-name='{name}']")


def until(browser, condition):
    return WebDriverWait(browser, 10, 0.05).until(lambda _: condition())


def click(browser, selector):
    """Plotly takes a click to be on what it last saw the pointer over."""
    ActionChains(browser, 0).move_to_element(find(browser, selector)).pause(0.2).click().perform()


def hover(browser, selector):
    ActionChains(browser, duration=0).move_to_element(find(browser, selector)).perform()
    return until(browser, lambda: texts(browser, ".hovertext text"))[0]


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
    assert texts(browser, "#heads th") == ["role", "g", "id", "<u>", "<i>x</i>", "y"]
    assert "all but 1 outlier within 2 of one of 4 centers" in find(browser, "#verdict").text
    assert drawn(browser, "point") == list(range(10, 20))

    find(browser, "#previous").click()
    assert find(browser, "#when").text == "points 1 to 10 (1 of 2)"
    assert drawn(browser, "point") == list(range(10))
    assert (drawn(browser, "center"), drawn(browser, "outlier")) == ([6, 7, 8, 9], [0])

    Select(find(browser, "#key")).select_by_index(1)
    assert drawn(browser, "point") == list(range(100, 110))
    find(browser, "#next").click()
    tip = hover(browser, "#scatter .scatterlayer .trace:last-child .point")
    assert all(text in tip for text in ("center of __proto__", KEYS[1], "<u>: <br>"))

    click(browser, "#history .scatterlayer .point")
    until(browser, lambda: drawn(browser, "outlier") == [100])
    assert browser.execute_script("return window.ran") is None
    assert texts(browser, "main img, main i, main u, main b, svg text a") == []


def test_no_summaries(browser, show):
    show([])
    assert "no summaries" in find(browser, "#empty").text
    assert not find(browser, "#report").is_displayed()


def test_one_feature_no_center_namesakes_and_angles(browser, show):
    def at(time, **more):
        when = f"2024-05-01T{time}:00Z"
        return summary([center("a", [1, 2])], key="b", position_time=when, metric="angular", **more)

    many = summary([center(f"g{n:02}", [n]) for n in range(30)], key="a")
    twice = [at("12:01"), at("08:01"), at("12:01", partial=True)]
    show([many, summary(key="a", position=20), *twice])
    assert "no center" in find(browser, "#verdict").text
    find(browser, "#previous").click()
    assert drawn(browser, "center") == list(range(30))
    assert texts(browser, "#scatter .ytick text")[-1] == "other groups"
    assert "within 2 radians of" in find(browser, "#verdict").text

    Select(find(browser, "#key")).select_by_index(1)
    said = []
    for number in range(3):
        browser.execute_script(f"showWindow({number})")
        said += [(texts(browser, "#when")[0], "was ended" in texts(browser, "#cautions")[0])]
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
    assert texts(browser, "#quotas .bartext") == ["1 (1 to 2 allowed)", "1 of 2"]
    assert column(browser, "cluster size") == ["6 (4 to 8)", "3 (1 to 5)", "1 (0 to 3)"]
    assert texts(browser, "#rows td:first-child")[-1] == "fixed place"


def test_no_groups_and_only_a_fixed_place(browser, show):
    write("in.jsonl", [{"x": n} for n in range(10)])
    place = {"vector": [4], "cluster_size": None}
    show([summary(quotas={"": 2}, fixed=[place], radius_bound=5)], "--input in.jsonl --features x")
    assert "within 5 of 1 fixed place." in find(browser, "#verdict").text
    assert texts(browser, "#scatter .ytick text") == ["points", "fixed places"]
    page = find(browser, "body").text
    assert ("group" in page, "quota" in page, "cluster size" in page) == (False,) * 3


COMMENT = "It was late. " * 30 + "x" * 10
#: Lyon has no records from the 4th to the 7th, and Nice has none before the 2nd.
DAYS = {"Lyon": [1, 2, 3, 8, 9], "Nice": [2, 3, 4, 5, 6, 7, 8, 9, 10]}


def day(key, number, centers, **more):
    start, end = (f"2024-05-{n:02}T00:00:00Z" for n in (number, number + 1))
    made = {"features": ["lat", "lon"], "metric": "haversine", "position": None}
    return summary(centers, key=key, window_start=start, window_end=end, **made, **more)


@pytest.fixture(scope="module")
def keyed_file(tmp_path_factory):
    """One page for many tests. A center's longitude is its day, plus 100 in Nice."""
    record = {"comment": COMMENT, "ticket": "T-1"}
    summaries = [
        day(
            key,
            n,
            [center(group, [y, 100 * k + n], record=record) for y, group in enumerate("ab")],
            radius_bound=119.7497,
            optimum_bound=59.9999,
            thinned=n == 3,
        )
        for k, (key, days) in enumerate(DAYS.items())
        for n in days
    ]
    names = [f"g{n:02}" for n in range(60)]
    few = [center(name, [0, 0]) for name in names[:-15:-1]]
    quotas = dict.fromkeys(names, 0) | dict.fromkeys(names[-14:], 1)
    many = [center(names[n % 40], [n % 9, n]) for n in range(120)]
    summaries += [
        day("Paris", 1, few, quotas=quotas),
        day("Paris", 2, many, quotas=dict.fromkeys(names[:40], 3)),
    ]
    folder = tmp_path_factory.mktemp("keyed")
    write(folder / "s.jsonl", summaries)
    assert main(["report", str(folder / "s.jsonl"), "--output", str(folder / "r.html")]) == 0
    (folder / "other.html").write_text("<p>another page")
    return folder / "r.html"


@pytest.fixture
def keyed(browser, keyed_file):
    """That page, on Lyon's 2nd of May."""
    if browser.current_url != keyed_file.as_uri():
        browser.get(keyed_file.as_uri())
    browser.execute_script("scrollTo(0, 0); hiddenGroups.clear(); allRows = false")
    choose(browser, "Lyon", 1)
    yield browser
    assert browser.get_log("browser") == []


def choose(browser, key, window):
    script = """
        const next = data.keys.find(({name}) => name === arguments[0]);
        wanted = instant(next.windows[arguments[1]]);
        showKey(next);
    """
    browser.execute_script(script, key, window)


def shown(browser):
    """The key in the list, the slider's place, the day in its label, and a drawn longitude."""
    key, slider = (find(browser, name).get_property("value") for name in ("#key", "#window"))
    return key, int(slider), int(texts(browser, "#when")[0][8:10]), drawn(browser, "center")[0]


def test_back_returns_to_the_same_key_and_window(keyed, keyed_file):
    Select(find(keyed, "#key")).select_by_index(1)
    find(keyed, "#next").click()
    keyed.get(keyed_file.with_name("other.html").as_uri())
    keyed.back()
    assert shown(keyed) == ("Nice", 1, 3, 103)


def test_a_change_of_key_keeps_the_day(keyed):
    keys = Select(find(keyed, "#key"))
    keys.select_by_index(1)
    assert (shown(keyed), texts(keyed, "#cautions p")) == (("Nice", 0, 2, 102), [])
    choose(keyed, "Nice", 5)
    keys.select_by_index(0)
    assert shown(keyed) == ("Lyon", 3, 8, 8)
    assert "This is its nearest" in find(keyed, "#cautions").text
    keys.select_by_index(1)
    assert shown(keyed) == ("Nice", 5, 7, 107)


def test_a_long_kept_value_hides_no_other(keyed):
    assert (column(keyed, "comment")[0], column(keyed, "ticket")[0]) == (COMMENT, "T-1")
    assert keyed.execute_script("return byId('table').scrollWidth <= byId('table').clientWidth")
    assert "ticket: T-1" in hover(keyed, "#scatter .scatterlayer .point")
    for lines in (range(1, 2), range(3, 20)):  # It is cut to one line until the box is ticked.
        assert find(keyed, "#rows tr").size["height"] // 20 in lines
        find(keyed, "#wrap").click()


def test_the_bars_add_up_and_every_row_can_be_listed(keyed):
    choose(keyed, "Paris", 0)
    assert texts(keyed, "#quotas .bartext") == ["1 of 1"] * 14
    find(keyed, "#next").click()
    assert texts(keyed, "#quotas .bartext") == ["3 of 3"] * 24 + ["48 of 48"]
    assert texts(keyed, "#quotas .ytick text")[-1] == "16 other groups"
    assert len(column(keyed, "role")) == 100
    find(keyed, "#all").click()
    assert len(column(keyed, "role")) == 120


def test_days_with_no_records_are_a_gap(keyed):
    # Both bounds and the count, each in two pieces.
    assert len(texts(keyed, "#history .scatterlayer .js-line")) == 6
    shading = keyed.execute_script("return byId('history').data.find(t => t.fill).y")
    assert shading == [10, 10, 10, 0, 0, 10, 10]
    choose(keyed, "Nice", 0)
    assert len(texts(keyed, "#history .scatterlayer .js-line")) == 3


def test_bounds_have_their_unit_round_outward_and_are_explained(keyed):
    assert find(keyed, "#verdict").text == (
        "10 points, all within 119.8 km of one of 2 centers. No fair choice gets under 59.99 km."
    )
    meaning = find(keyed, "#meaning").text
    assert all(part in meaning for part in ("at most 119.8 km", "least 59.99 km", "most 2 times"))
    titles = texts(keyed, "#scatter .xtitle, #scatter .ytitle, #history .ytitle")
    assert titles == ["lon", "lat", "distance (km)"]
    assert keyed.execute_script("return byId('history').data[0].text[0]") == "119.8 km"
    script = "return arguments[0].map(x => [rounded(x, -1), rounded(x, 1)])"
    assert keyed.execute_script(script, [0, 0.3, 999.96, 1000.04, 123456, 1.23456e-7]) == [
        ["0", "0"],
        ["0.3", "0.3"],
        ["999.9", "1,000"],
        ["1,000", "1,001"],
        ["123,400", "123,500"],
        ["1.234e-7", "1.235e-7"],
    ]


def test_a_thinned_summary_says_so(keyed):
    assert "hinned" not in texts(keyed, "#when")[0] + texts(keyed, "#answer")[0]
    find(keyed, "#next").click()
    assert "thinned" in find(keyed, "#when").text
    assert "Both bounds hold" in find(keyed, "#cautions").text
    marked = "return byId('history').data.find(t => t.name == 'thinned').x"
    assert keyed.execute_script(marked) == ["2024-05-04T00:00:00"]


def test_a_hidden_group_stays_hidden(keyed):
    def discs():
        return len(texts(keyed, "#scatter .scatterlayer .point"))

    click(keyed, "#scatter .legendtoggle")
    until(keyed, lambda: discs() == 1)
    find(keyed, "#next").click()
    assert (shown(keyed)[2], discs()) == (3, 1)
    Select(find(keyed, "#key")).select_by_index(1)
    assert discs() == 1
    click(keyed, "#scatter .legendtoggle")
    until(keyed, lambda: discs() == 2)


def test_arrows_step_after_a_click_on_the_history_or_elsewhere(keyed):
    keyed.execute_script("byId('key').focus()")
    click(keyed, "#history .scatterlayer .point:last-child")
    until(keyed, lambda: shown(keyed) == ("Lyon", 4, 9, 9))
    ActionChains(keyed).send_keys(Keys.LEFT).perform()
    assert shown(keyed) == ("Lyon", 3, 8, 8)
    find(keyed, "h1").click()
    ActionChains(keyed).send_keys(Keys.LEFT).perform()
    assert shown(keyed) == ("Lyon", 2, 3, 3)


def resize(browser, width):
    """Waits until each chart fills its box, with its legend clear of its plot."""
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    script = """return document.documentElement.scrollWidth == arguments[0]
        && ["scatter", "history"].map(byId).every((chart) => {
            const box = (part) => chart.querySelector(part).getBoundingClientRect();
            return Math.abs(box(".main-svg").width - chart.clientWidth) <= 1
                && box(".legend").bottom <= box(".nsewdrag").top + 1;
        })"""
    until(browser, lambda: browser.execute_script(script, width))


@pytest.fixture
def phone(keyed):
    keyed.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    resize(keyed, 390)
    yield keyed
    keyed.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
    keyed.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    keyed.get("about:blank")


#: Gives `scrollY` once the browser has drawn the page there.
DRAWN = "requestAnimationFrame(() => requestAnimationFrame(() => arguments[0](scrollY)))"


def touch(browser, selector, *moves):
    """Puts a finger on an element, moves it to each distance above, and lifts it."""
    x, y = browser.execute_script(
        """const element = document.querySelector(arguments[0]);
        element.scrollIntoView({block: "center"});
        const {x, y, width, height} = element.getBoundingClientRect();
        return [x + width / 2, y + height / 2];""",
        selector,
    )
    top = browser.execute_async_script(DRAWN)
    for kind, ups in [("Start", [0]), *(("Move", [up]) for up in moves), ("End", [])]:
        event = {"type": f"touch{kind}", "touchPoints": [{"x": x, "y": y - up} for up in ups]}
        if moves and kind == "End":  # A finger that has rested does not fling the page on.
            browser.execute_async_script(DRAWN)
            time.sleep(0.2)
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)
    return top


def test_on_a_phone_each_tap_chooses_the_window_under_it(phone):
    for turn in range(8):
        place, number = (":last-child", 4) if turn % 2 else ("", 0)
        touch(phone, f"#history .scatterlayer .point{place}")
        time.sleep(0.4)  # The browser follows a tap with a click, which must choose the same.
        until(phone, lambda number=number: shown(phone)[1] == number)


def test_a_legend_stays_above_its_plot_when_the_width_changes(phone):
    for width in (320, 390, 844, 390, 1000, 390, 320, 844):
        resize(phone, width)


def test_on_a_phone_a_swipe_scrolls_and_every_column_is_on_the_screen(phone):
    touch(phone, "#history .scatterlayer .point")
    until(phone, lambda: shown(phone)[2] == 1)
    for chart in ("scatter", "history", "quotas"):
        top = touch(phone, f"#{chart} .nsewdrag", 30, 60, 90)
        until(phone, lambda top=top: phone.execute_script("return scrollY") > top + 30)
    assert phone.execute_script("return byId('scatter').layout.yaxis.autorange")
    cells = phone.execute_script(
        "return [...byId('rows').rows[0].cells]"
        ".map(cell => [cell.dataset.name, cell.getBoundingClientRect()])"
    )
    assert [name for name, _ in cells] == ["role", "group", "id", "comment", "ticket", "lat", "lon"]
    assert all(0 <= box["left"] < box["right"] <= 390 for _, box in cells)


def test_on_a_phone_a_finger_can_hit_every_control(phone):
    script = """return [...document.querySelectorAll("nav button, select, #window, #wrapping")]
        .map((control) => control.getBoundingClientRect())
        .map((box) => Math.min(box.width, box.height))"""
    assert [side >= 44 for side in phone.execute_script(script)] == [True] * 5


def test_the_keyboard_stops_only_at_the_controls(keyed):
    keyed.execute_script("byId('key').focus()")
    stops = []
    for _ in range(4):
        ActionChains(keyed).send_keys(Keys.TAB).perform()
        stops.append(keyed.switch_to.active_element.get_attribute("id"))
    assert stops == ["previous", "window", "next", "wrap"]


def test_a_double_click_on_the_history_only_resets_the_zoom(keyed):
    def is_whole():
        return keyed.execute_script("return byId('history').layout.xaxis.autorange")

    keyed.execute_script(
        "Plotly.relayout('history', {'xaxis.range': ['2024-05-06', '2024-05-11']})"
    )
    assert not is_whole()
    plot = find(keyed, "#history .nsewdrag")
    ActionChains(keyed, 0).move_to_element(plot).pause(0.2).double_click().pause(0.6).perform()
    until(keyed, is_whole)
    assert shown(keyed) == ("Lyon", 1, 2, 2)


def test_a_tables_dates_are_on_an_axis_of_dates(browser, tmp_path):
    table = pa.table({"day": [date(2024, 1, 1), date(2024, 1, 9)], "x": [0, 1]})
    rows, summary = select(table, ["day", "x"], k=2, scale="standard", return_summary=True)
    (page := tmp_path / "r.html").write_bytes(table_page("t", summary, table, rows))
    browser.get(page.as_uri())
    assert drawn(browser, "center") == [f"2024-01-0{n}T00:00:00.000" for n in (1, 9)]
    assert column(browser, "day") == ["2024-01-01", "2024-01-09"]
    assert "0 standard deviations" in find(browser, "#verdict").text
    assert browser.get_log("browser") == []


def test_the_page_of_a_whole_input_shows_what_was_run(browser, command):
    north, south = (f"Metropolitan statistical area of the {side}" for side in ("north", "south"))
    lines = [f"{10_000_000 * (n + 1)},{n % 3},{g},yes,{n}" for n, g in enumerate([2, 10] * 3)]
    lines += [f"20000000,1,{north},yes,6", f"30000000,1,{south},no,7"]
    lines += [f"9000000000,0,2,no,{n}" for n in (8, 9, 10)]
    Path("in.csv").write_text("\n".join(["pay,y,area,ok,name", *lines]))
    Path("sites.csv").write_text("site,pay,y\n<b>Depot</b>,0,0\nYard,0,2\n")
    quotas = f"--quota 2=0:3 10=1:3 '{north}=2' '{south}=1' --k 7"
    flags = "--features pay,y --group area --eligible ok --id name --keep '*' --outliers 3"
    done = command(f"run in.csv {flags} {quotas} --fixed sites.csv --window all --output s.jsonl")
    assert done.status == 0
    assert command("report s.jsonl --output r.html --input in.csv --fixed sites.csv").status == 0
    browser.get(Path("r.html").resolve().as_uri())

    assert find(browser, "#drawn").text == "The whole input and its centers"
    assert "window" not in find(browser, "main").text.lower() + find(browser, "header p").text
    assert {"grouparea", "windowall"} <= set(texts(browser, "#run div"))
    assert texts(browser, "#heads th") == ["role", "area", "name", "ok", "site", "pay", "y"]
    assert column(browser, "pay")[-1] == "9000000000"
    assert "8,000,000,000" in texts(browser, "#scatter .xtick text")
    assert texts(browser, "#scatter .annotation-text") == ["×3", "<b>Depot</b>", "Yard"]
    two, ten, first, second, places = texts(browser, "#scatter .legendtext")
    assert (two, ten, first[-5:], second[-5:]) == ("2", "10", "north", "south")
    assert places == "2 fixed places"
    assert texts(browser, "#quotas .ytick text") == [two, ten, first, second]
    assert texts(browser, "#quotas .bartext")[0].endswith("(0 to 3 allowed)")
    assert find(browser, "#cautions").text == (
        f"Short: {north} gave 1 of the 2 centers that it owes, since the input has only 1 eligible "
        f"point of that group. {south} gave 0 of the 1 center that it owes, since the input has no "
        "eligible point of that group."
    )
    assert browser.get_log("browser") == []
