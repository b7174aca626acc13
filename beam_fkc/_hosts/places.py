"""Tell apart the places that a job reads and writes, and refuse an output that would do harm.

A place is the path of a file, `-` for standard input or output, or the URL of a broker's topic.
"""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from beam_fkc._errors import UsageError
from beam_fkc._formats.storage import file_system_fault, is_local

KAFKA, PUBSUB = "kafka://", "pubsub://"
#: Standard input as an input, and standard output as an output.
STANDARD = "-"


def is_broker(place: str) -> bool:
    """Say whether the place is on Kafka or on Pub/Sub."""
    return place.startswith((KAFKA, PUBSUB))


def is_stream(place: str) -> bool:
    """Say whether the place is a broker, or standard input or output, and so is no file."""
    return place == STANDARD or is_broker(place)


def display_name(output: str) -> str:
    """Return what messages call an output."""
    return "standard output" if output == STANDARD else output


def check_outputs(outputs: Mapping[str, str], inputs: Sequence[str]) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output.

    `outputs` maps each flag to its place. Several may share standard output, or a topic.
    """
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
        if fault := _local_fault(path) if is_local(path) else file_system_fault(path):
            raise UsageError(f"cannot write {flag} {path}: {fault}")


def _is_stdin(path: str) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(sys.stdin.fileno()))
    except OSError:
        return False


def _identity(path: str) -> str:
    return os.path.realpath(path) if is_local(path) else path


def _local_fault(path: str) -> str | None:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        return "it is not a regular file"
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        return f"{folder} is not a folder"
    if not os.access(folder, os.W_OK | os.X_OK):
        return f"the folder {folder} is not writable"
    return None
