"""Avro messages from Pub/Sub in, summaries out. This is also the Dataflow Flex Template's program.

python pipelines/pubsub_summaries.py --input pubsub://projects/P/subscriptions/trips \\
    --writer_schema trip.avsc --features lat,lon --group base --time ts --quotas north=2,south=1 \\
    --window 24h --every 1h --output pubsub://projects/P/topics/summaries \\
    --rejects pubsub://projects/P/topics/rejects [Beam options]
"""

import argparse
import json
import sys

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from beam_fkc import FairCenters
from beam_fkc.io import DecodeAvro, EncodeJson, ReadPubSub, WritePubSub


def quotas(text: str) -> dict[str, int]:
    pairs = (item.rpartition("=") for item in text.split(","))
    return {group: int(quota) for group, _, quota in pairs}


def parser() -> argparse.ArgumentParser:
    """deploy/dataflow/metadata.json describes each of these."""
    flags = argparse.ArgumentParser(usage=__doc__, allow_abbrev=False)
    for name in ("input", "output", "rejects", "writer_schema", "group", "window", "every"):
        flags.add_argument(f"--{name}", required=True)
    flags.add_argument("--features", required=True, type=lambda text: text.split(","))
    flags.add_argument("--quotas", required=True, type=quotas)
    flags.add_argument("--max_delay", default="1m")  # Pub/Sub keeps no order.
    flags.add_argument("--max_points", type=int)
    flags.add_argument("--effort", type=float, default=1.0)
    flags.add_argument("--metric", default="euclidean")
    for name in ("time", "time_attribute", "key", "id", "clock"):
        flags.add_argument(f"--{name}")
    return flags


def build(pipeline: beam.Pipeline, args: argparse.Namespace) -> None:
    """An update finds each step's state by its label, so the labels are fixed."""
    with FileSystems.open(args.writer_schema) as file:
        schema = json.load(file)
    result = (
        pipeline
        | ReadPubSub(args.input, time_attribute=args.time_attribute)
        | "Decode" >> DecodeAvro(framing="plain", schemas=[schema])
        | FairCenters(
            features=args.features,
            group=args.group,
            time=args.time,
            key=args.key,
            id=args.id,
            quotas=args.quotas,
            window=args.window,
            every=args.every,
            clock=args.clock,
            max_delay=args.max_delay,
            max_points=args.max_points,
            effort=args.effort,
            metric=args.metric,
        )
    )
    result.summaries | "EncodeSummaries" >> EncodeJson() | "Summaries" >> WritePubSub(args.output)
    refused = (result.late, result.rejected) | "Refused" >> beam.Flatten()
    refused | "EncodeRejects" >> EncodeJson() | "Rejects" >> WritePubSub(args.rejects)


def main(*words: str) -> None:
    args, beam_flags = parser().parse_known_args(words)
    pipeline = beam.Pipeline(options=PipelineOptions(beam_flags, streaming=True))
    build(pipeline, args)
    job = pipeline.run()
    # A template's launcher needs the program to end. Any other job may live in this process.
    if not isinstance(pipeline.runner, beam.runners.DataflowRunner):
        job.wait_until_finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
