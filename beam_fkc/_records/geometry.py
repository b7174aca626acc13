"""Reads points as GIS tools keep them: as WKB, WKT or GeoJSON, or as shapely's objects.

Such a value stays as it is, and reads as a record with the fields `lat` and `lon`. So a column of
polygons, or of projected points, costs nothing until a job uses it. Each of its values is then a
`NotAPoint`, which says why. shapely, of the extra `geo`, parses what is encoded.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_fkc._records.columns import Column, to_list
from beam_fkc._records.values import USUAL_MARKS

#: The fields of a point, in the order of its vector. Every format has them the other way round.
AXES = ("lat", "lon")

_SHAPES: tuple[str, ...] = ("Point", "LineString", "Polygon")
_SHAPES += (*(f"Multi{shape}" for shape in _SHAPES), "GeometryCollection")
_WKT = rf"(?i:(?:SRID=(\d{{1,9}});)?\s*((?:{'|'.join(_SHAPES)})\s*Z?M?\s*(?:\(|EMPTY)))"
_HEX = r"0[01][0-9a-fA-F]{40}"
_GEOJSON = r'\{\s*"(?:type|coordinates)"\s*:\s*(?:\[|"(?:' + "|".join(_SHAPES) + ')")'
#: How the text of a shape starts. Python and Arrow read the pattern alike.
SHAPE_TEXT = rf"^\s*(?:{_WKT}|({_HEX})|{_GEOJSON})"
_shape_text = re.compile(SHAPE_TEXT).match

#: The fields of a shape that `geometry_column` has put beside its projection.
_PROJECTED = ({"wkb", "crs"}, {"wkt", "crs"})
_LEAST_WKB_BYTES = 9
_GAPS = {"", *USUAL_MARKS}
#: EPSG's usual systems in degrees are from 4120 to 4999, and these are newer. 0 stands for none.
_IN_DEGREES = {0, 84, 6318, 6668, 6706, 7844}
_TO_DEGREES = "convert it to EPSG:4326, as GeoPandas' to_crs(4326) does"


@dataclass(frozen=True, repr=False)
class NotAPoint:
    """Stands in place of a value that gives no latitude and longitude."""

    what: str
    cause: str  #: what follows "which" in a message

    def __repr__(self) -> str:
        return self.what


def geometry_column(encoding: str, crs: Any, stored: pa.Array) -> pa.Array:
    """Return a column that a schema declares as shapes, in values that say all of that themselves.

    `encoding` is one of GeoArrow's, and `crs` is as in its metadata.
    """
    parts = {encoding: stored}
    if encoding not in ("wkb", "wkt"):
        shape = next((each for each in _SHAPES if each.lower() == encoding), encoding)
        parts = {"type": pa.repeat(shape, len(stored)), "coordinates": stored}
    if projection := _projection(crs):
        parts["crs"] = pa.repeat(projection, len(stored))
    if len(parts) == 1:
        return stored
    return pa.StructArray.from_arrays([*parts.values()], [*parts], mask=stored.is_null())


def geopandas_column(shapes: Any) -> pa.Array:
    """Do the same for the array of a GeoPandas column."""
    import shapely  # GeoPandas has brought it.

    stored = pa.array(shapely.to_wkb(np.asarray(shapes)), pa.large_binary())
    return geometry_column("wkb", shapes.crs and shapes.crs.to_json_dict(), stored)


def may_hold_shapes(kind: pa.DataType) -> bool:
    """Say whether values of this type can be shapes."""
    if pa.types.is_struct(kind):
        names = set(kind.names)
        return {"type", "coordinates"} <= names or names in _PROJECTED
    kind = getattr(kind, "value_type", kind) if pa.types.is_dictionary(kind) else kind
    return any(name in str(kind) for name in ("string", "binary")) and not kind.num_fields


def is_shape(value: Any) -> bool:
    """Say whether a value looks like a shape of any kind, without parsing it."""
    if isinstance(value, str):
        return _shape_text(value) is not None
    if isinstance(value, bytes):
        return len(value) >= _LEAST_WKB_BYTES and value[0] < 2 and 0 in value[2:4]
    if isinstance(value, Mapping):
        parts = "coordinates" in value or "geometries" in value
        return (parts and value.get("type") in _SHAPES) or value.keys() in _PROJECTED
    return hasattr(type(value), "geom_type")


def axis_column(column: Column, axis: str) -> Column:
    """Return each value's `lat` or `lon`. One that is null, blank or NA has none."""
    values = to_list(column)
    degrees, faults = _read(values)
    numbers = degrees[:, AXES.index(axis)]
    if not faults:
        return pa.array(numbers, mask=np.isnan(numbers))
    return [faults.get(row, None if n != n else n) for row, n in enumerate(numbers.tolist())]


def with_degrees(values: list[Any]) -> list[Any]:
    """Return the values with `[lat, lon]` in place of each shape."""
    if not (rows := [row for row, value in enumerate(values) if is_shape(value)]):
        return values
    degrees, faults = _read([values[row] for row in rows])
    values = list(values)
    for at, (row, pair) in enumerate(zip(rows, degrees.tolist(), strict=True)):
        values[row] = faults.get(at, None if pair[0] != pair[0] else pair)
    return values


def spelled_shape(shape: Any) -> str:
    """Return a point as short WKT, and for any other shape a few words on what it is."""
    [[lat, lon]], faults = _read([shape])
    if faults:
        return faults[0].what.replace("in a ", "a ", 1)
    return "POINT EMPTY" if np.isnan(lat) else f"POINT ({lon:.6g} {lat:.6g})"


def why_no_point(shape: Any) -> str:
    """Say in a few words why a shape gives no latitude and longitude."""
    fault = _read([shape])[1].get(0)
    return f"{fault.what.removeprefix('in ')}, which {fault.cause}" if fault else "empty"


def _read(values: list[Any]) -> tuple[np.ndarray, dict[int, NotAPoint]]:
    """Return a row of degrees for each value, NaN for an empty point, and the values' faults."""
    degrees, faults = np.full((len(values), 2), np.nan), dict[int, NotAPoint]()
    encoded: dict[str, dict[int, Any]] = defaultdict(dict)
    for row, value in enumerate(values):
        if isinstance(value, bytes) and is_shape(value):
            encoded["from_wkb"][row] = value
        elif isinstance(value, str) and (found := _shape_text(value)):
            if projection := found[1] and _projection(int(found[1])):
                faults[row] = _projected(projection)
            elif found[2]:
                encoded["from_wkt"][row] = value[found.start(2) :]
            else:
                encoded["from_wkb" if found[3] else "from_geojson"][row] = value.strip()
        elif is_shape(value):
            point = _of_record(value if isinstance(value, Mapping) else value.__geo_interface__)
            if isinstance(point, NotAPoint):
                faults[row] = point
            else:
                degrees[row] = point
        elif value is not None and not (isinstance(value, str) and value.strip() in _GAPS):
            faults[row] = NotAPoint(f"in {value!r:.50}", "is not WKT, WKB or GeoJSON")
    for parser, by_row in encoded.items():
        _parse(parser, by_row, degrees, faults)
    for row in np.flatnonzero((np.abs(degrees) > (90, 360)).any(axis=1)).tolist():
        y, x = degrees[row]
        cause = f"is not in degrees, longitude first: if it is projected, {_TO_DEGREES}"
        faults.setdefault(row, NotAPoint(f"the point ({x:.9g} {y:.9g})", cause))
    return degrees, faults


def _parse(
    parser: str, by_row: dict[int, Any], degrees: np.ndarray, faults: dict[int, NotAPoint]
) -> None:
    """Parse values with this function of shapely, and write each one's degrees or its fault."""
    try:
        import shapely
    except ModuleNotFoundError:
        lacking = NotAPoint("in a shape", "needs: pip install 'beam-fkc[geo]'")
        faults.update(dict.fromkeys(by_row, lacking))
        return
    rows = np.fromiter(by_row, np.int64)
    shapes = getattr(shapely, parser)(np.fromiter(by_row.values(), object), on_invalid="ignore")
    kinds, systems = shapely.get_type_id(shapes), shapely.get_srid(shapes)
    is_point = (kinds == shapely.GeometryType.POINT) & ~shapely.is_empty(shapes)
    degrees[rows[is_point]] = shapely.get_coordinates(shapes[is_point])[:, ::-1]
    for system in np.unique(systems[is_point]).tolist():
        if projection := _projection(system):
            faults.update(dict.fromkeys(rows[systems == system].tolist(), _projected(projection)))
    broken = NotAPoint("in a shape", f"is not valid {parser.removeprefix('from_').upper()}")
    for at in np.flatnonzero(kinds != shapely.GeometryType.POINT).tolist():
        shape = shapes[at]
        faults[int(rows[at])] = broken if shape is None else _other_shape(shape.geom_type)


def _of_record(shape: Mapping[str, Any]) -> tuple[float, float] | NotAPoint:
    """Return the latitude and longitude of a GeoJSON geometry."""
    if projection := _projection(shape.get("crs")):
        return _projected(projection)
    if shape.get("type") != "Point":
        return _other_shape(str(shape.get("type")))
    position = shape.get("coordinates")
    try:
        x, y, *_ = position.values() if isinstance(position, Mapping) else position or ("nan",) * 2
        return float(y), float(x)
    except (TypeError, ValueError, OverflowError):
        return NotAPoint(f"in a Point at {position!r:.40}", "is no pair of numbers")


def _projection(crs: Any) -> str | None:
    """Name a reference system that is not in degrees, or return None.

    It is given as PROJJSON, as in GeoJSON before 2016, as WKT, as a code, or by EPSG's number.
    """
    if isinstance(crs, Mapping):
        if inner := crs.get("source_crs") or next(iter(crs.get("components") or ()), None):
            return _projection(inner)
        if isinstance(named := crs.get("properties"), Mapping):
            return _projection(named.get("name"))
        is_geographic = crs.get("type") in ("GeographicCRS", "GeodeticCRS")
        return None if is_geographic or "Undefined" in str(crs.get("name")) else crs.get("name")
    if isinstance(crs, str):
        if wkt := re.search(r'(PROJ|GEO[GD])C\w+\["(.*?)"', crs):
            return wkt[2] if wkt[1] == "PROJ" else None
        code = re.search(r"(?:EPSG|CRS)\D*(?:[\d.]*[:/])?(\d{1,9})$", crs)
        return _projection(int(code[1])) if code else crs or None
    if not isinstance(crs, int) or crs in _IN_DEGREES or 4120 <= crs <= 4999:
        return None
    return f"EPSG:{crs}"


def _projected(name: str) -> NotAPoint:
    return NotAPoint(f"in {name!s:.55}", f"is projected: {_TO_DEGREES}")


def _other_shape(kind: str) -> NotAPoint:
    return NotAPoint(f"in a {kind:.30}", "is no point: give each shape's centroid in its place")
