"""Defines the small part of a key's state, which every event reads and writes, and its bytes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import orjson

from beam_fkc._core import envelope
from beam_fkc._operator.admission import SURE, Lengths
from beam_fkc._operator.blocks import BufferIndex
from beam_fkc._operator.clock import DataClock
from beam_fkc._operator.settings import NO_TIME, Change, Settings
from beam_fkc._operator.store import LEVELS
from beam_fkc._operator.windows import WindowCursor

_KIND, _VERSION = b"FKCH", 2


class Mark(NamedTuple):
    """Is a reading of the data clock that counts once the watermark has passed its block."""

    stamp: int
    reading: int
    made: int  #: the wall time


class EarlierQuestion(NamedTuple):
    """Names the question that a stored sketch was made for, where the job now asks another."""

    fingerprint: bytes
    long_quotas: str | None
    change: Change


@dataclass
class Arrivals:
    """Holds what a runner has told of the way in which a key's records reach it."""

    stamp: int | None = None  #: of the last block that had a vote; None if it had no timestamp
    live: bool = False  #: whether that stamp was near the wall clock, so that the watermark is too
    frontier: int | None = None  #: of the last block
    marks: list[Mark] = field(default_factory=list)
    grace_used: bool = False  #: whether the last timer was put off, as the job had been down


@dataclass
class KeyState:
    """Holds all that is known of a key without loading its sketch or its waiting points."""

    cursor: WindowCursor = field(default_factory=WindowCursor)
    index: BufferIndex = field(default_factory=BufferIndex)
    clock: DataClock = field(default_factory=DataClock)
    arrivals: Arrivals = field(default_factory=Arrivals)
    lengths: Lengths = field(default_factory=Lengths)
    timestamp: int | None = None  #: the runner's, of the last block or event-time timer
    watermark: int | None = None  #: the last one that moved the key, under the watermark clock
    points_held: int = 0  #: by the sketch, when it was last stored
    sketch_bytes: int = 0  #: its stored size
    earlier: EarlierQuestion | None = None  #: if the sketch is still stored for one
    labels: bytes = b""  #: how far its labels have come, if the job has any

    def to_bytes(self, settings: Settings) -> bytes:
        """Return the stored form. A JSON key that is added must be read with a default."""
        cursor, index, clock, arrivals = self.cursor, self.index, self.clock, self.arrivals
        stored = {
            "progress": {
                "emitted": cursor.emitted,
                "last": cursor.last_taken,
                "next_end": cursor.next_end,
                "position": cursor.position,
                "passed": cursor.last_passed,
                "late": cursor.late,
            },
            "ledger": {"sizes": index.sizes, "earliest": index.earliest, "full_at": index.full_at},
            "clock": {"heard": clock.heard, "peak": clock.peak, "excused": arrivals.grace_used},
            "delivery": [arrivals.stamp, arrivals.live, arrivals.frontier, arrivals.marks],
            "dimensions": self.lengths.current,
            "lengths": [self.lengths.support, self.lengths.doubtful],
            "stamp": self.timestamp,
            "reading": settings.reading if settings.records_reading else None,
            "text": index.text_bytes,
            "gauges": [self.watermark, self.points_held, self.sketch_bytes],
        }
        fingerprint, long_quotas, *_ = self.earlier or (settings.fingerprint, settings.long_quotas)
        if long_quotas is not None:
            stored["quotas"] = long_quotas
        parts = [fingerprint, orjson.dumps(stored, list), clock.votes.tobytes()]
        parts += [clock.cast.tobytes(), self.labels] if self.labels else [clock.cast.tobytes()]
        return envelope.encode(_KIND, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes, settings: Settings) -> "KeyState":
        """Return the stored state. Raise ValueError if other settings wrote it."""
        version, parts = envelope.decode(_KIND, _VERSION, data, "stored state of a key")
        fingerprint, stored = bytes(parts[0]), orjson.loads(parts[1])
        if version == 1:
            votes, cast = _upgrade(stored, settings)
        else:
            votes, cast = (np.frombuffer(part, "<i8") for part in parts[2:4])
        cursor, index, clock = stored["progress"], stored["ledger"], stored["clock"]
        has_sketch = cursor["next_end"] is not None or cursor["position"] > 0
        change = settings.check_fingerprint(
            fingerprint, stored.get("reading"), stored.get("quotas"), has_sketch
        )
        stamp, live, frontier, marks = stored["delivery"]
        watermark, points_held, sketch_bytes = stored["gauges"]
        return KeyState(
            WindowCursor(
                emitted=cursor["emitted"],
                last_taken=cursor["last"],
                next_end=cursor["next_end"],
                position=cursor["position"],
                last_passed=cursor["passed"],
                late=cursor["late"],
            ),
            BufferIndex(index["sizes"], index["earliest"], index["full_at"], stored["text"]),
            DataClock(votes, cast, clock["heard"], clock["peak"]),
            Arrivals(stamp, live, frontier, [Mark(*mark) for mark in marks], clock["excused"]),
            Lengths(stored["dimensions"], *stored["lengths"]),
            timestamp=stored["stamp"],
            watermark=watermark,
            points_held=points_held,
            sketch_bytes=sketch_bytes,
            earlier=change and EarlierQuestion(fingerprint, stored.get("quotas"), change),
            labels=b"".join(parts[4:]) if settings.labelled else b"",
        )


def _upgrade(stored: dict[str, Any], settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Bring the JSON of version 1 up to date, and return the clock's votes and their ages.

    That version had one `newest` time, and a `frontier` that also passed each point it took.
    """
    cursor, clock, every = stored["progress"], stored["clock"], settings.every
    emitted = NO_TIME
    if settings.config.micros is not None and cursor["frontier"] != NO_TIME:
        emitted = cursor["frontier"] // every * every
        if cursor["next_end"] is not None:
            emitted = min(emitted, cursor["next_end"] - every)
    cursor |= {"emitted": emitted, "late": 0}
    clock["peak"] = NO_TIME if clock["newest"] is None else clock["newest"]
    stored |= {"delivery": [None, False, None, []], "lengths": [SURE, []]}
    stored.setdefault("text", [0] * LEVELS)
    stored.setdefault("gauges", [None, 0, 0])
    return np.full(5, clock["peak"]), np.zeros(5, np.int64)
