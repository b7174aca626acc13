"""Run a job on files in this process, in bounded memory.

    files -> tables -> points -> PointSorter -> stretches -> a KeyOperator for each key -> summaries

Input that is nearly in order flows through while it is read. If a row then turns up that belongs
before those, the run starts again and sorts on disk. That is safe because every output is written
whole, and only at the end.
"""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._formats.avro.decoders import take_slow_rows
from beam_fkc._formats.read.survey import column_kinds
from beam_fkc._formats.sorting import FileFormat, SortedFile, SpillFiles
from beam_fkc._formats.write.center_rows import RowLayout, id_kind
from beam_fkc._formats.write.csv_text import GUARDED, CsvText
from beam_fkc._formats.write.outputs import reject_file, row_file, summary_file
from beam_fkc._hosts.closing import (
    Causes,
    SeenNames,
    names_in,
    say_closing_report,
    stop_at_bad_record,
)
from beam_fkc._hosts.files.labels import Labeler
from beam_fkc._hosts.files.sorting import OutOfOrderError, PointSorter, Stretch
from beam_fkc._hosts.job import Job, surveyed
from beam_fkc._hosts.status import Progress, say, showing_progress
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.outputs import REJECTED, DeadLetter, output_key, solve_next, summary_counts
from beam_fkc._operator.queuing import QueuingSketch
from beam_fkc._operator.settings import NO_TIME, Change, Settings
from beam_fkc._operator.shards import LocalShards
from beam_fkc._operator.sketch import WindowCoreset, WindowSketch
from beam_fkc._operator.solving import with_answers
from beam_fkc._operator.store import Store
from beam_fkc._records.mapping import map_table

#: A key closes up to so many windows, or so many bytes of coresets, before it solves them.
_BATCH_WINDOWS, _BATCH_BYTES = 32, 4 << 20


def run(job: Job) -> None:
    """Summarise the job's files, write its outputs, and report on it."""
    job = surveyed(job)
    try:
        _attempt(job, flow=True)
        return
    except OutOfOrderError:
        say("the rows are out of order after all: reading them again, to sort them on disk")
    _attempt(job, flow=False)  # Outside the handler, whose traceback holds all of the first.


def _attempt(job: Job, flow: bool) -> None:
    with contextlib.ExitStack() as stack:
        work = _FileRun(job, flow, stack)
        with showing_progress(work.progress):
            work.summarise()
            work.write()
    say_closing_report(job, work.seen, work.counts)


@dataclass
class _Key:
    """Holds what a key needs between two stretches of its points."""

    name: str | None  #: as outputs show it
    operator: KeyOperator
    centers: Coreset | None = None  #: the last summary's, if centers are sticky


class _FileRun:
    """Makes one pass over the input. Its temporary files are freed when `stack` closes."""

    def __init__(self, job: Job, flow: bool, stack: contextlib.ExitStack) -> None:
        assert job.survey is not None
        self.counts: Counter[str] = Counter()
        self.seen = SeenNames(job)
        self._job, self._survey, self._settings = job, job.survey, job.settings
        self._keys: dict[str, _Key] = {}  # those that have more points to come
        self._causes, self._csv = Causes(), CsvText(job.raw_csv)
        self._in_windows, self._all_read = 0, False

        def collect(path: str, file_format: FileFormat) -> SortedFile:
            return stack.enter_context(contextlib.closing(SortedFile(path, file_format)))

        kinds = column_kinds(job.survey, job.fields) if job.writes_rows or job.labels else {}
        if job.writes_rows:
            output_format = row_file(job.output, RowLayout(job.settings, kinds), text=self._csv)
        else:
            output_format = summary_file(job.output)
        self._summaries = collect(job.output, output_format)
        self._rejects = collect(job.rejects, reject_file(job.rejects)) if job.rejects else None
        self._late = collect(job.late, reject_file(job.late)) if job.late else None  # stays empty
        files = stack.enter_context(contextlib.closing(SpillFiles()))
        self._sorter, self._labeler = PointSorter(files, flow), None
        if job.labels is not None:
            text_ids = id_kind(job.settings.fields, kinds) == pa.string()
            self._labeler = Labeler(job.settings, files, text_ids)

    def summarise(self) -> None:
        """Read all the input, and collect its summaries, its rejects and its labels."""
        take_slow_rows()  # Those of the survey are read again.
        for table in self._survey.tables():
            self._take(self._sorter.add(self._points_of(table)))
        self._all_read = True
        self._take(self._sorter.finish())
        self.counts.update(duplicates=self._sorter.duplicates, slow_rows=take_slow_rows())

    def write(self) -> None:
        """Write the outputs. The summaries come last, so that a failure spares an older file."""
        for dead_letters in filter(None, (self._rejects, self._late)):
            dead_letters.write()
        if self._causes.total and self._causes.total == self.counts["read"]:
            raise self._causes.nothing_usable()
        self.seen.check()
        if self._labeler is not None and self._job.labels is not None:
            self.counts.update(self._labeler.write(self._job.labels, self._csv))
        self._summaries.write()
        self.counts[GUARDED] = self._csv.guarded

    def progress(self) -> Progress:
        """Return how many rows have been read, or once there are summaries, how many they cover."""
        read, summaries = self.counts["read"], self.counts["summaries"]
        if summaries:
            window = self._settings.window.micros or self._settings.window.points
            # Windows overlap, so only this share of each is new.
            new_share = min(self._settings.every / window, 1.0) if window else 1.0
            text, done = f"summarising: {summaries:,} windows", self._in_windows * new_share
        else:
            text, done = f"reading: {read:,} rows", read
        rows = read if self._all_read else self._survey.rows
        seconds = time.monotonic() - self._job.started
        return Progress(f"{text}, {seconds:.0f} s", min(done / rows, 1.0) if rows else None)

    def _points_of(self, table: pa.Table) -> list[tuple[str, Points]]:
        """Return a table's points by key, and set its bad rows aside."""
        job, fields = self._job, self._settings.fields
        mapped = map_table(table, fields, self._settings.config.metric)
        self.counts["read"] += mapped.read
        if mapped.rejected:
            self._reject(mapped.rejected)
            if self._labeler is not None:
                self._labeler.note_rejected(table, mapped)
        if fields.groups or fields.key:
            asked = job.quotas, job.quotas_by_key, self._settings.listed_values
            self.seen.add(names_in(table, fields, *asked))
        return [(key or "", _timed(points)) for key, points in mapped.blocks if points.size]

    def _take(self, stretches: Iterable[Stretch]) -> None:
        """Give each stretch to its key's operator, and solve the windows that it closes."""
        for stored_key, points, last in stretches:
            key = self._keys.pop(stored_key, None) or self._new_key(stored_key)
            made = ((None, key.name, output) for output in key.operator.on_sorted(points, last))
            for outputs in _batches(each for _, _, each in with_answers(made, self._settings)):
                self._summaries.extend(self._solved(key, outputs))
            if self._labeler is not None:
                self._labeler.end_stretch(key.name, points, last)
            if last:
                self.counts.update(key.operator.counts)
            else:
                self._keys[stored_key] = key

    def _new_key(self, stored_key: str) -> _Key:
        name, labeler = output_key(stored_key, self._settings), self._labeler

        def open_sketch(settings: Settings, data: bytes, change: Change | None) -> WindowSketch:
            sketch = (LocalShards if settings.shards > 1 else QueuingSketch)(settings, data, change)
            return sketch if labeler is None else labeler.watching(name, sketch)

        own = self._settings.for_key(stored_key)
        return _Key(name, KeyOperator(own, Store.in_memory(), open_sketch))

    def _solved(self, key: _Key, outputs: list[Any]) -> list[Any]:
        """Return the summaries of a key's coresets, and set aside the points that it refused."""
        labeler, summaries = self._labeler, []
        for output in outputs:
            if isinstance(output, DeadLetter):
                self._reject(list(output.entries(key.name, self._settings.fields)))
                if labeler is not None:
                    labeler.note_refused(key.name, output.points)
                continue
            label = functools.partial(labeler.label, key.name, output.window) if labeler else None
            summary, key.centers = solve_next(key.centers, key.name, output, self._settings, label)
            self.counts.update(summary_counts(summary))
            self._in_windows += summary["count"]
            summaries.append(summary)
        return summaries

    def _reject(self, entries: list[dict[str, Any]]) -> None:
        if self._rejects is None:
            stop_at_bad_record(entries[0])
        else:
            self._rejects.extend(entries)
        self.counts[REJECTED] += len(entries)
        for entry in entries:
            self._causes.add(entry["reason"])


def _timed(points: Points) -> Points:
    """Give NO_TIME to points that have no time. Their ids then put them in order."""
    if points.times is not None:
        return points
    return points._replace(times=np.full(points.size, NO_TIME))


def _batches(outputs: Iterable[Any]) -> Iterator[list[Any]]:
    """Group a key's outputs, since code stays in the processor's caches if it runs repeatedly."""
    batch, size = [], 0
    for output in outputs:
        batch.append(output)
        size += output.nbytes if isinstance(output, WindowCoreset) else 0
        if len(batch) == _BATCH_WINDOWS or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch
