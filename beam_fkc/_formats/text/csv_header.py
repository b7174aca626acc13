"""Tells when the row that was taken for a CSV's header is not the one row of its names.

Either mistake would go unseen: with no header the first record is lost, and with two the second
becomes a point. The signs below can be wrong too, so they only ever lead to a refusal, which
`--header-line` or `--no-header` settles. `stray_rows` finds the other rows that are no records.
"""

import re
import reprlib
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import UsageError
from beam_fkc._formats.text.csv_layout import CsvLayout
from beam_fkc._records.values import USUAL_MARKS

#: So many rows show a second header row. More would slow the opening of every file.
_ROWS = 12
_GAP, _NUMBER, _TIME, _TEXT = "gap", "number", "time", "text"
_SORTS = {
    _NUMBER: re.compile(r"[-+\u2212]?(\d[\d,.]*|[.,]\d+)([eE][-+]?\d+)?"),
    _TIME: re.compile(r"\d+[-/:]\d[-+/:.,\d TZ]*"),
}
#: A label such as "Source: ", a footnote's mark, or a sentence.
_NOTE = re.compile(r"\w: |^[*#©]|(\S+\s+){4}")
_YEAR = re.compile(r"(19|20)\d\d")


def check_not_data(layout: CsvLayout) -> None:
    """Raise `UsageError` if the header looks like one more record."""
    if is_like_data(layout):
        title = ", and the text above it has no name for each column" if layout.has_title else ""
        raise UsageError(
            f"the file seems to have no header: line {layout.line} looks like data "
            f"({_shown(layout.names)}){title}. Give --no-header, which names the columns column_1, "
            f"column_2 and so on, or --header-line {layout.line} if those are the names"
        )


def check_one_header(layout: CsvLayout) -> None:
    """Raise `UsageError` if the first row below the header looks like a second level of names."""
    if len(layout.sample) > 1 and _has_second_level(layout.names, *layout.sample[:_ROWS]):
        raise UsageError(
            f"the file seems to have two header rows: below line {layout.line} comes "
            f"{_shown(layout.sample[0])}. Save it with one row of names, or give --header-line "
            f"{layout.line} if that second row is data"
        )


def is_like_data(layout: CsvLayout) -> bool:
    """Say whether each name is the same sort of value as those below it."""
    names, rows = layout.names, layout.sample
    columns = list(zip(*(rows or [names]), strict=True))
    sorts = list(map(_sort_of, names))
    if any(s not in (_GAP, _usual_sort(c) or s) for s, c in zip(sorts, columns, strict=True)):
        return False
    if _NUMBER not in sorts and _TIME not in sorts:
        return bool(rows) and all(n in column for n, column in zip(names, columns, strict=True))
    numbered = [at for at, sort in enumerate(sorts) if sort == _NUMBER]
    numbers = [names[at] for at in numbered]
    below = [row[at] for row in rows for at in numbered]
    if _TIME in sorts or not rows:
        return True
    if _are_years(numbers, below) and numbers == sorted(set(numbers)):
        return False
    # pandas numbers the columns of an array from 0, and gives its index no name.
    counts_up = numbers == [str(number) for number in range(len(numbers))]
    has_fractions = not any(cell.lstrip("-").isdecimal() for cell in below)
    return not (counts_up and (not names[0] or (len(numbers) > 1 and has_fractions)))


def stray_rows(cells: pa.Table, numeric: Sequence[int]) -> dict[int, str]:
    """Return the rows that are units, the header again or a footnote, each with what to do.

    `numeric` has the positions of the columns that hold numbers.
    """
    if cells.num_rows < 3 or not numeric:
        return {}
    first, last = ([each[row].as_py() or "" for each in cells.columns] for row in (0, -1))
    strays, sorts = {}, {_sort_of(first[at]) for at in numeric}
    if (_TEXT in sorts and _NUMBER not in sorts) or {*first, ""} == {"-", ""}:  # A dash: no unit.
        strays[0] = f"the row seems to give units or more names ({_shown(first)}): delete it"
    if len(filled := list(filter(None, last))) == 1 < len(last) and _NOTE.search(filled[0]):
        strays[cells.num_rows - 1] = (
            f"the last row seems to be a note ({_shown(filled)}): delete it"
        )
    name = cells.column_names[numeric[0]]
    if _sort_of(name) == _TEXT and (row := pc.index(cells.column(numeric[0]), name).as_py()) >= 0:
        strays[row] = "the row repeats the header: delete it"
    return strays


def _has_second_level(names: list[str], first: list[str], *others: list[str]) -> bool:
    """Look for the ways in which pandas and spreadsheets write a second level that is numbers."""
    columns = list(zip(*others, strict=True))
    numeric = [at for at, column in enumerate(columns) if _usual_sort(column) == _NUMBER]
    heads = [first[at] for at in numeric if at or _sort_of(first[at]) == _NUMBER]
    if not heads or any(_sort_of(head) != _NUMBER for head in heads):
        return False
    index = columns[0]
    if not names[0] and not first[0] and all(index):  # The index has no name on either level.
        return True
    if _sort_of(first[0]) == _TEXT and index == tuple(map(str, range(len(index)))):
        return len(index) > 1  # The levels have names, and the index counts the rows.
    name, *rest = others[0]
    if len(rest) > 1 and _sort_of(name) == _TEXT and not any(rest):
        return len(others) > 2 and all(map(all, others[1:]))  # The index's name has a third line.
    if _repeat(names, first) or _numbers_columns(first, others):
        return True
    if not all(map(str.isdecimal, heads)):
        return False
    below = [cell for at in numeric for cell in columns[at] if at or names[0]]
    if len(others) > 2 and len(set(heads)) > 1 and all("." in cell for cell in below if cell):
        return True  # A writer of these decimals would have given the first row its points too.
    return len(others) > 1 and _are_years(heads, below)


def _numbers_columns(first: list[str], others: Sequence[list[str]]) -> bool:
    """Say whether a row counts the columns, as 1, 2, 3 does, and is unlike the rows below it."""
    counts = ([str(start + at) for at in range(len(first))] for start in (0, 1))
    if len(first) < 3 or len(others) < 5 or first not in counts:
        return False
    # A count is at home in a column that has whole numbers about as small.
    small = {str(number) for number in range(len(first) + 2)}
    at_home = sum(not small.isdisjoint(column) for column in zip(*others, strict=True))
    return 2 * at_home < len(first) and not all(map(_counts_up, others))


def _counts_up(row: list[str]) -> bool:
    return row[0].isdecimal() and row == [str(int(row[0]) + at) for at in range(len(row))]


def _repeat(names: list[str], second: list[str]) -> bool:
    """Say whether some names repeat, and the row below them tells all the columns apart."""
    named = [pair for pair in zip(names, second, strict=True) if pair[0]]
    twice = [cell for name, cell in named if names.count(name) > 1]
    return bool(twice) and len(set(named)) == len(named) and set(map(_sort_of, twice)) == {_NUMBER}


def _are_years(heads: list[str], below: list[str]) -> bool:
    """Say whether several years stand above values that are seldom like years."""
    alike = sum(bool(_YEAR.fullmatch(cell)) for cell in below)
    return len(heads) > 1 and all(map(_YEAR.fullmatch, heads)) and 4 * alike < len(below)


def _sort_of(cell: str) -> str:
    if not cell or cell in USUAL_MARKS:
        return _GAP
    return next((sort for sort, pattern in _SORTS.items() if pattern.fullmatch(cell)), _TEXT)


def _usual_sort(cells: Sequence[str]) -> str | None:
    sorts = Counter(sort for cell in cells if (sort := _sort_of(cell)) != _GAP)
    return max(sorts, key=sorts.__getitem__, default=None)


def _shown(cells: list[str]) -> str:
    return reprlib.repr(cells)[1:-1]
