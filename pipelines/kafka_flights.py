"""The demo's job between Kafka topics: flights in plain Avro in, summaries in JSON out.

python pipelines/kafka_flights.py kafka://HOST:PORT/flights kafka://HOST:PORT/summaries \\
    kafka://HOST:PORT/rejects flight.avsc EXPANSION_HOST:PORT [Beam options]
"""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_fkc import FairCenters
from beam_fkc.io import DecodeAvro, EncodeJson, ReadKafka, WriteKafka


def main(flights: str, output: str, rejects: str, schema: str, java: str, *flags: str) -> None:
    with beam.Pipeline(options=PipelineOptions(flags, streaming=True)) as pipeline:
        result = (
            pipeline
            | ReadKafka(flights, {"auto.offset.reset": "earliest"}, expansion_service=java)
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
            messages | f"Write{name}" >> WriteKafka(url, expansion_service=java)


if __name__ == "__main__":
    main(*sys.argv[1:])
