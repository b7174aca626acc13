"""Shared by the tests of mapping and of the readers."""

import json

import numpy as np

from beam_fkc._core.points import MAX_COORDINATE
from beam_fkc._records.mapping import map_table
from beam_fkc.io import survey


class _Metric:
    def invalid_rows(self, vectors):
        rows = np.flatnonzero(np.abs(vectors).max(axis=1) > MAX_COORDINATE)
        return dict.fromkeys(rows.tolist(), "a coordinate is too large")


METRIC = _Metric()


def points(*results):
    """Each point as a plain dict."""
    return [
        {
            "key": key,
            "vector": block.vectors[row].tolist(),
            "group": block.names[block.groups[row]],
            "time": None if block.times is None else int(block.times[row]),
            "id": None if block.ids is None else block.ids[row : row + 1].tolist()[0],
            "record": None if block.records is None else json.loads(block.records[row]),
        }
        for mapped in results
        for key, block in mapped.blocks
        for row in range(block.size)
    ]


def column(rows, name):
    return [row[name] for row in rows]


def read(paths, fields, chunk_bytes=1 << 20, tell_reader=True):
    """The points and the rejects of files, by the steps that a pipeline takes."""
    found = survey(paths, fields if tell_reader else None)
    results = [map_table(table, fields, METRIC) for table in found.tables(chunk_bytes=chunk_bytes)]
    return points(*results), [reject for mapped in results for reject in mapped.rejected]
