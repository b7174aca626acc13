"""Open the sinks of a live run: one each for summaries, rejected records, late ones and labels.

A sink is a topic, a file of lines that grows, a series of whole files, or a standard stream. With
state, the files that grow are first brought back to what the last commit holds.
"""

import contextlib
import functools
import io
import os
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc._formats.sorting import FileFormat
from beam_fkc._formats.storage import Encode, is_local, naming_errors
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._formats.write.csv_text import CsvText
from beam_fkc._formats.write.labels import stream_label_file
from beam_fkc._formats.write.outputs import (
    AVRO,
    CSV,
    PARQUET,
    ending_of,
    reject_file,
    row_file,
    summary_file,
)
from beam_fkc._formats.write.summaries import encode_json
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.live.keys import LABELS, SUMMARIES
from beam_fkc._hosts.live.output_files import (
    Extent,
    LinesFile,
    Part,
    RollingFiles,
    decode_output,
    json_line,
    path_from,
)
from beam_fkc._hosts.live.ports import Sink, Unwritable
from beam_fkc._hosts.live.state import RUNNING, Committer
from beam_fkc._hosts.places import STANDARD, check_outputs, display_name, is_broker
from beam_fkc._hosts.status import above_progress, say
from beam_fkc._operator.labels import Labels, label_columns
from beam_fkc._operator.outputs import LATE, REJECTED, unwritten_entry

#: The flag of each output.
FLAGS = {SUMMARIES: "--output", REJECTED: "--rejects", LATE: "--late", LABELS: "--labels"}
#: Where dead letters go if there is no file to put them beside.
STANDARD_ERROR = "standard error"
#: The outputs that have no default place, and whose files hold exactly what was committed.
_RESULTS = (SUMMARIES, LABELS)
#: Labels are encoded together at each flush, or once they are so many.
_LABELS_AT_ONCE = 1 << 15

#: Is told the name of an output, where a dead letter went in its place, and why.
_Diverted = Callable[[str, str, str], None]


@contextlib.contextmanager
def open_sinks(
    job: Job,
    committer: Committer | None,
    stopped: Callable[[], bool],
    diverted: _Diverted,
    csv: CsvText,
) -> Iterator[dict[str, Sink]]:
    """Open a sink for each output, by its name.

    Topics come first, and then each file is checked, so that a refusal harms no file.
    """
    places = destinations(job)
    with contextlib.ExitStack() as stack:
        topics: dict[str, Sink] = {}
        for name, place in places.items():
            if place is not None and is_broker(place):
                from beam_fkc._hosts.live.topics import open_sink

                topics[name] = stack.enter_context(open_sink(job, FLAGS[name], place, stopped))
        # A dead letter that is too large for its topic goes where it would with no flag.
        places |= {n: None if n in _RESULTS else _default_place(job, n) for n in topics}
        files = {n: p for n, p in places.items() if p and p not in (STANDARD, STANDARD_ERROR)}
        sinks = _open_files(stack, job, files, committer, csv)
        for name, place in places.items():
            if name not in files:
                encode = _format(job, name, STANDARD, csv).encode if name == LABELS else json_line
                sinks[name] = _Dropped() if place is None else _Printed(place, encode)
        for name, topic in topics.items():
            divert = functools.partial(diverted, name, places[name] or "")
            sinks[name] = topic if name in _RESULTS else _WithSpare(topic, sinks[name], divert)
        if LABELS in topics:
            spare = sinks[REJECTED], functools.partial(diverted, LABELS, "the rejects")
            sinks[LABELS] = _LabelMessages(topics[LABELS], *spare, label_columns(job.settings))
        elif LABELS in sinks:
            sinks[LABELS] = _LabelBatches(sinks[LABELS])
        yield sinks


def destinations(job: Job) -> dict[str, str | None]:
    """Return where each output goes, or None for one that is dropped."""
    places = {name: job.outputs.get(flag) for name, flag in FLAGS.items()}
    if job.labels is None:
        del places[LABELS]
    if job.drop_dead_letters:
        return places
    return {name: place or _default_place(job, name) for name, place in places.items()}


def _default_place(job: Job, name: str) -> str:
    """Return a file of dead letters beside the output, or else beside the state folder."""
    kind = FLAGS[name].removeprefix("--")
    if (beside := job.beside_output(kind)) and (is_local(beside) or job.state is None):
        return beside
    if job.state is None:
        return STANDARD_ERROR
    folder = Path(job.state)
    if folder.name in ("", ".."):
        folder = folder.resolve()
    # What lies beside a mounted volume may not outlast its container.
    outside = not os.path.ismount(folder) and os.access(folder.parent, os.W_OK)
    return str((folder.parent if outside else folder) / f"{folder.stem}.{kind}.jsonl")


def _open_files(
    stack: contextlib.ExitStack,
    job: Job,
    files: Mapping[str, str],
    committer: Committer | None,
    csv: CsvText,
) -> dict[str, Sink]:
    """Open local JSON Lines and CSV as files that grow, and any others as series of files."""
    defaults = {name for name, path in files.items() if path != job.outputs.get(FLAGS[name])}
    if defaults:
        _check_defaults(job, {FLAGS[name]: path for name, path in files.items()})
    formats = {name: _format(job, name, path, csv) for name, path in files.items()}
    forms = {n: _as_lines(n, p, formats[n]) for n, p in files.items() if is_local(p)}
    lines = {name: files[name] for name, form in forms.items() if form is not None}
    if committer is not None:
        _recover(lines, defaults, committer, replayed=job.source != STANDARD)
    else:
        for path in (lines[name] for name in _RESULTS if name in lines):
            if _has_lines(path):
                say(f"adding to {path}, which is not empty")
    state = committer.folder.path if committer else None
    sinks: dict[str, Sink] = {}
    for name, path in files.items():
        if (form := forms.get(name)) is not None:
            file = LinesFile(path, state, *form, on_demand=name in defaults)
            sinks[name] = stack.enter_context(contextlib.closing(file))
        else:
            sinks[name] = RollingFiles(path, formats[name], durable=committer is not None)
    return sinks


def _check_defaults(job: Job, files: Mapping[str, str]) -> None:
    """Refuse a default file that cannot be written, such as one that is being sent again."""
    try:
        check_outputs(files, job.inputs)
    except UsageError as error:
        raise UsageError(
            f"{error}. Dead letters go there by default: move the file, or give the flag a place"
        ) from None


def _format(job: Job, name: str, path: str, csv: CsvText) -> FileFormat:
    if name == LABELS:
        return stream_label_file(path, label_columns(job.settings), csv)
    if name != SUMMARIES:
        return reject_file(path)
    if not job.writes_rows:
        return summary_file(path)
    return row_file(path, RowLayout(job.settings, {}), whole=False, text=csv)


def _as_lines(name: str, path: str, file_format: FileFormat) -> tuple[Encode, bytes] | None:
    """Return the encoder and the header of a file that can grow by lines, or else None.

    It refuses to add rows to a file that has other columns.
    """
    if file_format.encode is encode_json:
        return json_line, b""
    if ending_of(path) in (AVRO, PARQUET):
        return None
    file_format.assemble((), empty := io.BytesIO())
    header, flag = empty.getvalue(), FLAGS[name]
    with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
        if not header.startswith(file.read(len(header))):
            raise UsageError(
                f"{flag} {path} has other columns than this run writes: give {flag} a new name"
            )
    return file_format.encode, header


def _recover(
    lines: Mapping[str, str], defaults: Collection[str], committer: Committer, replayed: bool
) -> None:
    """Bring the files back to the last commit. What no replay will write again is set aside."""
    resumed = committer.resumed
    saved = {n: decode_output(data) for n, data in resumed.outputs.items()} if resumed else {}
    folder = committer.folder.path
    continued = [n for n, path in lines.items() if _continues(path, saved.get(n), folder)]
    for name in _RESULTS:
        if name in lines and name not in continued:
            _check_new(FLAGS[name], lines[name], saved.get(name), folder)
    was_killed = resumed is not None and resumed.status == RUNNING
    for name, output in saved.items():
        if isinstance(output, Part):
            output.write()
        # Users edit and empty the files of dead letters, so only a kill explains more lines there.
        elif name in continued and (was_killed or name in _RESULTS):
            path = lines[name]
            ending = CSV if name in _RESULTS and ending_of(path) == CSV else ".jsonl"
            aside = None if replayed and was_killed else folder / f"uncommitted-{name}{ending}"
            if (surplus := output.cut_back(path, aside)) and aside:
                say(f"{path} had {surplus:,} bytes past the last commit: they are now in {aside}")
            if surplus and name in defaults and not output.length:
                os.remove(path)


def _continues(path: str, saved: Extent | Part | None, folder: Path) -> bool:
    """Say whether the file is the one that was committed, perhaps moved."""
    if not isinstance(saved, Extent) or not saved.is_in(path):
        return False
    return saved.length > 0 or path_from(folder, path) == saved.path


def _check_new(flag: str, path: str, saved: Extent | Part | None, folder: Path) -> None:
    """Refuse an output that would mix this stream's results with others, or lack some."""
    if isinstance(saved, Extent) and saved.length and path_from(folder, path) == saved.path:
        raise UsageError(
            f"{flag} {path} no longer holds the {saved.length:,} bytes that the state in "
            f"{folder} has committed to it: put the file back, or give {flag} a new name"
        )
    if _has_lines(path):
        raise UsageError(
            f"{flag} {path} holds lines that the state in {folder} does not know, and is not "
            f"overwritten: move it away, or give {flag} a new name"
        )


def _has_lines(path: str) -> bool:
    return os.path.exists(path) and os.path.getsize(path) > 0


class _WithSpare:
    """Writes dead letters to a topic, and those that it will not take to a spare sink."""

    def __init__(self, topic: Sink, spare: Sink, divert: Callable[[str], None]) -> None:
        self._topic, self._spare, self._divert = topic, spare, divert

    def add(self, entry: Mapping[str, Any]) -> None:
        try:
            self._topic.add(entry)
        except Unwritable as error:
            self._divert(str(error))
            self._spare.add(entry)

    def flush(self) -> None:
        self._spare.flush()
        self._topic.flush()

    def prepare(self) -> bytes | None:
        self._topic.prepare()
        return self._spare.prepare()

    def confirm(self) -> None:
        self._spare.confirm()


class _LabelBatches:
    """Collects `Labels` for a sink that encodes a list of them, which costs far less for each."""

    def __init__(self, sink: Sink) -> None:
        self._sink, self._size = sink, 0
        self._pieces: list[Labels] = []

    def add(self, entry: Labels) -> None:
        self._pieces.append(entry)
        self._size += len(entry.ids) + len(entry.centers)
        if self._size >= _LABELS_AT_ONCE:
            self._pass_on()

    def flush(self) -> None:
        self._pass_on()
        self._sink.flush()

    def prepare(self) -> bytes | None:
        self._pass_on()
        return self._sink.prepare()

    def confirm(self) -> None:
        self._sink.confirm()

    def _pass_on(self) -> None:
        if pieces := self._pieces:
            self._pieces, self._size = [], 0
            self._sink.add(pieces)


class _LabelMessages:
    """Writes each label to a topic, and one that it will not take to the rejects."""

    def __init__(
        self, topic: Sink, rejects: Sink, divert: Callable[[str], None], columns: tuple[str, ...]
    ) -> None:
        self._topic, self._rejects, self._divert, self._columns = topic, rejects, divert, columns
        self.flush, self.prepare, self.confirm = topic.flush, topic.prepare, topic.confirm

    def add(self, entry: Labels) -> None:
        for label in entry.entries(self._columns):
            try:
                self._topic.add(label)
            except Unwritable as error:
                self._divert(str(error))
                self._rejects.add(unwritten_entry(label, str(error)))


class _Dropped:
    """Takes entries and keeps none."""

    def add(self, entry: Mapping[str, Any]) -> None:
        pass

    def flush(self) -> None:
        pass

    def prepare(self) -> None:
        self.flush()

    def confirm(self) -> None:
        pass


class _Printed(_Dropped):
    """Prints entries as JSON lines, on standard output or standard error."""

    def __init__(self, place: str, encode: Encode) -> None:
        self._name, self._encode = display_name(place), encode
        self._stream = sys.stdout if place == STANDARD else sys.stderr
        # A line must not wait in a buffer while other lines go to the same terminal or log.
        self._at_once = place != STANDARD or self._stream.isatty()

    def add(self, entry: Mapping[str, Any]) -> None:
        with self._naming_errors(), above_progress() if self._at_once else contextlib.nullcontext():
            self._stream.buffer.write(self._encode(entry))
            if self._at_once:
                self._stream.buffer.flush()

    def flush(self) -> None:
        with self._naming_errors():
            self._stream.buffer.flush()

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError:
            with naming_errors(self._name):
                raise
