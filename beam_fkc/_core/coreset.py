"""What a sketch hands to the solver: some points, and how far the others can be from them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import by_name
from beam_fkc._core.sampling.sample import WindowSample

#: The `dropped_radius` of a point in whose favour none was dropped.
NONE_DROPPED = -1.0

#: A coreset point's cell, its distance from that cell's attractor, and the distance from that
#: attractor to the farthest window point that it stands for (NONE_DROPPED if there is none).
COVER = np.dtype([("cell", "<i8"), ("offset", "<f8"), ("dropped_radius", "<f8")])

#: Before every age: the start of a window that nothing leaves.
NO_START = -(2**61)

_KIND, _VERSION = b"FKCC", 3


class Coreset(NamedTuple):
    """Points of a window, and how far from them its other points can be.

    Released pickles hold these fields in this order: new ones go last, with defaults.
    """

    points: Points
    cover: np.ndarray  #: COVER for each point; cells are numbered under the number of points
    ages: np.ndarray  #: int64: the points' times in a time window, or else their arrival numbers
    since: int = NO_START  #: the least age in the window
    sizes: dict[Group, int] | None = None  #: of the window's groups, where quotas follow them
    #: Whether a cap made the sketch drop points of the window beyond the paper's rules. Then a fair
    #: choice may have no copy here, and a point that was dropped need not have others near it.
    thinned: bool = False
    sample: WindowSample | None = None  #: of the window, if the sketch keeps one

    @staticmethod
    def exact(points: Points) -> "Coreset":
        return Coreset(points, _exact_cover(points.size), np.arange(points.size))

    @staticmethod
    def of_sample(sample: WindowSample) -> "Coreset":
        """Its points, standing for themselves alone."""
        return Coreset(sample.points, _exact_cover(sample.points.size), sample.ages)

    @staticmethod
    def union(coresets: Sequence["Coreset"]) -> "Coreset":
        """Of disjoint parts of one window. Its error is the largest of theirs."""
        parts = [coreset for coreset in coresets if coreset.points.size] or coresets[:1]
        sizes = [part.points.size for part in parts]
        cover = np.concatenate([part.cover for part in parts])
        cover["cell"] += np.repeat(np.cumsum(sizes) - sizes, sizes)
        counts = [Counter(part.sizes) for part in parts if part.sizes is not None]
        samples = [part.sample for part in coresets if part.sample is not None]
        return Coreset(
            Points.concat([part.points for part in parts]),
            cover,
            np.concatenate([part.ages for part in parts]),
            max(part.since for part in parts),
            dict(sum(counts, Counter())) if counts else None,
            any(part.thinned for part in parts),
            WindowSample.union(samples) if samples else None,
        )

    def only(self, rows: np.ndarray) -> "Coreset":
        """These points, standing for themselves alone."""
        return Coreset(self.points.take(rows), _exact_cover(len(rows)), self.ages[rows], self.since)

    def including(self, other: "Coreset") -> tuple["Coreset", np.ndarray]:
        """With those of the other's points that are still in the window; and their rows."""
        held: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
        alike = np.flatnonzero(np.isin(self.ages, other.ages))[::-1]
        for row, identity in zip(alike.tolist(), self._identities(alike), strict=True):
            held[identity].append(row)
        rows: list[int] = []
        missing: list[int] = []
        live = np.flatnonzero(other.ages >= self.since)
        for theirs, identity in zip(live.tolist(), other._identities(live), strict=True):
            if held[identity]:
                rows.append(held[identity].pop())
            else:  # It was dropped for a newer one, whose cell covers it.
                rows.append(self.points.size + len(missing))
                missing.append(theirs)
        whole = Coreset.union([self, other.only(np.array(missing))]) if missing else self
        return whole, np.array(rows, np.int64)

    def _identities(self, rows: np.ndarray) -> Iterator[tuple[object, ...]]:
        points = self.points.take(rows)
        groups = [points.names[code] for code in points.groups.tolist()]
        columns = points.ids, points.records
        labels = ([None] * len(rows) if c is None else c.tolist() for c in columns)
        vectors = map(np.ndarray.tobytes, points.vectors)
        return zip(self.ages[rows].tolist(), vectors, groups, *labels, strict=True)

    def oldest_first(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.lexsort((rows, self.ages[rows]))] if len(rows) > 1 else rows

    def to_bytes(self) -> bytes:
        sizes = (
            None if self.sizes is None else sorted(self.sizes.items(), key=lambda p: by_name(p[0]))
        )
        arrays = self.points.to_bytes(), self.cover.tobytes(), self.ages.tobytes()
        if self.sample is not None:  # Version 3 adds its parts, and says if it is thinned.
            numbers = envelope.dump_json([self.since, sizes, self.thinned])
            return envelope.encode(_KIND, 3, [*arrays, numbers, *self.sample.to_parts()])
        # Version 2 has the same parts as 1, and says that the coreset is thinned.
        version, numbers = 2 if self.thinned else 1, envelope.dump_json([self.since, sizes])
        return envelope.encode(_KIND, version, [*arrays, numbers])

    @staticmethod
    def from_bytes(data: bytes | memoryview) -> "Coreset":
        version, parts = envelope.decode(_KIND, _VERSION, data, "coreset")
        points, cover, ages, numbers, *sample = parts
        since, sizes, *thinned = envelope.load_json(numbers)
        coreset = Coreset(
            Points.from_bytes(points),
            envelope.load_array(cover, COVER),
            envelope.load_array(ages, "<i8"),
            since,
            None if sizes is None else dict(sizes),
            version == 2 or any(thinned),
            WindowSample.from_parts(sample) if version == 3 else None,
        )
        size, cells = coreset.points.size, coreset.cover["cell"].view(np.uint64)
        if not len(cells) == len(coreset.ages) == size or (size and cells.max() >= size):
            raise ValueError("the coreset is damaged: a point is in no cell")
        return coreset


def _exact_cover(size: int) -> np.ndarray:
    cover = np.zeros(size, COVER)
    cover["dropped_radius"] = NONE_DROPPED
    return cover
