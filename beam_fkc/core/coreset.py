"""The first half of the paper's Query (Algorithm 3): the smallest complete guess's points."""

from typing import NamedTuple

import numpy as np

from beam_fkc.core import wire
from beam_fkc.core.compiled import kernel
from beam_fkc.core.distance import Gauge, expand
from beam_fkc.core.ladder import ALONE, CELLS, REPS, VALIDATORS, Ladder
from beam_fkc.core.points import Points

#: A coreset point's cell, its distance from that cell's attractor, and the distance from that
#: attractor to the farthest window point that it stands for (ALONE if there is none).
COVER = np.dtype([("cell", "<i8"), ("offset", "<f8"), ("spread", "<f8")])

_KIND, _VERSION = b"FKCC", 1


class Coreset(NamedTuple):
    """Points of a window, and how far from them its other points can be."""

    points: Points
    cover: np.ndarray  #: COVER for each point; cells are numbered under the number of points

    @staticmethod
    def exact(points: Points) -> "Coreset":
        cover = np.zeros(points.size, COVER)
        cover["spread"] = ALONE
        return Coreset(points, cover)

    def to_bytes(self) -> bytes:
        return wire.seal(_KIND, _VERSION, [self.points.to_bytes(), self.cover.tobytes()])

    @staticmethod
    def from_bytes(data: bytes | memoryview) -> "Coreset":
        _, (stored_points, stored_cover) = wire.unseal(_KIND, _VERSION, data, "coreset")
        points, cover = Points.from_bytes(stored_points), wire.load_array(stored_cover, COVER)
        cells = cover["cell"].view(np.uint64)
        if len(cover) != points.size or (points.size and cells.max() >= points.size):
            raise ValueError("the coreset is damaged: a point is in no cell")
        return Coreset(points, cover)


@kernel
def gather(
    gauge: Gauge, ladder: Ladder, k: int, live: int, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The coreset's rows in the pool, and their cover, once the rows before `live` have expired."""
    starts, guess = ladder.starts, 0
    while (
        starts[guess + 1, VALIDATORS] - starts[guess, VALIDATORS] > k
        and ladder.validators[starts[guess, VALIDATORS]] >= live
    ):
        guess += 1
    first_cell, cells = starts[guess, CELLS], starts[guess + 1, CELLS] - starts[guess, CELLS]
    cover = np.empty(rows, COVER)
    for row in range(rows):
        cover[row].cell, cover[row].offset, cover[row].spread = -1, 0.0, ALONE
    for cell in range(cells):
        if ladder.cells[first_cell + cell] >= live:
            cover[ladder.cells[first_cell + cell]].cell = cell
    for index in range(starts[guess, REPS], starts[guess + 1, REPS]):
        rep = ladder.reps[index]
        entry = cover[rep.row]
        entry.cell = rep.cell
        entry.offset = expand(gauge, rep.offset)
        entry.spread = expand(gauge, rep.spread) if rep.spread >= 0 else ALONE

    chosen, number = np.empty(rows, np.int64), np.zeros(cells, np.int32)
    count = used = 0
    for row in range(live, rows):
        cell = cover[row].cell
        if cell >= 0:
            if not number[cell]:
                used += 1
                number[cell] = used
            chosen[count], cover[count] = row, cover[row]
            cover[count].cell = number[cell] - 1
            count += 1
    return chosen[:count], cover[:count]
