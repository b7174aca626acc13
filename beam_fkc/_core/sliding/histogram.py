"""How many eligible points each group has in the window, without holding the window.

For each group it keeps the ages of points with their running numbers: all of the newest 2,048, and
ever fewer of the older ones, so that a size is over by at most 0.1%. If windows start on a known
grid, the last point before each start is kept too, and sizes are exact there.
"""

from typing import Any

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Group, Ineligible, Points
from beam_fkc._core.quotas import by_name
from beam_fkc._options.checks import plain_name

_DENSITY = 1024
_START = np.array([[np.iinfo(np.int64).min // 2], [0]], np.int64)

#: For each group, a row of ages and a row of numbers. Its first entry is before the window.
CountHistograms = dict[Group, np.ndarray]


def counted(
    histograms: CountHistograms,
    block: Points,
    ages: np.ndarray,
    since: int,
    grid: tuple[int, int] | None,
) -> CountHistograms:
    """`histograms` with a block added. `grid` is the window's length, and its step."""
    histograms = dict(histograms)
    for code in np.unique(block.groups).tolist():
        name: Any = block.names[code]
        if type(name) is Ineligible:
            continue
        old, new = histograms.get(name, _START), ages[block.groups == code]
        both = np.hstack([old, [new, old[1, -1] + 1 + np.arange(len(new))]])
        _, power = np.frexp(np.maximum(1, (both[1, -1] - both[1]) // _DENSITY))
        keep = both[1] % (1 << (power.astype(np.int64) - 1)) == 0
        keep[max(0, both[0].searchsorted(since) - 1)] = keep[-1] = True
        if grid is not None:
            period = (both[0] + grid[0]) // grid[1]
            keep[:-1] |= period[1:] != period[:-1]
        histograms[name] = both[:, keep]
    return {
        name: own[:, max(0, own[0].searchsorted(since) - 1) :]
        for name, own in histograms.items()
        if own[0, -1] >= since
    }


def sizes_since(histograms: CountHistograms, since: int) -> dict[Group, int]:
    return {
        name: int(own[1, -1] - own[1, max(0, own[0].searchsorted(since) - 1)])
        for name, own in histograms.items()
        if own[0, -1] >= since
    }


def dump_histograms(histograms: CountHistograms) -> list[bytes]:
    names = sorted(histograms, key=by_name)
    index = envelope.dump_json([[name, histograms[name].shape[1]] for name in names])
    return [index, b"".join(histograms[name].tobytes() for name in names)]


def load_histograms(index: memoryview, data: memoryview) -> CountHistograms:
    numbers, histograms = envelope.load_array(data, "<i8"), {}
    for name, length in envelope.load_json(index):
        own, numbers = numbers[: 2 * length].reshape(2, length), numbers[2 * length :]
        if plain_name(name) is None or length < 2 or not 0 <= own[1, 0] < own[1, -1] < 2**62:
            raise ValueError("its group sizes do not add up")
        if (own[0, 1:] < own[0, :-1]).any() or (own[1, 1:] <= own[1, :-1]).any():
            raise ValueError("its group sizes are out of order")
        histograms[name] = own
    return histograms
