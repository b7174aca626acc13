"""Coresets on their way from a key's sketch to the solver."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points, text_bytes
from beam_fkc._operator.outputs import TimedSummary, solve_next, summarise
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sketch import WindowCoreset, WindowInfo
from beam_fkc._operator.store import VALUE_BYTES
from beam_fkc._operator.summary_record import SummaryRecord, with_defaults

#: A larger coreset is solved where it was made, and its summary travels in its place.
SHIPPED_BYTES = 16 << 20

_MOST_TASKS = 256
_KIND, _VERSION = b"FKCB", 1


class SolveTask(NamedTuple):
    timestamp: int  #: that the summary will carry
    window: WindowInfo
    content: Coreset | SummaryRecord


@dataclass
class SolveBatch:
    """Consecutive coresets of one key. It is encoded only if it leaves the process."""

    key: str | None
    tasks: list[SolveTask] = field(default_factory=list)
    nbytes: int = 0  #: an estimate

    def summaries(self, settings: Settings) -> Iterator[TimedSummary]:
        for timestamp, window, content in self.tasks:
            if isinstance(content, Coreset):
                content = summarise(self.key, WindowCoreset(window, content), settings)
            yield timestamp, content

    def to_bytes(self) -> bytes:
        index, parts = [], []
        for timestamp, window, content in self.tasks:
            index.append([timestamp, window.to_json(), not isinstance(content, Coreset)])
            parts.append(
                content.to_bytes() if isinstance(content, Coreset) else envelope.dump_json(content)
            )
        return envelope.encode(_KIND, _VERSION, [envelope.dump_json([self.key, index]), *parts])

    @staticmethod
    def from_bytes(data: bytes) -> "SolveBatch":
        _, (header, *parts) = envelope.decode(_KIND, _VERSION, data, "batch of coresets")
        key, index = envelope.load_json(header)
        batch = SolveBatch(key, nbytes=len(data))
        for (timestamp, window, solved), part in zip(index, parts, strict=True):
            content = (
                with_defaults(envelope.load_json(part)) if solved else Coreset.from_bytes(part)
            )
            batch.tasks.append(SolveTask(timestamp, WindowInfo.from_json(window), content))
        return batch


def solve_batches(
    key: str | None, coresets: Iterable[WindowCoreset], floor: int, settings: Settings
) -> Iterator[SolveBatch]:
    """Batches of about VALUE_BYTES. A summary's timestamp is its own time, or `floor` if later.

    Sticky centers depend on the last ones, so they are solved here: give all the key's coresets.
    """
    batch, kept = SolveBatch(key), None
    for closed in coresets:
        nbytes = coreset_bytes(closed.coreset)
        content: Coreset | SummaryRecord = closed.coreset
        if nbytes > SHIPPED_BYTES or settings.sticky is not None:
            content, kept = solve_next(kept, key, closed, settings)
        batch.tasks.append(SolveTask(max(floor, closed.window.time), closed.window, content))
        batch.nbytes += min(nbytes, SHIPPED_BYTES)
        if batch.nbytes >= VALUE_BYTES or len(batch.tasks) == _MOST_TASKS:
            yield batch
            batch = SolveBatch(key)
    if batch.tasks:
        yield batch


def coreset_bytes(coreset: Coreset) -> int:
    """An estimate. The sample can be far larger than the rest."""
    sample = coreset.sample
    return _nbytes(coreset.points) + (0 if sample is None else _nbytes(sample.points))


def _nbytes(points: Points) -> int:
    return points.vectors.nbytes + 32 * points.size + text_bytes(points)
