"""JSON lines on a pipe, as the source of a live run."""

import base64
from typing import Any

import numpy as np

from beam_fkc._engine.settings import Settings
from beam_fkc._engine.watermark import wall_clock
from beam_fkc.io._read.text.json_lines import Lines
from beam_fkc.io._read.text.pipe import LineReader, Unfinished
from beam_fkc.records._mapping import Mapped, map_records

#: Each key in a batch has a fixed cost, so a run that is behind takes more at once if it has many.
_BYTES_A_KEY = 3000


class PipeSource:
    """A pipe has no time of its own, so the wall clock is its progress and its watermark."""

    def __init__(self, descriptor: int, settings: Settings, position: Any = None) -> None:
        position = position or {"rows": 0, "time": 0, "unfinished": "", "overlong": False}
        self._settings, self._rows = settings, position["rows"]
        self._stamp = position["time"]  # of the last records, which no later ones may share
        self.progress = self.watermark = self._stamp
        unfinished = Unfinished(base64.b64decode(position["unfinished"]), position["overlong"])
        self._reader = LineReader(descriptor, unfinished)

    @property
    def ended(self) -> bool:
        return self._reader.ended

    def read(self, timeout: float) -> Mapped:
        batch = self._mapped(self._reader.read(timeout))
        self._reader.read_ahead(len(batch.blocks) * _BYTES_A_KEY)
        return batch

    def stop(self, for_good: bool) -> Mapped:
        return self._mapped(self._reader.stop(for_good))

    def position(self) -> dict[str, Any]:
        unfinished = self._reader.unfinished
        return {
            "rows": self._rows,
            "time": self._stamp,
            "unfinished": base64.b64encode(unfinished.start).decode(),
            "overlong": unfinished.overlong,
        }

    def close(self) -> None:
        self._reader.close()

    def _mapped(self, lines: Lines) -> Mapped:
        now = self.progress = self.watermark = max(wall_clock(), self.progress + 1)
        settings, size = self._settings, len(lines.records)
        times, rows = np.full(size, now), np.arange(self._rows, self._rows + size)
        if size:
            self._rows, self._stamp = self._rows + size, now
        fields, metric = settings.fields, settings.config.metric
        return map_records(
            lines.records, fields, metric, times, rows, lines.unreadable, stream=True
        )
