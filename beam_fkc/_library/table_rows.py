"""Reads a table's rows as vectors, and those of a table of candidates in the same way."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.points import Points
from beam_fkc._errors import DataError, UsageError
from beam_fkc._library.whole_question import Rows, about
from beam_fkc._options.catalog import SelectOptions, SolveOptions
from beam_fkc._records.arrays import (
    checked_vectors,
    eligible_mask,
    weight_column,
    with_plain_places,
)
from beam_fkc._records.choosing import Choice, choose_columns
from beam_fkc._records.column_names import find_column, listed
from beam_fkc._records.columns import convert, filled, is_text
from beam_fkc._records.containers import is_table
from beam_fkc._records.fields import Fields, check_order, coordinate_names, usual_metric
from beam_fkc._records.fitting import (
    SAMPLE_ROWS,
    resolve_patterns,
    usual_categories,
    with_dimensions,
    with_values,
)
from beam_fkc._records.frames import Frame, located, read_points
from beam_fkc._records.measures import GAP, Gaps, central_place, find_gaps, with_times
from beam_fkc._records.paths import leaves, path_column
from beam_fkc._records.scaling import drowning, fitted_scale
from beam_fkc._records.values import read_numbers, without_missing

#: Spells arguments, by their names in Python, as the caller's users would type them.
Spell = Callable[[Mapping[str, Any]], str]
#: Fields, with the values of the options `metric` and `scale`.
_Measure = tuple[Fields, Any, Any]


class Parts(NamedTuple):
    """Says which columns play which part. The group and `eligible` are of what may be chosen."""

    features: tuple[str, ...] | None
    categorical: dict[str, Any]
    group: tuple[str, ...]  #: or the attributes of a balance
    eligible: Any  #: the name of a column, a mask, or None
    weight: Any  #: the name of a column, a number for each row, or None
    named_groups: frozenset[Any]  #: those that have quotas by name

    @property
    def choice_fields(self) -> dict[str, Any]:
        """Return the keywords of `Fields` that only the choices have."""
        column = self.eligible if isinstance(self.eligible, str) else None
        return {"group": self.group or None, "eligible": column}

    @property
    def choice_columns(self) -> list[str]:
        """Return the columns that only the choices need."""
        return [*self.group, *([self.eligible] if isinstance(self.eligible, str) else [])]

    @property
    def weight_columns(self) -> list[str]:
        """Return the column of weights, if there is one."""
        return [self.weight] if isinstance(self.weight, str) else []

    def mask(self, frame: Frame) -> np.ndarray:
        """Flag the rows that `eligible` allows, if it is a mask, and else all."""
        if self.eligible is None or isinstance(self.eligible, str):
            return np.ones(frame.size, bool)
        frame.check_aligned("eligible", self.eligible)
        return eligible_mask(self.eligible, frame.size).copy()

    def weights(self, frame: Frame, points: Points, missing: Any = ()) -> np.ndarray | None:
        """Return the weight of each of these points of the table."""
        if (values := self.weight) is None:
            return None
        if isinstance(values, str):
            column = path_column(frame.arrow([values]), values) or []
            column = without_missing(column, missing) if missing else column
            values = filled(convert(column, read_numbers), np.nan)
        frame.check_aligned("sample_weight", values)
        with located(frame):
            return weight_column(values, frame.size, points.ids)


class TableReader:
    """Reads the points, and the candidates if there are any.

    The points alone settle the scale and what fills a gap, so candidates are measured as they are.

    Attributes:
        rows: What was read.
        choices: The table that the centers are rows of.
        fields: How that table was read, with all that the data settled.
        options: Those of the solver, with the scale fitted and the fixed places read.
        notes: What may surprise.
    """

    def __init__(
        self, frame: Frame, sites: Frame | None, parts: Parts, given: SelectOptions, spell: Spell
    ) -> None:
        self._frame, self._sites, self._parts = frame, sites, parts
        self._given, self._spell = given, spell
        self.notes: list[str] = []
        choice = self._choose() if parts.features is None else None
        fields, metric, scale = self._as_named() if choice is None else self._as_chosen(choice)
        check_order(fields, metric)
        if given.candidates is not None:
            fields = replace(fields, group=None, eligible=None)

        self._on_missing = given.on_missing or ("impute" if choice else "raise")
        table = choice.table if choice else frame.arrow(fields.columns)
        fields, gaps = self._with_fills(fields, table, metric)
        if given.candidates is None:
            self.choices, self.fields = frame, with_values(fields, [table, *self._places(fields)])
            points = self._read(frame, table, self.fields, gaps, metric, parts.mask(frame))
            rows = Rows(points, gaps=gaps.rows)
        else:
            rows = self._with_candidates(fields, table, gaps, metric)
        self.options = self._solve_options(rows.points.vectors, metric, scale, gaps)
        own_gaps = Gaps(dict(rows.gaps), {})
        self.rows = replace(
            rows,
            weights=parts.weights(frame, rows.points, self.fields.missing),
            last_resort=own_gaps.in_most(fields.features) if fields.fills is not None else None,
            no_value=GAP,
            fields=self.fields,
            fit=scale if isinstance(scale, str) else None,
            reading=self._in_words(choice, scale, gaps) if choice else "",
            locate=frame.location,
        )

    def _choose(self) -> Choice:
        frame, parts, given = self._frame, self._parts, self._given
        if not frame.size:
            raise DataError("the table has no rows")
        own = parts.choice_columns
        if given.candidates is not None:
            own = [name for name in own if find_column(name, frame.names)]
        return choose_columns(
            frame,
            [*own, *parts.categorical, *parts.weight_columns],
            given.missing,
            given.metric,
            bool(parts.categorical),
            among=leaves(self._sites.head(SAMPLE_ROWS).schema) if self._sites else None,
            spare=[name for name in given.balance or () if name in own],
        )

    def _fields(self, features: tuple[str, ...], **changes: Any) -> Fields:
        given, parts = self._given, self._parts
        own: Any = {"categorical": parts.categorical, "missing": given.missing} | changes
        return Fields(features, exact_names=given.exact_names, **parts.choice_fields, **own)

    def _as_named(self) -> _Measure:
        """Measure the named features as they are, but a lone column of points on the globe."""
        given, fields = self._given, self._frame.with_axes(self._fields(self._parts.features or ()))
        if fields.patterns:
            head = self._frame.head(SAMPLE_ROWS)
            weights = (find_column(name, head.column_names) for name in self._parts.weight_columns)
            head = head.drop_columns([name for name in weights if name])
            fields, self.notes = resolve_patterns(fields, head)
        return fields, given.metric or usual_metric(fields, given.scale is not None), given.scale

    def _as_chosen(self, choice: Choice) -> _Measure:
        """Measure the chosen columns. A mark of gaps that has a quota is a group's name."""
        marks = (mark for mark in choice.marks if mark not in self._parts.named_groups)
        fields = self._fields(
            choice.features,
            categorical=dict.fromkeys(choice.categorical, ()) | self._parts.categorical,
            missing=(*self._given.missing, *marks),
        )
        usual = "standard" if choice.standardised else None
        return fields, choice.metric, usual if self._given.scale is None else self._given.scale

    def _with_fills(self, fields: Fields, table: pa.Table, metric: Any) -> tuple[Fields, Gaps]:
        """Return the fields with their times and what fills their gaps, and the table's gaps."""
        fields = with_times(with_dimensions(fields, table), table)
        gaps = self._gaps(table, fields)
        if self._on_missing == "impute":
            on_map = metric == "haversine" and gaps.means
            fills = central_place(table, fields) if on_map else gaps.means
            if metric == "jaccard":  # A bit is filled with its column's usual one.
                fills = {name: float(round(mean)) for name, mean in fills.items()}
            fields = replace(
                fields, fills=tuple((fills | usual_categories(table, fields, gaps)).items())
            )
        return fields, gaps

    def _gaps(self, table: pa.Table, fields: Fields) -> Gaps:
        return Gaps({}, {}) if self._on_missing == "raise" else find_gaps(table, fields)

    def _places(self, fields: Fields) -> list[pa.Table]:
        """Return the categorical columns of the fixed places, whose values count too."""
        if not fields.categorical or (fixed := self._given.fixed) is None:
            return []
        if not is_table(fixed):
            raise UsageError("with categorical columns, give fixed as a table that has them too")
        with about("fixed"):
            return [Frame(fixed).arrow(dict(fields.categorical))]

    def _with_candidates(self, fields: Fields, table: pa.Table, gaps: Gaps, metric: Any) -> Rows:
        """Read the points and the candidates. A category is known if either has it."""
        own = self._parts.choice_fields
        with about("candidates"):
            self.choices = sites = self._sites or self._table_of_array(fields)
            if not sites.size:
                raise DataError("the table has no rows")
            theirs = sites.arrow(replace(fields, **own).columns)
        fields = with_values(fields, [table, theirs, *self._places(fields)])
        points = self._read(self._frame, table, fields, gaps, metric)
        self.fields = replace(fields, **own)
        with about("candidates"):
            gaps = self._gaps(theirs, self.fields)
            chosen = self._read(sites, theirs, self.fields, gaps, metric, self._parts.mask(sites))
        return Rows(points, chosen, gaps=gaps.rows)

    def _table_of_array(self, fields: Fields) -> Frame:
        """Return candidates that came as rows of numbers as a table, with the features' names."""
        names = coordinate_names(fields)
        vectors = checked_vectors(METRICS["euclidean"], self._given.candidates, len(names))
        columns = vectors.T if names == fields.features else [vectors.tolist()]
        return self._frame.like(dict(zip(fields.features, columns, strict=True)))

    def _read(
        self,
        frame: Frame,
        table: pa.Table,
        fields: Fields,
        gaps: Gaps,
        metric: Any,
        wanted: np.ndarray | None = None,
    ) -> Points:
        """Return the rows as points. One with no group, or no place on a map, is never chosen."""
        needed = fields.groups + (fields.features if metric == "haversine" else ())
        if wanted is not None and (lacking := gaps.in_any(needed)) is not None:
            wanted &= ~lacking
        skipped = gaps.in_any() if self._on_missing == "drop" else None
        if skipped is not None and skipped.all():
            raise DataError(f"every row has a gap in one of {listed(list(gaps.rows))}")
        unscaled = METRICS[metric if isinstance(metric, str) else "euclidean"]
        cure = functools.partial(self._cure, table, fields)
        return read_points(frame, table, fields, unscaled, wanted, skipped, cure)

    def _cure(self, table: pa.Table, fields: Fields, row: int) -> str:
        """Say which argument would let a table with this bad row be read."""
        impute, drop = (self._spell({"on_missing": way}) for way in ("impute", "drop"))
        if texts := self._without_numbers(table, fields):
            return f": give {self._spell({'categorical': texts})} for a column of text"
        if not find_gaps(table.slice(row, 1), replace(fields, fills=None)).rows:
            marks = self._spell({"missing": ["VALUE"]})
            return (
                "" if self._on_missing == "raise" else f": mend it, or if it is a gap give {marks}"
            )
        if self._on_missing == "raise" and coordinate_names(fields) == fields.features:
            return f": give {impute} to fill gaps, or {drop} to leave their rows out"
        return f": give {drop} to leave such rows out"

    def _without_numbers(self, table: pa.Table, fields: Fields) -> list[str]:
        """Return the features whose first rows have text, and no number."""
        head = table[:SAMPLE_ROWS]
        if not len(head) or coordinate_names(fields) != fields.features:
            return []
        gaps = find_gaps(head, replace(fields, fills=None))
        empty = [name for name, rows in gaps.rows.items() if rows.all()]
        kinds = {name: getattr(path_column(head, name), "type", None) for name in fields.features}
        return [n for n, kind in kinds.items() if n not in (*gaps.means, *empty) and is_text(kind)]

    def _solve_options(
        self, vectors: np.ndarray, metric: Any, scale: Any, gaps: Gaps
    ) -> SolveOptions:
        """Return the options with the scale fitted, and the fixed places read as the rows were."""
        fields = self.fields
        of_vectors = replace(fields, group=None, eligible=None)
        places = with_plain_places({"fixed": self._given.fixed}, of_vectors)["fixed"]
        if scale is None:
            self.notes += drowning(fields, vectors, metric, self._spell({"scale": "standard"}))
        lacks = gaps.rows if fields.fills else {}
        present = [1 - lacks[n].mean() if n in lacks else 1.0 for n in coordinate_names(fields)]
        factors = fitted_scale(scale, fields, vectors, metric, np.array(present))
        return SolveOptions.picked_from(self._given, metric=metric, scale=factors, fixed=places)

    def _in_words(self, choice: Choice, scale: Any, gaps: Gaps) -> str:
        """Say what was used, as arguments that give the same answer, and what was left out."""
        given = self._given
        arguments: dict[str, Any] = {"features": list(choice.spelled)}
        if self.fields.categorical:
            arguments["categorical"] = list(dict(self.fields.categorical))
        if given.metric is None and choice.metric != "euclidean":
            arguments["metric"] = choice.metric
        if given.scale is None and scale is not None:
            arguments["scale"] = scale
        if len(self.fields.missing) > len(given.missing):
            arguments["missing"] = list(self.fields.missing)
        if given.on_missing is None and gaps.rows:
            arguments["on_missing"] = self._on_missing
        rest = [f"left out {choice.why_left_out()}"] if choice.left_out else []
        if (rows := gaps.in_any()) is not None:
            count = np.count_nonzero(rows)
            did = "filled the gaps of" if self._on_missing == "impute" else "for gaps, dropped"
            rest.append(f"{did} {count:,} of {len(rows):,} rows")
        return f"used {self._spell(arguments)}\n{'; '.join(rest)}".strip()
