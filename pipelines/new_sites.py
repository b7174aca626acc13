"""Place six service stations beside three that exist: python pipelines/new_sites.py OUT.jsonl

Every flight of a week should land near a station. Each region gets one to three of the new ones,
and only an airport with two flights a day can have one.
"""

import sys
from collections import Counter
from pathlib import Path

import apache_beam as beam
import fastavro

from beam_fkc import FairCenters
from beam_fkc.io import WriteSummaries, read_summaries

FLIGHTS = Path(__file__).with_name("destinations.avro")
EXISTING = ["ATL", "HNL", "ORD"]


def region(lon: float) -> str:
    return "west" if lon < -104 else "middle" if lon < -87 else "east"


def main(output: str) -> None:
    with FLIGHTS.open("rb") as file:
        flights = list(fastavro.reader(file))
    landings = Counter(flight["dest"] for flight in flights)
    places = {flight["dest"]: (flight["lat"], flight["lon"]) for flight in flights}
    for flight in flights:
        flight.update(region=region(flight["lon"]), busy=landings[flight["dest"]] >= 14)

    with beam.Pipeline("FnApiRunner") as pipeline:
        result = (
            pipeline
            | beam.Create(flights, reshuffle=False)
            | FairCenters(
                features=["lat", "lon"],
                metric="haversine",
                group="region",
                eligible="busy",
                keep=["dest"],
                quotas={"west": (1, 3), "middle": (1, 3), "east": (1, 3)},
                k=6,
                fixed=[places[airport] for airport in EXISTING],
                cluster_sizes=True,
                window="all",
            )
        )
        result.summaries | WriteSummaries(output)

    [week] = read_summaries(output)
    print(
        f"{week['count']:,} flights land within {week['radius_bound']:,.0f} km of a station, and "
        f"no choice gets under {week['optimum_bound']:,.0f} km. "
        f"Each station's flights, give or take {week['cluster_size_error']}:"
    )
    for airport, place in zip(EXISTING, week["fixed"], strict=True):
        print(f"{place['cluster_size']:6,}  {airport}, existing")
    for new in week["centers"]:
        print(f"{new['cluster_size']:6,}  {new['record']['dest']}, new in the {new['group']}")


if __name__ == "__main__":
    main(*sys.argv[1:] or ["new-sites.jsonl"])
