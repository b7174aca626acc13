"""Solves the windows that close in batches, where their queries are plain.

A host passes its operators' outputs through `with_answers`, and then makes each summary as usual.
A large batch is solved on a second thread, while the operators close the windows of the next.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.solve.plain import PlainQueries, is_plain
from beam_fkc._operator.outputs import with_present_names
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sketch import WindowCoreset

#: A batch ends at so many windows, or coordinates. One that has those is worth a thread.
_MOST_WINDOWS, _MOST_COORDINATES = 256, 1 << 16

_Tag = TypeVar("_Tag")

#: Whatever the host needs to know of an output, the output's key, and the output.
Tagged = tuple[_Tag, str | None, Any]


def with_answers(outputs: Iterable[Tagged[_Tag]], settings: Settings) -> Iterator[Tagged[_Tag]]:
    """Yield the outputs in their order, with an `answer` in each window whose query is plain.

    It reads up to two batches ahead. It never reads past any other output, whose work may be slow.
    """
    thread = ThreadPoolExecutor(1, "beam-fkc-solver")
    started: Iterator[Tagged[_Tag]] = iter(())
    try:
        for batch in _batches(outputs, settings):
            earlier, started = started, batch.start(thread)
            yield from earlier
            if not batch.is_large:
                yield from started
        yield from started
    finally:
        thread.shutdown(wait=False)  # It may be compiling, and Ctrl-C should not wait for that.


class _Batch:
    """Collects plain windows of one dimension, and then perhaps one output of another kind."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._tagged: list[Tagged[Any]] = []
        self._windows: list[tuple[Coreset, Config]] = []
        self._coordinates = 0

    @property
    def is_large(self) -> bool:
        return self._coordinates >= _MOST_COORDINATES

    def add(self, tagged: Tagged[Any]) -> bool:
        """Take an output, and return whether there is room for more."""
        (_, key, closed), settings, windows = tagged, self._settings, self._windows
        self._tagged.append(tagged)
        if type(closed) is not WindowCoreset:
            return False
        coreset, config = closed.coreset, settings.for_key(key).config
        vectors = coreset.points.vectors
        alike = not windows or vectors.shape[1] == windows[0][0].points.vectors.shape[1]
        if not (alike and is_plain(coreset, config, settings.query)):
            return False
        windows.append((with_present_names(coreset, settings), config))
        self._coordinates += vectors.size
        return len(windows) < _MOST_WINDOWS and not self.is_large

    def start(self, thread: ThreadPoolExecutor) -> Iterator[Tagged[Any]]:
        """Solve the windows, or have the thread begin to, and return an iterator of all outputs."""
        if not self._windows:
            return iter(self._tagged)
        queries = PlainQueries(self._windows, self._settings.query)
        if self.is_large:
            return self._outputs(queries, thread.submit(queries.solve))
        queries.solve()  # now, while the thread may still be at the batch before
        return self._outputs(queries)

    def _outputs(
        self, queries: PlainQueries, solving: Future[None] | None = None
    ) -> Iterator[Tagged[Any]]:
        if solving is not None:
            solving.result()
        for (tag, key, closed), answer in zip(self._tagged, queries.answers(), strict=False):
            yield tag, key, WindowCoreset(closed.window, closed.coreset, closed.last, answer)
        yield from self._tagged[len(self._windows) :]


def _batches(outputs: Iterable[Tagged[Any]], settings: Settings) -> Iterator[_Batch]:
    batch = _Batch(settings)
    for tagged in outputs:
        if not batch.add(tagged):
            yield batch
            batch = _Batch(settings)
    yield batch
