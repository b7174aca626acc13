"""Chooses the columns that describe a table's rows, for a call that names no features.

Each column is judged alone, by its type, its values and its name. Numbers and times are features,
and booleans and text with few values are categories. No rule depends on a column's unit. The others
are left out, each with a reason that the user is shown.
"""

import functools
import itertools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import UsageError
from beam_fkc._options.checks import MAX_CATEGORIES
from beam_fkc._records.column_names import fold_name, listed, matches
from beam_fkc._records.columns import Column, convert, filled, is_text
from beam_fkc._records.fields import is_linear, name_words, place_columns
from beam_fkc._records.fitting import SAMPLE_ROWS, index_columns
from beam_fkc._records.frames import Frame
from beam_fkc._records.geometry import why_no_point
from beam_fkc._records.measures import blanks, date_order, holds_times, number_gaps, read_seconds
from beam_fkc._records.paths import first_shapes, leaves, path_column
from beam_fkc._records.scaling import varies
from beam_fkc._records.values import USUAL_MARKS, read_names, read_numbers, without_missing
from beam_fkc._records.vectors import RaggedArray, with_arrays

#: Text with more values than this is no category. Nearly any two rows would differ in it.
FEW_VALUES = 20
#: The column in which the chosen rows get the sizes of their clusters.
SIZE_COLUMN = "cluster_size"

# What a column can be. The first three are used, and the others are the reasons for the rest.
_NUMBER, _CATEGORY, _VECTOR = "a number", "a category", "a vector"
_ID, _CODE, _TEXT = "an id", "a code", "text with many values"
_CONSTANT, _EMPTY, _OTHER = "constant", "empty", "no number, time or text"
_UNITS = "numbers with a unit or a separator, which are not read"
_SIGNS = "negative numbers written as (5) or 5-, which are not read"
_AMBIGUOUS = "dates that may have the day or the month first"

#: These hold for a whole column if they hold for its first rows, so the rest need not be read.
_SETTLED = (_TEXT, _UNITS, _SIGNS, _OTHER)

# What the words of a column's name say of whole numbers and text.
_NAMES_ID = re.compile(r"^id\b|\b(ids?|uuid|guid)$")
_NAMES_POSTCODE = re.compile(r"\b(zip|zipcode|postcode|postal|post code|plz|fips)\b")
_NAMES_CODE = re.compile(r"\b(code|cd|sku|isbn|ean|iban|ssn|phone|telephone)$| (no|nr|number)$")
_NAMES_ID_IF_DISTINCT = re.compile(r"id$|\b(key|index|idx|row|rownames|serial|no|nr|number)$")
_NAMES_MEASURE = re.compile(r"\b(year|month|week|day|date|hour|time|timestamp|ts|at|age|[txyz])\b")

#: This share of a column's values makes it one of numbers, times or vectors. The rest are errors.
_MOSTLY = 0.9
#: A list of more features than this is given as a pattern, if one fits.
_MOST_SPELLED = 12


class Choice(NamedTuple):
    """Holds the columns that were chosen, and why the others were not."""

    features: tuple[str, ...]
    categorical: tuple[str, ...]
    metric: Any  #: as it was given, or else the one that suits the features
    standardised: bool
    left_out: dict[str, str]
    spelled: tuple[str, ...]  #: the features in short, as a pattern where there are many
    table: pa.Table  #: the columns that were read
    marks: tuple[str, ...]  #: such as NA, where the numbers show that the table writes gaps so

    def why_left_out(self) -> str:
        """Return the columns that were left out, with the reasons, or "" if none was."""
        return _by_reason(self.left_out)


def choose_columns(
    frame: Frame,
    taken: Collection[str],
    missing: Sequence[str],
    metric: Any,
    has_categories: bool,
    among: Collection[str] | None = None,
    spare: Sequence[str] = (),
) -> Choice:
    """Judge every column but those that are `taken` for another part.

    `metric` is None unless the user gave one. Raise UsageError if nothing can be used, and the user
    has named no categories either. `among` has the columns of the candidates, if there are any.
    The `spare` columns are taken, but serve as categories if nothing else can.
    """
    head, others = frame.head(SAMPLE_ROWS), set(map(fold_name, taken))
    names = [name for name in leaves(head.schema) if fold_name(name) not in others]
    kinds = index_columns(head.schema) | {name: "an index" for name in names if not name.strip()}
    kinds |= {SIZE_COLUMN: "of an earlier choice"}
    kinds |= {name: why_no_point(shape) for name, shape in first_shapes(head, names).items()}
    if among is not None:
        theirs = set(map(fold_name, among))
        kinds |= {name: "not in the candidates" for name in names if fold_name(name) not in theirs}
    columns = {name: _Column(name, head, missing) for name in names if name not in kinds}
    undecided = [name for name, each in columns.items() if each.kind not in _SETTLED]
    table = frame.arrow([*undecided, *taken])
    if frame.size > len(head):
        columns |= {name: _Column(name, table, missing) for name in undecided}
    kinds = {name: kinds.get(name) or columns[name].kind for name in names}

    features, metric, standardised = _features(kinds, columns, metric, has_categories)
    takes_categories = standardised or not features
    categorical = _categories(kinds, columns) if takes_categories and is_linear(metric) else ()
    beside = "beside the vector" if _VECTOR in kinds.values() else "of no use to this metric"
    left_out = {
        name: beside if kind in (_NUMBER, _CATEGORY, _VECTOR) else kind
        for name, kind in kinds.items()
        if name not in features and name not in categorical
    }
    if not (features or categorical or has_categories):
        categorical = tuple(spare)
    if not (features or categorical or has_categories):
        found = f": {_by_reason(left_out)}" if left_out else ""
        raise UsageError(f"no column describes the rows{found}. Name the features to use")
    spelled = _in_short(features, names)
    marks = tuple(sorted({mark for name in features for mark in columns[name].marks()}))
    return Choice(features, categorical, metric, standardised, left_out, spelled, table, marks)


def _features(
    kinds: Mapping[str, str], columns: Mapping[str, "_Column"], metric: Any, has_categories: bool
) -> tuple[tuple[str, ...], Any, bool]:
    """Return the features, their metric, and whether they are to be standardised."""
    vectors = [name for name, kind in kinds.items() if kind == _VECTOR]
    numbers = tuple(name for name, kind in kinds.items() if kind == _NUMBER)
    place = place_columns([name for name, kind in kinds.items() if kind in (_NUMBER, _CONSTANT)])
    if metric == "haversine":
        if place is None:
            raise UsageError(
                "no two columns are named as latitude and longitude: name the features"
            )
        return place, metric, False
    if len(vectors) > 1:
        raise UsageError(f"{listed(vectors)} all hold vectors: name one of them as the feature")
    if vectors:
        return tuple(vectors), metric or "euclidean", False
    if metric == "jaccard":  # A bit that is always set counts too, since it is in every union.
        usable = (name for name, kind in kinds.items() if kind in (_NUMBER, _CATEGORY, _CONSTANT))
        return tuple(name for name in usable if columns[name].has_bits()), metric, False
    others = has_categories or _CATEGORY in kinds.values() or set(numbers).difference(place or ())
    if metric is None and place and not others:
        north, east = (columns[name] for name in place)
        if north.is_within(90) and east.is_within(360):
            return place, "haversine", False
    return numbers, metric or "euclidean", bool(numbers) and metric != "angular"


def _categories(kinds: dict[str, str], columns: Mapping[str, "_Column"]) -> tuple[str, ...]:
    """Return the categorical columns. If they have too many values in all, the widest are text."""
    widths = {name: columns[name].values for name, kind in kinds.items() if kind == _CATEGORY}
    while sum(widths.values()) > MAX_CATEGORIES:
        widest = max(reversed(widths), key=widths.__getitem__)
        kinds[widest] = f"past the limit of {MAX_CATEGORIES} categories in all"
        del widths[widest]
    return tuple(widths)


def _in_short(features: tuple[str, ...], names: Sequence[str]) -> tuple[str, ...]:
    """Return many features as one pattern, if it matches them and no other of the `names`."""
    if len(features) <= _MOST_SPELLED:
        return features
    pattern = os.path.commonprefix(features) + "*"  # noqa: RUF071
    return (pattern,) if [n for n in names if matches(pattern, n)] == list(features) else features


def _by_reason(left_out: Mapping[str, str]) -> str:
    return "; ".join(
        f"{listed([name for name in left_out if left_out[name] == why])} ({why})"
        for why in dict.fromkeys(left_out.values())
    )


class _Column:
    """Judges one column of a table."""

    def __init__(self, name: str, table: pa.Table, missing: Sequence[str]) -> None:
        cells = path_column(table, name)
        assert cells is not None
        self._cells = without_missing(cells, missing) if missing else cells
        self._words = name_words(name.rpartition(".")[2] or name)
        self._blank = blanks(self._cells)

    @functools.cached_property
    def kind(self) -> str:
        """Return what the column is, as one of the constants above."""
        if self._blank.all():
            return _EMPTY
        first = int(np.argmin(self._blank))
        sample = self._cells[first : first + SAMPLE_ROWS]
        if _is_coded(sample):
            return self._kind_of_text()
        if _holds_vectors(sample):
            return self._kind_by_name() or _VECTOR
        if holds_times(sample):
            if (detector := date_order(self._cells)).fault():
                return _AMBIGUOUS
            seconds = read_seconds(self._cells, detector.detected)
            if _share_read(seconds, self._cells) >= _MOSTLY:
                return _kind_of_measure(seconds)
        elif _share_read(_read_numbers(sample), sample) >= _MOSTLY:
            share = _share_read(self._numbers, self._cells)
            if share == 1 or (share >= _MOSTLY and not self._has_few_values()):
                return self._kind_of_numbers(sample)
        if (kind := self._kind_of_text()) == _TEXT:
            amounts, signed = (convert(sample, f).true_count for f in (_is_amount, _has_odd_sign))
            if 2 * (amounts + signed) > len(sample):
                return _SIGNS if signed else _UNITS
        return kind

    @functools.cached_property
    def values(self) -> int:
        """Return how many categories the column would give. Its gaps are one more."""
        names = convert(self._cells, read_names)
        present = names.filter(~self._blank) if self._blank.any() else names
        return int(pc.count_distinct(present).as_py()) + bool(self._blank.any())

    def marks(self) -> list[str]:
        """Return the usual marks of a gap that stand among the column's values, as text."""
        if isinstance(self._cells, list) or not is_text(self._cells.type):
            return []
        found = pc.is_in(pa.array(USUAL_MARKS), self._cells.unique().cast(pa.string()))
        return list(itertools.compress(USUAL_MARKS, found.to_pylist()))

    def has_bits(self) -> bool:
        """Say whether the column has booleans or numbers, and none but 0 and 1."""
        return self.is_within(1) and bool(np.isin(np.nan_to_num(self._numbers), (0, 1)).all())

    def is_within(self, limit: float) -> bool:
        """Say whether the column has numbers, and none of a larger magnitude."""
        numbers = self._numbers[np.isfinite(self._numbers)]
        return bool(len(numbers) and np.abs(numbers).max() <= limit)

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        return _read_numbers(self._cells)

    def _kind_of_numbers(self, sample: Column) -> str:
        numbers = self._numbers[np.isfinite(self._numbers)]
        kind = _kind_of_measure(self._numbers)
        if kind != _NUMBER or not _are_whole(numbers):
            return kind
        if named := self._kind_by_name():
            return named
        if _NAMES_CODE.search(self._words) or convert(sample, _has_leading_zero).true_count:
            return _CATEGORY if self._has_few_values() else _CODE
        if not _NAMES_MEASURE.search(self._words) and _are_distinct(numbers):
            is_id = _NAMES_ID_IF_DISTINCT.search(self._words) or _were_given_out(numbers)
            return _ID if is_id else kind
        return kind

    def _kind_of_text(self) -> str:
        if self.values == self._blank.any():
            return _OTHER
        if self.values == 1:
            return _CONSTANT
        if not _is_boolean(self._cells) and (named := self._kind_by_name()):
            return named
        return _CATEGORY if self._has_few_values() else _TEXT

    def _kind_by_name(self) -> str | None:
        if _NAMES_ID.search(self._words):
            return _ID
        return _CODE if _NAMES_POSTCODE.search(self._words) else None

    def _has_few_values(self) -> bool:
        """Say whether the values are few, and about two rows or more share each."""
        values, rows = self.values - bool(self._blank.any()), int(np.count_nonzero(~self._blank))
        return values <= min(FEW_VALUES, 1 + rows // 2)


def _read_numbers(column: Column) -> np.ndarray:
    return filled(convert(column, read_numbers), np.nan)


def _share_read(numbers: np.ndarray, column: Column) -> float:
    """Return the share of a column's values, less its gaps, that were read as these numbers.

    A short column counts as a longer one, so that one or two mistakes do not make it text.
    """
    read = int(np.count_nonzero(np.isfinite(numbers)))
    if read in (0, len(numbers)):
        return float(read > 0)
    unread = int(np.count_nonzero(~number_gaps(column))) - read
    return 1 - unread / max(read + unread, 20 * (read > unread))


def _kind_of_measure(numbers: np.ndarray) -> str:
    present = numbers[np.isfinite(numbers)]
    return _NUMBER if varies(present.min(), present.max()) else _CONSTANT


def _is_boolean(column: Column) -> bool:
    return not isinstance(column, list) and column.type == pa.bool_()


def _is_coded(column: Column) -> bool:
    """Say whether the column's type makes it categories, even if they are numbers."""
    if isinstance(column, list):
        return {*map(type, column)} <= {bool, type(None)}
    return _is_boolean(column) or pa.types.is_dictionary(column.type)


def _holds_vectors(sample: Column) -> bool:
    """Say whether nearly all values are arrays of numbers with one length, which is over 1."""
    if (arrays := RaggedArray.of(with_arrays(sample))) is None:
        return False
    lengths = arrays.lengths[~blanks(sample)]
    length = np.bincount(lengths).argmax()
    numeric = np.count_nonzero(np.isfinite(arrays.numbers)) >= _MOSTLY * lengths.sum()
    return bool(numeric and length > 1 and np.mean(lengths == length) >= _MOSTLY)


def _has_leading_zero(values: pa.Array) -> pa.Array:
    if values.type != pa.string():
        return pa.nulls(len(values), pa.bool_())
    return pc.match_substring_regex(values, r"^\s*0\d+\s*$")


def _is_amount(values: pa.Array) -> pa.Array:
    if values.type != pa.string():
        return pa.nulls(len(values), pa.bool_())
    return pc.match_substring_regex(values, r"^\s*-?\p{Sc}? ?\d[\d.,]*( ?[%\p{Sc}]| \pL{1,3})?\s*$")


def _has_odd_sign(values: pa.Array) -> pa.Array:
    """Flag what may be an accountant's negative number. Brackets also mark errors and estimates."""
    if values.type != pa.string():
        return pa.nulls(len(values), pa.bool_())
    return pc.match_substring_regex(values, r"^\s*(\(\p{Sc}?\d[\d.,]*\)|\p{Sc}?\d[\d.,]*-)\s*$")


def _are_whole(numbers: np.ndarray) -> bool:
    return all((part == np.floor(part)).all() for part in (numbers[:SAMPLE_ROWS], numbers))


def _are_distinct(numbers: np.ndarray) -> bool:
    return all(np.diff(np.sort(part)).all() for part in (numbers[:SAMPLE_ROWS], numbers))


def _were_given_out(numbers: np.ndarray) -> bool:
    """Say whether distinct whole numbers look like serial numbers, and not like measurements.

    They do if they count the rows, or lie so densely that measurements would have repeated. So they
    do if they are all as long as account numbers, and evenly spread. That they rise from row to row
    is no sign, since a table may be sorted by any column.
    """
    count, ordered = len(numbers), np.sort(numbers)
    low, width = ordered[0], ordered[-1] - ordered[0]
    if count >= 5 and (np.diff(numbers) == 1).all():
        return True
    if count**2 / (2 * width) > 7:  # Chance gives no repeat less than once in a thousand times.
        return True
    if count < 30 or low < 1e7 or len(f"{low:.0f}") != len(f"{low + width:.0f}"):
        return False
    off_line = np.abs((ordered - low) / width - np.linspace(0, 1, count)).max()
    return bool(off_line < 2 / count**0.5 and (numbers % 2).any())
