"""Points by columns: the one shape in which they travel from a reader to the solver."""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core import envelope

Group = str | int

#: The group of points that come with none.
NO_GROUP = ""


class Ineligible(NamedTuple):
    """In place of a group's name, for those of its points that may not be centers.

    No quota names it, so they are covered like the points of any group that has none.
    """

    group: Group


#: An entry of `Points.names`. None stands for all groups that have no quota.
Name = Group | Ineligible | None


def group_of(name: Any) -> Any:
    return name.group if type(name) is Ineligible else name


#: Squared distances overflow past this, so larger coordinates are refused.
MAX_COORDINATE = 1e150

#: A str object and the pointer to it, without its characters.
_TEXT_OVERHEAD = 56

_KIND, _VERSION = b"FKCP", 4
#: Versions 3 and 4 are 1 and 2 with ineligible points, whose names are stored as lists of one.
_VECTOR_TYPES = {1: "<f8", 2: "<f4", 3: "<f8", 4: "<f4"}
_FLOAT32, _MAX_FLOAT32 = struct.Struct("<f"), float(np.finfo(np.float32).max)

#: Encoding its head is much of the cost of a small block, and most heads repeat.
_FEW_NAMES = 16
_repeated_head = functools.lru_cache(maxsize=256)(envelope.dump_json)


class Points(NamedTuple):
    """Rows of points. The arrays are shared between views and never written to.

    Released pickles hold these fields in this order: new ones go last, with defaults.
    """

    vectors: np.ndarray  #: float64, (rows, dimensions), C-contiguous
    groups: np.ndarray  #: int32 indices into `names`
    names: tuple[Name, ...]
    times: np.ndarray | None = None  #: int64 microseconds since the epoch
    ids: np.ndarray | None = None  #: int64, or objects that are str, int or None
    records: np.ndarray | None = None  #: objects: the JSON text of the kept columns, or None

    @property
    def size(self) -> int:
        return len(self.groups)

    def take(self, rows: slice | np.ndarray) -> "Points":
        """The rows of a slice with step 1 (a view), or of an array of indices (a copy)."""
        vectors, groups, names, times, ids, records = self
        return Points(
            vectors[rows] if isinstance(rows, slice) else vectors.take(rows, axis=0),
            groups[rows],
            names,
            None if times is None else times[rows],
            None if ids is None else ids[rows],
            None if records is None else records[rows],
        )

    def trimmed(self) -> "Points":
        """The same points, without the names of groups that have none."""
        used, groups = np.unique(self.groups, return_inverse=True)
        names = tuple(self.names[code] for code in used.tolist())
        return self._replace(groups=groups.astype(np.int32), names=names)

    def only_eligible(self, mask: np.ndarray) -> "Points":
        """The same points, of which those that `mask` does not flag may not be centers."""
        if mask.all():
            return self
        marked: tuple[Any, ...] = self.names
        names = (*self.names, *map(Ineligible, marked))
        groups = np.where(mask, self.groups, self.groups + np.int32(len(marked)))
        return self._replace(groups=groups, names=names)

    @staticmethod
    def concat(blocks: Sequence["Points"]) -> "Points":
        """One or more blocks of one dimension, which all have times or all have none."""
        if len(blocks) == 1:
            return blocks[0]
        names = blocks[0].names
        groups = [block.groups for block in blocks]
        if any(block.names != names for block in blocks):
            names = tuple(dict.fromkeys(name for block in blocks for name in block.names))
            code = {name: number for number, name in enumerate(names)}
            groups = [np.array([code[n] for n in b.names], np.int32)[b.groups] for b in blocks]
        sizes = [block.size for block in blocks]
        return Points(
            np.concatenate([block.vectors for block in blocks]),
            np.concatenate(groups),
            names,
            join_column([block.times for block in blocks], sizes),
            join_column([block.ids for block in blocks], sizes),
            join_column([block.records for block in blocks], sizes),
        )

    def to_bytes(self) -> bytes:
        """Vectors are stored as float32 if that loses nothing. They are read back as float64."""
        narrow = _as_float32(self.vectors)
        version, vectors = (1, self.vectors) if narrow is None else (2, narrow)
        version += 2 * (Ineligible in map(type, self.names))
        plain_ids = self.ids is not None and self.ids.dtype != object
        listed_ids = True if plain_ids else None if self.ids is None else self.ids.tolist()
        records = None if self.records is None else self.records.tolist()
        repeats = records is None and listed_ids in (True, None) and len(self.names) <= _FEW_NAMES
        head = (_repeated_head if repeats else envelope.dump_json)(
            (self.vectors.shape[1], self.names, self.times is not None, listed_ids, records)
        )
        columns = [vectors, self.groups, self.times, self.ids if plain_ids else None]
        parts = [b"" if column is None else column.tobytes() for column in columns]
        return envelope.encode(_KIND, version, [head, *parts])

    @staticmethod
    def from_bytes(data: bytes | memoryview, copy: bool = True) -> "Points":
        """Raises ValueError unless the bytes hold points that compiled code can safely take.

        Without `copy`, the arrays may be read-only, unaligned views of `data`: for points that
        are about to be copied anyway.
        """
        version, parts = envelope.decode(_KIND, _VERSION, data, "block of points")
        try:
            return _decode(version, copy, *parts)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"the block of points is damaged: {error}") from None


def join_column(columns: Sequence[np.ndarray | None], sizes: Sequence[int]) -> np.ndarray | None:
    """An optional column of several blocks. Where only some have it, the others hold None."""
    if all(column is None for column in columns):
        return None
    pairs = zip(columns, sizes, strict=True)
    return np.concatenate([np.full(n, None, object) if c is None else c for c, n in pairs])


def row_bytes(dimensions: int) -> int:
    """What a point takes in memory, text apart."""
    return 8 * dimensions + 20


def text_bytes(points: Points) -> int:
    """About what the kept columns and the ids that are text take in memory."""
    total = 0
    for column in (points.ids, points.records):
        if column is not None and column.dtype == object:
            lengths = [len(value) for value in column.tolist() if type(value) is str]
            total += sum(lengths) + _TEXT_OVERHEAD * len(lengths)
    return total


def objects(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _as_float32(vectors: np.ndarray) -> np.ndarray | None:
    """None unless float32 holds every number exactly. The first row nearly always tells."""
    if not vectors.size:
        return None
    first = vectors.item(0)
    if abs(first) <= _MAX_FLOAT32 and _FLOAT32.unpack(_FLOAT32.pack(first)) != (first,):
        return None
    with np.errstate(over="ignore", under="ignore"):
        if (vectors[0].astype(np.float32) != vectors[0]).any():
            return None
        narrow = vectors.astype(np.float32)
    return narrow if (narrow == vectors).all() else None


def _decode(version: int, copy: bool, *parts: memoryview) -> Points:
    head, vectors, groups, times, ids = parts
    dimensions, names, timed, listed_ids, records = envelope.load_json(head)
    load: Callable[[memoryview, str], np.ndarray] = envelope.load_array if copy else np.frombuffer
    codes = load(groups, "<i4")
    with np.errstate(invalid="ignore"):  # Widening a signalling NaN, which is refused below.
        coordinates = np.frombuffer(vectors, _VECTOR_TYPES[version]).astype(np.float64, copy=copy)
    points = Points(
        coordinates.reshape(len(codes), dimensions),
        codes,
        tuple(_listed(names, {str, int}) if version < 3 else _with_ineligible(names)),
        load(times, "<i8") if timed else None,
        load(ids, "<i8") if listed_ids is True else _column(listed_ids, {str, int}),
        _column(records, {str}),
    )
    if any(c is not None and len(c) != len(codes) for c in points[3:]):
        raise ValueError("its columns differ in length")
    if len(codes) and codes.view(np.uint32).max() >= len(names):
        raise ValueError("a point is in no group")
    if len(codes) and not (dimensions > 0 and np.abs(points.vectors).max() <= MAX_COORDINATE):
        raise ValueError("a coordinate is out of range")
    return points


def _listed(values: Any, kinds: set[type]) -> list[Any]:
    if not isinstance(values, list) or not set(map(type, values)) <= kinds | {type(None)}:
        raise ValueError("a column holds a value of the wrong type")
    return values


def _with_ineligible(names: Any) -> list[Name]:
    named = [Ineligible(*n) if type(n) is list else n for n in _listed(names, {str, int, list})]
    if not all(type(name.group) in (str, int) for name in named if type(name) is Ineligible):
        raise ValueError("a group's name is of the wrong type")
    return named


def _column(values: Any, kinds: set[type]) -> np.ndarray | None:
    return None if values is None else objects(_listed(values, kinds))
