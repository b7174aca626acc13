"""What a commit holds beside the keys, and its stored form."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from beam_fkc._core import envelope

_KIND, VERSION = b"FKCM", 2

#: How the run that made a commit went on: RUNNING also stands for one that was killed.
RUNNING, STOPPED, DRAINED = "running", "stopped", "drained"
#: The kinds of source.
PIPE, FILE, TOPIC = "standard input", "a followed file", "Kafka"


class Unfinished(NamedTuple):
    """How far the work on a batch had come. The source gives the whole batch again."""

    keys: Sequence[str]  #: whose records have been dealt with
    rejects_done: bool  #: whether its rejects have
    records: int  #: how many have not


class Checkpoint(NamedTuple):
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

    @property
    def untouched(self) -> int:
        """Return how many of the records that count as read no key has seen yet."""
        return self.held + (self.unfinished.records if self.unfinished else 0)


class LogExtent(NamedTuple):
    """The committed part of the log of keys."""

    number: int = 0  #: in the file's name
    length: int = 0
    checksum: int = 0  #: of its records' own checksums, in their order


def encode_manifest(checkpoint: Checkpoint, log: LogExtent) -> bytes:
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
    parts = [envelope.dump_json(head), checkpoint.fingerprint, *checkpoint.outputs.values()]
    return envelope.encode(_KIND, VERSION, [*parts, *raw.values()])


def decode_manifest(data: bytes) -> tuple[Checkpoint, LogExtent]:
    _, (text, fingerprint, *parts) = envelope.decode(_KIND, VERSION, data, "manifest")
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
    )
    return checkpoint, LogExtent(*head["log"])
