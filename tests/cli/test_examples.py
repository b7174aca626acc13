"""The worked uses in pipelines/, checked against their data."""

import runpy
from collections import Counter
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd
import pytest

from beam_fkc import Summary
from beam_fkc.io import read_summaries

PIPELINES = Path(__file__).parents[2] / "pipelines"


def run(program, data, tmp_path):
    runpy.run_path(str(PIPELINES / program))["main"](str(tmp_path / "out.jsonl"))
    with (PIPELINES / data).open("rb") as file:
        return pd.DataFrame(fastavro.reader(file)), list(read_summaries(tmp_path / "out.jsonl"))


def on_sphere(degrees):
    lat, lon = np.radians(np.array(degrees)).T
    return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def widest_angle(vectors, centers):
    a, b = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (vectors, centers))
    return np.arccos((a @ b.T).max(axis=1).min())


def test_the_flights_to_honolulu_are_the_outliers(tmp_path, capsys):
    flights, days = run("destinations.py", "destinations.avro", tmp_path)
    places = on_sphere(flights[["lat", "lon"]])
    assert len(days) == 7
    for day in days:
        rows = flights[flights.departure.between(day["window_start"], day["window_end"], "left")]
        honolulu = rows.index[rows.dest == "HNL"]
        assert sorted(flight["id"] for flight in day["outliers"]) == list(honolulu)
        centers = places[[center["id"] for center in day["centers"]]]
        radius = 6371 * widest_angle(places[rows.index.difference(honolulu)], centers)
        assert day["optimum_bound"] <= radius <= day["radius_bound"] < 2000
    assert capsys.readouterr().out.count("left out: HNL HNL") == 7


def test_every_time_zone_gives_an_exemplar(tmp_path, capsys):
    airports, [summary] = run("exemplars.py", "airport-names.avro", tmp_path)
    zones = Counter(center["group"] for center in summary["centers"])
    assert zones == summary["quotas"]
    assert (zones.total(), set(zones)) == (14, set(airports.zone))
    chosen = airports[airports.faa.isin([center["id"] for center in summary["centers"]])]
    radius = widest_angle(np.stack(airports.embedding), np.stack(chosen.embedding))
    assert summary["optimum_bound"] <= radius <= summary["radius_bound"] + 1e-9
    printed = capsys.readouterr().out
    assert all(name in printed for name in chosen.name)


@pytest.mark.slow
def test_new_sites_are_busy_airports_in_every_region(tmp_path, capsys):
    flights, [week] = run("new_sites.py", "destinations.avro", tmp_path)
    regions = Counter(center["group"] for center in week["centers"])
    assert (regions.total(), len(regions), max(regions.values()) <= 3) == (6, 3, True)
    assert all((flights.dest == c["record"]["dest"]).sum() >= 14 for c in week["centers"])
    stations = week["centers"] + week["fixed"]
    places, sites = on_sphere(flights[["lat", "lon"]]), on_sphere([s["vector"] for s in stations])
    radius = 6371.0088 * widest_angle(places, sites)
    assert week["optimum_bound"] - 1e-6 <= radius <= week["radius_bound"] + 1e-6
    sizes = np.array([station["cluster_size"] for station in stations])
    assert sizes.sum() == week["count"] == len(flights)
    exact = np.bincount((places @ sites.T).argmax(axis=1))
    assert np.abs(sizes - exact).max() <= week["cluster_size_error"]
    assert capsys.readouterr().out.count("new in the") == 6


def test_files_made_from_the_airports_carry_their_licence():
    for name in ("destinations.avro", "airport-names.avro"):
        with (PIPELINES / name).open("rb") as file:
            notice = fastavro.reader(file).writer_schema["doc"]
        assert "OpenFlights" in notice
        assert "opendatacommons.org/licenses/odbl" in notice


@pytest.mark.slow
def test_each_session_has_early_summaries_and_then_a_whole_one(tmp_path):
    flights, panes = run("sessions.py", "flights-2013-01.avro", tmp_path)
    whole = [pane for pane in panes if not pane["partial"]]
    assert Counter(pane["key"] for pane in whole) == {"EWR": 2, "JFK": 2, "LGA": 2}
    for last in whole:
        rows = flights[flights.origin == last["key"]]
        rows = rows[rows.departure.between(last["window_start"], last["window_end"], "left")]
        points = rows[["dep_delay", "arr_delay"]].to_numpy(float)
        radius = Summary.from_dict(last).assign(points)[1].max()
        assert (last["count"], len(last["centers"])) == (len(rows), 4)
        assert last["optimum_bound"] <= radius <= last["radius_bound"]
        own = [p for p in panes if p["key"] == last["key"] and p["partial"]]
        early = [p["count"] for p in own if p["window_start"] == last["window_start"]]
        assert 100 <= min(early) < last["count"]
