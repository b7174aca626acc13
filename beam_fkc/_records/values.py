"""Reads plain columns as numbers, names, switches and ids. An invalid value becomes null.

The functions that take an Arrow array are meant for `columns.convert`, which hands them each plain
type in turn.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._core.points import NO_GROUP
from beam_fkc._options.spelling import ESCAPES, MARKS
from beam_fkc._records.columns import TIMESTAMP, Column, convert, filled, only, to_list
from beam_fkc._records.group_names import Speller
from beam_fkc._records.json_text import jsonable

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_INTEGER = r"^(0|-?[1-9]\d{0,18})(\.0+)?$"

#: How a yes and a no may be written, in lower case.
YES = ("true", "yes", "t", "y", "1", "1.0")
NO = ("false", "no", "f", "n", "0", "0.0")


#: As R, pandas, Excel, SQL dumps, SAS and UCI's tables write a missing number.
USUAL_MARKS = (
    *("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>"),
    *("None", "null", "NULL", "\\N", ".", "?", "-"),
)


def read_numbers(array: pa.Array) -> pa.Array:
    """Return the values as float64. Text counts if it spells a number, and a time does not."""
    if array.type == TIMESTAMP:
        return pa.nulls(len(array), pa.float64())
    try:
        return array.cast(pa.float64(), safe=False)
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(array)
        return only(text, pc.match_substring_regex(text, NUMBER)).cast(pa.float64())


def read_names(array: pa.Array) -> pa.Array:
    """Return the values as text, spelled as `str` would. Empty text becomes null."""
    if array.type == pa.string():
        empty = pc.equal(pc.binary_length(array), 0)
        return only(array, pc.invert(empty)) if empty.true_count else array
    if array.type in (pa.int64(), pa.null()):
        return array.cast(pa.string())
    if array.type == pa.float64():
        array = pc.add(array, 0.0)  # -0.0 and 0.0 are one name
    coded = array.dictionary_encode()
    names = [jsonable(value) for value in to_list(coded.dictionary)]
    return pa.array([n if n is None else str(n) for n in names], pa.string()).take(coded.indices)


def spelled_names(column: Column, speller: Speller) -> pa.Array:
    """Return a column's names in their one spelling, with null for a value that has none."""
    names = convert(column, read_names)
    if speller.exact or (not speller.given and _is_plain(names)):
        return names
    coded = names.dictionary_encode()
    written = coded.dictionary.to_pylist()
    if (spelled := [speller(name) or None for name in written]) == written:
        return names
    return pa.array(spelled, pa.string()).take(coded.indices)


def combined_names(columns: Sequence[pa.Array], rows: int) -> pa.Array:
    """Return the `combined_name` of each row, or null if a part is.

    A single column stays as it is, and with none every row is in `NO_GROUP`.
    """
    if not columns:
        return pa.repeat(NO_GROUP, rows)
    if len(columns) == 1:
        return columns[0]
    for char, escaped in ESCAPES:
        columns = [pc.replace_substring(column, char, escaped) for column in columns]
    return pc.binary_join_element_wise(*columns, "/")


def read_switches(array: pa.Array) -> pa.Array:
    """Return the values as booleans. `YES` and `NO` count, in any letter case."""
    if array.type == pa.bool_():
        return array
    text = pc.utf8_lower(pc.utf8_trim_whitespace(read_names(array)))
    return pc.less(pc.index_in(text, pa.array(YES + NO)), len(YES))


def read_ids(column: Column, kind: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's ids, and a mask of the rows that have none.

    `kind` is what `IdTypeDetector` found for a whole file. With None, each id keeps its own type.
    """
    if kind == "integer":
        integers = convert(column, _any_integers)
    elif kind == "text":
        integers = pa.nulls(len(column), pa.int64())
    else:
        integers = convert(column, _exact_integers)
    not_integer = filled(integers.is_null(), False)
    if kind == "integer" or not not_integer.any():
        return filled(integers, 0), not_integer
    names = convert(column, read_names)
    ids = names.to_numpy(zero_copy_only=False, writable=True).astype(object, copy=False)
    ids[~not_integer] = integers.drop_null().to_numpy().astype(object)
    return ids, filled(names.is_null(), False)


def parse_integers(text: pa.Array) -> pa.Array:
    """Return the int64 that each text spells, as `7` or as pandas' `7.0`.

    `007` gives null, since that id must stay apart from 7.
    """
    digits = only(text, pc.match_substring_regex(text, _INTEGER))
    if pc.match_substring(digits, ".").true_count:
        digits = pc.replace_substring_regex(digits, r"\.0+$", "")
    try:
        return digits.cast(pa.int64())
    except pa.ArrowInvalid:
        wide = digits.cast(pa.decimal128(19))
        return only(digits, _fits_int64(wide)).cast(pa.int64())


class IdTypeDetector:
    """Finds out whether all of a file's ids are integers. Missing ones are ignored."""

    def __init__(self) -> None:
        self.done = False  #: no further row could change `kind`

    @property
    def kind(self) -> str:
        """Return "integer" or "text"."""
        return "text" if self.done else "integer"

    def add(self, column: Column) -> None:
        """Look at the next rows."""
        text = convert(column, read_names)
        self.done |= parse_integers(text).null_count > text.null_count


def without_missing(column: Column, marks: Sequence[str]) -> Column:
    """Return the column with null for each of the `marks`, as text or as a number."""
    texts = pa.array(marks, pa.string())
    numbers = read_numbers(texts).drop_null()

    def is_marked(values: pa.Array) -> pa.Array:
        marked = pa.repeat(False, len(values))
        if len(numbers) and values.type != pa.bool_():
            marked = pc.is_in(read_numbers(values), numbers)
        if values.type == pa.string():
            marked = pc.or_(marked, pc.is_in(pc.utf8_trim_whitespace(values), texts))
        return marked

    if not (marked := convert(column, is_marked)).true_count:
        return column
    if not isinstance(column, list) and column.type != pa.string_view():  # It has no `if_else`.
        return only(column, pc.invert(marked.fill_null(False)))
    values = zip(to_list(column), filled(marked, False).tolist(), strict=True)
    return [None if is_missing else value for value, is_missing in values]


def _is_plain(names: pa.Array) -> bool:
    """Say whether all names are surely canonical, by one look at their bytes end to end."""
    _, offsets, data = names.buffers()
    if not (len(names) and data):
        return True
    start, stop = np.frombuffer(offsets, np.int32)[[names.offset, names.offset + len(names)]]
    codes = np.frombuffer(text := data[start:stop].to_pybytes(), np.uint8)
    if text and (codes.min() <= ord(".") or codes.max() >= 128):
        return False
    return not any(mark[:1] in text and mark in text for mark in MARKS)


def _any_integers(array: pa.Array) -> pa.Array:
    return parse_integers(array) if array.type == pa.string() else _exact_integers(array)


def _exact_integers(array: pa.Array) -> pa.Array:
    if array.type == pa.float64():
        exact = pc.and_(pc.equal(pc.floor(array), array), pc.less(pc.abs(array), 2.0**53))
        return only(array, exact).cast(pa.int64())
    return array if array.type == pa.int64() else pa.nulls(len(array), pa.int64())


def _fits_int64(wide: pa.Array) -> pa.Array:
    low, high = (pa.scalar(limit, wide.type) for limit in (-(2**63), 2**63 - 1))
    return pc.and_(pc.greater_equal(wide, low), pc.less_equal(wide, high))
