"""Refuses, before any work is done, an output that could not be written or would do harm."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from beam_fkc._cli.spec import STANDARD, is_broker
from beam_fkc._errors import UsageError
from beam_fkc._formats.storage import is_local


def check_outputs(outputs: Mapping[str, str], inputs: Sequence[str]) -> None:
    """`outputs` maps each flag to its path or topic. Several may share standard output."""
    taken = {_identity(path): "an input" for path in inputs}
    for flag, path in outputs.items():
        if path == STANDARD:
            continue
        if STANDARD in inputs and _is_stdin(path):
            raise UsageError(f"{flag} {path} would overwrite standard input")
        if is_broker(path):
            if path in inputs:
                raise UsageError(f"{flag} {path} would feed the job its own output")
            continue
        if other := taken.get(_identity(path)):
            raise UsageError(f"{flag} {path} would overwrite {other}")
        taken[_identity(path)] = f"the file of {flag}"
        if fault := _fault(path):
            raise UsageError(f"cannot write {flag} {path}: {fault}")


def _is_stdin(path: str) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(sys.stdin.fileno()))
    except OSError:
        return False


def _identity(path: str) -> str:
    return os.path.realpath(path) if is_local(path) else path


def _fault(path: str) -> str | None:
    if not is_local(path):
        from apache_beam.io.filesystems import FileSystems

        try:
            FileSystems.get_filesystem(path)
        except ValueError:
            return f"Beam has no file system installed for {FileSystems.get_scheme(path)}://"
        return None
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        return "it is not a regular file"
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        return f"{folder} is not a folder"
    if not os.access(folder, os.W_OK | os.X_OK):
        return f"the folder {folder} is not writable"
    return None
