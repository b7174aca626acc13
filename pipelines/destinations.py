"""Show where New York flew each day, in six flights: python pipelines/destinations.py OUT.jsonl

Two flights a day go to Honolulu, 3,800 km past any other. As outliers they are listed, and
neither spend a center nor set the radius.
"""

import sys
from pathlib import Path

import apache_beam as beam

from beam_fkc import FairCenters
from beam_fkc.io import ReadRecords, WriteSummaries, read_summaries

FLIGHTS = Path(__file__).with_name("destinations.avro")


def main(output: str) -> None:
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = (
            pipeline
            | ReadRecords(str(FLIGHTS))
            | FairCenters(
                features=["lat", "lon"],
                metric="haversine",
                group="origin",
                time="departure",
                keep=["dest"],
                quotas={"EWR": 2, "JFK": 2, "LGA": 2},
                outliers=2,
                window="24h",
                every="24h",
            )
        )
        result.summaries | WriteSummaries(output)

    for day in read_summaries(output):
        centers, outliers = (
            " ".join(sorted(flight["record"]["dest"] for flight in day[name]))
            for name in ("centers", "outliers")
        )
        print(
            f"{day['window_start'][:10]}: {day['count']} flights land within "
            f"{day['radius_bound']:,.0f} km of {centers}; left out: {outliers or 'none'}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:] or ["destinations.jsonl"])
