"""Labels each record of a stream with its nearest center, in its key's last summary before it.

The work has two halves, since a runner may solve a summary on another worker than its key's:

1. `LabellingOperator` decides which summary serves each record, as soon as the key's clock lets it
   know. It gives `ToLabel`, and `Retired` once no more records will name that summary.
2. `Centers`, which are taken from the summary, measure those records and give `Labels`.

A host only brings the two together, by the summary's name. The operator keeps no copy of a record:
one whose summary is not yet known is still waiting for its own window.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from beam_fkc._core import envelope
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import Points, objects
from beam_fkc._operator.admission import out_of_years
from beam_fkc._operator.blocks import Block, earliest_of, span_of, times_of
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.outputs import (
    CENTER_VECTORS,
    Retired,
    SummaryName,
    ToLabel,
    summary_name,
)
from beam_fkc._operator.queuing import QueuingSketch
from beam_fkc._operator.settings import FOREVER, NO_TIME, Settings
from beam_fkc._operator.shards import scrambled
from beam_fkc._operator.sketch import OpenSketch, WindowInfo
from beam_fkc._operator.store import Store
from beam_fkc._operator.windows import KeyOutput

#: A key keeps up to so many summaries for records that come behind.
MOST_SUMMARIES = 16
#: A repeat is known as one among so many of its key's last records.
MOST_REMEMBERED = 1 << 14

_PROGRESS, _CENTERS, _LABELS, _VERSION = b"FKLP", b"FKLC", b"FKLL", 1
_NONE = np.empty(0, np.int64)


def open_operator(
    settings: Settings, store: Store, open_sketch: OpenSketch = QueuingSketch
) -> KeyOperator:
    """Return a key's operator, which does more only if the job has labels."""
    return (LabellingOperator if settings.labelled else KeyOperator)(settings, store, open_sketch)


def label_columns(settings: Settings) -> tuple[str, ...]:
    """Return the fields of a stream's label."""
    summary = "window_end" if settings.window.micros else "position"
    fixed = ["fixed"] * bool(len(settings.config.fixed))
    return "id", "center_id", "distance", "novel", "key", summary, *fixed


# Measuring records against a summary


@dataclass
class Labels:
    """Holds the labels of some records of one key, by one summary."""

    key: str | None
    ids: np.ndarray
    centers: np.ndarray  #: the ids of the summary's centers
    owners: np.ndarray  #: an index into `centers` and then the fixed places; all -1 for none
    distances: np.ndarray
    radius: float | None = None  #: the summary's, on a stream
    summary: str | int | None = None  #: its `window_end` or its `position`

    @staticmethod
    def without_center(key: str | None, ids: np.ndarray, summary: Any = None) -> "Labels":
        """Return the labels of records that have no center."""
        return Labels(key, ids, _NONE, np.full(len(ids), -1), np.zeros(len(ids)), None, summary)

    @property
    def novel(self) -> np.ndarray:
        """Flag the records that lie beyond the summary's radius."""
        return self.distances > (np.inf if self.radius is None else self.radius)

    def count_in(self, counts: Counter[str]) -> None:
        """Add these labels to a run's counters."""
        counts["labels"] += len(self.ids)
        if self.owners.item(0) < 0:
            counts["labels_without_center"] += len(self.ids)
        else:
            counts["novel"] += int(np.count_nonzero(self.novel))

    def entries(self, columns: tuple[str, ...]) -> list[dict[str, Any]]:
        """Return the dict that the user gets for each record, with these `label_columns`."""
        ids, key, name, summary = self.ids.tolist(), self.key, columns[5], self.summary
        if self.radius is None:
            blank = dict.fromkeys(columns) | {"key": key, name: summary}
            return [blank | {"id": each} for each in ids]
        centers, owners, radius = self.centers.tolist(), self.owners.tolist(), self.radius
        count = len(centers)
        entries = [
            {
                "id": identity,
                "center_id": centers[owner] if owner < count else None,
                "distance": distance,
                "novel": distance > radius,
                "key": key,
                name: summary,
            }
            for identity, owner, distance in zip(ids, owners, self.distances.tolist(), strict=True)
        ]
        if "fixed" in columns:
            for entry, owner in zip(entries, owners, strict=True):
                entry["fixed"] = None if owner < count else owner - count
        return entries

    def to_bytes(self) -> bytes:
        """Return the form in which they wait or travel."""
        head = [self.key, self.ids.tolist(), self.centers.tolist(), self.radius, self.summary]
        arrays = self.owners.astype("<i8").tobytes(), self.distances.astype("<f8").tobytes()
        return envelope.encode(_LABELS, _VERSION, [envelope.dump_json(head), *arrays])

    @staticmethod
    def from_bytes(data: bytes) -> "Labels":
        """Return the labels that `to_bytes` gave."""
        _, (head, owners, distances) = envelope.decode(_LABELS, _VERSION, data, "set of labels")
        key, ids, centers, radius, summary = envelope.load_json(head)
        arrays = envelope.load_array(owners, "<i8"), envelope.load_array(distances, "<f8")
        return Labels(key, objects(ids), objects(centers), *arrays, radius, summary)


@dataclass(frozen=True)
class Centers:
    """Holds what labels need of one summary."""

    summary: SummaryName
    ids: np.ndarray
    vectors: np.ndarray  #: of the centers, and then of the fixed places
    radius: float | None

    @staticmethod
    def taken_from(summary: Any) -> "Centers":
        """Return a summary's centers, and remove from it what it had only for their sake."""
        vectors = summary.pop(CENTER_VECTORS, None)
        if vectors is None:
            vectors = [each["vector"] for each in summary["centers"] + summary["fixed"]]
        return Centers(
            (summary["window_end"], summary["position"], summary["position_time"]),
            objects([center["id"] for center in summary["centers"]]),
            np.array(vectors, float, ndmin=2),
            summary["radius_bound"],
        )

    def to_bytes(self) -> bytes:
        """Return the stored form."""
        return self._stored

    @staticmethod
    def from_bytes(data: bytes | memoryview) -> "Centers":
        """Return the centers that `to_bytes` gave."""
        _, (head, vectors) = envelope.decode(_CENTERS, _VERSION, data, "summary for labels")
        name, ids, shape, radius = envelope.load_json(head)
        rows = envelope.load_array(vectors, "<f8").reshape(shape)
        return Centers(tuple(name), objects(ids), rows, radius)

    @cached_property
    def _stored(self) -> bytes:
        head = envelope.dump_json(
            [self.summary, self.ids.tolist(), self.vectors.shape, self.radius]
        )
        return envelope.encode(_CENTERS, _VERSION, [head, self.vectors.tobytes()])


def labels_of(key: str | None, points: Points, centers: Centers | None, metric: Metric) -> Labels:
    """Label one key's points by a summary's centers, or by none."""
    ids = np.full(points.size, None) if points.ids is None else points.ids
    if centers is None:
        return Labels.without_center(key, ids)
    end, position, _ = centers.summary
    if centers.radius is None:
        return Labels.without_center(key, ids, end or position)
    if centers.vectors.shape[1] != points.vectors.shape[1]:
        return Labels.without_center(key, ids)
    found = nearest(metric, points.vectors, centers.vectors)
    return Labels(key, ids, centers.ids, *found, centers.radius, end or position)


# Deciding which summary serves a record


@dataclass
class _Serving:
    """Stands for a summary that records may still name."""

    window: WindowInfo
    until: int  #: it serves no record from this time on
    records: int = 0  #: how many have named it

    @cached_property
    def name(self) -> SummaryName:
        return summary_name(self.window)


@dataclass
class _Progress:
    """Says how far a key's labels have come.

    A point has been given as `ToLabel` if the sketch has taken it, or if it is before `known`.
    """

    known: int = NO_TIME  #: every record before this time has its summary, or will have none
    pending: int | None = None  #: no waiting point that has yet to be given is earlier
    serving: list[_Serving] = field(default_factory=list)  #: oldest first
    #: The times and the hashes of the last records that were given, to know a repeat by.
    times: np.ndarray = field(default_factory=_NONE.copy)
    hashes: np.ndarray = field(default_factory=_NONE.copy)

    def to_bytes(self) -> bytes:
        serving = [[each.window.to_json(), each.until, each.records] for each in self.serving]
        head = orjson.dumps([self.known, self.pending, serving])
        parts = [head, self.times.tobytes(), self.hashes.tobytes()]
        return envelope.encode(_PROGRESS, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes) -> "_Progress":
        _, (head, *arrays) = envelope.decode(_PROGRESS, _VERSION, data, "stored state of labels")
        known, pending, stored = orjson.loads(head)
        serving = [_Serving(WindowInfo.from_json(window), *rest) for window, *rest in stored]
        return _Progress(known, pending, serving, *(np.frombuffer(a, "<i8") for a in arrays))


class LabellingOperator(KeyOperator):
    """Is a `KeyOperator` that also gives each record with the name of its summary.

    Under time windows, that is the last summary that ends by the record's time. Once the clock has
    passed an end, all records up to the next end are given as they arrive. Under count windows, it
    is the last one before the record's position, which is known when the clock passes the record.
    """

    def __init__(
        self, settings: Settings, store: Store, open_sketch: OpenSketch = QueuingSketch
    ) -> None:
        super().__init__(settings, store, open_sketch)
        self._by_time = settings.config.micros is not None
        if self.state.labels:
            self._progress = _Progress.from_bytes(self.state.labels)
        else:  # The key may have been stored by a job without labels.
            waiting = earliest_of(self._buffer.earliest, self.state.lengths.earliest)
            self._progress = _Progress(pending=waiting)
        self._reach = NO_TIME  # while the key goes on: the time before which points are given
        self._windows.closed = []
        if self._progress.serving:
            self._windows.kept_until = self._progress.serving[-1].until

    def on_sorted(self, points: Points, last: bool) -> Iterator[KeyOutput]:
        offered, self._untaken = Points.concat([*self._untaken, points]), []
        yield from super().on_sorted(offered, last)
        yield from self._give_sorted(offered.take(slice(self._windows.taken)))
        yield from self._retire(all_of_them=last)

    def refuse_length(self, block: Block, dimensions: int) -> Iterator[KeyOutput]:
        """Give them no center as well, since some such records are labelled before the vote."""
        yield from super().refuse_length(block, dimensions)
        yield from self._give(
            None, self._new(block.where(block.times >= self._progress.known).points)
        )

    def save(self) -> None:
        self.state.labels = self._progress.to_bytes()
        super().save()

    def _accept(self, block: Block) -> Iterator[KeyOutput]:
        progress, times = self._progress, block.times
        first, last = span_of(times)
        if last < progress.known:
            yield from self._give_by_time(block.points)
        else:
            if first < progress.known:
                behind = times < progress.known
                yield from self._give_by_time(block.points.take(np.flatnonzero(behind)))
                first, _ = span_of(times[~behind])
            progress.pending = earliest_of(progress.pending, first)
        yield from super()._accept(block)

    def _deadline(self) -> int | None:
        deadline, pending = super()._deadline(), self._progress.pending
        if pending is None or not self.has_state:
            return deadline
        due = self._settings.edges.end_by(pending) if self._by_time else pending + 1
        return earliest_of(deadline, due)

    def _advance(self, to: int, cut_short: bool = False) -> Iterator[KeyOutput]:
        progress, self._reach = self._progress, to
        if self._by_time and progress.known <= to < FOREVER and to > NO_TIME // 2:
            self._reach = self._settings.edges.end_after(to)
        yield from super()._advance(to, cut_short)
        if self._by_time:
            progress.known = max(progress.known, self._reach)
        self._reach = NO_TIME
        yield from self._retire(all_of_them=not self.has_state)

    def _take(
        self, before: int, take: Callable[[Points], Iterator[KeyOutput]]
    ) -> Iterator[KeyOutput]:
        progress, reach, windows = self._progress, self._reach, self._windows
        is_due = progress.pending is not None and progress.pending < reach
        waiting = self._remove_before(max(before, reach) if is_due else before)
        unread, times = self._buffer.earliest, waiting.times
        yield from self._offer(waiting, before, take)
        passed = int(times.searchsorted(reach)) if is_due else 0
        yield from self._give_sorted(waiting.points.take(slice(max(windows.taken, passed))))
        if is_due:
            progress.pending = earliest_of(unread, *times[passed : passed + 1].tolist())
            if self.state.lengths.doubtful:
                yield from self._give_doubtful()
            if passed and not self._by_time:  # Not up to the clock, which silence may move far on.
                progress.known = max(progress.known, times.item(passed - 1) + 1)

    def _give_up(self, rest: Points, length: int) -> Iterator[KeyOutput]:
        yield from super()._give_up(rest, length)
        if self._by_time:
            first = times_of(rest).searchsorted(self._progress.known)
            yield from self._give(None, self._new(rest.take(slice(first, None))))
        else:
            yield from self._give_sorted(rest)

    def _give_doubtful(self) -> Iterator[ToLabel]:
        """Give the points that wait for the vote on their length, which may take a whole period."""
        progress = self._progress
        for block in map(Block.from_bytes, self._store.doubtful.read()):
            later = block.times >= self._reach
            yield from self._give_by_time(
                block.where(~later & (block.times >= progress.known)).points
            )
            if later.any():
                progress.pending = earliest_of(progress.pending, int(block.times[later].min()))

    def _give_sorted(self, points: Points) -> Iterator[ToLabel | Retired]:
        """Note the windows that have just closed, and give the first points that were offered."""
        progress, closed, self._windows.closed = self._progress, self._windows.closed or [], []
        if (outside := out_of_years(times_of(points), self._settings)) is not None:
            points = points.take(np.flatnonzero(~outside))
        row = int(times_of(points).searchsorted(progress.known))
        if self._by_time:
            edges, lifetime = self._settings.edges, self._settings.forget_after or 0
            for window in (window for window, _ in closed if window is not None):
                until = max(edges.end_after(end := window.time + 1), end + lifetime)
                progress.serving.append(_Serving(window, until))
                self._windows.kept_until = until
            yield from self._give_by_time(points.take(slice(row, None)))
            return
        for last, taken in closed:
            yield from self._give_by_time(points.take(slice(row, taken)))
            row = max(row, taken)
            yield from (Retired(each.name, each.records) for each in progress.serving)
            progress.serving = [] if last is None else [_Serving(last, FOREVER)]
        yield from self._give_by_time(points.take(slice(row, None)))

    def _give_by_time(self, points: Points) -> Iterator[ToLabel]:
        """Give points in any order, each with the summary that now serves its time."""
        if not (points := self._new(points)).size:
            return
        serving, times = self._progress.serving, times_of(points)
        if not (serving and self._by_time):
            yield from self._give(serving[-1] if serving else None, points)
            return
        first, last = span_of(times)
        if serving[-1].window.time < first and last < serving[-1].until:
            yield from self._give(serving[-1], points)
            return
        # A summary's `time` is the last instant that it covers. The number -1 stands for none.
        numbers = np.searchsorted([each.window.time for each in serving], times) - 1
        numbers[times >= np.array([each.until for each in serving])[numbers]] = -1
        order = np.argsort(numbers, kind="stable")
        points, numbers = points.take(order), numbers[order]
        stops = (np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist()
        for start, stop in pairwise([0, *stops, points.size]):
            number = numbers.item(start)
            own = None if number < 0 else serving[number]
            yield from self._give(own, points.take(slice(start, stop)))

    def _give(self, serving: _Serving | None, points: Points) -> Iterable[ToLabel]:
        if not points.size:
            return ()
        if serving is None:
            return (ToLabel(None, points),)
        serving.records += points.size
        return (ToLabel(serving.name, points),)

    def _new(self, points: Points) -> Points:
        """Leave out repeats, which under time windows may be given before they are sorted."""
        if not (points.size and self._by_time and self._settings.fields.id) or points.ids is None:
            return points
        progress, times, hashes = self._progress, times_of(points), _hashes(points)
        earlier = progress.hashes[progress.times >= span_of(times)[0]]
        both = np.concatenate([earlier, hashes])
        if ((ordered := np.sort(both))[1:] == ordered[:-1]).any():
            firsts = np.unique(both, return_index=True)[1] - len(earlier)
            is_new = np.equal(points.ids, np.array(None))  # Records with no id are never repeats.
            is_new[firsts[firsts >= 0]] = True
            points, times, hashes = (
                points.take(np.flatnonzero(is_new)),
                times[is_new],
                hashes[is_new],
            )
        progress.times = np.concatenate([progress.times, times])[-MOST_REMEMBERED:].copy()
        progress.hashes = np.concatenate([progress.hashes, hashes])[-MOST_REMEMBERED:].copy()
        return points

    def _retire(self, all_of_them: bool) -> Iterator[Retired]:
        """Let go of what only late records would need, or of everything."""
        progress, cursor = self._progress, self.state.cursor
        serving, count = progress.serving, 0
        if all_of_them:
            count, self._progress, self._windows.kept_until = len(serving), _Progress(), NO_TIME
        elif len(serving) > 1:
            edges, count = self._settings.edges, max(len(serving) - MOST_SUMMARIES, 0)
            late_before = edges.start_of(edges.end_after(cursor.emitted))
            while count + 1 < len(serving) and serving[count + 1].window.time < late_before:
                count += 1
        yield from (Retired(each.name, each.records) for each in serving[:count])
        del serving[:count]
        # The windows too know a repeat only until they have taken its record.
        if len(progress.times) and progress.times.item(0) < (taken := cursor.last_taken or NO_TIME):
            kept = progress.times >= taken
            progress.times, progress.hashes = progress.times[kept], progress.hashes[kept]


def _hashes(points: Points) -> np.ndarray:
    """Hash each record's id, time and vector, in the same way in every process."""
    assert points.ids is not None
    bits, ids = points.vectors.view(np.uint64), points.ids
    if ids.dtype == object:
        ids = np.fromiter(map(_number, ids.tolist()), np.int64, len(ids))
    words = np.column_stack([bits, times_of(points).view(np.uint64), ids.view(np.uint64)])
    places = np.arange(words.shape[1], dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return scrambled(words + places).sum(axis=1).view(np.int64)


def _number(identity: int | str | None) -> int:
    if not isinstance(identity, str):
        return identity or 0
    digest = hashlib.blake2b(identity.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
