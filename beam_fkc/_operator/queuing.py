"""Lets a backlog's time windows wait for one another, so that the sketch takes them in one call.

The coresets and the sketch are those of taking each window alone.
"""

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._core.sketch.capped import exact_coreset
from beam_fkc._operator import sketch
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.settings import Change, Settings
from beam_fkc._operator.sketch import LocalSketch, WindowCoreset, WindowInfo

#: Fewer windows are taken one by one. More would keep the solver's thread waiting.
_LEAST_WINDOWS, _MOST_WINDOWS = 3, 32


class QueuingSketch(LocalSketch):
    """Is a `LocalSketch` that holds back each window which had one slice, and that in order."""

    def __init__(self, settings: Settings, data: bytes = b"", change: Change | None = None) -> None:
        super().__init__(settings, data, change)
        self._slices: list[Points] = []  # one for each window, and perhaps one for the next
        self._windows: list[tuple[WindowInfo, bool]] = []

    def feed(self, points: Points) -> list[WindowCoreset]:
        if len(self._slices) == len(self._windows) and self._may_wait(points):
            self._slices.append(points)
            return []
        closed = self.flush()
        super().feed(points)
        return closed

    def close_window(self, window: WindowInfo, last: bool) -> list[WindowCoreset]:
        if len(self._slices) > len(self._windows) and self._holds(window, self._slices[-1]):
            self._windows.append((window, last))
            return self.flush() if len(self._windows) >= _MOST_WINDOWS else []
        closed = self.flush()
        closed += super().close_window(window, last)
        return closed

    def discard(self) -> list[WindowCoreset]:
        return self.flush()

    def flush(self) -> list[WindowCoreset]:
        if not self._slices:
            return []
        slices, windows, closed = self._slices, self._windows, []
        self._slices, self._windows = [], []
        if len(windows) >= _LEAST_WINDOWS:
            starts = [self._settings.edges.start_of(window.time + 1) for window, _ in windows]
            feed = self._sketch.feed_series if self._sketch.taken else self._loose_series
            coresets = feed(slices[: len(windows)], starts)
            pairs = zip(windows, coresets, strict=False)
            closed = [WindowCoreset(window, coreset, last) for (window, last), coreset in pairs]
        for at in range(len(closed), len(slices)):
            super().feed(slices[at])
            if at < len(windows):
                closed += super().close_window(*windows[at])
        return closed

    def _loose_series(self, slices: list[Points], starts: list[int]) -> list[Coreset]:
        """Do as `CappedWindow.feed_series` does, if all the points can lie loose at once."""
        stop = 0 if self._loose is None else self._loose.size
        if not self._takes_loose(*slices):
            return []
        loose = self._loose
        assert loose is not None
        firsts, coresets = times_of(loose).searchsorted(starts).tolist(), []
        for first, since, fed in zip(firsts, starts, slices, strict=True):
            stop += fed.size
            window = loose.take(slice(first, stop))
            coresets.append(exact_coreset(self._settings.config, window, since))
        self._keep_loose(window)
        return coresets

    def _may_wait(self, points: Points) -> bool:
        """Say whether the points may go into a series, of the loose ones or of the sketch."""
        if self._slices:
            return times_of(points).item(0) >= times_of(self._slices[-1]).item(-1)
        if self._outgrown is not None or self._settings.config.micros is None:
            return False
        if not self._sketch.taken:
            return points.size <= sketch.FEW_POINTS
        return self._loose is None and not self._panes and self._sketch.takes_series(points)

    def _holds(self, window: WindowInfo, points: Points) -> bool:
        """Say whether a time window holds the last of these points."""
        end = window.time + 1
        return self._settings.edges.start_of(end) <= times_of(points).item(-1) < end
