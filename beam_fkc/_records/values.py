"""Plain arrays as coordinates, names, switches and ids. An invalid value becomes null."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import TIMESTAMP, Column, convert, filled, only, to_list
from beam_fkc._records.json_text import jsonable

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_INTEGER = r"^(0|-?[1-9]\d{0,18})(\.0+)?$"

#: How a yes and a no may be written, in lower case.
YES = ("true", "yes", "t", "y", "1", "1.0")
NO = ("false", "no", "f", "n", "0", "0.0")


def read_numbers(array: pa.Array) -> pa.Array:
    if array.type == TIMESTAMP:
        return pa.nulls(len(array), pa.float64())
    try:
        return array.cast(pa.float64(), safe=False)
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(array)
        return only(text, pc.match_substring_regex(text, NUMBER)).cast(pa.float64())


def read_names(array: pa.Array) -> pa.Array:
    """Text stays as written, and other values are spelled as `str` would. Empty text is null."""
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


def read_switches(array: pa.Array) -> pa.Array:
    """Booleans, the numbers 1 and 0, and `YES` and `NO` in any case."""
    if array.type == pa.bool_():
        return array
    text = pc.utf8_lower(pc.utf8_trim_whitespace(read_names(array)))
    return pc.less(pc.index_in(text, pa.array(YES + NO)), len(YES))


def parse_integers(text: pa.Array) -> pa.Array:
    """`7`, or `7.0` as pandas writes it, within int64. Not `007`, which must stay apart from 7."""
    digits = only(text, pc.match_substring_regex(text, _INTEGER))
    if pc.match_substring(digits, ".").true_count:
        digits = pc.replace_substring_regex(digits, r"\.0+$", "")
    try:
        return digits.cast(pa.int64())
    except pa.ArrowInvalid:
        wide = digits.cast(pa.decimal128(19))
        return only(digits, _fits_int64(wide)).cast(pa.int64())


def read_ids(column: Column, kind: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The ids, and which are missing. `kind` is the type inferred from whole files, if any."""
    if kind == "integer":
        integers = convert(
            column, lambda a: parse_integers(a) if a.type == pa.string() else _exact_integers(a)
        )
    else:
        integers = (
            pa.nulls(len(column), pa.int64())
            if kind == "text"
            else convert(column, _exact_integers)
        )
    not_integer = filled(integers.is_null(), False)
    if kind == "integer" or not not_integer.any():
        return filled(integers, 0), not_integer
    names = convert(column, read_names)
    ids = names.to_numpy(zero_copy_only=False, writable=True).astype(object, copy=False)
    ids[~not_integer] = integers.drop_null().to_numpy().astype(object)
    return ids, filled(names.is_null(), False)


def _exact_integers(array: pa.Array) -> pa.Array:
    if array.type == pa.float64():
        exact = pc.and_(pc.equal(pc.floor(array), array), pc.less(pc.abs(array), 2.0**53))
        return only(array, exact).cast(pa.int64())
    return array if array.type == pa.int64() else pa.nulls(len(array), pa.int64())


def _fits_int64(wide: pa.Array) -> pa.Array:
    low, high = (pa.scalar(limit, wide.type) for limit in (-(2**63), 2**63 - 1))
    return pc.and_(pc.greater_equal(wide, low), pc.less_equal(wide, high))
