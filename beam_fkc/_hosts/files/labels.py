"""Label each input row with its nearest center, in the first summary whose window holds it.

A sketch forgets most points, so a `Labeler` watches what each sketch takes, and keeps the ids and
vectors until that summary is solved. Both they and the finished labels move to a temporary file
when they grow large. A stream cannot wait so long, and has the labels of `_operator/labels.py`.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import Points, text_bytes
from beam_fkc._core.solve.query import Answer
from beam_fkc._formats.sorting import Place, SpillFiles
from beam_fkc._formats.storage import replacing
from beam_fkc._formats.write.csv_text import CsvText
from beam_fkc._formats.write.labels import label_schema, label_table, whole_label_file
from beam_fkc._operator.admission import out_of_years
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.labels import Labels
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sketch import SketchOutput, WindowInfo, WindowSketch
from beam_fkc._records.column_names import ROW
from beam_fkc._records.columns import filled
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import Mapped
from beam_fkc._records.measures import present_column
from beam_fkc._records.origins import SourceInfo
from beam_fkc._records.paths import table_column
from beam_fkc._records.values import read_ids

#: Past this, the waiting points of all keys move to a file.
HELD_BYTES = 16 << 20

#: What Python needs for a block beside its data.
_BLOCK_BYTES = 600
#: Labels move to a file once they take this much memory.
_BATCH_BYTES = 2 << 20
#: What a label takes in memory, and what a piece of them takes beside that.
_ROW_BYTES, _PIECE_BYTES = 32, 600
_NO_IDS = np.empty(0, np.int64)


class Labeler:
    """Labels the rows of all keys of a run. `text_ids` says whether the input's ids are text."""

    def __init__(self, settings: Settings, files: SpillFiles, text_ids: bool) -> None:
        self._table = _LabelTable(settings, files, text_ids)
        self._settings, self._shelf = settings, files.shelf()
        self._periods: dict[str | None, deque[_Period]] = {}
        self._held_bytes = 0

    def watching(self, key: str | None, sketch: WindowSketch) -> WindowSketch:
        """Return a stand-in for a key's sketch that shows its points to this labeler."""
        return _Watched(sketch, self, key)

    def hold(self, key: str | None, points: Points) -> None:
        """Keep points until their summary. It copies them, since a view keeps its whole block."""
        assert points.ids is not None
        groups = np.zeros(points.size, np.int32)
        bare = Points(points.vectors.copy(), groups, (None,), None, points.ids.copy())
        size = _BLOCK_BYTES + bare.vectors.nbytes + 12 * bare.size + text_bytes(bare)
        if key not in self._periods:
            self._periods[key] = deque([_Period()])
        period = self._periods[key][-1]
        period.held.append(bare)
        period.held_bytes += size
        period.size += bare.size
        self._held_bytes += size
        if self._held_bytes > HELD_BYTES:
            self._store()

    def end_period(self, key: str | None) -> None:
        """Note that the points so far belong to the window that the key has just closed."""
        self._periods[key].append(_Period())

    def label(self, key: str | None, window: WindowInfo, answer: Answer) -> None:
        """Label the points that are new in this window. Call it for a key's windows in turn."""
        period = self._periods[key].popleft()
        missed = period.size - window.size  # A count window may be shorter than `every`.
        centers, ids = answer.centers.vectors, answer.centers.ids
        if len(answer.fixed):
            centers = np.concatenate([centers, answer.fixed]) if len(centers) else answer.fixed
        for points in self._release(period):
            cut = points.size if not len(centers) else min(max(missed, 0), points.size)
            missed -= points.size
            assert points.ids is not None
            self._table.add_unlabelled(key, points.ids[:cut])
            if cut < points.size:
                found = nearest(self._settings.config.metric, points.vectors[cut:], centers)
                self._table.add(key, points.ids[cut:], ids, *found)

    def end_stretch(self, key: str | None, points: Points, last: bool) -> None:
        """Give no center to the points between two time windows, which no sketch has seen.

        After a key's `last` stretch, forget the key.
        """
        edges = self._settings.edges
        if self._settings.window.micros and edges.may_skip and points.ids is not None:
            skipped = edges.last_end(times_of(points)) <= times_of(points)
            if (rejected := out_of_years(times_of(points), self._settings)) is not None:
                skipped &= ~rejected
            self._table.add_unlabelled(key, points.ids[skipped])
        if last:
            self._periods.pop(key, None)

    def note_rejected(self, table: pa.Table, mapped: Mapped) -> None:
        """Give no center to the table's rows that could not be read."""
        ids, by_key = _row_ids(table, self._settings.fields), defaultdict(list)
        for entry, row in zip(mapped.rejected, mapped.rejected_rows, strict=True):
            by_key[entry["key"]].append(row)
        for key, rows in by_key.items():
            self._table.add_unlabelled(key, ids[rows])

    def note_refused(self, key: str | None, points: Points) -> None:
        """Give no center to points that their key's operator has rejected."""
        assert points.ids is not None
        self._table.add_unlabelled(key, points.ids)

    def write(self, path: str, text: CsvText) -> dict[str, int]:
        """Write all the labels to that file, and return what they add to the run's counters."""
        table = self._table
        with replacing(path) as file:
            whole_label_file(path, text)(*table.finish(), file)
        without = table.unlabelled
        return {"labels": table.labelled + without, "labels_without_center": without}

    def _store(self) -> None:
        """Move every key's waiting points to the file."""
        for periods in self._periods.values():
            for period in periods:
                if period.held:
                    period.stored.append(self._shelf.put(Points.concat(period.held).to_bytes()))
                    period.held, period.held_bytes = [], 0
        self._held_bytes = 0

    def _release(self, period: "_Period") -> Iterator[Points]:
        self._held_bytes -= period.held_bytes
        for place in period.stored:
            yield Points.from_bytes(self._shelf.take(place), copy=False)
        if period.held:
            yield Points.concat(period.held)


@dataclass(eq=False)
class _Period:
    """Holds the points that a key took between two of its summaries, oldest first."""

    stored: list[Place] = field(default_factory=list)
    held: list[Points] = field(default_factory=list)
    held_bytes: int = 0
    size: int = 0


class _Watched:
    """Wraps a `WindowSketch`, and tells a labeler what it takes and when a window closes."""

    def __init__(self, sketch: WindowSketch, labeler: Labeler, key: str | None) -> None:
        self._sketch, self._labeler, self._key = sketch, labeler, key

    @property
    def num_retained(self) -> int:
        return self._sketch.num_retained

    def feed(self, points: Points) -> Iterable[SketchOutput]:
        self._labeler.hold(self._key, points)
        return self._sketch.feed(points)

    def close_window(self, window: WindowInfo, last: bool) -> Iterable[SketchOutput]:
        self._labeler.end_period(self._key)
        return self._sketch.close_window(window, last)

    def discard(self) -> Iterable[SketchOutput]:
        return self._sketch.discard()

    def flush(self) -> Iterable[SketchOutput]:
        return self._sketch.flush()

    def to_bytes(self) -> bytes:
        return self._sketch.to_bytes()


def _row_ids(table: pa.Table, fields: Fields) -> np.ndarray:
    """Return each row's id, or None where it has none that can be read."""
    source, name = SourceInfo.of(table), fields.id
    if name is None:
        return filled(table_column(table, ROW), 0) + source.first_id
    ids, missing = read_ids(present_column(table, name, fields), source.ids.get(name))
    return np.where(missing, np.array(None), ids)


# The finished labels


class _LabelTable:
    """Keeps labels in a temporary file until they can be written.

    Ids are integers, unless one of them is text or `text_ids` says that they are.
    """

    def __init__(self, settings: Settings, files: SpillFiles, text_ids: bool) -> None:
        self.labelled = self.unlabelled = 0
        self._names = ["id", "center_id", "distance"]
        self._names += ["key"] * (settings.fields.key is not None)
        self._names += ["fixed"] * bool(len(settings.config.fixed))
        self._shelf, self._text_ids = files.shelf(), text_ids
        self._stored: list[tuple[Place, bool]] = []  # and whether its ids are text
        self._pieces: list[Labels] = []
        self._bytes = 0

    def add(
        self,
        key: str | None,
        ids: np.ndarray,
        centers: np.ndarray | None,
        owners: np.ndarray,
        distances: np.ndarray,
    ) -> None:
        """Take the labels of rows that have a center."""
        self.labelled += len(ids)
        self._add(Labels(key, ids, _NO_IDS if centers is None else centers, owners, distances))

    def add_unlabelled(self, key: str | None, ids: np.ndarray) -> None:
        """Take rows that have no center."""
        if size := len(ids):
            self.unlabelled += size
            self._add(Labels.without_center(key, ids.copy()))

    def finish(self) -> tuple[pa.Schema, Iterator[pa.Table]]:
        """Return the schema of the labels, and all of them as tables."""
        self._store()
        schema = label_schema(self._names, self._text_ids)
        batches = (
            pa.ipc.read_record_batch(
                pa.py_buffer(self._shelf.take(at)), label_schema(self._names, text)
            )
            for at, text in self._stored
        )
        return schema, (pa.table(batch).cast(schema) for batch in batches)

    def _add(self, labels: Labels) -> None:
        self._pieces.append(labels)
        self._bytes += _PIECE_BYTES + (_ROW_BYTES + len(labels.key or "")) * len(labels.ids)
        if labels.ids.dtype == object:
            self._bytes += 2 * text_bytes(Points(labels.ids, labels.ids, (), ids=labels.ids))
        if self._bytes >= _BATCH_BYTES:
            self._store()

    def _store(self) -> None:
        """Move the labels that are in memory to the file, as one record batch."""
        if not self._pieces:
            return
        batch = label_table(self._pieces, self._names, self._text_ids)
        self._pieces, self._bytes, self._text_ids = [], 0, batch["id"].type == pa.string()
        self._stored.append((self._shelf.put(batch.serialize()), self._text_ids))
