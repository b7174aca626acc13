"""The small part of a key's state, which every event reads and writes, and its stored form."""

from dataclasses import dataclass, field

from beam_fkc._engine.reorder import BufferIndex
from beam_fkc._engine.settings import Settings
from beam_fkc._engine.store import LEVELS
from beam_fkc._engine.watermark import WatermarkEstimator
from beam_fkc._engine.windows import WindowCursor
from beam_fkc.core import _envelope

_KIND, _VERSION = b"FKCH", 1


@dataclass
class KeyState:
    """The JSON keys below are the stored format. One that is added must be read with a default."""

    cursor: WindowCursor = field(default_factory=WindowCursor)
    index: BufferIndex = field(default_factory=BufferIndex)
    estimator: WatermarkEstimator = field(default_factory=WatermarkEstimator)
    dimensions: int | None = None  #: the length of the key's vectors, while it holds any
    timestamp: int | None = None  #: the runner's, of the last block or event-time timer
    watermark: int | None = None  #: the last one that moved the key, under the watermark clock
    points_held: int = 0  #: by the sketch, when it was last stored
    sketch_bytes: int = 0  #: its stored size
    lowered: bool = False  #: its sketch was stored under higher quotas. This is never stored.

    def to_bytes(self, settings: Settings) -> bytes:
        cursor, index, estimator = self.cursor, self.index, self.estimator
        stored = {
            "progress": {
                "frontier": cursor.low_watermark,
                "last": cursor.last_taken,
                "next_end": cursor.next_end,
                "position": cursor.position,
                "passed": cursor.last_passed,
            },
            "ledger": {"sizes": index.sizes, "earliest": index.earliest, "full_at": index.full_at},
            "clock": {
                "newest": estimator.newest,
                "heard": estimator.last_activity,
                "recent": estimator.recent,
                "excused": estimator.grace_used,
            },
            "dimensions": self.dimensions,
            "stamp": self.timestamp,
            "reading": settings.reading,
            "text": index.text_bytes,
            "ids": [estimator.newest_id, *estimator.recent_ids],
            "gauges": [self.watermark, self.points_held, self.sketch_bytes],
        }
        if settings.long_quotas is not None:
            stored["quotas"] = settings.long_quotas
        parts = [settings.fingerprint, _envelope.dump_json(stored)]
        return _envelope.encode(_KIND, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes, settings: Settings) -> "KeyState":
        _, (fingerprint, body) = _envelope.decode(_KIND, _VERSION, data, "stored state of a key")
        stored = _envelope.load_json(body)
        lowered = settings.check_fingerprint(
            bytes(fingerprint), stored.get("reading"), stored.get("quotas")
        )
        cursor, index, estimator = stored["progress"], stored["ledger"], stored["clock"]
        newest_id, *recent_ids = stored.get("ids") or [None] * (1 + len(estimator["recent"]))
        watermark, points_held, sketch_bytes = stored.get("gauges") or (None, 0, 0)
        return KeyState(
            WindowCursor(
                low_watermark=cursor["frontier"],
                last_taken=cursor["last"],
                next_end=cursor["next_end"],
                position=cursor["position"],
                last_passed=cursor["passed"],
            ),
            BufferIndex(
                sizes=index["sizes"],
                earliest=index["earliest"],
                full_at=index["full_at"],
                text_bytes=stored.get("text") or [0] * LEVELS,
            ),
            WatermarkEstimator(
                newest=estimator["newest"],
                last_activity=estimator["heard"],
                recent=estimator["recent"],
                grace_used=estimator["excused"],
                newest_id=newest_id,
                recent_ids=recent_ids,
            ),
            dimensions=stored["dimensions"],
            timestamp=stored["stamp"],
            watermark=watermark,
            points_held=points_held,
            sketch_bytes=sketch_bytes,
            lowered=lowered,
        )
