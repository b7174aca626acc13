"""The command on the shipped data and on larger made-up tables, held to a brute-force oracle."""

import shlex

import numpy as np
import pandas as pd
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


def clusters(size, dimensions):
    """Records in clusters that drift, with groups of uneven sizes and times as a US export has."""
    rng, rows = np.random.default_rng(dimensions), np.arange(size)
    cluster = (rows // 2000 + rng.geometric(0.4, size)) % 20
    vectors = 5 * rng.normal(size=(20, dimensions))[cluster] + rng.normal(size=(size, dimensions))
    times = pd.Timestamp("2024-05-13") + pd.to_timedelta(rng.integers(10**6, size=size), "s")
    table = pd.DataFrame(vectors.round(3)).add_prefix("f")
    return table.assign(g=[f"g{each % 5}" for each in cluster], **{"Date/Time": times})


@pytest.mark.parametrize(
    ("dimensions", "spans"),
    [
        (2, {"time": "Date/Time", "window": "24h", "every": "1h"}),
        (2, {"time": "Date/Time", "window": "24h", "every": "12h", "key": "g"}),
        (3, {"window": "10000pts", "every": "2500pts"}),
        (54, {"window": "10000pts", "every": "2000pts"}),
    ],
)
def test_the_oracle_accepts_every_summary_of_clusters(summarise, dimensions, spans):
    table = clusters(14_500, dimensions)
    table.to_csv("in.csv.gz", index=False, date_format="%m/%d/%Y %H:%M:%S")
    job = spans | {"features": list(table)[:dimensions], "group": "g"}
    summaries = summarise("in.csv.gz", **job, k=14)
    quotas = summaries[0]["quotas"]
    assert sum(quotas.values()) == 14
    assert oracle.check(table.to_dict("records"), summaries, **job, quotas=quotas) < 1.1
