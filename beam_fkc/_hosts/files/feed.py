"""One key of a bounded input whose points come in order, a stretch at a time."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._hosts.files.labels import Labeler
from beam_fkc._hosts.files.sorting import Stretch, few_names
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.key_state import KeyState
from beam_fkc._operator.outputs import DeadLetter, output_key, solve_next
from beam_fkc._operator.settings import FOREVER, Settings
from beam_fkc._operator.shards import LocalShards
from beam_fkc._operator.sketch import LocalSketch, WindowCoreset, WindowSketch
from beam_fkc._operator.summary_record import SummaryRecord
from beam_fkc._operator.tasks import coreset_bytes
from beam_fkc._operator.windows import Windows

_KIND, _VERSION = b"FKCN", 1
_BATCH_WINDOWS, _BATCH_BYTES = 32, 4 << 20


class SortedFeed:
    """`stored` is what `to_bytes` gave after the key's last stretch. It never outlives a run."""

    def __init__(
        self, settings: Settings, key: str, stored: bytes | None, labeler: Labeler | None = None
    ) -> None:
        self._labeler = labeler
        self._key, self._settings = output_key(key, settings), settings.for_key(key)
        self._kept: Coreset | None = None
        self._state, self._untaken, sketch = KeyState(), [], b""
        if stored:
            parts = envelope.decode(_KIND, _VERSION, stored, "stored state of a key")[1]
            state, sketch, untaken, kept = map(bytes, parts)
            self._state = KeyState.from_bytes(state, self._settings)
            self._untaken = [Points.from_bytes(untaken)] if untaken else []
            if kept:
                self._kept = Coreset.from_bytes(kept)
        open_sketch = functools.partial(_open_sketch, labeler, self._key)
        self._windows = Windows.of(self._settings, self._state.cursor, lambda: sketch, open_sketch)

    @property
    def summarised(self) -> int:
        """How many points the last `take` used, and did not reject."""
        return self._windows.taken - self._windows.refused

    def take(self, stretch: Stretch) -> Iterator[SummaryRecord | DeadLetter]:
        """Later points may have the time of the last one here, so no window closes on them."""
        points = Points.concat([*self._untaken, stretch.points])
        to = FOREVER if stretch.last else int(times_of(points)[-1])
        for outputs in _batches(self._windows.take(points, to)):
            yield from [self._solved(output) for output in outputs]
        taken = self._windows.taken
        self._untaken = [points.take(slice(taken, None))] if taken < points.size else []
        if self._labeler is not None:
            self._labeler.note_skipped(self._key, stretch.points)
            if stretch.last:
                self._labeler.end_key(self._key)

    def _solved(self, output: Any) -> SummaryRecord | DeadLetter:
        labeler, key = self._labeler, self._key
        if isinstance(output, WindowCoreset):
            seen = functools.partial(labeler.label, key, output.window) if labeler else None
            output, self._kept = solve_next(self._kept, key, output, self._settings, seen)
        elif labeler is not None:
            labeler.table.add_unlabelled(key, output.points.ids)
        return output

    def to_bytes(self) -> bytes:
        parts = [
            self._state.to_bytes(self._settings),
            self._windows.to_bytes(),
            b"".join(few_names(points).to_bytes() for points in self._untaken),
            b"" if self._kept is None else self._kept.to_bytes(),
        ]
        return envelope.encode(_KIND, _VERSION, parts)


def _open_sketch(
    labeler: Labeler | None, key: str | None, settings: Settings, data: bytes, lowered: bool
) -> WindowSketch:
    sketch = (LocalShards if settings.shards > 1 else LocalSketch)(settings, data, lowered)
    return sketch if labeler is None else labeler.watching(key, sketch)


def _batches(outputs: Iterable[Any]) -> Iterator[list[Any]]:
    """Code stays in the processor's caches if each stage does several windows in a row."""
    batch, size = [], 0
    for output in outputs:
        batch.append(output)
        size += coreset_bytes(output.coreset) if isinstance(output, WindowCoreset) else 0
        if len(batch) == _BATCH_WINDOWS or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch
