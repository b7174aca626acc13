"""FairCenterCombineFn as a program for a cluster: combine_job.py FILE|TOPIC OUTPUT [Beam's flags]

Each line of the output is [key, window's start, window's end, whether it is early, summary].
"""

import json
import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_fkc import FairCenterCombineFn
from beam_fkc.io import ReadKafka

QUOTAS = {"a": 3, "b": 2}
CENTERS = FairCenterCombineFn(
    features=["x", "y"], group="g", id="id", quotas=QUOTAS, max_points=600
)


def write(pair, path, window=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam):
    line = [pair[0], float(window.start), float(window.end), pane.timing == PaneInfoTiming.EARLY]
    with open(path, "a") as file:
        file.write(json.dumps([*line, pair[1]]) + "\n")


def keyed(text):
    record = json.loads(text)
    return record["key"], record


def stamped(pair):
    return TimestampedValue(pair, pair[1]["t"])


def main(source, output, *flags):
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        if source.startswith("kafka://"):
            pairs = pipeline | ReadKafka(source, timestamps="create", packed=False)
            pairs |= beam.Map(lambda message: keyed(message[1]))
            pairs |= beam.WindowInto(
                Sessions(600),
                trigger=trigger.AfterWatermark(early=trigger.AfterCount(1000)),
                accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
            )
        else:
            pairs = pipeline | beam.io.ReadFromText(source) | beam.Map(keyed) | beam.Map(stamped)
            pairs |= beam.WindowInto(FixedWindows(3600))
            # A fan-out ships accumulators without their coder.
            hot = pairs | beam.MapTuple(lambda _, record: ("all", record))
            hot |= "Hot" >> beam.CombinePerKey(CENTERS).with_hot_key_fanout(4)
            hot | "WriteHot" >> beam.Map(write, output)
        pairs | beam.CombinePerKey(CENTERS) | beam.Map(write, output)


if __name__ == "__main__":
    main(*sys.argv[1:])
