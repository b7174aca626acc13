"""Points as GIS tools keep them give latitude and longitude, in tables, files and streams."""

import json
import shlex
import sys
from types import SimpleNamespace

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import FairCenters, select, solve
from beam_fkc._cli.command import main
from beam_fkc.io import ReadRecords

#: They are 55.6 km apart. With longitude taken for latitude they would be 111.
POINTS = [shapely.Point(10, 60), shapely.Point(11, 60)]
UTM = {"type": "ProjectedCRS", "name": "WGS 84 / UTM zone 33N"}
WGS84 = {"type": "GeographicCRS", "name": "WGS 84"}

ENCODINGS = {
    "wkb": lambda shape: shape.wkb,
    "big-endian wkb": lambda shape: shapely.to_wkb(shape, byte_order=0),
    "ewkb": lambda shape: shapely.to_wkb(shapely.set_srid(shape, 4326), include_srid=True),
    "hex": lambda shape: shape.wkb_hex,
    "wkt": lambda shape: shape.wkt,
    "ewkt with a height": lambda shape: f"SRID=4326;{shapely.force_3d(shape).wkt.lower()}",
    "geojson text": shapely.to_geojson,
    "geojson": lambda shape: json.loads(shapely.to_geojson(shape)),
}


def declared(values, encoding="WKB", **more):
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": encoding, **more}}}
    table = pa.table({"n": [1, 2], "geometry": values})
    return table.replace_schema_metadata({"geo": json.dumps(geo)})


def radius(table, features):
    return select(table, features, k=1, metric="haversine", return_summary=True)[1].radius_bound


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Runs the command, and gives its last summary, or else its message."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(shlex.split(f"run {line} --k 1 --output out.jsonl"))
        if status:
            return capfd.readouterr().err
        return json.loads((tmp_path / "out.jsonl").read_bytes().splitlines()[-1])

    return run


@pytest.mark.parametrize("encoding", [*ENCODINGS, "objects"])
def test_a_table_of_points(encoding):
    table = pd.DataFrame({"geometry": list(map(ENCODINGS.get(encoding, lambda s: s), POINTS))})
    others = [] if encoding == "objects" else [pa.Table.from_pandas(table), pl.from_pandas(table)]
    for each in (table, *others):
        for features in ("geometry", ["geometry.lat", "geometry.lon"]):
            assert radius(each, features) == pytest.approx(55.6, abs=0.01)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_file_of_points(encoding, run):
    table = pd.DataFrame({"geometry": list(map(ENCODINGS[encoding], POINTS)), "name": ["a", "b"]})
    table.to_parquet("t.parquet")
    paths = ["t.parquet"]
    if "wkb" not in encoding:
        table.to_json("t.jsonl", orient="records", lines=True)
        paths.append("t.jsonl")
    if isinstance(table.geometry[0], str):
        table.to_csv("t.csv", index=False)
        paths.append("t.csv")
    for path in paths:
        for features in ("geometry", "geometry.lat,geometry.lon", "'*'"):
            summary = run(f"{path} --features {features} --metric haversine --window all")
            assert summary["features"] == ["geometry.lat", "geometry.lon"], (path, features)
            assert summary["radius_bound"] == pytest.approx(55.6, abs=0.01)


@pytest.mark.parametrize(
    ("features", "given", "km"),
    [
        ("geometry", {}, 55.6),
        ("*", {}, 55.6),
        ("geometry", {"metric": "euclidean"}, 1),
        ("geometry", {"scale": "minmax"}, 1),
        ("geometry.lat,geometry.lon", {}, 1),
    ],
)
def test_a_lone_column_of_points_is_measured_on_the_globe(features, given, km, run):
    table = pa.table({"geometry": [point.wkb for point in POINTS], "name": ["a", "b"]})
    pq.write_table(table, "t.parquet")
    flags = " ".join(f"--{name} {value}" for name, value in given.items())
    summary = run(f"t.parquet --features '{features}' {flags} --window all")
    assert summary["radius_bound"] == pytest.approx(km, abs=0.01)
    _, chosen = select(table.select([0]), features.split(","), k=1, return_summary=True, **given)
    assert chosen.radius_bound == pytest.approx(km, abs=0.01)


@pytest.mark.parametrize("features", ["'pos.*'", "pair"])
def test_plain_numbers_stay_flat_whatever_their_names(features, run):
    rows = [
        {"pos": {"lat": point.y, "lon": point.x}, "pair": [point.y, point.x]} for point in POINTS
    ]
    pq.write_table(pa.Table.from_pylist(rows), "t.parquet")
    assert run(f"t.parquet --features {features} --window all")["metric"] == "euclidean"


def test_the_transform_never_measures_points_flat_unasked(tmp_path):
    rows = [{"geometry": point.wkt, "g": "1.0"} for point in POINTS]
    pq.write_table(pa.Table.from_pylist(rows), path := str(tmp_path / "t.parquet"))
    job = {"features": "geometry", "group": "g", "quotas": {"1.0": 1}, "window": "all"}
    with beam.Pipeline("FnApiRunner") as pipeline:
        read = pipeline | ReadRecords(path) | "Files" >> FairCenters(**job)
        unseen = pipeline | beam.Create(rows) | "Dicts" >> FairCenters(**job)
        radii = read.summaries | beam.Map(lambda summary: round(summary["radius_bound"], 1))
        told = unseen.rejected | beam.Map(lambda bad: "--metric haversine" in bad["reason"])
        assert_that((radii, told) | beam.Flatten(), equal_to([55.6, True, True]))


def test_points_that_come_unforeseen_ask_for_the_metric(run, tmp_path):
    table = pd.DataFrame({"geometry": [point.wkt for point in POINTS]})
    table.to_json("t.log", orient="records", lines=True)
    said = run("t.log --features geometry --follow --drain --window 2pts --every 2pts")
    assert "give --metric haversine" in said
    with pytest.raises(ValueError, match="metric='haversine'"):
        solve(table, k=1)
    served = solve(table, k=1, metric="haversine", fixed=table[:1])
    assert served.radius_bound == pytest.approx(0, abs=0.01)


def test_a_printed_table_spells_shapes_and_bytes(run, capfd):
    shapes = [POINTS[0].wkb, POINTS[1].buffer(1).wkb]
    table = declared(shapes).append_column("tag", [[b"ok", b"\xff\x00"]])
    pq.write_table(table, "t.parquet")
    assert main(["select", "t.parquet", "--features", "n", "--k", "2"]) == 0
    lines = [" ".join(line.split()) for line in capfd.readouterr().out.splitlines()]
    assert lines[1:] == ["1 POINT (10 60) ok 1", "2 a Polygon ff00 1"]


def test_a_geojson_file(run, tmp_path):
    features = [
        {"type": "Feature", "properties": {"n": 5}, "geometry": ENCODINGS["geojson"](point)}
        for point in POINTS
    ]
    (tmp_path / "t.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert run("t.geojson --features geometry,n --window all")["centers"][0]["vector"][::2] == [
        60,
        5,
    ]


@pytest.mark.parametrize("features", ["geometry", "geometry.lat,geometry.lon"])
@pytest.mark.parametrize("encoding", ["wkt", "geojson"])
def test_a_stream_of_points(features, encoding, run, tmp_path):
    lines = (json.dumps({"geometry": ENCODINGS[encoding](point)}) + "\n" for point in POINTS)
    (tmp_path / "t.log").write_text("".join(lines))
    flags = "--follow --drain --metric haversine --window 2pts --every 2pts"
    assert run(f"t.log --features {features} {flags}")["radius_bound"] == pytest.approx(55.6, 1e-3)


@pytest.mark.parametrize(
    "table",
    [
        declared([point.wkb for point in POINTS]),
        declared([point.wkb for point in POINTS], crs=WGS84),
        declared([{"x": point.x, "y": point.y} for point in POINTS], "point"),
    ],
)
def test_geoparquet(table, run):
    pq.write_table(table, "t.parquet")
    summary = run("t.parquet --features geometry,n --window all")
    assert summary["centers"][0]["vector"] in ([60, 10, 1], [60, 11, 2])
    assert radius(table, "geometry") == pytest.approx(55.6, abs=0.01)
    assert select(table, ["n", "geometry"], k=2, size_column=None).equals(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (declared([point.wkb for point in POINTS], crs=UTM), "UTM zone 33N, which is projected"),
        (declared([point.buffer(1).wkb for point in POINTS]), "Polygon, which is no point"),
        (declared([[{"x": 1.0, "y": 2.0}]] * 2, "linestring"), "LineString, which is no point"),
        (declared([POINTS[0].wkb, POINTS[0].wkb[:12]]), "is not valid WKB"),
        (declared([POINTS[0].wkb, shapely.Point().wkb]), "is missing"),
        (declared(["SRID=3857;POINT (1 2)"] * 2, "WKT"), "EPSG:3857, which is projected"),
        (declared(["POINT (500000 6650000)"] * 2, "WKT"), "which is not in degrees"),
    ],
)
def test_what_is_no_point_is_named_only_if_it_is_used(table, message, run):
    pq.write_table(table, "t.parquet")
    assert message in run("t.parquet --features geometry --window all")
    assert run("t.parquet --features n --keep '*' --window all")["count"] == 2
    with pytest.raises(ValueError, match=message):
        select(table, "geometry", k=1)
    assert select(table, "n", k=1).num_rows == 1


def test_the_extra_is_asked_for_only_if_it_is_needed(monkeypatch):
    table = declared([point.wkb for point in POINTS])
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ValueError, match=r"pip install 'beam-fkc\[geo\]'"):
        select(table, "geometry", k=1)
    assert select(table, "n", k=1).num_rows == 1


class GeometryDtype(pd.api.extensions.ExtensionDtype):
    name, type = "geometry", shapely.Geometry


class GeometryArray(pd.api.extensions.ExtensionArray):
    """Has what is used of GeoPandas' array, which is too heavy to install for one test."""

    dtype = GeometryDtype()

    def __init__(self, shapes, crs):
        self._shapes, self.crs = np.array(shapes), crs

    def __len__(self):
        return len(self._shapes)

    def __getitem__(self, rows):
        found = self._shapes[rows]
        return GeometryArray(found, self.crs) if isinstance(found, np.ndarray) else found

    def take(self, rows, **_):
        return self[rows]

    def copy(self):
        return self[:]


def test_a_geodataframe_needs_no_features():
    def table(crs):
        shapes = GeometryArray(POINTS, SimpleNamespace(to_json_dict=lambda: crs))
        return pd.DataFrame({"geometry": shapes})

    _, summary = select(table(WGS84), k=1, return_summary=True)
    assert summary.radius_bound == pytest.approx(55.6, abs=0.01)
    with pytest.raises(ValueError, match="UTM zone 33N, which is projected"):
        select(table(UTM), "geometry", k=1)
    with pytest.raises(ValueError, match=r"no column describes .*UTM zone 33N, which is projected"):
        select(table(UTM), k=1)
