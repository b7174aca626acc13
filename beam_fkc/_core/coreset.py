"""Hold what a sketch hands to the solver: some points, and how far the others can be from them.

A coreset's points lie in *cells*. A cell is the set of points that one attractor took. Each point
that the sketch dropped is charged to a point of its cell that was kept, which is how the solver can
bound the radius on the whole window. A coreset may also carry a weighted sample of the window.
"""

import math
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import by_name

#: The `dropped_radius` of a point to which no dropped point is charged.
NONE_DROPPED = -1.0

#: A coreset point's cell, its distance from that cell's attractor, and the distance from that
#: attractor to the farthest window point that it stands for (NONE_DROPPED if there is none).
COVER = np.dtype([("cell", "<i8"), ("offset", "<f8"), ("dropped_radius", "<f8")])

#: Small exact covers are all views of this one, since NumPy is slow to make an array with fields.
_NOT_DROPPED = np.array([(0, 0.0, NONE_DROPPED)] * 256, COVER)

#: The start of a window that nothing leaves. It is before every age.
NO_START = -(2**61)

#: The chance that one estimate from a sample is off by more than its stated error.
_RISK = 0.01

# The stored form starts with four parts: the points, the cover, the ages, and [since, sizes] in
# JSON. A coreset is written in the lowest version that holds it:
#
#   1  Just those.
#   2  The same parts, of a coreset that is thinned.
#   3  The JSON also says whether it is thinned. A sample follows: its points, ages and weights,
#      and _SAMPLE_COUNTS.
_KIND, _VERSION = b"FKCC", 3
_SAMPLE_COUNTS = struct.Struct("<qq")  # population, doubt


class WindowSample(NamedTuple):
    """Holds points of a window that each stand for a run of consecutive arrivals."""

    points: Points
    ages: np.ndarray  #: int64, as in a coreset
    weights: np.ndarray  #: int64: the length of the run that each point was drawn from
    population: int  #: the window's points; in a time window, an estimate
    doubt: int  #: at most so many points are miscounted, since a run spans the window's start

    @staticmethod
    def union(samples: Sequence["WindowSample"]) -> "WindowSample":
        """Join the samples of disjoint parts of one window."""
        parts = [sample for sample in samples if sample.points.size] or samples[:1]
        return WindowSample(
            Points.concat([part.points for part in parts]),
            np.concatenate([part.ages for part in parts]),
            np.concatenate([part.weights for part in parts]),
            sum(part.population for part in parts),
            sum(part.doubt for part in parts),
        )

    @property
    def error(self) -> int:
        """Bound the error of the weight in any one region, by Hoeffding's inequality.

        A run of one point adds no error.
        """
        drawn = self.weights[self.weights > 1].astype(float)
        return math.ceil(math.sqrt((drawn**2).sum() * math.log(2 / _RISK) / 2)) + self.doubt

    def to_parts(self) -> list[bytes]:
        """Return the parts that the sample adds to a stored coreset."""
        numbers = _SAMPLE_COUNTS.pack(self.population, self.doubt)
        return [self.points.to_bytes(), self.ages.tobytes(), self.weights.tobytes(), numbers]

    @staticmethod
    def from_parts(parts: Sequence[memoryview]) -> "WindowSample":
        """Read what `to_parts` wrote. Raise ValueError if it is damaged."""
        points, ages, weights, numbers = parts
        if len(numbers) != _SAMPLE_COUNTS.size:
            raise ValueError("its sample's counts are cut short")
        sample = WindowSample(
            Points.from_bytes(points),
            envelope.load_array(ages, "<i8"),
            envelope.load_array(weights, "<i8"),
            *_SAMPLE_COUNTS.unpack(numbers),
        )
        if not sample.points.size == len(sample.ages) == len(sample.weights):
            raise ValueError("its sample's columns differ in length")
        if (sample.weights < 1).any() or min(sample.population, sample.doubt) < 0:
            raise ValueError("its sample's counts are out of range")
        return sample


class Coreset(NamedTuple):
    """Holds points of a window, and says how far from them its other points can be."""

    points: Points
    cover: np.ndarray  #: COVER for each point; cells are numbered under the number of points
    ages: np.ndarray  #: int64: the points' times in a time window, or else their arrival numbers
    since: int = NO_START  #: the least age in the window
    sizes: dict[Group, int] | None = None  #: of the window's groups, where quotas follow them
    #: Whether a cap made the sketch drop points of the window beyond the paper's rules. Then a fair
    #: choice may have no copy here, and a point that was dropped need not have others near it.
    thinned: bool = False
    sample: WindowSample | None = None  #: of the window, if the sketch keeps one
    #: Whether a net gave it, which is not stored. Then no dropped point has expired, and radii are
    #: sums of distances, so most of those points lie well within them.
    united: bool = False

    @staticmethod
    def exact(points: Points) -> "Coreset":
        """Make the coreset of a window that is just these points. Its cover takes no memory."""
        cover = np.broadcast_to(exact_cover(1), points.size)
        return Coreset(points, cover, np.arange(points.size))

    @property
    def is_whole(self) -> bool:
        """Say whether `exact` made it, so that it is known at once that no point was dropped."""
        return self.cover.strides == (0,) and not self.cover.flags.writeable

    @staticmethod
    def of_sample(sample: WindowSample) -> "Coreset":
        """Make a coreset of a sample's points, each of which stands for itself alone."""
        return Coreset(sample.points, exact_cover(sample.points.size), sample.ages)

    @staticmethod
    def union(coresets: Sequence["Coreset"]) -> "Coreset":
        """Join the coresets of disjoint parts of one window. The error is the largest of theirs."""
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
            any(part.united for part in parts),
        )

    def only(self, rows: np.ndarray) -> "Coreset":
        """Return a coreset of these rows, each of which stands for itself alone."""
        return Coreset(self.points.take(rows), exact_cover(len(rows)), self.ages[rows], self.since)

    def including(self, other: "Coreset") -> tuple["Coreset", np.ndarray]:
        """Add those of the other's points, which are of this window, that are not here yet.

        Return that coreset, which is this one if nothing was added, and the rows in it of all the
        other's points.
        """
        held: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
        alike = np.flatnonzero(np.isin(self.ages, other.ages))[::-1]
        for row, identity in zip(alike.tolist(), self._identities(alike), strict=True):
            held[identity].append(row)
        rows: list[int] = []
        missing: list[int] = []
        for theirs, identity in enumerate(other._identities(np.arange(other.points.size))):
            if held[identity]:
                rows.append(held[identity].pop())
            else:  # It was dropped for a newer one, whose cell covers it.
                rows.append(self.points.size + len(missing))
                missing.append(theirs)
        added = other.only(np.array(missing, np.int64))._replace(since=self.since)
        whole = Coreset.union([self, added]) if missing else self
        return whole, np.array(rows, np.int64)

    def _identities(self, rows: np.ndarray) -> Iterator[tuple[object, ...]]:
        """Return for each of these rows a value that is equal only for the same point."""
        points = self.points.take(rows)
        groups = [points.names[code] for code in points.groups.tolist()]
        columns = points.ids, points.records
        labels = ([None] * len(rows) if c is None else c.tolist() for c in columns)
        vectors = map(np.ndarray.tobytes, points.vectors)
        return zip(self.ages[rows].tolist(), vectors, groups, *labels, strict=True)

    def oldest_first(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows in the order of their ages."""
        return rows[np.lexsort((rows, self.ages[rows]))] if len(rows) > 1 else rows

    def to_bytes(self) -> bytes:
        """Return the stored form."""
        sizes = (
            None if self.sizes is None else sorted(self.sizes.items(), key=lambda p: by_name(p[0]))
        )
        arrays = self.points.to_bytes(), self.cover.tobytes(), self.ages.tobytes()
        if self.sample is not None:
            numbers = envelope.dump_json([self.since, sizes, self.thinned])
            return envelope.encode(_KIND, 3, [*arrays, numbers, *self.sample.to_parts()])
        version, numbers = 2 if self.thinned else 1, envelope.dump_json([self.since, sizes])
        return envelope.encode(_KIND, version, [*arrays, numbers])

    @staticmethod
    def from_bytes(data: bytes | memoryview) -> "Coreset":
        """Read a stored coreset. Raise ValueError if it is damaged."""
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


def exact_cover(size: int) -> np.ndarray:
    """Return the cover of so many points, each of which stands for itself alone."""
    return _NOT_DROPPED[:size] if size <= len(_NOT_DROPPED) else _NOT_DROPPED[:1].repeat(size)
