"""A table of fixed places, read as records are, into plain numbers."""

from dataclasses import replace
from typing import Any

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.read.formats import read_tables
from beam_fkc._formats.read.inference import infer_schema
from beam_fkc._limits import MAX_K
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import map_table
from beam_fkc._records.validation import VectorValidator

_CHUNK_BYTES = 1 << 20
_NOT_OF_PLACES: dict[str, Any] = dict.fromkeys(
    ("group", "time", "key", "id", "eligible", "keep", "time_unit", "time_format", "timezone")
)


def read_places(path: str, points: Fields, metric: VectorValidator) -> list[list[float]]:
    """Each row's values of the features of `points`, which has no pattern left.

    A bad row is an error, since leaving a place out would change every summary.
    """
    found = infer_schema(path, replace(points, **_NOT_OF_PLACES))
    assert found.fields is not None
    names, places = found.fields.columns, list[list[float]]()
    for file, source in found.files.items():
        for table in read_tables(file, source, names, _CHUNK_BYTES, None, found.fields.features):
            mapped = map_table(table, found.fields, metric)
            if mapped.rejected:
                raise DataError(mapped.rejected[0]["reason"])
            places += [row for _, block in mapped.blocks for row in block.vectors.tolist()]
            if len(places) > MAX_K:
                raise UsageError(f"{path} has over {MAX_K:,} places, which is the limit")
    return places
