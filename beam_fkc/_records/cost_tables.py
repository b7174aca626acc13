"""Reads a table as a matrix of costs, and finds that matrix's sites in other tables.

Its header names the sites. Its rows may be named too, by pandas' index or by the first column.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import DataError, RowError, UsageError
from beam_fkc._options.spelling import canonical_name
from beam_fkc._records.choosing import SIZE_COLUMN
from beam_fkc._records.column_names import find_column, fold_name, matches
from beam_fkc._records.columns import Column, convert, filled
from beam_fkc._records.fields import name_words
from beam_fkc._records.fitting import index_columns
from beam_fkc._records.frames import Frame, located
from beam_fkc._records.group_names import Speller
from beam_fkc._records.matrices import Matrix, checked_matrix
from beam_fkc._records.measures import blanks
from beam_fkc._records.paths import path_column
from beam_fkc._records.values import read_numbers, spelled_names
from beam_fkc._records.vectors import RaggedArray

_NAMES_KEY = re.compile(r"id$|\b(code|key|name|zip|postcode|fips|index|from|origin)$|^site$")
_INFINITY = ("inf", "+inf", "infinity")


class CostTable(NamedTuple):
    """Holds a table's matrix, and says what its other columns were taken for."""

    matrix: Matrix
    names_column: str | None  #: the one that names the rows
    left_out: list[str]  #: those that hold text
    is_square_by_position: bool  #: whether it is square, and its rows have no names


def read_cost_table(
    frame: Frame, named: Sequence[str] | None = None, taken: Collection[str] = ()
) -> CostTable:
    """Read the `named` columns as costs, or else all that hold numbers and have no other part.

    `taken` lists the columns that have one. Raise DataError for the first bad cost.
    """
    if not frame.size:
        raise DataError("the table has no rows")
    others = set(map(fold_name, taken))
    free = [name for name in frame.names if fold_name(name) not in others]
    wanted = free if named is None else _expanded(named, free)
    texts = [name for name in frame.not_numeric(wanted) if _is_text(_column(frame, name))]
    texts = texts if named is None else []
    sites = [name for name in wanted if name not in texts]
    first = free[0] if free and not frame.has_own_index else None
    if named is None and first in sites[:-1] and _names_rows(frame, sites):
        del sites[0]
    names_column = None if first in sites else first
    if not sites:
        raise UsageError("no column holds costs: a matrix has a column of numbers for each site")
    with located(frame):
        matrix = _matrix(frame, sites)

    names = _names(frame, names_column) if names_column is not None else frame.index_names()
    if len(matrix.sites) == frame.size and names is not None:
        row_of = {name: row for row, name in enumerate(names)}
        rows = [row_of.get(name) for name in matrix.numbers_by_name()]
        if None not in rows and len(rows) == frame.size:
            matrix = matrix._replace(own_rows=np.array(rows))
    is_named = names_column is not None or frame.has_own_index
    left_out = [name for name in texts if name != names_column]
    return CostTable(
        matrix, names_column, left_out, len(matrix.sites) == frame.size and not is_named
    )


def sites_named_in(frame: Frame, matrix: Matrix) -> np.ndarray | None:
    """Return the matrix's column for each row of a table of sites, or None if nothing names them.

    The names are in the index or in a column. Where most are the matrix's, all must be.
    """
    known, nearly = matrix.numbers_by_name(), None
    is_numbered = list(known) == list(map(str, range(len(known))))
    for names in _keys(frame, known, is_numbered):
        numbers = [known.get(name or "") for name in names]
        if None not in numbers and len(set(numbers)) == len(numbers):
            return np.array(numbers, np.int64)
        if nearly is None and 2 * len(set(numbers) - {None}) >= len(numbers) and not is_numbered:
            nearly = names
    seen = set[str | None]()
    for row, name in enumerate(nearly or ()):
        if name in seen or name not in known:
            cause = f"it repeats the site {name!r}" if name in seen else matrix.no_such_site(name)
            raise DataError(f"{frame.location(row)}: {cause}")
        seen.add(name)
    return None


def named_sites(frame: Frame, matrix: Matrix) -> np.ndarray:
    """Do as `sites_named_in` does, for a table that must name them."""
    if (numbers := sites_named_in(frame, matrix)) is None:
        raise UsageError("no column has the names of the matrix's sites: add one, called 'site'")
    return numbers


def _keys(frame: Frame, sites: Collection[str], is_numbered: bool) -> Iterator[list[str | None]]:
    """Yield the columns that may name sites, the likeliest first.

    Any small numbers would pass for names such as 0, 1 and 2, so most numeric columns are skipped.
    """
    index = frame.index_names()
    if index is not None and frame.has_named_index:
        yield index
    names = [n for n in frame.names if canonical_name(n) not in sites and n != SIZE_COLUMN]
    are_numbers = any(map(str.isdecimal, sites))
    for name in (name for name in names if frame.names.count(name) == 1):
        is_first = name == frame.names[0] and not is_numbered
        if not are_numbers or is_first or _NAMES_KEY.search(name_words(name)):
            yield _names(frame, name)
    if index is not None and (frame.has_own_index or is_numbered):
        yield index


def _names_rows(frame: Frame, numeric: Sequence[str]) -> bool:
    """Say whether the first of these columns of numbers holds the rows' names, and no costs."""
    name, rest = numeric[0], numeric[1:]
    if not name.strip() or index_columns(frame.arrow([name]).schema):
        return True
    numbers = _costs(_column(frame, name))
    if not (np.isfinite(numbers).all() and np.array_equal(numbers, numbers.round())):
        return False
    if len(np.unique(numbers)) < len(numbers):
        return False
    if all(map(str.isdecimal, rest)):
        return not name.isdecimal()
    if _NAMES_KEY.search(name_words(name)):
        return not any(_NAMES_KEY.search(name_words(other)) for other in rest)
    costs = _stacked(frame, rest)
    if len(numbers) > 2 and (np.diff(numbers) == 1).all() and len(numeric) != len(numbers):
        return True
    return bool(numbers.min() > max(10 * costs.max(initial=0, where=np.isfinite(costs)), 999))


def _matrix(frame: Frame, sites: list[str]) -> Matrix:
    """Read these columns. A lone column of arrays holds whole rows, as that of a .npy file does."""
    if len(sites) == 1 and (arrays := RaggedArray.of(_column(frame, sites[0]))) is not None:
        width = int(arrays.lengths[0])
        if (odd := np.flatnonzero(arrays.lengths != width)).size:
            raise RowError(int(odd[0]), f"it has {arrays.lengths[odd[0]]} costs, not {width}")
        return checked_matrix(arrays.numbers.reshape(frame.size, width))
    if len(set(sites)) < len(sites):
        raise UsageError(f"several columns are named {max(sites, key=sites.count)!r}: rename them")
    return checked_matrix(_stacked(frame, sites), tuple(sites))


def _stacked(frame: Frame, names: Sequence[str]) -> np.ndarray:
    if (numbers := frame.plain_numbers(names)) is not None:
        return numbers
    table = frame.arrow(names)
    return np.array([_costs(path_column(table, name) or []) for name in names]).T


def _expanded(named: Sequence[str], free: Sequence[str]) -> list[str]:
    found: list[str] = []
    for name in named:
        matched = [each for each in free if matches(name, each)] if "*" in name else []
        found += matched or [find_column(name, free) or name]
    return list(dict.fromkeys(found))


def _column(frame: Frame, name: str) -> Column:
    return path_column(frame.arrow([name]), name) or []


def _names(frame: Frame, name: str) -> list[str | None]:
    return list(spelled_names(_column(frame, name), Speller()).to_pylist())


def _is_text(column: Column) -> bool:
    """Say whether most of a column's values are no costs. Others that are none are mistakes."""
    if RaggedArray.of(column) is not None:
        return False
    present = np.count_nonzero(~blanks(column))
    return bool(2 * np.count_nonzero(~np.isnan(_costs(column))) < present)


def _costs(column: Column) -> np.ndarray:
    return filled(convert(column, _read_costs), np.nan)


def _read_costs(values: pa.Array) -> pa.Array:
    numbers = read_numbers(values)
    if values.type != pa.string() or not numbers.null_count:
        return numbers
    text = pc.ascii_lower(pc.utf8_trim_whitespace(values))
    return pc.if_else(pc.is_in(text, pa.array(_INFINITY)), np.inf, numbers)
