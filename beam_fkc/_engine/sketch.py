"""What a key's windows need of a sketch, and the sketch that is kept with the key."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from beam_fkc._engine.settings import Settings
from beam_fkc.core._thinning.window import CappedWindow
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points


class WindowInfo(NamedTuple):
    """Which window of a key a summary is of."""

    end: int | None  #: of a time window
    position: int | None  #: of a count window
    size: int  #: the exact number of points in the window
    time: int  #: the last instant that it covers
    partial: bool = False  #: a live run was ended before the window was

    def to_json(self) -> list[int | None]:
        """The order is the stored format. A whole window has only the first four values."""
        stored = [self.end, self.position, self.size, self.time]
        return [*stored, True] if self.partial else stored

    @staticmethod
    def from_json(stored: Sequence[Any]) -> "WindowInfo":
        end, position, size, time, *partial = stored
        return WindowInfo(end=end, position=position, size=size, time=time, partial=any(partial))


class WindowCoreset(NamedTuple):
    window: WindowInfo
    coreset: Coreset
    last: bool = False  #: a time window empties after it, and the next one starts a new sketch


class KeyedFragment(NamedTuple):
    """A piece of a message to a later step, for a sketch that is kept there."""

    address: str  #: the key of the step that receives it
    data: bytes


SketchOutput = WindowCoreset | KeyedFragment


class WindowSketch(Protocol):
    """The caller must exhaust and pass on what each method gives, before it calls the next."""

    @property
    def num_retained(self) -> int:
        """The points that it holds here, and not in a later step."""

    def feed(self, points: Points) -> Iterable[SketchOutput]:
        """Take the next points, in order."""

    def close_window(self, window: WindowInfo, last: bool) -> Iterable[SketchOutput]:
        """All of this window's points have been fed: give its coreset, or have it given."""

    def discard(self) -> Iterable[SketchOutput]:
        """The sketch is not used again."""

    def flush(self) -> Iterable[SketchOutput]:
        """The event is over: give all that was held back."""

    def to_bytes(self) -> bytes: ...


#: Restores a sketch from its bytes, or makes a new one if they are empty. The flag says that they
#: were stored under higher quotas.
OpenSketch = Callable[[Settings, bytes, bool], WindowSketch]


class LocalSketch:
    """A `WindowSketch` that holds its own points."""

    def __init__(self, settings: Settings, data: bytes = b"", lowered: bool = False) -> None:
        config = settings.config
        self._sketch = (
            CappedWindow.from_bytes(data, config, lowered=lowered) if data else CappedWindow(config)
        )

    @property
    def num_retained(self) -> int:
        return self._sketch.num_retained

    def feed(self, points: Points) -> tuple[()]:
        self._sketch.feed(points)
        return ()

    def close_window(self, window: WindowInfo, last: bool) -> tuple[WindowCoreset]:
        return (WindowCoreset(window, self.coreset(window), last),)

    def coreset(self, window: WindowInfo) -> Coreset:
        if window.end is not None:
            self._sketch.evict(window.end)
        return self._sketch.coreset(window.end)

    def discard(self) -> tuple[()]:
        return ()

    def flush(self) -> tuple[()]:
        return ()

    def to_bytes(self) -> bytes:
        return self._sketch.to_bytes()
