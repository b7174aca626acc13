"""The solve step, downstream of the sketches so that it can run on other workers."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_fkc._hosts.beam.counters import note_summary
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.tasks import SolveBatch
from beam_fkc.io.timestamps import with_timestamp


class BatchCoder(beam.coders.Coder):
    """Encodes a batch of coresets that leaves its worker."""

    __module__ = "beam_fkc.transforms.solving"  # Jobs' graphs hold this path: see `_moved.py`.

    def encode(self, value: SolveBatch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> SolveBatch:
        return SolveBatch.from_bytes(encoded)

    def estimate_size(self, value: SolveBatch) -> int:
        """Runners sample sizes even between fused steps, which must not cost an encoding."""
        return value.nbytes

    def to_type_hint(self) -> type:
        return SolveBatch


beam.coders.registry.register_coder(SolveBatch, BatchCoder)


class Solve(beam.DoFn):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def process(self, batch: SolveBatch) -> Iterator[Any]:
        for timestamp, summary in batch.summaries(self._settings):
            note_summary(summary)
            yield with_timestamp(summary, timestamp)
