"""Turns a table and the arguments of `select` into a question about its rows.

`select`, `evaluate` and the command's `select` all start here, so they measure alike.
"""

import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from beam_fkc._errors import UsageError
from beam_fkc._library.matrix_rows import MatrixReader
from beam_fkc._library.summary import Summary, missing_centers
from beam_fkc._library.table_balance import values_of
from beam_fkc._library.table_quotas import checked_quotas, group_warnings, named_quotas
from beam_fkc._library.table_rows import Parts, Spell, TableReader
from beam_fkc._library.whole_question import WholeQuestion, about, check_question
from beam_fkc._options import parsing
from beam_fkc._options.catalog import SelectOptions
from beam_fkc._options.checks import PRECOMPUTED
from beam_fkc._options.spelling import name_parts
from beam_fkc._records.column_names import listed
from beam_fkc._records.containers import is_table
from beam_fkc._records.frames import Frame
from beam_fkc._records.measures import GAP
from beam_fkc._records.values import USUAL_MARKS


def as_keywords(arguments: Mapping[str, Any]) -> str:
    """Spell arguments as Python's keywords."""
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def as_flags(arguments: Mapping[str, Any]) -> str:
    """Spell arguments as the command's flags, quoted for a shell."""
    texts = {n: parsing.joined(v) if isinstance(v, list) else v for n, v in arguments.items()}
    return " ".join(f"--{n.replace('_', '-')} {shlex.quote(text)}" for n, text in texts.items())


class TableQuestion(WholeQuestion):
    """Reads a table as `select` is asked to, and holds all that the solver then needs.

    Attributes:
        reader: It has the table that the centers are rows of, and finds other rows in it.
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
        if quotas is None and (options.k, options.radius) == (None, None) and type(features) is int:
            raise UsageError(f"give the number of rows by its name, as in k={features}")
        check_question(options, quotas, group)
        quotas = checked_quotas(quotas, group, options.k)
        with about("candidates"):
            sites = _frame_of(options.candidates)
        owner, weight = sites or frame, options.sample_weight
        parts = Parts(
            features=None if features is None else _names(frame, features),
            categorical=_categories(frame, categorical),
            group=tuple(options.balance or _names(owner, group)),
            eligible=str(eligible) if _is_column(owner, eligible) else eligible,
            weight=str(weight) if _is_column(frame, weight) else weight,
            named_groups=_named_groups(quotas, options.balance),
        )
        kind = MatrixReader if options.metric == PRECOMPUTED else TableReader
        self.reader = reader = kind(frame, sites, parts, options, spell)
        self.reading = reader.rows.reading
        if options.rank_column in reader.choices.names:
            raise UsageError(
                f"the table already has a column {options.rank_column!r}: choose another name, "
                f"as in {spell({'rank_column': f'{options.rank_column}_'})}"
            )

        names = [name for name in reader.rows.choices.names if isinstance(name, str) and name]
        self._groups = [name for name in names if GAP not in name_parts(name)]
        quotas = None if quotas is None else named_quotas(quotas, reader.fields, self._groups)
        super().__init__(reader.rows, quotas, reader.options)
        self.notes = [*reader.notes, *self.notes]
        if not isinstance(quotas, Mapping) and options.radius is None:
            self.notes += self._marks_as_groups(spell)

    def warnings(self, summary: Summary | None = None) -> list[str]:
        """Return what may surprise in the table, and in the solver's summary if one is given."""
        if summary is None:
            return self.notes
        if self.options.balance is not None:
            return [*self.notes, *filter(None, [missing_centers(summary, self.options.k)])]
        lacks = group_warnings(summary, self.quotas or {}, self._groups, self.options.k)
        return [*self.notes, *lacks]

    def _marks_as_groups(self, spell: Spell) -> list[str]:
        """Word a warning for a group such as NA, which gets a share although it may be a gap."""
        names = set(self._groups)
        if rules := list((self.options.balance or {}).values()):
            each = (zip(rules, values_of(name, len(rules)), strict=True) for name in names)
            names = {value for pairs in each for rule, value in pairs if isinstance(rule, str)}
        marks = sorted(names.intersection(USUAL_MARKS))
        cure = spell({"missing": marks})
        return [f"{listed(marks)} counts as a group: if it is a gap, give {cure}"] if marks else []


def _frame_of(candidates: Any) -> Frame | None:
    """Return the candidates if they are a table. The reader makes one of an array."""
    if isinstance(candidates, Frame):
        return candidates
    is_stream = hasattr(type(candidates), "__arrow_c_stream__")
    is_frame = is_table(candidates) or is_stream or isinstance(candidates, str)
    return Frame(candidates) if is_frame else None


def _named_groups(quotas: Any, balance: Mapping[str, Any] | None) -> frozenset[Any]:
    """Return the groups and the values that have quotas by name."""
    rules = [quotas, *(balance or {}).values()]
    return frozenset(name for rule in rules if isinstance(rule, Mapping) for name in rule)


def _is_column(frame: Frame, value: Any) -> bool:
    return isinstance(value, str | int) or _is_label(frame, value)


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
