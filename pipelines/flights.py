"""Run the demo's job as a Beam program: python pipelines/flights.py OUT.jsonl [Beam options]"""

import sys
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_fkc import FairCenters
from beam_fkc.io import ReadRecords, WriteRejects, WriteSummaries

FLIGHTS = Path(__file__).with_name("flights-2013-01.avro")


def main(output: str, *beam_flags: str) -> None:
    # Beam's default runner first downloads Prism. This one needs nothing; a flag overrides it.
    runner = "--runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner"
    with beam.Pipeline(options=PipelineOptions([runner, *beam_flags])) as pipeline:
        result = (
            pipeline
            | ReadRecords(str(FLIGHTS))
            | FairCenters(
                features=["dep_delay", "arr_delay", "air_time"],
                group="origin",
                time="departure",
                keep=["flight", "dest"],
                quotas={"EWR": 2, "JFK": 2, "LGA": 2},
                window=timedelta(hours=24),
                every=timedelta(hours=6),
            )
        )
        result.summaries | WriteSummaries(output)
        result.rejected | WriteRejects(f"{output}.rejects")


if __name__ == "__main__":
    main(*sys.argv[1:] or ["flights.jsonl"])
