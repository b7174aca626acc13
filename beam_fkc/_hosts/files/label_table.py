"""The labels of a run, kept in a temporary file until they can be written."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_fkc._core.points import Points, text_bytes
from beam_fkc._formats.spill import Place, SpillFiles
from beam_fkc._operator.settings import Settings

_BATCH_BYTES = 2 << 20
_ROW_BYTES, _PIECE_BYTES = 32, 600
_NO_IDS = np.empty(0, np.int64)


class _Labels(NamedTuple):
    key: str | None
    ids: np.ndarray
    centers: np.ndarray  #: their ids
    owners: np.ndarray  #: an index into `centers`, which fixed places follow; or -1
    distances: np.ndarray


class LabelTable:
    """Ids are integers unless one of them is text, or `text_ids` says that they are."""

    def __init__(self, settings: Settings, files: SpillFiles, text_ids: bool) -> None:
        self.labelled = self.unlabelled = 0
        self._names = ["id", "center_id", "distance"]
        self._names += ["key"] * (settings.fields.key is not None)
        self._names += ["fixed"] * bool(len(settings.config.fixed))
        self._shelf, self._text_ids = files.shelf(), text_ids
        self._stored: list[tuple[Place, bool]] = []  # and whether its ids are text
        self._pieces: list[_Labels] = []
        self._bytes = 0

    def add(
        self,
        key: str | None,
        ids: np.ndarray,
        centers: np.ndarray | None,
        owners: np.ndarray,
        distances: np.ndarray,
    ) -> None:
        self.labelled += len(ids)
        self._add(_Labels(key, ids, _NO_IDS if centers is None else centers, owners, distances))

    def add_unlabelled(self, key: str | None, ids: np.ndarray) -> None:
        if size := len(ids):
            self.unlabelled += size
            self._add(_Labels(key, ids.copy(), _NO_IDS, np.full(size, -1), np.zeros(size)))

    def finish(self) -> tuple[pa.Schema, Iterator[pa.Table]]:
        self._store()
        schema = self._schema(self._text_ids)
        batches = (
            pa.ipc.read_record_batch(pa.py_buffer(self._shelf.take(place)), self._schema(text))
            for place, text in self._stored
        )
        return schema, (pa.table(batch).cast(schema) for batch in batches)

    def _add(self, labels: _Labels) -> None:
        self._pieces.append(labels)
        self._bytes += _PIECE_BYTES + (_ROW_BYTES + len(labels.key or "")) * len(labels.ids)
        if labels.ids.dtype == object:
            self._bytes += 2 * text_bytes(Points(labels.ids, labels.ids, (), ids=labels.ids))
        if self._bytes >= _BATCH_BYTES:
            self._store()

    def _schema(self, text_ids: bool) -> pa.Schema:
        ids = pa.string() if text_ids else pa.int64()
        types = {
            "id": ids,
            "center_id": ids,
            "distance": pa.float64(),
            "key": pa.string(),
            "fixed": pa.int64(),
        }
        return pa.schema((name, types[name]) for name in self._names)

    def _store(self) -> None:
        if not self._pieces:
            return
        keys, ids, centers, owners, distances = zip(*self._pieces, strict=True)
        self._pieces, self._bytes = [], 0
        sizes, counts = list(map(len, ids)), np.array(list(map(len, centers)))
        owner = np.concatenate(owners)
        place = owner - np.repeat(counts, sizes)
        center = owner + np.repeat(counts.cumsum() - counts, sizes)
        every_id = self._id_array(np.concatenate([*centers, *ids]))
        columns = {
            "id": every_id[counts.sum() :],
            "center_id": every_id.take(pa.array(center, mask=(owner < 0) | (place >= 0))),
            "distance": pa.array(np.concatenate(distances), mask=owner < 0),
        }
        if "key" in self._names:
            columns["key"] = pa.array(keys, pa.string()).take(np.arange(len(keys)).repeat(sizes))
        if "fixed" in self._names:
            columns["fixed"] = pa.array(place, mask=place < 0)
        batch = pa.record_batch(columns, self._schema(self._text_ids))
        self._stored.append((self._shelf.put(batch.serialize()), self._text_ids))

    def _id_array(self, ids: np.ndarray) -> pa.Array:
        kinds = set(map(type, ids.tolist())) if ids.dtype == object else {int}
        if str not in kinds:
            return pa.array(ids, pa.int64()).cast(pa.string() if self._text_ids else pa.int64())
        self._text_ids = True
        if int in kinds:
            return pa.array([each if each is None else str(each) for each in ids], pa.string())
        return pa.array(ids, pa.string())
