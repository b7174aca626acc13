"""The solve step, downstream of the sketches so that it can run on other workers."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_fkc._engine.settings import Settings
from beam_fkc._engine.tasks import Batch
from beam_fkc.transforms._blocks import stamped
from beam_fkc.transforms._counters import count


class BatchCoder(beam.coders.Coder):
    def encode(self, value: Batch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Batch:
        return Batch.from_bytes(encoded)

    def estimate_size(self, value: Batch) -> int:
        """Runners sample sizes even between fused steps, which must not cost an encoding."""
        return value.weight

    def to_type_hint(self) -> type:
        return Batch


beam.coders.registry.register_coder(Batch, BatchCoder)


class Solve(beam.DoFn):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def process(self, batch: Batch) -> Iterator[Any]:
        count({"summaries": len(batch.parcels)})
        for stamp, summary in batch.summaries(self._settings):
            yield stamped(summary, stamp)
