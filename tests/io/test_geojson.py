"""A file of GeoJSON gives a record for each feature."""

import json

import pytest

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.whole_table import read_table
from beam_fkc.io import Dialect
from tests.io.support import rows_of

PLACES = [{"type": "Point", "coordinates": [10.0 + n, 60.0]} for n in range(2)]
FEATURES = [
    {"type": "Feature", "id": n, "properties": {"x": n, "type": "shop"}, "geometry": place}
    for n, place in enumerate(PLACES)
]


def collection(crs=None, last=False, **options):
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    members = {"type": "FeatureCollection", "features": FEATURES}
    return json.dumps(members | named if last else named | members, **options)


FILES = {
    "one line": collection(),
    "indented": collection("urn:ogc:def:crs:OGC:1.3:CRS84", indent=2),
    "sorted": collection("EPSG:4326", sort_keys=True),
    "a system at the end": collection("urn:ogc:def:crs:EPSG::4326", last=True),
    "lines": "".join(f"{json.dumps(each)}\n" for each in FEATURES),
    "a sequence": "".join(f"\x1e{json.dumps(each)}\n" for each in FEATURES),
    "an array": json.dumps(FEATURES),
}


@pytest.mark.parametrize("name", FILES)
def test_properties_are_columns(write, vectors, name):
    path = write(FILES[name])
    expected = [{"id": n, "x": n, "type": "shop", "geometry": PLACES[n]} for n in range(2)]
    assert read_table([str(path)], Dialect()).table.to_pylist() == expected
    assert [json.loads(row["geometry"]) for row in rows_of(path)] == PLACES
    assert vectors(path, "x") == [[0], [1]]


@pytest.mark.parametrize("last", [False, True])
def test_projected_coordinates_are_refused_by_name(write, vectors, last):
    with pytest.raises(UsageError, match=r"EPSG::3857, and not in degrees"):
        vectors(write(collection("urn:ogc:def:crs:EPSG::3857", last)), "x")


def test_nothing_after_a_collection_is_dropped_unseen(write, vectors):
    with pytest.raises(DataError, match="more follows it"):
        vectors(write(f"{collection()}\n{collection()}\n"), "x")


def test_nothing_before_a_collection_is_either(write, vectors):
    with pytest.raises(UsageError, match="must be all of its file"):
        vectors(write(f"// exported today\n{collection()}\n", "a.geojson"), "x")


def test_a_feature_with_a_misspelt_type_keeps_its_properties(write, vectors):
    assert vectors(write(collection().replace('"Feature"', '"feature"', 1)), "x") == [[0], [1]]


def test_a_field_named_features_is_not_geojson(write, vectors):
    assert vectors(write('{"features": [1, 2]}\n{"features": [3, 4]}\n')) == [[1, 2], [3, 4]]
