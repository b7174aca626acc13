"""`select` with no features chooses its own columns, fills gaps, and says what it did."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_fkc import DataError, UsageError, select, solve

pytestmark = pytest.mark.filterwarnings("error")

ROWS = 300


def people():
    rng = np.random.default_rng(3)
    days = pd.to_timedelta(rng.integers(0, 2000, ROWS), "D")
    table = pd.DataFrame(
        {
            "person_id": rng.permutation(ROWS) * 7,
            "name": [f"person {n}" for n in range(ROWS)],
            "age": rng.integers(18, 90, ROWS),
            "pay": rng.lognormal(10, 0.5, ROWS),
            "joined": pd.Timestamp("2015-01-01") + days,
            "work": rng.choice(["public", "private", "own"], ROWS),
            "member": rng.random(ROWS) < 0.3,
            "zip": rng.choice([10001, 60601, 94103], ROWS),
            "planet": "Earth",
        }
    )
    table.loc[::17, "pay"] = np.nan
    table.loc[::23, "work"] = None
    return table


PEOPLE = people()
USED = (
    "used features=['age', 'pay', 'joined'], categorical=['work', 'member'], scale='standard', "
    "on_missing='impute'"
)


def chosen(table, **keywords):
    _, summary = select(table, return_summary=True, **{"k": 8} | keywords)
    return [center.id for center in summary.centers], summary


def reading(table, **keywords):
    return chosen(pd.DataFrame(table), k=2, size_column=None, **keywords)[1].reading


def test_it_says_what_it_used_and_why_it_left_the_rest(capsys):
    select(PEOPLE, k=8)
    assert capsys.readouterr() == (
        "",
        f"select {USED}\nleft out 'person_id' (an id); 'name' (text with many values); "
        "'zip' (a code); 'planet' (constant); filled the gaps of 31 of 300 rows\n",
    )


def test_the_arguments_can_be_pasted_back_and_it_is_then_silent(capsys):
    ids, summary = chosen(PEOPLE)
    capsys.readouterr()
    pasted = eval(f"dict({summary.reading.splitlines()[0].removeprefix('used ')})")
    assert chosen(PEOPLE, **pasted) == (ids, summary)
    assert capsys.readouterr().err == ""


def test_the_radius_is_that_of_standardised_columns_and_categories():
    ids, summary = chosen(PEOPLE)
    numbers = PEOPLE[["age", "pay"]].assign(joined=PEOPLE["joined"].astype("int64"))
    z = ((numbers - numbers.mean()) / numbers.std(ddof=0)).fillna(0).to_numpy()
    names = PEOPLE[["work", "member"]].fillna(PEOPLE["work"].mode()[0]).to_numpy()
    squares = ((z[:, None] - z[ids]) ** 2).sum(2) + (names[:, None] != names[ids]).sum(2)
    distances = np.sqrt(squares).min(1)
    assert summary.radius_bound == pytest.approx(distances.max(), rel=1e-5)
    assert summary.assign(PEOPLE)[1] == pytest.approx(distances, rel=1e-5)
    assert pickle.loads(pickle.dumps(summary)).assign(PEOPLE)[1] == pytest.approx(distances, 1e-5)


def test_rows_come_back_with_their_gaps():
    rows = select(PEOPLE.iloc[:30], k=30)
    pd.testing.assert_frame_equal(rows.drop(columns="cluster_size"), PEOPLE.iloc[:30])


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(pay=t["pay"] / 1000),
        lambda t: t.assign(age=t["age"] * 365.25 + 3),
        lambda t: t.assign(joined=t["joined"].dt.strftime("%d %b %Y")),
        lambda t: t.assign(joined=t["joined"].dt.strftime("%d/%m/%Y")),
        lambda t: t.assign(joined=t["joined"].dt.date),
        lambda t: t.assign(joined=t["joined"] - t["joined"].min()),
        lambda t: t.assign(work=t["work"].astype("category")),
        lambda t: t.assign(pay=t["pay"].astype(str).replace("nan", "N/A")),
        lambda t: t.assign(pay=t["pay"].fillna(np.inf)),
        lambda t: t.assign(counter=range(ROWS)),
        lambda t: t.convert_dtypes(),
        lambda t: t.astype(str).replace({"None": "", "nan": ""}),
        pa.Table.from_pandas,
        pl.from_pandas,
    ],
)
def test_the_answer_does_not_depend_on_units_spellings_or_libraries(change):
    assert chosen(change(PEOPLE))[0] == chosen(PEOPLE)[0]


RNG = np.random.default_rng(0)
SPREAD = RNG.normal(size=200)


@pytest.mark.parametrize(
    ("name", "values", "why"),
    [
        ("PassengerId", RNG.integers(0, 50, 200), "an id"),
        ("id_cliente", RNG.choice(["a", "b"], 200), "an id"),
        ("userid", RNG.choice(10**5, 200, replace=False), "an id"),
        ("seq", np.arange(200) + 1000, "an id"),
        ("shuffled", RNG.permutation(400)[:200], "an id"),
        ("total", [0.1 + 0.2, 0.3] * 100, "constant"),
        ("cluster_size", RNG.integers(1, 9, 200), "of an earlier choice"),
        ("account", RNG.integers(10**8, 10**9, 200), "an id"),
        ("Unnamed: 0", np.arange(200), "an index"),
        ("postal_code", RNG.choice(["A1", "B2"], 200), "a code"),
        ("flight_number", RNG.integers(1, 4000, 200), "a code"),
        ("area", [f"{n:05}" for n in RNG.integers(0, 99999, 200)], "a code"),
        ("one", np.where(SPREAD > 2, np.nan, 1.0), "constant"),
        (
            "price",
            [f"${n:,}" for n in range(900, 1100)],
            "numbers with a unit or a separator, which are not read",
        ),
        (
            "season",
            [f"{2000 + n // 5}-{1 + n // 5:02}" for n in range(200)],
            "text with many values",
        ),
        ("genre_ids", RNG.integers(0, 9, (200, 2)).tolist(), "an id"),
        ("never", [None] * 200, "empty"),
        ("tags", [["a", "b"][: n % 3] for n in range(200)], "no number, time or text"),
        (
            "born",
            ["01/02/2020", "03/04/2021"] * 100,
            "dates that may have the day or the month first",
        ),
    ],
)
def test_what_describes_no_row_is_left_out(name, values, why):
    assert reading({"size": SPREAD, name: values}) == (
        f"used features=['size'], scale='standard'\nleft out {name!r} ({why})"
    )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("year", np.arange(1800, 2000)),
        ("pay", RNG.choice(10**6, 200, replace=False)),
        ("people", np.sort(RNG.lognormal(14, 2, 200).astype(int))),
        ("salary", np.sort(RNG.choice(np.arange(30_000, 90_000), 200, replace=False))),
        ("paid", RNG.integers(0, 50, 200)),
        ("seldom", np.where(SPREAD > 1, SPREAD, np.nan)),
        ("uv_index", RNG.integers(0, 11, 200)),
        ("number_of_rooms", RNG.integers(1, 9, 200)),
        ("shift", [f"{n % 12 + 1}:{n % 60:02} PM" for n in range(200)]),
        ("period", pd.period_range("2001-01", periods=200, freq="M")),
        ("clock", [datetime.time(n % 24, n % 60) for n in range(200)]),
    ],
)
def test_measures_are_not_taken_for_ids(name, values):
    assert reading({name: values}).startswith(f"used features=[{name!r}], scale='standard'")


@pytest.mark.parametrize(
    "values",
    [
        ["1", "2", "3+", "none"] * 50,
        pd.Categorical([1, 2, 3, 4] * 50),
        [True, False, None, True] * 50,
    ],
)
def test_a_table_may_have_only_categories(values):
    table = pd.DataFrame({"kind": values})
    count = table["kind"].nunique(dropna=False)
    ids, summary = chosen(table, k=count)
    assert summary.reading.startswith("used features=[], categorical=['kind']")
    assert summary.radius_bound == 0
    assert chosen(table, k=count, features=[], categorical="kind", on_missing="impute")[0] == ids


def test_a_column_is_judged_by_all_its_rows():
    late = np.arange(3000) >= 2990
    table = {
        "size": late * 1.5,
        "kind": np.where(late, "b", "a"),
        "note": ["a"] * 2900 + [f"n{n}" for n in range(100)],
    }
    assert reading(table) == (
        "used features=['size'], categorical=['kind'], scale='standard'\n"
        "left out 'note' (text with many values)"
    )


def test_latitude_and_longitude_alone_are_measured_on_the_globe():
    places = pd.DataFrame({"name": [*"abc"], "Lng": [10, 11, 10.0], "Lat": [60, 60, 60.001]})
    _, summary = chosen(places, k=1)
    assert summary.reading.startswith("used features=['Lat', 'Lng'], metric='haversine'")
    assert summary.radius_bound == pytest.approx(55.6, abs=0.1)
    with_depth = places.assign(depth=[5, 1, 2])
    assert "'depth'], scale='standard'" in reading(with_depth)
    assert "'depth' (of no use to this metric)" in reading(with_depth, metric="haversine")


def test_a_row_with_no_place_neither_is_a_center_nor_draws_one():
    places = pd.DataFrame({"lat": [np.nan, 50, 50, 50], "lon": [np.nan, -120, 20, 20.0]})
    ids, summary = chosen(places, k=2)
    assert (ids[0], summary.radius_bound, summary.count) == (1, 0, 4)


def test_one_column_of_arrays_is_the_vector():
    vectors = RNG.normal(size=(50, 8))
    table = pd.DataFrame({"length": RNG.random(50), "embedding": list(vectors)})
    _, summary = chosen(table)
    assert summary == solve(vectors, k=8)
    assert summary.reading == "used features=['embedding']\nleft out 'length' (beside the vector)"
    with pytest.raises(UsageError, match="'embedding', 'other' all hold vectors: name one"):
        select(table.assign(other=table["embedding"]), k=2)
    table.at[3, "embedding"] = None
    with pytest.raises(DataError, match=r"row 3 .*embedding is missing.*on_missing='drop'"):
        select(table, k=2)
    assert chosen(table, on_missing="drop")[1].count == 49


def test_many_features_are_given_as_a_pattern():
    table = pd.DataFrame(RNG.random((30, 40))).add_prefix("pixel").assign(id=range(30))
    assert reading(table).startswith("used features=['pixel*'], scale='standard'\n")


def test_columns_with_another_part_are_not_measured():
    _, summary = chosen(PEOPLE, group="work", eligible="member", categorical="zip")
    assert "features=['age', 'pay', 'joined'], categorical=['zip']," in summary.reading
    assert summary.quotas.keys() == {"public", "private", "own"}


def test_a_row_with_no_group_is_covered_and_never_chosen():
    table = pd.DataFrame({"x": [0.0, 5.0, 10.0], "side": ["a", None, "a"]})
    rows = select(table, k=1, group="side")
    assert rows.index.tolist() != [1]
    assert rows["cluster_size"].tolist() == [3]


def test_a_row_that_is_mostly_gaps_is_chosen_only_where_others_run_out():
    table = pd.DataFrame({"u": [np.nan, 0, 0, 9, 9], "v": [np.nan, 0, 1, 8, 9]})
    assert 0 not in select(table, k=3).index
    assert len(select(table, k=5)) == 5


def test_a_group_that_may_be_a_mark_of_gaps_is_pointed_out():
    table = pd.DataFrame({"x": [0.0, 5.0, 9.0], "sex": ["f", "NA", "m"]})
    with pytest.warns(UserWarning, match=r"'NA' counts as a group.*missing=\['NA'\]"):
        select(table, k=3, group="sex")
    assert select(table, k=2, group="sex", missing=["NA"]).index.tolist() == [0, 2]
    marked = table.assign(y=["1", "2", "NA"])
    assert "missing=['NA']" in reading(marked, group="sex")
    assert select(marked, group="sex", quotas={"NA": 1}).index.tolist() == [1]


def test_a_column_of_points_is_measured_on_the_globe():
    table = pd.DataFrame({"at": ["POINT (179.5 60)", "POINT (-179.5 60)"]})
    assert chosen(table, features="at", k=1)[1].radius_bound == pytest.approx(55.6, abs=0.1)


def test_first_mistakes_get_their_cure():
    with pytest.raises(UsageError, match="by its name, as in k=20"):
        select(PEOPLE, 20)
    with pytest.raises(TypeError, match="read the file first"):
        select("people.csv", k=2)
    with pytest.raises(DataError, match=r"give categorical=\['name'\] for a column of text"):
        select(PEOPLE, ["age", "name"], k=2)
    with pytest.warns(UserWarning, match="only 3 rows for the 5 centers"):
        select(PEOPLE[:3], k=5)


def test_a_table_with_no_usable_column_says_so():
    with pytest.raises(UsageError, match=r"no column describes the rows: 'person_id' \(an id\)"):
        select(PEOPLE[["person_id", "name", "planet"]], k=3)
    with pytest.raises(DataError, match="the table has no rows"):
        select(PEOPLE[:0], k=3)


@pytest.mark.parametrize("rows", [4, 200])
def test_a_mistyped_number_is_an_error_and_no_gap(rows):
    table = pd.DataFrame({"mass": [*map(str, SPREAD[:rows]), "3,750 g"]})
    with pytest.raises(DataError, match=rf"row {rows} .*mass is '3,750 g'.*missing=\['VALUE'\]"):
        select(table, k=2)
    assert chosen(table, k=2, missing=["3,750 g"])[1].count == rows + 1


def test_gaps_in_named_features_are_refused_dropped_or_filled():
    asked = {"features": ["age", "pay"], "scale": "standard"}
    with pytest.raises(DataError, match=r"row 0 .*pay is missing.*'impute'.*'drop'"):
        select(PEOPLE, k=3, **asked)
    whole = PEOPLE.dropna(subset="pay")
    dropped = select(PEOPLE, k=8, on_missing="drop", eligible=PEOPLE["member"], **asked)
    pd.testing.assert_frame_equal(dropped, select(whole, k=8, eligible="member", **asked))
    filled = PEOPLE.fillna({"pay": PEOPLE["pay"].mean()})
    ids, summary = chosen(PEOPLE, on_missing="impute", **asked)
    assert summary.scale["pay"] == pytest.approx(1 / PEOPLE["pay"].std(ddof=0), rel=1e-5)
    assert ids == chosen(filled, features=asked["features"], scale=summary.scale)[0]
    with pytest.raises(DataError, match="every row has a gap in one of 'pay'"):
        select(PEOPLE[::17], k=1, on_missing="drop", **asked)


def test_named_dates_that_are_ambiguous_are_refused():
    with pytest.raises(DataError, match="born never shows whether the day or the month comes"):
        select(pd.DataFrame({"born": ["01/02/2020", "03/04/2021"]}), "born", k=1)


def test_a_feature_that_drowns_the_others_is_named():
    table = PEOPLE[["age", "pay"]].dropna()
    warning = r"'pay' varies at least \d+ times as much as 'age'.*scale='standard'"
    with pytest.warns(UserWarning, match=warning):
        select(table, ["age", "pay"], k=3)
    with pytest.warns(UserWarning, match=warning):
        solve(table, k=3)
    summary = chosen(table, features="*", scale="standard")[1]
    assert solve(table, k=8, scale="standard") == summary
    assert solve(table.to_numpy(), k=8, scale="standard") == summary
    assert solve(table, k=8, scale=summary.scale) == summary


@pytest.mark.parametrize("names", [["x", "y"], ["pos_X", "pos_Y"], ["east", "north"]])
def test_x_is_not_taken_for_the_latitude(names):
    table = pd.DataFrame([[10, 60], [11, 60]], columns=names)
    with pytest.raises(UsageError, match=r"which of .* is the latitude"):
        select(table, names, k=1, metric="haversine")
    radius = solve(table[names[::-1]], k=1, metric="haversine").radius_bound
    assert radius == pytest.approx(55.6, abs=0.1)
