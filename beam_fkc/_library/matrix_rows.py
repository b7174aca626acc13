"""Reads a table as a matrix of costs, with the table that describes its sites.

That is the table of `candidates` if there is one. Otherwise it is the matrix's own, where its rows
are the sites too, and else a new one with a row for each column of the matrix.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._errors import UsageError
from beam_fkc._library.solve import fixed_sites, numbered_points
from beam_fkc._library.table_rows import Parts, Spell
from beam_fkc._library.whole_question import Rows, about
from beam_fkc._options.catalog import SelectOptions, SolveOptions
from beam_fkc._records.column_names import listed
from beam_fkc._records.cost_tables import CostTable, read_cost_table, sites_named_in
from beam_fkc._records.fields import Fields
from beam_fkc._records.frames import Frame, read_points
from beam_fkc._records.matrices import Matrix

#: The one feature of a site, which is the number of its column.
_NUMBER = "the site's number"
_NO_FILLS = "a cost cannot be guessed, so write inf where there is no way"
_MOST_LISTED = 8


class MatrixReader:
    """Offers what a `TableReader` does, for a matrix."""

    def __init__(
        self, frame: Frame, sites: Frame | None, parts: Parts, given: SelectOptions, spell: Spell
    ) -> None:
        _check_arguments(parts, given, sites)
        own = parts.choice_columns if sites is None else []
        read = read_cost_table(frame, parts.features, [*own, *parts.weight_columns])
        matrix, self.notes = read.matrix, list[str]()
        said = [_in_words(read)] if parts.features is None else []
        if own and matrix.own_rows is None and read.is_square_by_position:
            matrix = matrix._replace(own_rows=np.arange(frame.size))
        if sites is not None:
            with about("candidates"):
                self.choices, numbers = sites, _numbers_of_candidates(sites, matrix, said)
        elif matrix.own_rows is not None:
            self.choices, numbers = frame, np.argsort(matrix.own_rows)
        elif own:
            raise UsageError(
                f"the matrix's rows are not its sites, so the column {own[0]!r} must come from a "
                "table with a row for each site: give that as candidates"
            )
        else:
            labels = dict(zip(frame.names, frame.labels, strict=True))
            self.choices = frame.like({"site": [labels.get(str(n), n) for n in matrix.sites]})
            numbers = np.arange(len(matrix.sites))

        self.fields = Fields((_NUMBER,), exact_names=given.exact_names, **parts.choice_fields)
        with about("candidates" if sites else "the sites"):
            table = self.choices.arrow(parts.choice_columns)
            columns = [*table.columns, pa.array(numbers)]
            schema = table.schema.append(pa.field(_NUMBER, pa.int64()))
            table, mask = pa.table(columns, schema=schema), parts.mask(self.choices)
            chosen = read_points(self.choices, table, self.fields, METRICS["euclidean"], mask)
        points = numbered_points(frame.size)
        self.rows = Rows(points, chosen, parts.weights(frame, points), matrix)
        self.rows = replace(self.rows, reading="\n".join(said), locate=frame.location)
        fixed = fixed_sites(given.fixed, matrix)
        self.options = SolveOptions.picked_from(given, metric=given.metric, fixed=fixed)


def _check_arguments(parts: Parts, given: SelectOptions, sites: Frame | None) -> None:
    if parts.categorical:
        raise UsageError("a matrix has all the costs, so it takes no categorical columns")
    if given.missing or given.on_missing not in (None, "raise"):
        name = "missing" if given.missing else "on_missing"
        raise UsageError(f"{name} cannot be combined with the metric precomputed: {_NO_FILLS}")
    if given.candidates is not None and sites is None:
        raise UsageError("with a matrix, candidates is a table with a row for each of its sites")


def _numbers_of_candidates(sites: Frame, matrix: Matrix, said: list[str]) -> np.ndarray:
    """Return each candidate's column, by its name or else by its position."""
    if not sites.size:
        raise UsageError("the table has no rows")
    if (numbers := sites_named_in(sites, matrix)) is not None:
        return numbers
    if sites.size != len(matrix.sites):
        raise UsageError(
            f"there are {sites.size:,} rows for the matrix's {len(matrix.sites):,} sites, and no "
            f"column has their names, such as {matrix.sites[0]!r}: add one, called 'site'"
        )
    said.append("no column of the candidates names the sites, so they are taken in their order")
    return np.arange(sites.size)


def _in_words(read: CostTable) -> str:
    """Say which columns are the sites, and what the others were taken for."""
    sites = [str(name) for name in read.matrix.sites]
    names = listed(sites) if len(sites) <= _MOST_LISTED else f"{sites[0]!r} to {sites[-1]!r}"
    said = [f"used the costs to {len(sites):,} site{'s' * (len(sites) > 1)}, {names}"]
    if read.names_column is not None:
        said.append(f"the first column, {read.names_column!r}, names the rows")
    if read.left_out:
        said.append(f"left out {listed(read.left_out)} (text)")
    return "; ".join(said)
