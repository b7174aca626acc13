"""Carry coresets from a key's sketch to the solver, which may be on another worker.

They travel in batches, since each element costs a runner some time. A batch is encoded only if it
leaves the process.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import apache_beam as beam

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._operator.outputs import TimedSummary, solve_next, summarise
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sketch import WindowCoreset, WindowInfo
from beam_fkc._operator.solving import with_answers
from beam_fkc._operator.store import VALUE_BYTES
from beam_fkc._operator.summary_record import SummaryRecord, with_defaults

#: A larger coreset is solved where it was made, and its summary travels in its place.
SHIPPED_BYTES = 16 << 20

_MOST_TASKS = 256
#: Version 2 says which question the coresets were made for.
_KIND, _VERSION = b"FKCB", 2


def solve_batches(
    key: str | None,
    coresets: Iterable[WindowCoreset],
    floor: int,
    settings: Settings,
    kept: Coreset | None = None,
) -> Iterator["SolveBatch"]:
    """Yield a key's coresets in batches of about VALUE_BYTES.

    A summary's timestamp is its own time, or `floor` if that is later. Sticky centers depend on the
    last ones, so they are solved here, and a later call must be given the last batch's `kept`.
    """
    own = settings.for_key(key)
    asked = own.fingerprint.decode(), own.long_quotas
    batch = SolveBatch(key, asked=asked)
    for closed in coresets:
        nbytes = closed.nbytes
        content: Coreset | SummaryRecord = closed.coreset
        if nbytes > SHIPPED_BYTES or settings.sticky is not None:
            content, kept = solve_next(kept, key, closed, settings)
        batch.tasks.append(_Task(max(floor, closed.window.time), closed.window, content))
        batch.kept = kept
        batch.nbytes += min(nbytes, SHIPPED_BYTES)
        if batch.nbytes >= VALUE_BYTES or len(batch.tasks) == _MOST_TASKS:
            yield batch
            batch = SolveBatch(key, asked=asked)
    if batch.tasks:
        yield batch


class _Task(NamedTuple):
    """Holds one window's coreset, or its summary if it has been solved already."""

    timestamp: int  #: that the summary will carry
    window: WindowInfo
    content: Coreset | SummaryRecord


@dataclass
class SolveBatch:
    """Holds consecutive coresets of one key."""

    key: str | None
    tasks: list[_Task] = field(default_factory=list)
    nbytes: int = 0  #: an estimate
    kept: Coreset | None = None  #: the sticky centers after its last window, which do not travel
    asked: tuple[str, str | None] | None = None  #: the settings' fingerprint and long quotas

    def summaries(self, settings: Settings) -> Iterator[TimedSummary]:
        """Solve each coreset, and yield its timestamp and its summary."""
        change = None
        if self.asked is not None:  # The question may have been raised while it was on its way.
            fingerprint, quotas = self.asked
            change = settings.for_key(self.key).check_fingerprint(
                fingerprint.encode(), None, quotas
            )

        def closed(window: WindowInfo, coreset: Coreset) -> WindowCoreset:
            return WindowCoreset(window, coreset).after(change)

        tasks = (
            (timestamp, self.key, closed(window, own) if isinstance(own, Coreset) else own)
            for timestamp, window, own in self.tasks
        )
        for timestamp, key, content in with_answers(tasks, settings):
            if isinstance(content, WindowCoreset):
                content = summarise(key, content, settings)
            yield timestamp, content

    def to_bytes(self) -> bytes:
        """Return the form in which the batch travels, which a savepoint may hold."""
        index, parts = [], []
        for timestamp, window, content in self.tasks:
            index.append([timestamp, window.to_json(), not isinstance(content, Coreset)])
            parts.append(
                content.to_bytes() if isinstance(content, Coreset) else envelope.dump_json(content)
            )
        version = 1 if self.asked is None else _VERSION
        header = envelope.dump_json([self.key, index, *(self.asked or ())])
        return envelope.encode(_KIND, version, [header, *parts])

    @staticmethod
    def from_bytes(data: bytes) -> "SolveBatch":
        """Read what `to_bytes` gave."""
        _, (header, *parts) = envelope.decode(_KIND, _VERSION, data, "batch of coresets")
        key, index, *asked = envelope.load_json(header)
        batch = SolveBatch(key, nbytes=len(data), asked=(asked[0], asked[1]) if asked else None)
        for (timestamp, window, solved), part in zip(index, parts, strict=True):
            content = (
                with_defaults(envelope.load_json(part)) if solved else Coreset.from_bytes(part)
            )
            batch.tasks.append(_Task(timestamp, WindowInfo.from_json(window), content))
        return batch


class BatchCoder(beam.coders.Coder):
    """Encodes a batch of coresets that leaves its worker."""

    __module__ = "beam_fkc.transforms.solving"  # Jobs' graphs hold this path: see `_moved.py`.

    def encode(self, value: SolveBatch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> SolveBatch:
        return SolveBatch.from_bytes(encoded)

    def estimate_size(self, value: SolveBatch) -> int:
        """Return a size without encoding, since runners sample sizes even between fused steps."""
        return value.nbytes

    def to_type_hint(self) -> type:
        return SolveBatch


beam.coders.registry.register_coder(SolveBatch, BatchCoder)
