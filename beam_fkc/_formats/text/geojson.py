"""Turns GeoJSON's features into flat records, and refuses coordinates that are not degrees."""

import json
import re
from typing import Any

from beam_fkc._errors import DataError, UsageError

GEOMETRY = "geometry"

_FEATURES = re.compile(rb'"features"\s*:\s*\[')
#: The names of longitude and latitude on WGS 84, with a height or without.
_WGS84 = re.compile(r".*(CRS:?84h?|EPSG[:/][\d.]*[:/]?(4326|4979))", re.IGNORECASE)


def collection_start(text: bytes) -> int | None:
    """Return where the first feature starts, if `text` is the start of a FeatureCollection."""
    if (found := _FEATURES.search(text)) is None:
        return None
    try:
        members = json.loads(text[: found.end()] + b"]}")
    except (ValueError, RecursionError):
        return None
    # Where keys are sorted, the collection's type comes last, and so a feature's must tell.
    typed_later = "type" not in members and re.search(rb'"type"\s*:\s*"Feature"', text)
    if members.get("type") != "FeatureCollection" and not typed_later:
        return None
    _check_crs(members)
    return found.end()


def check_collection_end(text: bytes) -> None:
    """Check what follows a FeatureCollection's features, from the bracket that closes them."""
    try:
        _check_crs(json.loads(b'{"features": [' + text))
    except (json.JSONDecodeError, RecursionError):
        raise DataError(
            "the GeoJSON is malformed after its features, or more follows it: a file must be one "
            "FeatureCollection, or have one Feature on each line"
        ) from None


def is_feature(record: Any) -> bool:
    """Say whether a record is a GeoJSON Feature."""
    return type(record) is dict and record.get("type") == "Feature" and GEOMETRY in record


def flattened(record: Any) -> Any:
    """Return a feature's id, its properties and its geometry as one record."""
    if type(record) is not dict or not record.keys() & {GEOMETRY, "properties"}:
        return record
    _check_crs(record)
    _check_crs(geometry := record.get(GEOMETRY))
    flat = {"id": record["id"]} if "id" in record else {}
    if type(properties := record.get("properties")) is dict:
        flat |= {f"{name}_" if name == GEOMETRY else name: v for name, v in properties.items()}
    return flat | {GEOMETRY: geometry}


def _check_crs(member: Any) -> None:
    if type(member) is not dict or not (crs := member.get("crs")):
        return
    given = crs.get("properties") if type(crs) is dict else None
    if type(given) is dict:
        crs = f"{crs.get('type')}:{given['code']}" if "code" in given else given.get("name", crs)
    if not _WGS84.fullmatch(name := str(crs)):
        raise UsageError(
            f"its coordinates are in {name:.100}, and not in degrees of WGS 84: convert them, as "
            "with GeoPandas' to_crs(4326) or ogr2ogr -t_srs EPSG:4326"
        )
