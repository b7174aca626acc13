"""A state folder: a log of keys that only grows, and a manifest that says how much of it counts.

A commit appends the keys that changed, and then replaces the manifest. So whatever stops it, the
folder holds either this commit or the last. It is no SQLite file, because SQLite has no checksums
and repairs a file by opening it, while damaged state must be refused and left as it is.
"""

import contextlib
import os
import re
import struct
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.storage import (
    make_folder,
    naming_errors,
    open_private,
    sync_file,
    sync_folder,
)
from beam_fkc._hosts.live.state.manifest import (
    STOPPED,
    Checkpoint,
    LogExtent,
    decode_manifest,
    encode_manifest,
)
from beam_fkc._hosts.live.state.saved_key import key_of

MANIFEST, _DRAFT = "manifest.fkc", "manifest.new"
_LOG = re.compile(r"keys-\d+\.fkc")
_OWN = re.compile(rf"{_LOG.pattern}|manifest\.(fkc|new)|uncommitted-.*|.*\.(late|rejects)\.jsonl")
_LENGTH = struct.Struct("<Q")

#: The log is written afresh once it would be over twice its live records, and this many bytes.
_SLACK = 4 << 20


class Commit(NamedTuple):
    checkpoint: Checkpoint
    log: LogExtent
    keys: dict[str, bytes]  #: the newest record of each


def read_commit(folder: Path) -> Commit | None:
    """The last commit, with every byte checked, or None for a new folder. It changes nothing."""
    name = MANIFEST
    try:
        if not (folder / MANIFEST).exists():
            if any(_LOG.fullmatch(each) for each in os.listdir(folder)):
                raise ValueError("it is missing")
            return None
        checkpoint, log = decode_manifest((folder / MANIFEST).read_bytes())
        name = _log_name(log.number)
        return Commit(checkpoint, log, _read_log(folder / name, log) if log.length else {})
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


def _read_log(path: Path, log: LogExtent) -> dict[str, bytes]:
    keys, checksum = {}, 0
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size < log.length:
            raise ValueError("it is cut short")
        while left := log.length - file.tell():
            size = int.from_bytes(file.read(_LENGTH.size), "little")
            if size > left - _LENGTH.size:
                raise ValueError("a record runs past its end")
            key, has_state = key_of(record := file.read(size))
            checksum = zlib.crc32(record[-4:], checksum)
            keys[key] = record
            if not has_state:
                del keys[key]
    if checksum != log.checksum:
        raise ValueError("it is not the one that the manifest names")
    return keys


def _log_name(number: int) -> str:
    return f"keys-{number}.fkc"


class StateFolder:
    """Holds the folder against other processes until `close`, or the end of this one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = _lock(path)
        self._log = LogExtent()
        self._sizes: dict[str, int] | None = None  # of the live records; None until a commit
        self._live = 0

    def load(self) -> Commit | None:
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
        """`keys` have state. `changed` are those that changed or went since the last commit."""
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
                file.write(encode_manifest(checkpoint, log))
                file.flush()
                sync_file(file.fileno())
            os.replace(self.path / _DRAFT, self.path / MANIFEST)
            self._log, self._sizes = log, sizes
            sync_folder(self.path)
        if afresh:
            self._remove_other_logs()

    def close(self) -> None:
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


def _lock(folder: Path) -> int:
    """The lock is on the folder itself, so a refused run writes nothing, and a kill leaves none."""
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
