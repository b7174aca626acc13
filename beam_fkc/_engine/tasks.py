"""Coresets on their way from a key's sketch to the solver."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from beam_fkc._engine.outputs import Solver, summarise
from beam_fkc._engine.settings import Settings
from beam_fkc._engine.store import VALUE_BYTES
from beam_fkc._engine.windows import Place, Snapshot
from beam_fkc.core import _envelope
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points

#: A larger coreset is solved where it was made, and its summary travels in its place.
SHIPPED_BYTES = 16 << 20

_MOST_PARCELS = 256
_KIND, _VERSION = b"FKCB", 1


class Parcel(NamedTuple):
    stamp: int  #: the timestamp that the summary will carry
    place: Place
    content: Coreset | dict[str, Any]


@dataclass
class Batch:
    """Consecutive coresets of one key. It is encoded only if it leaves the process."""

    key: str | None
    parcels: list[Parcel] = field(default_factory=list)
    weight: int = 0  #: roughly its size in bytes

    def summaries(self, settings: Settings) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each summary with its timestamp."""
        for stamp, place, content in self.parcels:
            if isinstance(content, dict):
                yield stamp, content
            else:
                yield stamp, summarise(self.key, Snapshot(place, content), settings)

    def to_bytes(self) -> bytes:
        heads, parts = [], []
        for stamp, place, content in self.parcels:
            heads.append([stamp, place, isinstance(content, dict)])
            parts.append(
                _envelope.dump_json(content) if isinstance(content, dict) else content.to_bytes()
            )
        return _envelope.encode(_KIND, _VERSION, [_envelope.dump_json([self.key, heads]), *parts])

    @staticmethod
    def from_bytes(data: bytes) -> "Batch":
        _, (head, *parts) = _envelope.decode(_KIND, _VERSION, data, "batch of coresets")
        key, heads = _envelope.load_json(head)
        batch = Batch(key, weight=len(data))
        for (stamp, place, solved), part in zip(heads, parts, strict=True):
            content = _envelope.load_json(part) if solved else Coreset.from_bytes(bytes(part))
            batch.parcels.append(Parcel(stamp, Place(*place), content))
        return batch


def pack(
    key: str | None, snapshots: Iterable[Snapshot], floor: int, settings: Settings
) -> Iterator[Batch]:
    """Batches of about VALUE_BYTES. A summary is stamped with its own time, or `floor` if later.

    Sticky centers depend on the last ones, so they are solved here: give all the key's snapshots.
    """
    batch, solver = Batch(key), Solver(settings)
    for snapshot in snapshots:
        weight = _weight(snapshot.coreset.points)
        here = weight > SHIPPED_BYTES or settings.sticky is not None
        content = solver.summarise(key, snapshot) if here else snapshot.coreset
        batch.parcels.append(Parcel(max(floor, snapshot.place.time), snapshot.place, content))
        batch.weight += min(weight, SHIPPED_BYTES)
        if batch.weight >= VALUE_BYTES or len(batch.parcels) == _MOST_PARCELS:
            yield batch
            batch = Batch(key)
    if batch.parcels:
        yield batch


def _weight(points: Points) -> int:
    text = 0 if points.records is None else sum(map(len, filter(None, points.records.tolist())))
    return points.vectors.nbytes + 32 * points.size + text
