"""Joins a live run to the backfill that began its state folder.

Two things cross the seam. One is what only whole files can settle, such as a fitted scale, so that
both runs take the same flags. The other is a *mark*, a hash of 64 bits, for each record of the
files. A stream may hold some of those records too, as a topic that is read from its start does,
and `SeamedSource` skips them.
"""

import json
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from beam_fkc._core.points import Points
from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.storage import naming_errors
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.live.ports import Backlog, Source
from beam_fkc._hosts.live.state import HALF_FILLED, MARKS, last_checkpoint
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.settings import FOREVER, NO_TIME, Settings
from beam_fkc._operator.shards import scrambled
from beam_fkc._records.mapping import Mapped

#: Marks are sorted in runs of about so many, so that no more are ever in memory.
RUN_MARKS = 1 << 20

#: The fields that a survey of the files may complete.
_SURVEYED = ("features", "categorical", "keep", "dimensions", "group", "key")
_READ_BYTES = 1 << 20


# What the files settled


def settled_by_files(given: Job, surveyed: Job) -> dict[str, Any]:
    """Return, as JSON, each option as the flags gave it and as the files settled it."""
    assert surveyed.survey is not None
    fields, factors = vars(surveyed.fields), surveyed.survey.factors
    found = {name: fields[name] for name in (*_SURVEYED, "shapes")}
    if given.fit:  # As they were printed, so that a later run may give them in its place.
        found["scale"] = {name: float(f"{factor or 1:g}") for name, factor in factors.items()}
    if given.is_equal:
        found["quotas"] = surveyed.keywords["quotas"]
    return {"asked": _asked(given), "found": json.loads(json.dumps(found))}


def with_settled(job: Job, settled: Mapping[str, Any]) -> Job:
    """Return the job with what the files settled, wherever its flags are as the backfill's were."""
    asked, found = _asked(job), settled["found"]
    same = {n: found[n] for n in asked if n in found and asked[n] == settled["asked"][n]}
    if "categorical" in same:
        same["categorical"] = dict(same["categorical"])
    fields = replace(job.fields, **{name: same.pop(name) for name in _SURVEYED if name in same})
    if list(fields.features) == found["features"]:
        fields = replace(fields, shapes=tuple(found["shapes"]))
    if "quotas" in same:
        same["quotas"] = {g: tuple(q) if type(q) is list else q for g, q in same["quotas"].items()}
    fit = None if "scale" in same else job.fit
    return replace(job, fields=fields, options={**job.options, **same}, fit=fit)


def after_backfill(job: Job) -> Job:
    """Return a live job with what the backfill of its state folder settled, if there was one."""
    checkpoint = None if job.state is None else last_checkpoint(Path(job.state))
    if checkpoint is not None and checkpoint.is_half_filled:  # Or its flags would be blamed.
        raise UsageError(f"cannot go on from {job.state}: {HALF_FILLED}")
    if checkpoint is None or checkpoint.backfill is None:
        return job
    return with_settled(job, checkpoint.backfill["settled"])


def _asked(job: Job) -> dict[str, Any]:
    asked = {name: vars(job.fields)[name] for name in _SURVEYED}
    asked |= {"scale": job.fit, "quotas": job.options["k"] if job.is_equal else None}
    return dict(json.loads(json.dumps(asked)))


# The marks


@dataclass
class MarkIndex:
    """Describes the file of marks. A manifest holds it as JSON."""

    #: For each sorted run of marks: their number, and the first and last time of their records.
    runs: list[list[int]] = field(default_factory=list)
    checksum: int = 0
    has_twins: bool = False  #: whether two records were seen to have one mark


class MarkWriter:
    """Collects the marks of a backfill's records, and writes them to a file if it is given one."""

    def __init__(self, settings: Settings, file: BinaryIO | None) -> None:
        self.index = MarkIndex()
        self._file, self._by_id = file, settings.fields.id is not None
        self._marks: list[np.ndarray] = []
        self._run = [0, FOREVER, NO_TIME]

    def add(self, blocks: Iterable[tuple[str, Points]]) -> None:
        """Take the points of some keys."""
        for key, points in blocks:
            self._marks.append(_marks_of(key, points, self._by_id))
            (size, first, last), times = self._run, times_of(points)
            first, last = min(first, int(times.min())), max(last, int(times.max()))
            self._run = [size + points.size, first, last]
            if self._run[0] >= RUN_MARKS or len(self._marks) >= RUN_MARKS >> 4:
                self.end_run()

    def end_run(self) -> None:
        """Sort and write the marks that are held."""
        if not self._marks:
            return
        marks, index = np.sort(np.concatenate(self._marks)), self.index
        index.runs.append(self._run)
        index.has_twins |= bool((marks[1:] == marks[:-1]).any())
        index.checksum = zlib.crc32(data := marks.tobytes(), index.checksum)
        self._marks, self._run = [], [0, FOREVER, NO_TIME]
        if self._file is not None:
            with naming_errors(self._file.name):
                self._file.write(data)


def _marks_of(key: str, points: Points, by_id: bool) -> np.ndarray:
    """Hash each record's key, time, group, features, and id if the job names one.

    Formats differ in how they type kept columns and in the precision of numbers. So those are left
    out, and these count as float32.
    """
    with np.errstate(over="ignore"):
        bits = (points.vectors.astype(np.float32) + np.float32(0)).view(np.uint32)  # No -0.0.
    weights = scrambled(np.arange(1, bits.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    marks = scrambled(bits @ weights + times_of(points).view(np.uint64))
    names = np.array([_number(f"{key}\0{name}") for name in points.names], np.uint64)
    marks = scrambled(marks + names[points.groups])
    if not by_id or (ids := points.ids) is None:
        return marks
    if ids.dtype == object:
        ids = np.fromiter(map(_number, ids.tolist()), np.int64, len(ids))
    return scrambled(marks + ids.view(np.uint64))


def _number(value: Any) -> int:
    return value if type(value) is int else zlib.crc32(str(value).encode(errors="surrogatepass"))


class Marks:
    """Looks records up among a backfill's marks, which stay on disk."""

    def __init__(self, folder: Path, index: MarkIndex, warn: Callable[[str], None]) -> None:
        """Check the file, and raise DataError if it is damaged. The user may have deleted it."""
        self.index, self._path = index, folder / MARKS
        self.end = max((last for _, _, last in index.runs), default=NO_TIME)
        self._warn: Callable[[str], None] | None = warn
        self._marks: np.ndarray | None = None
        if not (index.runs and self._path.exists()):
            return
        checksum = 0
        with naming_errors(str(self._path)), self._path.open("rb") as file:
            while data := file.read(_READ_BYTES):
                checksum = zlib.crc32(data, checksum)
        if checksum != index.checksum:
            raise DataError(
                f"the state in {folder} is damaged, and was left as it is. {MARKS}: it is not the "
                "one that the manifest names. Restore a copy of it, or delete it if the stream "
                "has no more of the backfill's records"
            )
        self._marks = np.memmap(self._path, "<u8", "r")

    def contain(self, marks: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Flag the marks, of records with these times, that the backfill had."""
        found, stop = np.zeros(len(marks), bool), 0
        if self._marks is None:
            if self._warn is not None:
                self._warn(f"{self._path} is gone, so a record that the backfill had counts again")
            self._warn = None
            return found
        earliest, latest = times.min(), times.max()
        for size, first, last in self.index.runs:
            stop += size
            if first <= latest and earliest <= last:
                run = self._marks[stop - size : stop]
                found |= run[np.minimum(run.searchsorted(marks), size - 1)] == marks
        return found


class SeamedSource:
    """Is a `Source` that gives another's records, without those that the backfill had.

    Those count neither as read nor in the numbers of rows, so the stream goes on as if it began
    where the files end. `skipped` is their number over all runs.
    """

    def __init__(self, source: Source, marks: Marks, settings: Settings, skipped: int) -> None:
        self.skipped = self._before = skipped
        self._source, self._marks, self._by_id = source, marks, settings.fields.id is not None
        # Where different records can be alike, one so near the end may well be new.
        is_doubtful = marks.index.has_twins and not self._by_id
        self._sure_before = marks.end - settings.max_delay if is_doubtful else FOREVER

    @property
    def ended(self) -> bool:
        return self._source.ended

    @property
    def progress(self) -> int | None:
        return self._source.progress

    @property
    def watermark(self) -> int | None:
        return self._source.watermark

    @property
    def backlog(self) -> Backlog:
        return self._source.backlog

    @property
    def owes_batch(self) -> bool:
        return self._source.owes_batch

    def read(self, timeout: float, most: int) -> Mapped:
        batch, self._before = self._source.read(timeout, most), self.skipped
        repeats = self._repeats_in(batch)
        if not (len(repeats) or (self.skipped and not self._by_id)):
            return batch
        blocks, kept_rows = [], []
        for (key, points), rows in zip(batch.blocks, batch.rows, strict=True):
            if len(repeats):
                new = np.flatnonzero(~np.isin(rows, repeats))
                points, rows = points.take(new).trimmed(), rows[new]
            if not self._by_id and points.ids is not None:
                points = points._replace(ids=points.ids - self.skipped - repeats.searchsorted(rows))
            if points.size:
                blocks.append((key, points))
                kept_rows.append(rows)
        self.skipped += len(repeats)
        return replace(batch, blocks=blocks, rows=kept_rows, read=batch.read - len(repeats))

    def stop(self, for_good: bool) -> None:
        self._source.stop(for_good)

    def position(self, again: bool = False) -> Any:
        return {**self._source.position(again), "skipped": self._before if again else self.skipped}

    def count_held(self) -> int:
        return self._source.count_held()

    def _repeats_in(self, batch: Mapped) -> np.ndarray:
        """Return the rows of the records that the backfill had, in rising order."""
        old = [
            (rows, times_of(points), _marks_of(key or "", points, self._by_id))
            for (key, points), rows in zip(batch.blocks, batch.rows, strict=True)
            if times_of(points).min() <= self._marks.end
        ]
        if not old:
            return np.empty(0, np.int64)
        rows, times, marks = map(np.concatenate, zip(*old, strict=True))
        found = self._marks.contain(marks, times)
        if not self.skipped:  # A doubtful record is a repeat only once the stream has had one.
            found &= rows >= rows[found & (times < self._sure_before)].min(initial=batch.read)
        return np.sort(rows[found])
