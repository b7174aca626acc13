"""Read a large array as float64 a few rows at a time, so that it is never copied whole."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

#: A block of so many numbers stays in the processor's cache. A smaller array is converted at once.
BLOCK = 1 << 17


def plain(array: np.ndarray) -> np.ndarray:
    """Return numbers as the kernels take them: float64, contiguous, aligned and writable."""
    array = array.astype(np.float64, "C", copy=False)
    return array if array.flags.carray else array.copy()


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Cut so many rows of so many numbers into blocks."""
    step = max(1, BLOCK // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


@dataclass(frozen=True)
class LazyRows:
    """Stands in for a float64 matrix. Indexing by rows gives a plain one, and `np.asarray` all."""

    body: np.ndarray  #: of any type of number and any layout; it may be mapped from a file
    head: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  #: rows that come before it
    embed: Callable[[np.ndarray], np.ndarray] = plain  #: applied to each row that is read

    def __len__(self) -> int:
        return len(self.head) + len(self.body)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and of columns."""
        return len(self), self._read(slice(0)).shape[1]

    @property
    def size(self) -> int:
        """Return the number of entries."""
        return len(self) * self.shape[1]

    @property
    def is_mapped(self) -> bool:
        """Say whether the rows lie in a file, which may be larger than memory."""
        base: Any = self.body
        while isinstance(base, np.ndarray):
            base = base.base
        return isinstance(base, mmap.mmap)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        wanted = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        out = np.empty((len(wanted), self.shape[1]))
        for block in blocks(len(out), self.body.shape[1]):
            out[block] = self._read(wanted[block])
        return out

    def take(self, rows: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return these rows, as an array's `take` does along its first axis."""
        return self[rows]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.body.dtype == np.float64 and self.body.flags.carray and not len(self.head):
            return self.embed(self.body)
        return self[:]

    def _read(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice) or not len(self.head):
            return self.embed(plain(self.body[rows]))
        vectors = plain(self.body[np.maximum(rows - len(self.head), 0)])
        vectors[rows < len(self.head)] = self.head[rows[rows < len(self.head)]]
        return self.embed(vectors)


def concatenated(parts: Sequence[Any]) -> Any:
    """Join matrices by rows. If the last one is `LazyRows`, so is the result."""
    if isinstance(last := parts[-1], LazyRows):
        return replace(last, head=np.concatenate([p for p in (*parts[:-1], last.head) if len(p)]))
    return np.concatenate(parts)
