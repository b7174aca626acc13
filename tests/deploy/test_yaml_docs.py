"""The pipeline of docs/guides/yaml.md, as it is written."""

import csv
import json

from apache_beam.yaml import main

from tests.test_docs import BLOCK, ROOT

TRIPS = """ts,lat,lon,base
2024-05-01T08:01:00Z,45.4,11.8,north
2024-05-01T08:02:00Z,45.1,11.9,south
2024-05-01T08:03:00Z,,11.7,south
"""


def test_it_writes_centers_and_errors(tmp_path, monkeypatch):
    blocks = BLOCK.findall((ROOT / "docs/guides/yaml.md").read_text())
    [pipeline] = [code for _, kind, code in blocks if kind == "yaml"]
    (tmp_path / "trips.csv").write_text(TRIPS)
    monkeypatch.chdir(tmp_path)
    main.run(["--yaml_pipeline", pipeline])
    [centers], [errors] = tmp_path.glob("centers.csv*"), tmp_path.glob("errors.json*")
    rows = csv.DictReader(centers.read_text().splitlines())
    assert {(row["group"], row["lat"]) for row in rows} == {("north", "45.4"), ("south", "45.1")}
    [error] = map(json.loads, errors.read_text().splitlines())
    assert "lat" in error["msg"]
