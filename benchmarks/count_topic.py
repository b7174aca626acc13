"""The yardstick of cluster.py: reads a topic and counts its messages, without decoding them."""

import sys
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import GlobalWindows

from beam_fkc.io import ReadKafka, WriteKafka


class CountBundle(beam.DoFn):
    def start_bundle(self) -> None:
        self._count = 0

    def process(self, message: Any) -> None:
        self._count += 1

    def finish_bundle(self) -> Iterator[Any]:
        yield GlobalWindows.windowed_value((b"", b"%d" % self._count))


def main(source: str, output: str, java: str, *flags: str) -> None:
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        (
            pipeline
            | ReadKafka(source, {"auto.offset.reset": "earliest"}, java)
            | beam.ParDo(CountBundle()).with_output_types(tuple[bytes, bytes])
            | WriteKafka(output, expansion_service=java)
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
