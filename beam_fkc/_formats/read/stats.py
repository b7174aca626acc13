"""Statistics from the rows of a bounded input: an array's length, groups' sizes and scales."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._limits import MAX_DIMENSIONS, MAX_GROUPS
from beam_fkc._records.arrays import RaggedArray
from beam_fkc._records.cells.packed import unpacked
from beam_fkc._records.columns import convert, filled
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import table_batch, table_column
from beam_fkc._records.scaling import FeatureStats, coordinate_names
from beam_fkc._records.validation import VectorValidator, validate
from beam_fkc._records.values import read_numbers

#: The length of an array is the commonest among this many, so one bad first row does not set it.
_LENGTH_SAMPLE = 1000


class ScanStats(NamedTuple):
    rows: int
    group_sizes: dict[str, int]
    factors: dict[str, float | None]  #: None for a constant feature


def commonest_length(tables: Iterable[pa.Table], name: str) -> int | None:
    """None if no row has a value."""
    lengths: list[int] = []
    for table in tables:
        column = unpacked(table_column(table, name))
        if (arrays := RaggedArray.of(column)) is None:
            lengths += [1] * int(np.isfinite(filled(convert(column, read_numbers), np.nan)).sum())
        else:
            usable = np.delete(arrays.lengths, [row for row, _ in arrays.first_bad()])
            lengths += usable[usable > 0].tolist()
        if len(lengths) >= _LENGTH_SAMPLE:
            break
    if not lengths:
        return None
    [(length, _)] = Counter(lengths[:_LENGTH_SAMPLE]).most_common(1)
    if length > MAX_DIMENSIONS:
        raise UsageError(f"{name} has length {length:,}, over the limit of {MAX_DIMENSIONS:,}")
    return length


def scan_stats(
    tables: Iterable[pa.Table],
    fields: Fields,
    metric: VectorValidator,
    count_groups: bool,
    fit: str | None,
) -> ScanStats:
    """One pass. Only valid rows count towards the factors, and eligible ones towards the sizes."""
    names = coordinate_names(fields)
    stats = FeatureStats(len(names))
    sizes: Counter[str] = Counter()
    rows = 0
    for table in tables:
        rows += table.num_rows
        validated = validate(table_batch(table, fields), fields, metric, keep=False)
        for subset in validated.good:
            if fit:
                stats.add(subset.vectors)
            if count_groups:
                groups = subset.pick(validated.groups)
                if validated.eligible is not None:
                    groups = groups.filter(subset.pick(validated.eligible))
                counts = groups.value_counts()[: MAX_GROUPS + 1].to_pylist()
                sizes.update({item["values"]: item["counts"] for item in counts})
        if len(sizes) > MAX_GROUPS:
            raise UsageError(
                f"--group {','.join(fields.groups)} has over {MAX_GROUPS:,} groups, the limit for "
                "--k: check that it is the right column, or name the groups with --quota"
            )
    factors = dict(zip(names, stats.factors(fit), strict=True)) if fit else {}
    return ScanStats(rows, dict(sorted(sizes.items())), factors)
