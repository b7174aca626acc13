"""The command on real data: held to a brute-force oracle, and to the example program."""

import csv
import gzip
import shlex
from datetime import datetime
from itertools import islice
from pathlib import Path

import pytest

from tests import oracle, shipped
from tests.shipped import AIRPORT_NAMES, DELAYS, DESTINATIONS, FLIGHTS

pytestmark = pytest.mark.slow

DAILY = {"time": "departure", "window": "24h", "every": "12h"}
BY_ORIGIN = {"features": DELAYS, "group": "origin", "quotas": {"EWR": 3, "JFK": 2, "LGA": 2}}
BY_DEST = {"features": DELAYS, "group": "dest"}
PLACES = {"features": ["lat", "lon"], "group": "origin", "metric": "haversine"}

SHIPPED = {
    "time windows": (FLIGHTS, BY_ORIGIN | DAILY | {"keep": ["flight", "dest"]}),
    "count windows": (FLIGHTS, BY_ORIGIN | {"window": "5000pts", "every": "3000pts"}),
    "gaps between windows": (
        FLIGHTS,
        BY_ORIGIN | DAILY | {"window": "5h", "metric": "manhattan", "scale": {"air_time": 0.25}},
    ),
    "keys and shortfall": (
        FLIGHTS,
        BY_DEST | DAILY | {"key": "origin", "quotas": {"ORD": 3, "LAX": 2, "HNL": 2}},
    ),
    "k per window": (FLIGHTS, BY_DEST | DAILY | {"k_per_window": 9, "metric": "chebyshev"}),
    "outliers": (FLIGHTS, BY_ORIGIN | DAILY | {"outliers": 5}),
    "haversine": (DESTINATIONS, PLACES | DAILY | {"k_per_window": 8, "outliers": 2}),
    "angular": (
        AIRPORT_NAMES,
        {"features": ["embedding"], "group": "zone", "id": "faa", "metric": "angular"}
        | {"k_per_window": 14, "window": None},
    ),
}


@pytest.fixture
def summarise(command, lines):
    def run(path, **job):
        words = ["run", str(path), *shipped.flags(**job), "--output=out.jsonl"]
        assert command(shlex.join(words)).errors == []
        return lines("out.jsonl")

    return run


@pytest.mark.parametrize("name", SHIPPED)
def test_the_oracle_accepts_every_summary_of_the_shipped_data(summarise, name):
    path, job = SHIPPED[name]
    assert oracle.check(shipped.records(path), summarise(path, **job), **job) < 1.1


def test_the_oracle_accepts_shards_and_sticky_centers(summarise):
    job = BY_ORIGIN | DAILY
    summaries = summarise(FLIGHTS, **job, shards=3, sticky=0.1)
    assert oracle.check(shipped.records(FLIGHTS), summaries, **job) < 1.1 * 1.1


PICKUPS = {"features": ["Lat", "Lon"], "group": "Base", "time": "Date/Time", "window": "24h"}
COVERTYPE = {"features": [f"f{n}" for n in range(54)], "group": "cover", "window": "10000pts"}
WISDM = {"features": ["x", "y", "z"], "group": "activity", "window": "10000pts"}


@pytest.mark.parametrize(
    ("name", "rows", "job"),
    [
        ("pickups", (None, 16), PICKUPS | {"every": "1h"}),
        ("pickups", (None, 40), PICKUPS | {"every": "12h", "key": "Base"}),
        ("covertype", (14_500, 1), COVERTYPE | {"every": "2000pts"}),
        ("wisdm", (60_000, 1), WISDM | {"every": "2500pts"}),
    ],
    ids=["pickups", "pickups by key", "covertype", "wisdm"],
)
def test_the_oracle_accepts_every_summary_of_other_data(summarise, shared, name, rows, job):
    with gzip.open(shared / "data" / f"{name}.csv.gz") as file:
        sample = next(file) + b"".join(islice(file, 0, *rows))  # Up to a row, and by a step.
    Path("in.csv.gz").write_bytes(gzip.compress(sample, 1))
    summaries = summarise("in.csv.gz", **job, k=14)
    quotas = summaries[0]["quotas"]
    assert sum(quotas.values()) == 14

    records = list(csv.DictReader(sample.decode().splitlines()))
    for record in records if "time" in job else ():
        record["Date/Time"] = datetime.strptime(record["Date/Time"], "%m/%d/%Y %H:%M:%S")
    assert oracle.check(records, summaries, **job, quotas=quotas) < 1.1
