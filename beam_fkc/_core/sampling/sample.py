"""Points of a window that each stand for a run of arrivals, as a coreset carries them."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Points

#: The chance that one estimate is off by more than its stated error.
_RISK = 0.01

_NUMBERS = struct.Struct("<qq")


class WindowSample(NamedTuple):
    points: Points
    ages: np.ndarray  #: int64, as in a coreset
    weights: np.ndarray  #: int64: the length of the run that each point was drawn from
    population: int  #: the window's points; in a time window, an estimate
    doubt: int  #: at most so many points are miscounted, since a run spans the window's start

    @staticmethod
    def union(samples: Sequence["WindowSample"]) -> "WindowSample":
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
        """Of the weight in any one region, by Hoeffding's inequality. A run of one has none."""
        drawn = self.weights[self.weights > 1].astype(float)
        return math.ceil(math.sqrt((drawn**2).sum() * math.log(2 / _RISK) / 2)) + self.doubt

    def to_parts(self) -> list[bytes]:
        numbers = _NUMBERS.pack(self.population, self.doubt)
        return [self.points.to_bytes(), self.ages.tobytes(), self.weights.tobytes(), numbers]

    @staticmethod
    def from_parts(parts: Sequence[memoryview]) -> "WindowSample":
        """Raises ValueError if they are damaged."""
        points, ages, weights, numbers = parts
        if len(numbers) != _NUMBERS.size:
            raise ValueError("its sample's counts are cut short")
        sample = WindowSample(
            Points.from_bytes(points),
            envelope.load_array(ages, "<i8"),
            envelope.load_array(weights, "<i8"),
            *_NUMBERS.unpack(numbers),
        )
        if not sample.points.size == len(sample.ages) == len(sample.weights):
            raise ValueError("its sample's columns differ in length")
        if (sample.weights < 1).any() or min(sample.population, sample.doubt) < 0:
            raise ValueError("its sample's counts are out of range")
        return sample
