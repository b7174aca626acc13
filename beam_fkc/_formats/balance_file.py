"""Reads the quotas of `--balance FILE`: a table of attribute, value, least and most.

The sortition tools write such tables, under several headers and with further columns.
"""

from collections.abc import Iterator

from beam_fkc._errors import DataError
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._formats.whole_table import read_table
from beam_fkc._options.checks import Quota, group_name
from beam_fkc._options.spelling import canonical_name
from beam_fkc._records.column_names import fold_name, listed
from beam_fkc._records.columns import to_list

#: The names of each column, the likeliest first. Beside `category`, `feature` is the value.
_HEADERS = (
    ("attribute", "category", "feature"),
    ("value", "name", "feature"),
    ("least", "min", "minimum", "low"),
    ("most", "max", "maximum", "high"),
)


def read_balance_file(path: str) -> Iterator[tuple[str, str, Quota]]:
    """Yield each row's attribute, value and quota. Raise ValueError if the file is not of those."""
    try:
        whole = read_table([path], Dialect(), features=())
    except DataError as error:
        raise ValueError(str(error)) from None
    columns = [to_list(whole.table.column(at)) for at in _places(whole.table.column_names, path)]
    found = False
    for row, cells in enumerate(zip(*columns, strict=True)):
        attribute, value, *ends = texts = list(map(_text, cells))
        if not any(texts):
            continue
        if not (attribute and value):
            raise ValueError(f"{whole.location(row)}: it needs both an attribute and a value")
        low, high = map(canonical_name, ends)
        if not (low.isdecimal() and high.isdecimal() and int(low) <= int(high)):
            raise ValueError(
                f"{whole.location(row)}: the least and the most of {attribute}={value} must be "
                f"whole numbers from 0, in that order, not {ends[0]!r} and {ends[1]!r}"
            )
        found = True
        yield attribute, value, (int(low), int(high))
    if not found:
        raise ValueError(f"{path} has no quotas")


def _places(names: list[str], path: str) -> list[int]:
    """Return where the attribute, the value, the least and the most are among the columns."""
    free, places = {fold_name(name): at for at, name in enumerate(names)}, []
    for header in _HEADERS:
        if (name := next((each for each in header if each in free), None)) is None:
            raise ValueError(
                f"{path} needs the columns attribute, value, least and most, or category, name, "
                f"min and max, but it has {listed(names)}"
            )
        places.append(free.pop(name))
    return places


def _text(cell: object) -> str:
    return "" if (name := group_name(cell)) is None else str(name).strip()
