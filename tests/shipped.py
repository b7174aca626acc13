"""The real data that comes with the repository, read without the package."""

from pathlib import Path

import fastavro

PIPELINES = Path(__file__).resolve().parents[1] / "pipelines"
FLIGHTS = PIPELINES / "flights-2013-01.avro"
DESTINATIONS = PIPELINES / "destinations.avro"
AIRPORT_NAMES = PIPELINES / "airport-names.avro"

#: The columns of `FLIGHTS` that place a flight.
DELAYS = ["dep_delay", "arr_delay", "air_time"]


def records(path):
    with path.open("rb") as file:
        return list(fastavro.reader(file))


def flags(**job):
    """The command's flags for these keywords of `FairCenters`. Those that are None are left out."""
    words = [] if job.get("window", "") is not None else ["--window=all"]
    for name, value in job.items():
        if isinstance(value, dict):
            value = [f"{part}={number}" for part, number in value.items()]
        if value is not None:
            flag = "quota" if name == "quotas" else name.replace("_", "-")
            words.append(f"--{flag}={','.join(value) if isinstance(value, list) else value}")
    return words
