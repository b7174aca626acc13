"""Run the demo's job between Kafka topics: flights in plain Avro in, summaries in JSON out.

python pipelines/kafka_flights.py kafka://HOST:PORT/flights kafka://HOST:PORT/summaries \\
    kafka://HOST:PORT/rejects flight.avsc FLINK_HOST:PORT CHECKPOINT_FOLDER [Beam options]
"""

import sys

import apache_beam as beam

from beam_fkc import FairCenters
from beam_fkc.io import DecodeAvro, EncodeJson, ReadKafka, WriteKafka, flink_options


def main(
    flights: str, output: str, rejects: str, schema: str, flink: str, checkpoints: str, *flags: str
) -> None:
    with (
        flink_options(flink, checkpoints, flags) as options,
        beam.Pipeline(options=options) as pipeline,
    ):
        result = (
            pipeline
            | ReadKafka(flights)
            | DecodeAvro("plain", schema)
            | FairCenters(
                features=["dep_delay", "arr_delay", "air_time"],
                group="origin",
                time="departure",
                keep=["flight", "dest"],
                quotas={"EWR": 2, "JFK": 2, "LGA": 2},
                window="24h",
                every="6h",
            )
        )
        refused = (result.late, result.rejected) | "Refused" >> beam.Flatten()
        for name, entries, url in (
            ("Summaries", result.summaries, output),
            ("Rejects", refused, rejects),
        ):
            messages = entries | f"Encode{name}" >> EncodeJson()
            messages | f"Write{name}" >> WriteKafka(url)


if __name__ == "__main__":
    main(*sys.argv[1:])
