"""The yardstick of cluster.py: reads a topic with Beam's reader, and only counts the messages."""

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


def main(source: str, output: str, *flags: str) -> None:
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        (
            pipeline
            | ReadKafka(source, packed=False)
            | beam.ParDo(CountBundle()).with_output_types(tuple[bytes, bytes])
            | WriteKafka(output)
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
