"""Summarise messages from Pub/Sub to Pub/Sub. This is also the Dataflow Flex Template's program.

python pipelines/pubsub_summaries.py --input pubsub://projects/P/subscriptions/trips \\
    --writer_schema trip.avsc --features lat,lon --group base --time ts --quotas north=2,south=1 \\
    --window 24h --every 1h --output pubsub://projects/P/topics/summaries \\
    --rejects pubsub://projects/P/topics/rejects [Beam options]
"""

import argparse
import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_fkc.dataflow import MAX_MESSAGE_BYTES, add_parameters, operator_steps
from beam_fkc.io import EncodeJson, WritePubSub


def parser() -> argparse.ArgumentParser:
    """Return a parser of the parameters that deploy/dataflow/metadata.json describes."""
    flags = argparse.ArgumentParser(usage=__doc__, allow_abbrev=False)
    add_parameters(flags)
    return flags


def build(pipeline: beam.Pipeline, args: argparse.Namespace) -> None:
    """Add the steps. An update finds each step's state by its label, so the labels are fixed."""
    read, decode, centers = operator_steps(args)
    result = pipeline | "ReadPubSub" >> read | "Decode" >> decode | "FairCenters" >> centers
    encode = EncodeJson(max_bytes=MAX_MESSAGE_BYTES)
    result.summaries | "EncodeSummaries" >> encode | "Summaries" >> WritePubSub(args.output)
    refused = (result.late, result.rejected) | "Refused" >> beam.Flatten()
    too_large = result.summaries | "FindUnwritten" >> encode.unwritten()
    for name, entries in (("Rejects", refused), ("Unwritten", too_large)):
        entries | f"Encode{name}" >> EncodeJson() | name >> WritePubSub(args.rejects)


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
