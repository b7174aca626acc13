"""Summarise each airport's working day as it goes: python pipelines/sessions.py OUT.jsonl

A day is a session, which ends when no flight has left for three hours. An early summary comes for
every hundred flights. Two days of flights are replayed as a stream, so this needs no broker.
"""

import itertools
import json
import sys
from pathlib import Path

import apache_beam as beam
import fastavro
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import trigger
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_fkc import FairCenterCombineFn

FLIGHTS = Path(__file__).with_name("flights-2013-01.avro")
HOUR = 3600


def replay() -> TestStream:
    with FLIGHTS.open("rb") as file:
        timed = [(flight["departure"].timestamp(), flight) for flight in fastavro.reader(file)]
    timed.sort(key=lambda pair: pair[0])
    stream, end = TestStream(), timed[0][0] + 46 * HOUR
    for hour, flights in itertools.groupby(timed, lambda pair: pair[0] // HOUR * HOUR):
        if hour < end:
            stream.advance_watermark_to(hour)
            stream.add_elements([beam.window.TimestampedValue(f, time) for time, f in flights])
    return stream.advance_watermark_to_infinity()


def placed(pair, window=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam) -> dict:
    """Add what only Beam knows: the key, the window, and whether more may come."""
    key, summary = pair
    edges = {"window_start": window.start.to_rfc3339(), "window_end": window.end.to_rfc3339()}
    return summary | edges | {"key": key, "partial": pane.timing == PaneInfoTiming.EARLY}


def append(summary: dict, path: str) -> None:
    with open(path, "a") as file:
        print(json.dumps(summary), file=file)


def main(output: str) -> None:
    Path(output).write_text("")
    centers = FairCenterCombineFn(
        features=["dep_delay", "arr_delay"], time="departure", keep=["flight", "dest"], k=4
    )
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        (
            pipeline
            | replay()
            | beam.WithKeys(lambda flight: flight["origin"])
            | beam.WindowInto(
                beam.window.Sessions(3 * HOUR),
                trigger=trigger.AfterWatermark(early=trigger.AfterCount(100)),
                accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
            )
            | beam.CombinePerKey(centers)
            | beam.Map(placed)
            | beam.Map(append, output)
        )


if __name__ == "__main__":
    main(*sys.argv[1:] or ["sessions.jsonl"])
