"""One key of a bounded input: its whole history is sorted once and summarised in one go."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from beam_fkc._engine.ordering import in_order, times_of
from beam_fkc._engine.outputs import Refusal, wrong_length
from beam_fkc._engine.settings import FOREVER, Settings
from beam_fkc._engine.windows import Progress, Remote, Snapshot, Windows
from beam_fkc.core.points import Points


def replay(
    blocks: Iterable[Points], settings: Settings, counts: Counter[str], remote: Remote | None = None
) -> Iterator[Snapshot | Refusal]:
    """Every summary's coreset, in order. Adds to the points and duplicates in `counts`."""
    by_length = _by_length(blocks)
    if not by_length:
        return
    dimensions = min(by_length) if len(by_length) == 1 else _first_length(by_length)
    arrived = by_length[dimensions].size
    points = in_order(by_length.pop(dimensions))
    counts.update(points=points.size, duplicates=arrived - points.size)
    for others in by_length.values():
        yield wrong_length(others, dimensions)
    yield from Windows.of(settings, Progress(), remote=remote).take(points, FOREVER)


def _by_length(blocks: Iterable[Points]) -> dict[int, Points]:
    alike = defaultdict(list)
    for block in blocks:
        alike[block.vectors.shape[1]].append(block)
    return {length: Points.concat(some) for length, some in alike.items()}


def _first_length(by_length: dict[int, Points]) -> int:
    """As on a stream, the earliest point sets the length; among equally early, the commonest."""
    return min(by_length, key=lambda n: (times_of(by_length[n]).min(), -by_length[n].size, n))
