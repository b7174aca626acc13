"""No record is taken for a header, and no header for a record."""

import pandas as pd
import pytest

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.whole_table import read_table
from beam_fkc.io import Dialect

ROWS = [[0.5, 1.5, 7.25], [2.5, 3.5, 8.25], [4.5, 5.5, 9.25]]

NO_HEADER = {
    "1,2,3\n4,5,6\n7,8,9\n": [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
    "0,1,2\n3,4,5\n": [[0, 1, 2], [3, 4, 5]],
    "1.5;2\n": [[1.5, 2]],
    "5.1,3.5,setosa\n4.9,3.0,virginica\n": [[4.9, 3], [5.1, 3.5]],
    "2024-01-01\t-1e3\n2024-01-02\t2\n": [[-1000], [2]],
    "Ann,1990,2015\nBob,1985,2010\n": [[1985, 2010], [1990, 2015]],
    "1 2\n3 4\n": [[1, 2], [3, 4]],
    "7\n8\n": [[7], [8]],
    # As scikit-learn keeps its data sets: the first line gives their size and their classes.
    "2,3,a\n1.5,2,3,0\n4.5,5,6,1\n": [[1.5, 2, 3, 0], [4.5, 5, 6, 1]],
}


@pytest.mark.parametrize("text", NO_HEADER)
def test_a_header_that_looks_like_data_is_refused_with_the_cure(write, vectors, text):
    with pytest.raises(UsageError, match=r"no header: line \d looks like data.*--no-header"):
        vectors(write(text))
    assert vectors(write(text), no_header=True) == NO_HEADER[text]


def test_a_missing_column_points_to_a_missing_header(write, read_text):
    with pytest.raises(UsageError, match=r"no column 'x'.*--no-header"):
        read_text("1,2\n3,4\n")
    with pytest.raises(UsageError, match="no header"):
        read_table([str(write("red,S\nblue,M\nred,S\n"))], Dialect())


def test_numbers_may_be_names(write, vectors):
    frame = pd.DataFrame(ROWS)
    years = frame.set_axis([2019, 2020, 2021], axis=1).assign(country=list("abc"))
    for text in (frame.to_csv(), frame.to_csv(index=False), years.to_csv(index=False)):
        assert vectors(write(text)) == ROWS
    path = write("400,410\n1,2\n")
    assert vectors(path, "400", "410") == vectors(path, header_line=1) == [[1, 2]]


LEVELS = {
    "repeated": [("a", 1), ("a", 2), ("b", 1)],
    "numbered": [("a", 1), ("b", 2), ("c", 3)],
    "years": [("a", 2019), ("b", 2020), ("c", 2021)],
}


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("names", [None, ["kind", "n"]])
@pytest.mark.parametrize("index", [None, pd.RangeIndex(3), pd.Index(list("pqr"), name="id")])
def test_two_levels_of_names_are_refused(write, vectors, levels, names, index):
    columns = pd.MultiIndex.from_tuples(LEVELS[levels], names=names)
    text = pd.DataFrame(ROWS, index, columns).to_csv(index=index is not None)
    with pytest.raises(UsageError, match="two header rows"):
        vectors(write(text), "b")


@pytest.mark.parametrize("names", [None, ["kind", "share"]])
@pytest.mark.parametrize("index", [pd.RangeIndex(3), pd.Index(list("pqr"), name="id")])
def test_an_index_shows_any_second_level(write, vectors, names, index):
    columns = pd.MultiIndex.from_tuples([("a", 0.25), ("b", 0.5), ("c", 0.75)], names=names)
    with pytest.raises(UsageError, match="two header rows"):
        vectors(write(pd.DataFrame(ROWS, index, columns).to_csv()), "b")


@pytest.mark.parametrize("head", ["a,b,c\n1,2,3", "a,b,c\n2020,2020,2020", "a,a,b\n0.25,0.5,0.5"])
def test_a_second_row_of_bare_numbers_is_refused(write, vectors, head):
    rows = "".join(f"{20 + n},{70 - n},{n * n}\n" for n in range(6))
    with pytest.raises(UsageError, match="two header rows"):
        vectors(write(f"{head}\n{rows}"), "b")


@pytest.mark.parametrize("rows", [[(n, n + 1, n + 2) for n in range(4, 22, 3)], [(3, 1, 2)] * 6])
def test_a_first_record_may_count_up(write, vectors, rows):
    text = "a,b,c\n1,2,3\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows)
    assert [1, 2, 3] in vectors(write(text))


def test_the_user_can_say_that_the_second_row_is_data(write, vectors):
    path = write("x,n,n\n1,2,3\n4,5,6\n")
    assert vectors(path, "x", header_line=1) == [[1], [4]]
    assert vectors(write("x,y\n0,0\n1.5,2.5\n3.5,4.5\n")) == [[0, 0], [1.5, 2.5], [3.5, 4.5]]


STRAYS = {
    "row 0 .*units": "g,x\n,kg\na,1\nb,2\n",
    "row 1 .*repeats the header": "g,x\na,1\ng,x\nb,2\n",
    "row 2 .*a note": "g,x\na,1\nb,2\n,\nSource: a census,\n",
    "row 2 .*totals": "id,g,x\n1,a,1\n2,b,2\n,Total,3\n",
}


@pytest.mark.parametrize("message", STRAYS)
def test_a_row_that_is_no_record_does_not_pass_for_one_with_gaps(write, vectors, message):
    with pytest.raises(DataError, match=message):
        read_table([str(write(STRAYS[message]))], Dialect())
    with pytest.raises(DataError, match=message[:6]):
        vectors(write(STRAYS[message]), "x")


def test_a_row_of_dashes_for_units_is_no_record(write):
    with pytest.raises(DataError, match=r"row 0 .*units"):
        read_table([str(write("g,x,y\n,-,-\na,1,2\nb,2,3\n"))], Dialect())


def test_a_delimiter_at_the_end_of_each_line_makes_no_column(write):
    table = read_table([str(write("x,y,\n1,2,\n3,,\n"))], Dialect()).table
    assert table.to_pydict() == {"x": ["1", "3"], "y": ["2", ""]}
