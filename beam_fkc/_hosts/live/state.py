"""Keeps a live run's state in a folder, so that the next run goes on where it stopped.

The folder has a log of keys that only grows, and a manifest that says how much of it counts. A
commit appends the keys that changed, and then replaces the manifest. So whatever stops it, the
folder holds either this commit or the last. It is no SQLite file, because SQLite has no checksums
and repairs a file by opening it, while damaged state must be refused and left as it is.

`StateFolder` does the writing, and `Committer` decides when. docs/explanation/formats.md describes
the files.
"""

import contextlib
import os
import re
import struct
import time
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from beam_fkc._core import envelope
from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.storage import (
    make_folder,
    naming_errors,
    open_private,
    sync_file,
    sync_folder,
)
from beam_fkc._hosts.live.keys import LiveKeys, decode_key, encode_key, head_of
from beam_fkc._hosts.live.output_files import Part, decode_output
from beam_fkc._hosts.live.ports import Sink
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.settings import Settings

_KIND, VERSION = b"FKCM", 2

#: How the run that made a commit went on: RUNNING also stands for one that was killed.
RUNNING, STOPPED, DRAINED = "running", "stopped", "drained"
#: The kinds of source.
PIPE, FILE, TOPIC, FILES = "standard input", "a followed file", "Kafka", "files to backfill"
HALF_FILLED = "its backfill did not finish: run that again first"
#: The options of reading in which a stream may differ from the files of its backfill.
_SPELLING_OF_TIMES = ("time_unit", "time_format")

MANIFEST, _DRAFT, MARKS = "manifest.fkc", "manifest.new", "backfill.fkc"
_LOG = re.compile(r"keys-\d+\.fkc")
_OWN = re.compile(
    rf"{_LOG.pattern}|(manifest|backfill)\.(fkc|new)|uncommitted-.*|.*\.(late|rejects)\.jsonl"
)
_LENGTH = struct.Struct("<Q")

#: The log is written afresh once it would be over twice its live records, and this many bytes.
_SLACK = 4 << 20


#: Seconds between commits; or so many times as long as the last one took, if that is more.
_PAUSE, _PAUSE_FACTOR = 1.0, 12


class Unfinished(NamedTuple):
    """Says how far the work on a batch had come. The source gives the whole batch again."""

    keys: Sequence[str]  #: whose records have been dealt with
    rejects_done: bool  #: whether its rejects have
    records: int  #: how many have not


class Checkpoint(NamedTuple):
    """Holds all of a commit but its keys."""

    status: str
    time: int  #: of the commit, by the wall clock
    source: str  #: its kind
    position: Any  #: the source's own account of where to go on
    counts: Mapping[str, int]  #: over all runs
    fingerprint: bytes
    reading: Any  #: the settings by which records were read
    outputs: Mapping[str, bytes]  #: what each sink prepared
    long_quotas: str | None = None  #: where the fingerprint has only their digest
    unfinished: Unfinished | None = None
    held: int = 0  #: the records in `position` that follow that batch
    keys_as_written: bool = False  #: as in every folder that began with version 1
    backfill: Any = None  #: what a finished one has left for the live runs, as JSON

    @property
    def is_half_filled(self) -> bool:
        """Say whether a backfill has begun the folder, and has not finished."""
        return self.source == FILES and self.backfill is None

    @property
    def untouched(self) -> int:
        """Return how many of the records that count as read no key has seen yet."""
        return self.held + (self.unfinished.records if self.unfinished else 0)


class LogExtent(NamedTuple):
    """Names the committed part of the log of keys."""

    number: int = 0  #: in the file's name
    length: int = 0
    checksum: int = 0  #: of its records' own checksums, in their order


class Commit(NamedTuple):
    """Is a commit as it was read from a folder."""

    checkpoint: Checkpoint
    log: LogExtent
    keys: dict[str, Any]  #: the newest record of each, or only the numbers of its `head_of`


class StoppedEarly(Exception):
    """Is raised if a stop comes while keys are being restored, before any input is taken."""


class StateFolder:
    """Writes commits to a folder, which it locks until `close` or the end of the process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = _lock(path)
        self._log = LogExtent()
        self._sizes: dict[str, int] | None = None  # of the live records; None until a commit
        self._live = 0

    def load(self) -> Commit | None:
        """Return the last commit, or None if there is none, and go on from it."""
        commit = read_commit(self.path)
        self._log = LogExtent() if commit is None else commit.log
        return commit

    def commit(
        self,
        checkpoint: Checkpoint,
        keys: Collection[str],
        changed: Collection[str],
        encode: Callable[[str], bytes],
    ) -> None:
        """Write a commit.

        `keys` are all that have state, and `changed` those that changed or went since the last
        commit.
        """
        log, sizes = self._log, self._sizes
        if sizes is None:
            self._make_private()
        # A stop must be quick, and the next run writes the log afresh anyway.
        is_long = checkpoint.status != STOPPED and log.length > 2 * self._live + _SLACK
        afresh = sizes is None or is_long
        if sizes is None or afresh:
            log, sizes, changed, self._live = LogExtent(log.number + 1), {}, keys, 0

        def records() -> Iterator[bytes]:
            for key in changed:
                stored = sizes.pop(key, 0)
                if stored or key in keys:
                    yield (record := encode(key))
                if key in keys:
                    sizes[key] = len(record)
                self._live += sizes.get(key, 0) - stored

        self._sizes = None  # If this fails, they are not those of the committed log.
        if changed:
            log = self._append(log, records())
        with naming_errors(str(self.path / MANIFEST)):
            with open(self.path / _DRAFT, "wb", opener=open_private) as file:
                file.write(_encode_manifest(checkpoint, log))
                file.flush()
                sync_file(file.fileno())
            os.replace(self.path / _DRAFT, self.path / MANIFEST)
            self._log, self._sizes = log, sizes
            sync_folder(self.path)
        if afresh:
            self._remove_other_logs()

    def close(self) -> None:
        """Give up the lock."""
        os.close(self._lock)

    def _make_private(self) -> None:
        """Close the state's files to other users, and the folder too unless it has other files."""
        paths = list(self.path.iterdir())
        own = [path for path in paths if _OWN.fullmatch(path.name) and not path.is_symlink()]
        for path in own + [self.path] * (len(own) == len(paths)):
            with contextlib.suppress(OSError):  # It may be another's, as a mounted volume is.
                path.chmod(path.stat().st_mode & 0o700)

    def _append(self, log: LogExtent, records: Iterator[bytes]) -> LogExtent:
        path, (number, length, checksum) = self.path / _log_name(log.number), log
        with naming_errors(str(path)):
            try:
                with open(path, "ab" if length else "wb", opener=open_private) as file:
                    for record in records:
                        length += file.write(_LENGTH.pack(len(record))) + file.write(record)
                        checksum = zlib.crc32(record[-4:], checksum)
                    file.flush()
                    sync_file(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):  # On a full disk, give the room back.
                    os.truncate(path, log.length)
                raise
            if not log.length:
                sync_folder(self.path)
        return LogExtent(number, length, checksum)

    def _remove_other_logs(self) -> None:
        for name in os.listdir(self.path):
            if _LOG.fullmatch(name) and name != _log_name(self._log.number):
                (self.path / name).unlink()


class Committer:
    """Resumes a live run from its folder, and makes its commits.

    Making one puts the folder's keys into `keys`, or refuses the folder. That writes nothing.
    """

    def __init__(
        self,
        folder: StateFolder,
        settings: Settings,
        source: str,
        keys: LiveKeys,
        stopped: Callable[[], bool],
    ) -> None:
        self.folder = folder
        self._settings, self._source, self._keys = settings, source, keys
        self._next = 0.0
        self.resumed: Checkpoint | None = None  #: where the last run left off
        if (commit := folder.load()) is not None:
            self.resumed = commit.checkpoint
            try:
                self._restore(commit.checkpoint, commit.keys, stopped)
            except ValueError as error:
                raise UsageError(f"cannot go on from {folder.path}: {error}") from None
        self.backfill = self.resumed and self.resumed.backfill  #: as in `Checkpoint`
        self.earlier: Counter[str] = Counter()  #: what the earlier runs have dealt with
        if self.resumed is not None:
            self.earlier = Counter(self.resumed.counts) - Counter(read=self.resumed.untouched)

    @property
    def keys_as_written(self) -> bool:
        """Say whether the folder files its keys under the names that they were written with."""
        return self.resumed is not None and self.resumed.keys_as_written

    @property
    def is_due(self) -> bool:
        """Say whether enough time has passed for another commit."""
        return time.monotonic() >= self._next

    def commit(
        self,
        status: str,
        position: Any,
        sinks: Mapping[str, Sink],
        counts: Counter[str],
        unfinished: Unfinished | None,
        held: int,
    ) -> None:
        """Commit, while no key is being worked on. `counts` are those of this run."""
        start, settings, keys = time.monotonic(), self._settings, self._keys
        checkpoint = Checkpoint(
            status=status,
            time=wall_clock(),
            source=self._source,
            position=position,
            counts={},
            fingerprint=settings.fingerprint,
            reading=settings.reading,
            outputs={name: data for name, sink in sinks.items() if (data := sink.prepare())},
            long_quotas=settings.long_quotas,
            unfinished=unfinished,
            held=held,
            keys_as_written=self.keys_as_written,
            backfill=self.backfill,
        )
        totals = self.earlier + counts + Counter(read=checkpoint.untouched)
        waited = time.monotonic()  # perhaps for a broker, which says nothing of the next commit
        self.folder.commit(
            checkpoint._replace(counts=totals),
            keys.held,
            keys.changed,
            lambda key: encode_key(key, keys.held.get(key)),
        )
        keys.changed.clear()
        for sink in sinks.values():
            sink.confirm()
        took = time.monotonic() - waited + min(waited - start, _PAUSE)
        self._next = time.monotonic() + max(_PAUSE, _PAUSE_FACTOR * took)
        outputs = map(decode_output, checkpoint.outputs.values())
        if status != RUNNING and any(isinstance(each, Part) for each in outputs):
            # Those files are written by now, and the next run must not write them again.
            self.commit(status, position, sinks, counts, unfinished, held)

    def _restore(
        self, checkpoint: Checkpoint, records: dict[str, bytes], stopped: Callable[[], bool]
    ) -> None:
        reading = checkpoint.reading
        if checkpoint.source == FILES:
            if checkpoint.is_half_filled and self._source == FILES:
                return  # It has no keys yet, and is begun again.
            if checkpoint.is_half_filled:
                raise ValueError(HALF_FILLED)
            own = self._settings.reading
            reading = {name: reading[name] for name in reading if name not in _SPELLING_OF_TIMES}
            reading |= {name: own[name] for name in _SPELLING_OF_TIMES if name in own}
        elif checkpoint.source != self._source:
            raise ValueError(f"its input was {checkpoint.source}, and is now {self._source}")
        # Each key knows the quotas of its own sketch.
        self._settings.check_fingerprint(checkpoint.fingerprint, reading, has_sketch=False)
        now = wall_clock()
        while records:  # so that the state is not in memory twice
            if stopped():
                raise StoppedEarly
            key, record = records.popitem()
            self._keys.restore(key, decode_key(record), now, max(now - checkpoint.time, 0))


def last_checkpoint(folder: Path) -> Checkpoint | None:
    """Read a folder's manifest alone. Return None if that fails: `read_commit` then says why."""
    try:
        return _decode_manifest((folder / MANIFEST).read_bytes())[0]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def read_commit(folder: Path, heads_only: bool = False) -> Commit | None:
    """Return a folder's last commit with every byte checked, or None for a new folder.

    It changes nothing, and raises DataError for damaged state.
    """
    name = MANIFEST
    try:
        if not (folder / MANIFEST).exists():
            if any(_LOG.fullmatch(each) for each in os.listdir(folder)):
                raise ValueError("it is missing")
            return None
        checkpoint, log = _decode_manifest((folder / MANIFEST).read_bytes())
        name = _log_name(log.number)
        keys = _read_log(folder / name, log, heads_only) if log.length else {}
        return Commit(checkpoint, log, keys)
    except FileNotFoundError:
        fault = "it is missing"
    except OSError as error:
        raise OSError(f"cannot read {folder / name}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError) as error:
        fault = str(error)
    if fault.endswith("upgrade beam-fkc"):
        raise DataError(f"cannot open {folder / name}: {fault}")
    raise DataError(
        f"the state in {folder} is damaged, and was left as it is. {name}: {fault}. "
        "Restore a copy of the folder, or start afresh in another"
    )


def _encode_manifest(checkpoint: Checkpoint, log: LogExtent) -> bytes:
    # Lines that were taken may be many, so bytes in a position are parts of their own.
    raw = {name: each for name, each in checkpoint.position.items() if isinstance(each, bytes)}
    head = {
        "status": checkpoint.status,
        "time": checkpoint.time,
        "source": checkpoint.source,
        "position": checkpoint.position | dict.fromkeys(raw),
        "raw": list(raw),
        "counts": dict(checkpoint.counts),
        "reading": checkpoint.reading,
        "outputs": list(checkpoint.outputs),
        "log": [log.number, log.length, log.checksum],
        "unfinished": checkpoint.unfinished,
        "held": checkpoint.held,
    }
    if checkpoint.long_quotas is not None:
        head["quotas"] = checkpoint.long_quotas
    if checkpoint.keys_as_written:
        head["keys_as_written"] = True
    if checkpoint.backfill is not None:
        head["backfill"] = checkpoint.backfill
    parts = [envelope.dump_json(head), checkpoint.fingerprint, *checkpoint.outputs.values()]
    return envelope.encode(_KIND, VERSION, [*parts, *raw.values()])


def _decode_manifest(data: bytes) -> tuple[Checkpoint, LogExtent]:
    version, (text, fingerprint, *parts) = envelope.decode(_KIND, VERSION, data, "manifest")
    head = envelope.load_json(text)
    outputs, raw = parts[: len(head["outputs"])], parts[len(head["outputs"]) :]
    checkpoint = Checkpoint(
        status=head["status"],
        time=head["time"],
        source=head["source"],
        position=head["position"] | dict(zip(head.get("raw", []), map(bytes, raw), strict=True)),
        counts=head["counts"],
        fingerprint=bytes(fingerprint),
        reading=head["reading"],
        outputs=dict(zip(head["outputs"], map(bytes, outputs), strict=True)),
        long_quotas=head.get("quotas"),
        unfinished=Unfinished(*head["unfinished"]) if head.get("unfinished") else None,
        held=head.get("held", 0),
        keys_as_written=head.get("keys_as_written", version == 1),
        backfill=head.get("backfill"),
    )
    return checkpoint, LogExtent(*head["log"])


def _read_log(path: Path, log: LogExtent, heads_only: bool) -> dict[str, Any]:
    keys, checksum = {}, 0
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size < log.length:
            raise ValueError("it is cut short")
        while left := log.length - file.tell():
            size = int.from_bytes(file.read(_LENGTH.size), "little")
            if size > left - _LENGTH.size:
                raise ValueError("a record runs past its end")
            key, numbers = head_of(record := file.read(size))
            checksum = zlib.crc32(record[-4:], checksum)
            keys[key] = numbers if heads_only else record
            if not numbers:
                del keys[key]
    if checksum != log.checksum:
        raise ValueError("it is not the one that the manifest names")
    return keys


def _log_name(number: int) -> str:
    return f"keys-{number}.fkc"


def _lock(folder: Path) -> int:
    """Lock the folder itself, so that a refused run writes nothing and a kill leaves no lock."""
    try:
        import fcntl
    except ImportError:
        raise UsageError("--state needs Linux or macOS") from None
    try:
        make_folder(folder, 0o700)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise UsageError(f"cannot use {folder} for state: {cause}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        held = isinstance(error, BlockingIOError)
        cause = "another process is running on it" if held else error.strerror
        raise UsageError(f"cannot lock the state in {folder}: {cause}") from None
    return descriptor
