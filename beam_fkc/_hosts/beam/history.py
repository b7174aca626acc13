"""Give all of a key's bounded input to its operator, in order and in bounded memory.

A small input is sorted in memory. A large one is sorted on the worker's disk, as the command sorts
files, and gives the same summaries.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing

from beam_fkc._core.points import Points
from beam_fkc._formats.sorting import SpillFiles
from beam_fkc._hosts.files.sorting import PointSorter
from beam_fkc._operator.admission import winning_length
from beam_fkc._operator.blocks import Block, times_of
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.settings import FOREVER
from beam_fkc._operator.windows import KeyOutput

#: A key with more encoded points than this is sorted on disk.
IN_MEMORY_BYTES = 32 << 20


def take_history(operator: KeyOperator, blocks: Iterable[bytes]) -> Iterator[KeyOutput]:
    """Run a new key's operator on all its encoded blocks, which may be read more than once."""
    held, size = [], 0
    for data in blocks:
        if (size := size + len(data)) > IN_MEMORY_BYTES:
            return _take_from_disk(operator, blocks)
        held.append(data)
    return operator.on_bounded_input(_decoded(held))


def _take_from_disk(operator: KeyOperator, blocks: Iterable[bytes]) -> Iterator[KeyOutput]:
    dimensions = _commonest_length(blocks)
    with closing(SpillFiles()) as files:
        sorter = PointSorter(files, flow=False)
        for points in _decoded(blocks):
            if points.vectors.shape[1] == dimensions:
                list(sorter.add([("", points)]))  # Nothing flows, so this gives no points.
            else:
                yield from operator.refuse_length(Block(points), dimensions)
        for _, points, last in sorter.finish():
            yield from operator.on_sorted(points, last)
    operator.counts["duplicates"] += sorter.duplicates


def _commonest_length(blocks: Iterable[bytes]) -> int:
    tally: dict[int, tuple[int, int]] = {}  # for each length, its count and its earliest time
    for points in _decoded(blocks):
        count, earliest = tally.get(length := points.vectors.shape[1], (0, FOREVER))
        tally[length] = count + points.size, min(earliest, int(times_of(points).min()))
    return winning_length((length, *rest) for length, rest in tally.items())


def _decoded(blocks: Iterable[bytes]) -> Iterator[Points]:
    return (Block.from_bytes(data).points for data in blocks)
