"""Hold points by columns, the one shape in which they travel from a reader to the solver."""

import functools
import struct
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.lazy_rows import concatenated

Group = str | int

#: The group of points that come with none.
NO_GROUP = ""

#: Squared distances overflow past this, so larger coordinates are refused.
MAX_COORDINATE = 1e150

#: The bytes that a str object and the pointer to it take, without its characters.
_TEXT_OVERHEAD = 56

#: Python looks through so many rows sooner than NumPy does.
_FEW_ROWS = 64

#: So many names of groups cost little to carry along, whether or not they have points.
_FEW_NAMES = 16


class Ineligible(NamedTuple):
    """Stands in place of a group's name, for those of its points that may not be centers.

    No quota names it, so they are covered like the points of any group that has none.
    """

    group: Group


#: An entry of `Points.names`. None stands for all groups that have no quota.
Name = Group | Ineligible | None


class Points(NamedTuple):
    """Holds rows of points, as one array for each column.

    The arrays are shared between views, so they are never written to.
    """

    #: float64, (rows, dimensions), C-contiguous; but a large table is solved as `LazyRows`
    vectors: np.ndarray
    groups: np.ndarray  #: int32 indices into `names`
    names: tuple[Name, ...]
    times: np.ndarray | None = None  #: int64 microseconds since the epoch
    ids: np.ndarray | None = None  #: int64, or objects that are str, int or None
    records: np.ndarray | None = None  #: objects: the JSON text of the kept columns, or None

    @property
    def size(self) -> int:
        """Return the number of points."""
        return len(self.groups)

    def take(self, rows: slice | np.ndarray) -> "Points":
        """Return some rows: a view for a slice with step 1, or a copy for an array of indices."""
        vectors, groups, names, times, ids, records = self
        columns = (
            vectors[rows] if isinstance(rows, slice) else vectors.take(rows, axis=0),
            groups[rows],
            names,
            None if times is None else times[rows],
            None if ids is None else ids[rows],
            None if records is None else records[rows],
        )
        return tuple.__new__(Points, columns)  # The constructor would add half as much time.

    def trimmed(self) -> "Points":
        """Return the same points, without the names of groups that have no point here."""
        vectors, groups, names, *rest = self
        if len(groups) <= _FEW_ROWS:
            used = sorted(set(groups.tolist()))
        else:
            used = np.flatnonzero(np.bincount(groups)).tolist()
        if len(used) == len(names):
            return self
        codes = np.empty(len(names), np.int32)
        codes[used] = np.arange(len(used))
        return Points(vectors, codes.take(groups), tuple([names[code] for code in used]), *rest)

    def tidy(self) -> "Points":
        """Return the points `trimmed` if they list many names, or past groups would pile up."""
        return self.trimmed() if len(self.names) > _FEW_NAMES else self

    def only_eligible(self, mask: np.ndarray) -> "Points":
        """Return the same points, of which only those that `mask` flags may be centers."""
        if mask.all():
            return self
        marked: tuple[Any, ...] = self.names
        names = (*self.names, *map(Ineligible, marked))
        groups = np.where(mask, self.groups, self.groups + np.int32(len(marked)))
        return self._replace(groups=groups, names=names)

    @staticmethod
    def concat(blocks: Sequence["Points"]) -> "Points":
        """Join one or more blocks of one dimension, which all have times or all have none."""
        if len(blocks) == 1:
            return blocks[0]
        vectors, groups, own_names, times, ids, records = zip(*blocks, strict=True)
        names = own_names[0]
        if own_names.count(names) < len(blocks):
            names = tuple(dict.fromkeys(chain.from_iterable(own_names)))
            groups = tuple([_recoded(block, names) for block in blocks])
        return Points(
            concatenated(vectors),
            np.concatenate(groups),
            names,
            None if times[0] is None else np.concatenate(times),
            _join_column(ids, groups),
            _join_column(records, groups),
        )

    def to_bytes(self) -> bytes:
        """Return the stored form, whose layout is given below this class."""
        return _encode(self)

    @staticmethod
    def from_bytes(data: bytes | memoryview, copy: bool = True) -> "Points":
        """Read stored points. Raise ValueError unless compiled code can safely take them.

        Without `copy`, the arrays may be read-only, unaligned views of `data`. That suits points
        that are about to be copied anyway.
        """
        version, parts = envelope.decode(_KIND, _VERSION, data, "block of points")
        try:
            return _decode(version, copy, *parts)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"the block of points is damaged: {error}") from None


def group_of(name: Any) -> Any:
    """Return the group that an entry of `Points.names` stands for, eligible or not."""
    return name.group if type(name) is Ineligible else name


def objects(values: Sequence[Any]) -> np.ndarray:
    """Return the values as a one-dimensional array of objects, as for ids or records."""
    return np.fromiter(values, object, len(values))


def row_bytes(dimensions: int) -> int:
    """Return the bytes that a point takes in memory, apart from its text."""
    return 8 * dimensions + 20


def text_bytes(points: Points) -> int:
    """Estimate the bytes that the kept columns, and the ids that are text, take in memory."""
    total = 0
    for column in (points.ids, points.records):
        if column is not None and column.dtype == object:
            lengths = [len(value) for value in column.tolist() if type(value) is str]
            total += sum(lengths) + _TEXT_OVERHEAD * len(lengths)
    return total


def _recoded(points: Points, names: tuple[Name, ...]) -> np.ndarray:
    """Return the points' groups as indices into other names, which include theirs."""
    if points.names == names[: len(points.names)]:
        return points.groups
    code = dict(zip(names, range(len(names)), strict=True))
    return np.array([code[name] for name in points.names], np.int32).take(points.groups)


def _join_column(columns: Sequence[Any], groups: Sequence[np.ndarray]) -> np.ndarray | None:
    """Join an optional column of several blocks. The blocks that lack it give None for each row."""
    present = 0
    for column in columns:
        present += column is not None
    if 0 < present < len(columns):
        pairs = zip(columns, groups, strict=True)
        columns = [np.full(len(own), None, object) if c is None else c for c, own in pairs]
    return np.concatenate(columns) if present else None


# The stored form has five parts: a head in JSON, and then the vectors, groups, times and ids as
# arrays. The head lists the dimension, the names, whether there are times, the ids (true if they
# are the array) and the records. A block is written in the lowest version that holds it:
#
#   1  The vectors are float64.
#   2  They are float32, where that loses nothing. They are read back as float64.
#   3  As 1, with ineligible points, whose names are lists of one.
#   4  As 2, with ineligible points.
_KIND, _VERSION = b"FKCP", 4
_VECTOR_TYPES = {1: "<f8", 2: "<f4", 3: "<f8", 4: "<f4"}
_FLOAT32, _MAX_FLOAT32 = struct.Struct("<f"), float(np.finfo(np.float32).max)

#: Encoding its head is much of the cost of a small block, and most heads repeat.
_repeated_head = functools.lru_cache(maxsize=256)(envelope.dump_json)


def _encode(points: Points) -> bytes:
    vectors, groups, names, times, ids, records = points
    narrow = _as_float32(vectors)
    version = (1 if narrow is None else 2) + 2 * (Ineligible in map(type, names))
    plain_ids = ids is not None and ids.dtype != object
    listed_ids = True if plain_ids else None if ids is None else ids.tolist()
    listed_records = None if records is None else records.tolist()
    repeats = records is None and listed_ids in (True, None) and len(names) <= _FEW_NAMES
    head = (_repeated_head if repeats else envelope.dump_json)(
        (vectors.shape[1], names, times is not None, listed_ids, listed_records)
    )
    columns = [vectors if narrow is None else narrow, groups, times, ids if plain_ids else None]
    parts = [b"" if column is None else column.tobytes() for column in columns]
    return envelope.encode(_KIND, version, [head, *parts])


def _as_float32(vectors: np.ndarray) -> np.ndarray | None:
    """Return the vectors as float32 if that holds every number exactly, and otherwise None.

    The first number, or the first row, nearly always tells, so those are tried first.
    """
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
