"""Turns a table and the arguments of `select` into points and a question about them.

`select`, `evaluate` and the command's `select` all start here, so they measure alike.
"""

import functools
import shlex
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.points import Points
from beam_fkc._core.solve.query import Answer
from beam_fkc._errors import DataError, UsageError
from beam_fkc._library.solve import solve_whole, too_large, whole_config
from beam_fkc._library.summary import Summary
from beam_fkc._library.table_quotas import checked_quotas, group_warnings, named_quotas, quotas_for
from beam_fkc._options import parsing
from beam_fkc._options.catalog import SelectOptions, SolveOptions
from beam_fkc._options.spelling import name_parts
from beam_fkc._records.arrays import eligible_mask, with_plain_places
from beam_fkc._records.choosing import Choice, choose_columns
from beam_fkc._records.column_names import listed
from beam_fkc._records.columns import is_text
from beam_fkc._records.containers import is_table
from beam_fkc._records.fields import Fields, check_order, coordinate_names, usual_metric
from beam_fkc._records.fitting import (
    SAMPLE_ROWS,
    resolve_patterns,
    usual_categories,
    with_dimensions,
    with_values,
)
from beam_fkc._records.frames import Frame, bad_row, read_points
from beam_fkc._records.measures import GAP, Gaps, central_place, find_gaps, with_times
from beam_fkc._records.paths import path_column
from beam_fkc._records.scaling import drowning, fitted_scale
from beam_fkc._records.values import USUAL_MARKS

#: Spells arguments, by their names in Python, as the caller's users would type them.
Spell = Callable[[Mapping[str, Any]], str]
#: Fields, with the values of the options `metric` and `scale`.
_Measure = tuple[Fields, Any, Any]


def as_keywords(arguments: Mapping[str, Any]) -> str:
    """Spell arguments as Python's keywords."""
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def as_flags(arguments: Mapping[str, Any]) -> str:
    """Spell arguments as the command's flags, quoted for a shell."""
    texts = {n: parsing.joined(v) if isinstance(v, list) else v for n, v in arguments.items()}
    return " ".join(f"--{n.replace('_', '-')} {shlex.quote(text)}" for n, text in texts.items())


class TableQuestion:
    """Reads a table as `select` is asked to, and holds all that the solver then needs.

    Attributes:
        points: The rows that count. Their ids are their positions in the table.
        fields: How they were read, with all that the data settled.
        config: The metric and the quotas.
        reading: What was used and what was left out, if no features were named.
    """

    def __init__(
        self,
        frame: Frame,
        features: Any,
        categorical: Any,
        group: Any,
        quotas: Any,
        eligible: Any,
        options: SelectOptions,
        spell: Spell = as_keywords,
    ) -> None:
        self.frame, self._given, self._spell = frame, options, spell
        self._notes: list[str] = []
        if quotas is None and options.k is None and isinstance(features, int):
            raise UsageError(f"give the number of rows by its name, as in k={features}")
        quotas = checked_quotas(quotas, group, options.k)
        is_column = isinstance(eligible, str | int) or _is_label(frame, eligible)
        parts: dict[str, Any] = {
            "group": _names(frame, group) or None,
            "eligible": str(eligible) if is_column else None,
            "categorical": _categories(frame, categorical),
        }
        choice = self._choose(**parts) if features is None else None
        parts |= {"missing": options.missing, "exact_names": options.exact_names}
        if choice is None:
            fields, metric, scale = self._as_named(_names(frame, features), parts)
        else:
            fields, metric, scale = self._as_chosen(choice, parts, quotas)
        check_order(fields, metric)

        self._on_missing = options.on_missing or ("impute" if choice else "raise")
        table = choice.table if choice else frame.arrow(fields.columns)
        self.fields, gaps = self._settled(fields, table, metric)
        self.points = self._read(table, gaps, metric, None if is_column else eligible)
        self._gaps, self._fit = gaps, scale if isinstance(scale, str) else None
        self.reading = self._in_words(choice, scale, gaps) if choice else ""

        names = [name for name in self.points.names if isinstance(name, str) and name]
        self._groups = [name for name in names if GAP not in name_parts(name)]
        quotas = None if quotas is None else named_quotas(quotas, self.fields, self._groups)
        self._quotas, notes = quotas_for(self.points, quotas, options.k)
        self._notes += notes if isinstance(quotas, Mapping) else notes + self._marks_as_groups()
        self._options = self._solve_options(metric, scale, gaps)
        self.config = whole_config(self._quotas, self._options)
        if self._on_missing == "impute":
            self._pass_over_empty_rows(gaps)
        if fault := too_large(self.points.vectors, self.config.metric):
            assert self.points.ids is not None
            raise bad_row(frame, self.fields, int(self.points.ids[fault[0]]), fault[1])

    def solve(self) -> Answer:
        """Return the solver's choice, with a bound under every choice."""
        return solve_whole(self.points, self.config, self._options)

    def summary(self, answer: Answer) -> Summary:
        """Return an answer as a summary, which reads later tables as this one was read."""
        metric, count, gaps = self.config.metric, self.points.size, self._gaps.rows
        summary = Summary.of(answer, metric, self.fields, count=count, fit=self._fit, gaps=gaps)
        return replace(summary, reading=self.reading)

    def warnings(self, summary: Summary | None = None) -> list[str]:
        """Return what may surprise in the table, and in the solver's summary if one is given."""
        if summary is None:
            return self._notes
        lacks = group_warnings(summary, self._quotas or {}, self._groups, self._given.k)
        return [*self._notes, *lacks]

    def _choose(self, group: Any, eligible: str | None, categorical: Mapping[str, Any]) -> Choice:
        if not self.frame.size:
            raise DataError("the table has no rows")
        taken = [*(group or ()), *filter(None, [eligible]), *categorical]
        given = self._given
        return choose_columns(self.frame, taken, given.missing, given.metric, bool(categorical))

    def _as_named(self, features: tuple[str, ...], parts: dict[str, Any]) -> _Measure:
        """Measure the named features as they are, but a lone column of points on the globe."""
        given, fields = self._given, self.frame.with_axes(Fields(features, **parts))
        if fields.patterns:
            fields, self._notes = resolve_patterns(fields, self.frame.head(SAMPLE_ROWS))
        return fields, given.metric or usual_metric(fields, given.scale is not None), given.scale

    def _as_chosen(self, choice: Choice, parts: dict[str, Any], quotas: Any) -> _Measure:
        """Measure the chosen columns. A mark of gaps that has a quota is a group's name."""
        marks = (m for m in choice.marks if not (isinstance(quotas, Mapping) and m in quotas))
        parts = parts | {
            "categorical": dict.fromkeys(choice.categorical, ()) | parts["categorical"],
            "missing": (*parts["missing"], *marks),
        }
        usual = "standard" if choice.standardised else None
        scale = usual if self._given.scale is None else self._given.scale
        return Fields(choice.features, **parts), choice.metric, scale

    def _settled(self, fields: Fields, table: pa.Table, metric: Any) -> tuple[Fields, Gaps]:
        """Return the fields with all that they left to the data, and the table's gaps."""
        fields = with_times(with_dimensions(fields, table), table)
        gaps = Gaps({}, {}) if self._on_missing == "raise" else find_gaps(table, fields)
        if self._on_missing == "impute":
            on_map = metric == "haversine" and gaps.means
            fills = central_place(table, fields) if on_map else gaps.means
            fields = replace(
                fields, fills=tuple((fills | usual_categories(table, fields, gaps)).items())
            )
        tables = [table]
        if fields.categorical and (fixed := self._given.fixed) is not None:
            if not is_table(fixed):
                raise UsageError(
                    "with categorical columns, give fixed as a table that has them too"
                )
            try:
                tables.append(Frame(fixed).arrow(dict(fields.categorical)))
            except UsageError as error:
                raise UsageError(f"fixed: {error}") from None
        return with_values(fields, tables), gaps

    def _read(self, table: pa.Table, gaps: Gaps, metric: Any, eligible: Any) -> Points:
        """Return the rows as points. One with no group, or no place on a map, is never chosen."""
        frame, wanted = self.frame, np.ones(self.frame.size, bool)
        if eligible is not None:
            frame.check_aligned("eligible", eligible)
            wanted &= eligible_mask(eligible, frame.size)
        needed = self.fields.groups + (self.fields.features if metric == "haversine" else ())
        if (lacking := gaps.in_any(needed)) is not None:
            wanted &= ~lacking
        skipped = gaps.in_any() if self._on_missing == "drop" else None
        if skipped is not None and skipped.all():
            raise DataError(f"every row has a gap in one of {listed(list(gaps.rows))}")
        unscaled = METRICS[metric if isinstance(metric, str) else "euclidean"]
        cure = functools.partial(self._cure, table)
        return read_points(frame, table, self.fields, unscaled, wanted, skipped, cure)

    def _pass_over_empty_rows(self, gaps: Gaps) -> None:
        """Let no row that lacks most features be chosen, unless its group may run out of others."""
        empty = gaps.in_most(self.fields.features)
        if empty is not None:
            points = self.points
            others = np.bincount(points.groups[~empty], minlength=len(points.names))
            is_eligible = np.array([isinstance(name, str) for name in points.names])
            can_spare = is_eligible & (others >= self.config.question.k)
            self.points = points.only_eligible(~(empty & can_spare[points.groups])).trimmed()

    def _marks_as_groups(self) -> list[str]:
        """Word a warning for a group such as NA, which gets a share although it may be a gap."""
        marks = [name for name in self._groups if name in USUAL_MARKS]
        cure = self._spell({"missing": marks})
        return [f"{listed(marks)} counts as a group: if it is a gap, give {cure}"] if marks else []

    def _cure(self, table: pa.Table, row: int) -> str:
        """Say which argument would let a table with this bad row be read."""
        impute, drop = (self._spell({"on_missing": way}) for way in ("impute", "drop"))
        if texts := self._without_numbers(table):
            return f": give {self._spell({'categorical': texts})} for a column of text"
        if not find_gaps(table.slice(row, 1), replace(self.fields, fills=None)).rows:
            marks = self._spell({"missing": ["VALUE"]})
            return (
                "" if self._on_missing == "raise" else f": mend it, or if it is a gap give {marks}"
            )
        if self._on_missing == "raise" and coordinate_names(self.fields) == self.fields.features:
            return f": give {impute} to fill gaps, or {drop} to leave their rows out"
        return f": give {drop} to leave such rows out"

    def _without_numbers(self, table: pa.Table) -> list[str]:
        """Return the features whose first rows have text, and no number."""
        head, fields = table[:SAMPLE_ROWS], self.fields
        if not len(head) or coordinate_names(fields) != fields.features:
            return []
        gaps = find_gaps(head, replace(fields, fills=None))
        empty = [name for name, rows in gaps.rows.items() if rows.all()]
        kinds = {name: getattr(path_column(head, name), "type", None) for name in fields.features}
        return [n for n, kind in kinds.items() if n not in (*gaps.means, *empty) and is_text(kind)]

    def _solve_options(self, metric: Any, scale: Any, gaps: Gaps) -> SolveOptions:
        """Return the options with the scale fitted, and the fixed places read as the rows were."""
        fields, vectors = self.fields, self.points.vectors
        of_vectors = replace(fields, group=None, eligible=None)
        places = with_plain_places({"fixed": self._given.fixed}, of_vectors)["fixed"]
        if scale is None:
            self._notes += drowning(fields, vectors, metric, self._spell({"scale": "standard"}))
        filled = gaps.rows if fields.fills else {}
        present = [1 - filled[n].mean() if n in filled else 1.0 for n in coordinate_names(fields)]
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


def _is_label(frame: Frame, value: Any) -> bool:
    """Say whether a value labels a column, as a tuple does under pandas' several levels."""
    return isinstance(value, tuple | np.integer) and str(value) in frame.names


def _names(frame: Frame, labels: Any) -> tuple[str, ...]:
    """Return the names of the columns that one label or several stand for."""
    if labels is None:
        return ()
    is_one = isinstance(labels, str) or _is_label(frame, labels) or not np.iterable(labels)
    if is_one:
        return (str(labels),)
    if hasattr(labels, "shape") and len(labels) == frame.size > len(frame.names):
        raise UsageError(
            "features, categorical and group take the names of columns, not their values: "
            "add the values to the table as a column"
        )
    return tuple(map(str, labels))


def _categories(frame: Frame, categorical: Any) -> dict[str, Any]:
    """Return each categorical column with the values that were listed for it, if any."""
    if isinstance(categorical, Mapping):
        return {str(label): values for label, values in categorical.items()}
    return dict.fromkeys(_names(frame, categorical), ())
