"""The older points of a capped sketch, and balls that cover the ones that it dropped."""

from typing import NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.config import Config
from beam_fkc._core.coreset import COVER, NONE_DROPPED, Coreset
from beam_fkc._core.metrics import Metric
from beam_fkc._core.own_metric import TOLERANCE
from beam_fkc._core.points import Points
from beam_fkc._core.sliding.window import checked_stored
from beam_fkc._core.thinning.nearest import Candidates, Embedded

_PAIRS_CHECKED = 8
_OLDEST = -(2**62)


class Reservoir(NamedTuple):
    """Rows in arrival order. Its arrays are never written to once it is made.

    Each point that it was given is a row, or has expired, or is within `radii` of a row whose
    `until` is at least that point's age. Such a row is a *ball*, and outlives its own point. The
    newest point is always the last row.
    """

    points: Points
    ages: np.ndarray  #: int64, as in a coreset
    until: np.ndarray  #: int64: the age of the newest point that the row stands for, or its own
    radii: np.ndarray  #: NONE_DROPPED where a row stands for itself alone

    @property
    def size(self) -> int:
        return len(self.ages)

    @staticmethod
    def of(coreset: Coreset, metric: Metric) -> "Reservoir":
        """Of a ladder's coreset. A cell that dropped points becomes a ball at its innermost row."""
        cells, offsets, dropped = (coreset.cover[name] for name in COVER.names or ())
        by_cell = np.lexsort((offsets, cells))
        innermost = by_cell[cells[by_cell].searchsorted(cells)]
        proxies = np.flatnonzero(dropped >= 0)  # Each is newer than the points that it stands for.
        balls = innermost[proxies]
        reach = outward(metric, offsets[balls] + dropped[proxies], coreset.points)
        until, radii = coreset.ages.copy(), np.full(len(cells), NONE_DROPPED)
        np.maximum.at(until, balls, coreset.ages[proxies])
        np.maximum.at(radii, balls, reach)
        return Reservoir(coreset.points, coreset.ages, until, radii)

    def take(self, rows: slice | np.ndarray) -> "Reservoir":
        return Reservoir(
            self.points.take(rows), self.ages[rows], self.until[rows], self.radii[rows]
        )

    def followed_by(self, newer: "Reservoir") -> "Reservoir":
        columns = (np.concatenate(pair) for pair in zip(self[1:], newer[1:], strict=True))
        return Reservoir(Points.concat([self.points, newer.points]), *columns)

    def from_age(self, since: int) -> "Reservoir | None":
        """Without the rows that stand only for points before `since`."""
        rows = np.flatnonzero(self.until >= since)
        return self if len(rows) == self.size else self.take(rows) if len(rows) else None

    def coreset(self, metric: Metric, since: int) -> Coreset:
        """Of a reservoir that is `from_age(since)`. Each point is a cell of its own.

        A ball whose own point has expired is charged to the nearest that has not.
        """
        first = int(self.ages.searchsorted(since))
        cover = np.zeros(self.size - first, COVER)
        cover["cell"], radii = np.arange(len(cover)), self.radii[first:].copy()
        if first:
            live = Candidates(Embedded.of(metric, self.points.vectors), np.arange(first, self.size))
            nearest, distances = live.nearest(np.arange(first))
            reach = outward(metric, distances + self.radii[:first], self.points)
            np.maximum.at(radii, nearest, reach)
        cover["dropped_radius"] = radii
        points = self.points.take(slice(first, None))
        return Coreset(points, cover, self.ages[first:], since, thinned=True)

    def to_parts(self, metric: Metric) -> list[bytes]:
        arrays = self.ages, self.until, self.radii, self._some_distances(metric)
        return [self.points.to_bytes(), *(array.tobytes() for array in arrays)]

    @staticmethod
    def from_parts(
        config: Config, parts: list[memoryview], lowered: bool
    ) -> tuple["Reservoir", bool]:
        """It, and whether the metric gives the stored distances. Raises ValueError if damaged."""
        points, *arrays = parts
        ages, until, radii, distances = (
            envelope.load_array(part, kind)
            for part, kind in zip(arrays, ("<i8", "<i8", "<f8", "<f8"), strict=True)
        )
        reservoir = Reservoir(
            checked_stored(config, Points.from_bytes(points), lowered), ages, until, radii
        )
        reservoir._check(config)
        measured = reservoir._some_distances(config.metric)
        if len(measured) != len(distances):
            raise ValueError("its distances do not add up")
        tolerance = TOLERANCE * measured.max(initial=0.0)
        return reservoir, bool((np.abs(measured - distances) <= tolerance).all())

    def _some_distances(self, metric: Metric) -> np.ndarray:
        """Those by which another function of the same name is noticed."""
        if metric.function is None:
            return np.empty(0)
        some = self.points.vectors[:: self.size // _PAIRS_CHECKED + 1].copy()
        return metric.distances_from(metric.embed(some), 0)

    def _check(self, config: Config) -> None:
        points, ages, until, radii = self
        if not 0 < points.size == len(ages) == len(until) == len(radii):
            raise ValueError("its thinned columns differ in length")
        if config.micros is None:
            in_order = ages[0] >= 0 and (ages[1:] > ages[:-1]).all()
        else:
            in_order = points.times is not None and np.array_equal(points.times, ages)
            in_order = in_order and ages[0] > _OLDEST and (ages[1:] >= ages[:-1]).all()
        if not (in_order and ((ages <= until) & (until <= ages[-1])).all()):
            raise ValueError("its thinned points are out of order")
        alone = (radii == NONE_DROPPED) & (until == ages)
        if not (alone | ((radii >= 0) & (radii < np.inf))).all():
            raise ValueError("a radius is out of range")


def outward(metric: Metric, sums: np.ndarray, points: Points) -> np.ndarray:
    """Sums of two computed distances between these points, raised past what rounding took."""
    error = 2 * metric.rounding(float(sums.max(initial=0.0)), points.vectors.shape[1])
    return np.where(sums > 0, sums + error, sums)
