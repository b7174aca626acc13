"""Run a job on files with `--state`, and leave the state from which a live run goes on.

    files -> tables -> points -> PointSorter -> LiveKeys -> outputs on disk -> the live run's sinks

The files are read and sorted as in any run on files. Their points then go to the keys of a live
run, in order, so the state is that of a stream which had just those records. The outputs wait until
all has been read, since a row that is out of order starts the reading afresh.

The keys are committed last. Until then the folder says only how many outputs have been written, so
a backfill that was killed is simply run again.
"""

import contextlib
import itertools
import json
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from beam_fkc._core.points import Points
from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.decoders import take_slow_rows
from beam_fkc._formats.sorting import RowSorter, SpillFiles
from beam_fkc._formats.storage import naming_errors, open_private, sync_file
from beam_fkc._formats.write.csv_text import GUARDED, CsvText
from beam_fkc._formats.write.summaries import encode_json
from beam_fkc._hosts.closing import Causes, SeenNames, names_in, say_closing_report
from beam_fkc._hosts.files.sorting import OutOfOrderError, PointSorter, Stretch
from beam_fkc._hosts.job import Job, surveyed
from beam_fkc._hosts.live.keys import LABELS, SUMMARIES, LiveKeys, NamedOutput
from beam_fkc._hosts.live.ports import Sink, Unwritable
from beam_fkc._hosts.live.seam import MarkWriter, settled_by_files, with_settled
from beam_fkc._hosts.live.sinks import FLAGS, destinations, open_sinks
from beam_fkc._hosts.live.state import (
    FILES,
    MARKS,
    RUNNING,
    STOPPED,
    Checkpoint,
    Committer,
    StateFolder,
    last_checkpoint,
)
from beam_fkc._hosts.places import PUBSUB
from beam_fkc._hosts.status import Progress, say, showing_progress, warn
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.labels import Labels
from beam_fkc._operator.monitoring import UNWRITTEN
from beam_fkc._operator.outputs import REJECTED, summary_counts, unwritten_entry
from beam_fkc._records.mapping import Mapped, map_table

#: Short stretches go to the keys together, up to so many of them, or so many points.
_BATCH_STRETCHES, _BATCH_POINTS = 256, 1 << 16
#: Among the outputs that wait, labels begin with this. The others are JSON.
_LABELS = b"L"


def run(job: Job) -> None:
    """Summarise the job's files as the start of a stream, and commit its state."""
    _check(job)
    assert job.state is not None
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(contextlib.closing(StateFolder(Path(job.state))))
        found = surveyed(job)
        settled = settled_by_files(job, found)
        job = with_settled(replace(found, fields=job.fields), settled)
        job = replace(job, options={**job.options, "clock": "data"})  # Files have no watermark.
        if (last := last_checkpoint(folder.path)) is not None and last.backfill is not None:
            _check_same_files(job, last)
            say(f"{job.state} already has the records of these files")
        else:
            _fill(job, settled, folder, stack)


def _check(job: Job) -> None:
    """Refuse what a live run could not go on with."""
    why = "with --state, files are the start of a stream in this process"
    if job.settings.whole_input:
        raise UsageError(f"{why}, which --window all would wait for the end of: give a window")
    if job.fields.time is None:
        raise UsageError(f"{why}, so they need --time, which tells their records from the stream's")
    if job.settings.shards > 1:
        raise UsageError(f"{why}, so --shards does not apply")
    for flag, place in job.outputs.items():
        if place.startswith(PUBSUB):
            raise UsageError(f"{why}, so {flag} must be a file, - or a Kafka topic")


def _check_same_files(job: Job, last: Checkpoint) -> None:
    """Refuse another backfill. The same one may be repeated, since it may have seemed to fail."""
    try:
        job.settings.check_fingerprint(last.fingerprint, has_sketch=False)
    except ValueError as error:
        raise UsageError(f"cannot go on from {job.state}: {error}") from None
    marks = MarkWriter(job.settings, None)
    for _, mapped in _read(job):
        marks.add(_blocks(mapped))
    marks.end_run()
    if marks.index.checksum != last.backfill["marks"]["checksum"]:
        raise UsageError(
            f"{job.state} was backfilled from other records, and takes no more files: give all the "
            "files to a new folder, or send the new records as JSON lines to `beam-fkc run -`"
        )


def _fill(job: Job, settled: Any, folder: StateFolder, stack: contextlib.ExitStack) -> None:
    committed, csv = LiveKeys(job.settings, durable=True), CsvText(job.raw_csv)
    committer = Committer(folder, job.settings, FILES, committed, lambda: False)
    sinks = stack.enter_context(open_sinks(job, committer, lambda: False, _on_diverted, csv))
    writer = _Writer(committer, sinks)
    with contextlib.ExitStack() as attempt:
        work = _summarised(job, folder.path, attempt)
        if work.causes.total and work.causes.total == work.counts["read"]:
            raise work.causes.nothing_usable()
        work.seen.check()
        writer.write(work.outputs.finish())

    counts, now = work.counts + work.keys.counts + writer.counts, wall_clock()
    while work.keys.held:  # The time that this run took is no silence of the keys'.
        committed.restore(*work.keys.held.popitem(), now, now - work.began)
    committer.backfill = {"settled": settled, "marks": asdict(work.marks.index)}
    committer.commit(STOPPED, {"rows": counts["read"]}, sinks, counts, None, 0)

    waiting = sum(key.gauges.points_waiting for key in committed.held.values())
    counts += Counter({"waiting": waiting, GUARDED: csv.guarded})
    places = {n: at for n, at in destinations(job).items() if counts[n] or FLAGS[n] in job.outputs}
    say_closing_report(job, work.seen, counts, places=places)
    say(f"saved to {job.state}: a run on a stream goes on from here, with the windows still open")


def _on_diverted(name: str, place: str, cause: str) -> None:
    warn(f"{FLAGS[name]} would not take a record, now in {place}: {cause}")


def _summarised(job: Job, folder: Path, stack: contextlib.ExitStack) -> "_Pass":
    try:
        return _Pass(job, folder, True, stack).run()
    except OutOfOrderError:
        say("the rows are out of order after all: reading them again, to sort them on disk")
    stack.close()
    return _Pass(job, folder, False, stack).run()  # Outside the handler, which holds the first.


def _read(job: Job) -> Iterator[tuple[Any, Mapped]]:
    """Yield each table with its points. Rows are numbered through all the files, as a stream's."""
    assert job.survey is not None
    rows, settings = 0, job.settings
    for path, source in job.survey.files.items():
        for table in replace(job.survey, files={path: replace(source, first_id=rows)}).tables():
            yield table, (mapped := map_table(table, settings.fields, settings.config.metric))
            rows += mapped.read


def _blocks(mapped: Mapped) -> list[tuple[str, Points]]:
    return [(key or "", points) for key, points in mapped.blocks if points.size]


class _Pass:
    """Makes one pass over the files. Its temporary files are freed when `stack` closes."""

    def __init__(self, job: Job, folder: Path, flow: bool, stack: contextlib.ExitStack) -> None:
        self.counts: Counter[str] = Counter()
        self.seen, self.causes = SeenNames(job), Causes()
        self.keys = LiveKeys(job.settings.for_backfill(), durable=True)
        self.began = wall_clock()  #: The clock stands still, so no result depends on the pace.
        files = stack.enter_context(contextlib.closing(SpillFiles()))
        self.outputs, self._sorter = RowSorter(files), PointSorter(files, flow)
        with naming_errors(str(folder / MARKS)):
            self._marks_file = stack.enter_context(open(folder / MARKS, "wb", opener=open_private))  # noqa: SIM115
        self.marks = MarkWriter(job.settings, self._marks_file)
        self._job = job

    def run(self) -> "_Pass":
        """Read all the files, and collect their keys, outputs and marks."""
        job, fields = self._job, self._job.settings.fields
        take_slow_rows()  # Those of the survey are read again.
        with showing_progress(self._progress):
            for table, mapped in _read(job):
                self.counts["read"] += mapped.read
                self._keep((REJECTED, entry) for entry in mapped.rejected)
                if fields.groups or fields.key:
                    asked = job.quotas, job.quotas_by_key, job.settings.listed_values
                    self.seen.add(names_in(table, fields, *asked))
                self.marks.add(blocks := _blocks(mapped))
                self._take(self._sorter.add(blocks))
            self._take(self._sorter.finish())
            self._keep(self.keys.pause(self.began, lambda: False))
        self.counts.update(duplicates=self._sorter.duplicates, slow_rows=take_slow_rows())
        self.marks.end_run()
        with naming_errors(self._marks_file.name):
            self._marks_file.flush()
            sync_file(self._marks_file.fileno())
        return self

    def _progress(self) -> Progress:
        assert self._job.survey is not None
        read, rows, done = self.counts["read"], self._job.survey.rows, self.keys.counts["points"]
        seconds = time.monotonic() - self._job.started
        text = f"backfilling: {read:,} rows, {self.counts[SUMMARIES]:,} windows, {seconds:.0f} s"
        return Progress(text, min((read + done) / (2 * rows), 1.0) if rows else None)

    def _take(self, stretches: Iterable[Stretch]) -> None:
        for batch in _batches(stretches):
            self._keep(self.keys.add(batch, self.began, self.began))

    def _keep(self, outputs: Iterable[NamedOutput]) -> None:
        """Keep dead letters and labels in their order, and summaries by their times."""
        for name, entry in outputs:
            order = f"{name} {self.counts[name]:020}"
            if name == LABELS:
                entry.count_in(self.counts)
                self.outputs.add((order, _LABELS + entry.to_bytes()))
                continue
            if name == SUMMARIES:
                end = (entry["window_end"] or entry["position_time"]).removesuffix("Z")
                order = f"{name} {end}\0{entry['key']}\0{order}"
            elif name == REJECTED:
                self.causes.add(entry["reason"])
            self.counts.update(summary_counts(entry) if name == SUMMARIES else [name])
            self.outputs.add((order, encode_json([name, entry])))


def _batches(stretches: Iterable[Stretch]) -> Iterator[Mapped]:
    blocks: list[tuple[str | None, Points]] = []
    rows, size = [], 0
    for key, points, _ in stretches:
        blocks.append((key, points))
        rows.append(np.arange(size, size := size + points.size))
        if len(blocks) == _BATCH_STRETCHES or size >= _BATCH_POINTS:
            yield Mapped(blocks, [], size, rows)
            blocks, rows, size = [], [], 0
    if blocks:
        yield Mapped(blocks, [], size, rows)


def _decoded(data: bytes) -> NamedOutput:
    if data.startswith(_LABELS):
        return LABELS, Labels.from_bytes(data[len(_LABELS) :])
    name, entry = json.loads(data)
    return name, entry


class _Writer:
    """Writes the outputs, but for those that an earlier try has committed.

    Making one commits, so that no live run takes the folder for a new one.
    """

    def __init__(self, committer: Committer, sinks: Mapping[str, Sink]) -> None:
        self.counts: Counter[str] = Counter()
        self._committer, self._sinks = committer, sinks
        saved = committer.resumed.position if committer.resumed else {}
        self._written, self._checksum = saved.get("written", 0), saved.get("checksum", 0)
        self._commit()

    def write(self, outputs: Iterator[bytes]) -> None:
        """Take all the outputs, in their order."""
        checksum = 0
        for data in itertools.islice(outputs := iter(outputs), self._written):
            checksum = zlib.crc32(data, checksum)
        if checksum != self._checksum:
            raise UsageError(
                f"an unfinished backfill of {self._committer.folder.path} has written other "
                "summaries than these: give it the files and the flags that it had, or start "
                "afresh with a new folder and a new --output"
            )
        for data in outputs:
            name, entry = _decoded(data)
            try:
                self._sinks[name].add(entry)
            except Unwritable as error:
                self.counts[UNWRITTEN] += 1
                self._sinks[REJECTED].add(unwritten_entry(entry, str(error)))
            self._written, self._checksum = self._written + 1, zlib.crc32(data, self._checksum)
            if self._committer.is_due:
                self._commit()
        self._commit()

    def _commit(self) -> None:
        position = {"written": self._written, "checksum": self._checksum}
        self._committer.commit(RUNNING, position, self._sinks, Counter(), None, 0)
