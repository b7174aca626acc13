"""Values that stand for a missing one, such as `NA` or `-999`."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import Column, convert, filled, only, to_list
from beam_fkc._records.values import read_numbers

#: As R, pandas, Excel, SQL dumps, SAS and UCI's tables write a missing number.
USUAL_MARKS = (
    *("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>"),
    *("None", "null", "NULL", "\\N", ".", "?", "-"),
)


def without_missing(column: Column, marks: Sequence[str]) -> Column:
    """Null for each value that is one of the marks, as text or as a number."""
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
