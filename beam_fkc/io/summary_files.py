"""Reads back the summaries that any version has written, in either format."""

import json
import os
from collections.abc import Iterator
from datetime import datetime
from typing import Any, BinaryIO

import fastavro

from beam_fkc._errors import DataError, UsageError
from beam_fkc.io.schemas import load_schema

_AVRO_MAGIC = b"Obj\x01"
_NULL = type(None)
_SUMMARY: dict[str, tuple[type, ...]] = {
    "key": (str, _NULL),
    "window_start": (str, _NULL),
    "window_end": (str, _NULL),
    "position": (int, _NULL),
    "count": (int,),
    "radius_bound": (float, int, _NULL),
    "optimum_bound": (float, int),
    "quotas": (dict,),
    "shortfall": (dict,),
    "centers": (list,),
    "outliers": (list,),
}
_POINT: dict[str, tuple[type, ...]] = {
    "id": (int, str, _NULL),
    "group": (str,),
    "timestamp": (str, _NULL),
    "vector": (list,),
    "record": (dict,),
}


def read_summaries(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The summaries of one Avro or JSON Lines file, as `FairCenters` gave them.

    Files from before `outliers` get an empty list. A file that cannot be opened, or that holds
    anything but summaries, raises ValueError.
    """
    path = os.fspath(path)
    with _open(path) as file:
        is_avro = file.read(len(_AVRO_MAGIC)) == _AVRO_MAGIC
        file.seek(0)
        yield from _from_avro(file, path) if is_avro else _from_lines(file, path)


def _open(path: str) -> BinaryIO:
    try:
        if "://" not in path:
            return open(path, "rb")
        from apache_beam.io.filesystems import FileSystems  # Slow, and local files do without.

        return FileSystems.open(path)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"cannot read {path}: {cause}") from None


def _from_lines(file: BinaryIO, path: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(file, 1):
        if not line.strip():
            continue
        try:
            summary = json.loads(line)  # Unlike orjson, it keeps integers past 64 bits.
            if isinstance(summary, dict):
                summary.setdefault("outliers", [])
            _check(summary, _SUMMARY)
            for point in summary["centers"] + summary["outliers"]:
                _check(point, _POINT)
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path}, line {number} is not a summary: {error}") from None
        yield summary


def _check(value: Any, fields: dict[str, tuple[type, ...]]) -> None:
    if not isinstance(value, dict):
        raise ValueError("an object was expected")
    for name, types in fields.items():
        if name not in value:
            raise ValueError(f"{name} is missing")
        if not isinstance(value[name], types):
            raise ValueError(f"{name} has the wrong type")


def _from_avro(file: BinaryIO, path: str) -> Iterator[dict[str, Any]]:
    try:
        for datum in fastavro.reader(file, load_schema("summary")):
            yield _as_json(datum)
    except fastavro.read.SchemaResolutionError:
        raise DataError(f"{path} holds Avro records that are not summaries") from None
    except Exception as error:  # The decoder and each codec have errors of their own.
        raise DataError(f"{path} is damaged or cut short: {error}") from None


def _as_json(summary: Any) -> dict[str, Any]:
    for name in ("window_start", "window_end"):
        summary[name] = _iso(summary[name])
    for point in summary["centers"] + summary["outliers"]:
        point["timestamp"] = _iso(point["timestamp"])
        point["record"] = json.loads(point["record"])
    # The decoder gives every record that lacks the field the same default list.
    return summary | {"outliers": list(summary["outliers"])}


def _iso(time: datetime | None) -> str | None:
    return None if time is None else time.isoformat().replace("+00:00", "Z")
