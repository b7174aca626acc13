"""From summaries to one Beam Row for each center."""

import keyword
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, Optional

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints.row_type import RowTypeConstraint

from beam_fkc._formats.rows.kinds import portable
from beam_fkc._formats.rows.layout import RowLayout, free_names, row_restorer
from beam_fkc._hosts.beam.source_columns import source_kinds
from beam_fkc._operator.settings import Settings

_HINTS = {
    pa.bool_(): bool,
    pa.int8(): np.int8,
    pa.int16(): np.int16,
    pa.int32(): np.int32,
    pa.int64(): int,
    pa.float32(): np.float32,
    pa.float64(): float,
    pa.string(): str,
}


def center_rows(
    summaries: beam.PCollection, records: beam.PCollection, settings: Settings, label: str
) -> beam.PCollection:
    """`records` are those that were summarised, whose schema gives the columns' types."""
    to_rows = _ToRows(RowLayout(settings, source_kinds(records, settings.fields)))
    return summaries | label >> beam.ParDo(to_rows).with_output_types(to_rows.row_type())


class _ToRows(beam.DoFn):
    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout
        self._names = free_names([column.name for column in layout.columns], spell=_identifier)
        self._types = [portable(column.kind) for column in layout.columns]

    def row_type(self) -> RowTypeConstraint:
        hints = map(_hint, self._types)
        return RowTypeConstraint.from_fields(list(zip(self._names, hints, strict=True)))

    def setup(self) -> None:
        self._restore = row_restorer(self._names, self._types)

    def process(self, summary: dict[str, Any]) -> Iterator[Any]:
        for row in self._layout.rows(summary):
            yield beam.Row(**dict(zip(self._names, self._restore(row), strict=True)))


def _hint(kind: pa.DataType) -> Any:
    sequence: Any = Sequence
    hint = sequence[_hint(kind.value_type)] if pa.types.is_list(kind) else _HINTS[kind]
    return Optional[hint]  # noqa: UP045


def _identifier(name: str) -> str:
    """Beam makes a named tuple of each schema, whose fields must be public names of Python."""
    name = unicodedata.normalize("NFKC", name)
    name = "".join(char if f"_{char}".isidentifier() else "_" for char in name)
    if name.startswith("_") or not name.isidentifier():
        name = f"f{name}"
    return f"{name}_" if keyword.iskeyword(name) or name in ("self", "as_dict") else name
