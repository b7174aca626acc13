"""A live run's dealings with its state folder: whether it may go on from it, and when to commit."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc._hosts.live.files import Part, decode_output
from beam_fkc._hosts.live.keys import LiveKeys
from beam_fkc._hosts.live.ports import Sink
from beam_fkc._hosts.live.state.folder import StateFolder
from beam_fkc._hosts.live.state.manifest import RUNNING, Checkpoint, Unfinished
from beam_fkc._hosts.live.state.saved_key import decode_key, encode_key
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.settings import Settings

#: Seconds between commits; or so many times as long as the last one took, if that is more.
_PAUSE, _PAUSE_FACTOR = 1.0, 12


class StoppedEarly(Exception):
    """A stop was asked for while the keys were being restored, so the run has taken no input."""


class Committer:
    """Making one puts the folder's keys into `keys`, or refuses the folder. It writes nothing."""

    def __init__(
        self,
        folder: StateFolder,
        settings: Settings,
        source: str,
        keys: LiveKeys,
        stopped: Callable[[], bool],
    ) -> None:
        self.folder = folder
        self._settings, self._source, self._keys = settings, source, keys
        self._next = 0.0
        self.resumed: Checkpoint | None = None  #: where the last run left off
        if (commit := folder.load()) is not None:
            self.resumed = commit.checkpoint
            try:
                self._restore(commit.checkpoint, commit.keys, stopped)
            except ValueError as error:
                raise UsageError(f"cannot go on from {folder.path}: {error}") from None
        self.earlier: Counter[str] = Counter()  #: what the earlier runs have dealt with
        if self.resumed is not None:
            self.earlier = Counter(self.resumed.counts) - Counter(read=self.resumed.untouched)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def commit(
        self,
        status: str,
        position: Any,
        sinks: Mapping[str, Sink],
        counts: Counter[str],
        unfinished: Unfinished | None,
        held: int,
    ) -> None:
        """Call it while no key is being worked on. `counts` are what this run has dealt with."""
        start, settings, keys = time.monotonic(), self._settings, self._keys
        checkpoint = Checkpoint(
            status=status,
            time=wall_clock(),
            source=self._source,
            position=position,
            counts={},
            fingerprint=settings.fingerprint,
            reading=settings.reading,
            outputs={name: data for name, sink in sinks.items() if (data := sink.prepare())},
            long_quotas=settings.long_quotas,
            unfinished=unfinished,
            held=held,
        )
        totals = self.earlier + counts + Counter(read=checkpoint.untouched)
        waited = time.monotonic()  # perhaps for a broker, which says nothing of the next commit
        self.folder.commit(
            checkpoint._replace(counts=totals),
            keys.held,
            keys.changed,
            lambda key: encode_key(key, keys.held.get(key)),
        )
        keys.changed.clear()
        for sink in sinks.values():
            sink.confirm()
        took = time.monotonic() - waited + min(waited - start, _PAUSE)
        self._next = time.monotonic() + max(_PAUSE, _PAUSE_FACTOR * took)
        outputs = map(decode_output, checkpoint.outputs.values())
        if status != RUNNING and any(isinstance(each, Part) for each in outputs):
            # Those files are written by now, and the next run must not write them again.
            self.commit(status, position, sinks, counts, unfinished, held)

    def _restore(
        self, checkpoint: Checkpoint, records: dict[str, bytes], stopped: Callable[[], bool]
    ) -> None:
        if checkpoint.source != self._source:
            raise ValueError(f"its input was {checkpoint.source}, and is now {self._source}")
        self._settings.check_fingerprint(
            checkpoint.fingerprint, checkpoint.reading, has_sketch=False
        )  # Each key knows the quotas of its own sketch.
        now = wall_clock()
        while records:  # so that the state is not in memory twice
            if stopped():
                raise StoppedEarly
            key, record = records.popitem()
            self._keys.restore(key, decode_key(record), now, max(now - checkpoint.time, 0))
