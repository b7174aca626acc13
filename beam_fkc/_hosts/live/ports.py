"""Defines what a live run needs of its input and of its outputs."""

from typing import Any, NamedTuple, Protocol

from beam_fkc._records.mapping import Mapped

NOTHING = Mapped([], [], 0)


class Backlog(NamedTuple):
    """Says how much a source has yet to give. None is what it cannot tell."""

    messages: int | None = None
    bytes: int | None = None
    cause: str | None = None  #: why it gives nothing for now, though it has more


class Source(Protocol):
    """Gives a live run its records.

    All that it tells is as of the records that `read` has given. Times are in microseconds.
    """

    @property
    def ended(self) -> bool:
        """Say whether it will give no more."""

    @property
    def progress(self) -> int | None:
        """Return a wall time before which all was read. Silence is counted up to it."""

    @property
    def watermark(self) -> int | None:
        """Return the time that moves keys on under the watermark clock."""

    @property
    def backlog(self) -> Backlog:
        """Return what is left to read. Another thread may ask."""

    @property
    def owes_batch(self) -> bool:
        """Say whether the batch that an earlier run left unfinished is yet to come."""

    def read(self, timeout: float, most: int) -> Mapped:
        """Return the next records, up to about `most`, or none after `timeout` seconds."""

    def stop(self, for_good: bool) -> None:
        """Take in no more. `read` gives what is left until the source has `ended`."""

    def position(self, again: bool = False) -> Any:
        """Return where a later run goes on, as a dict of JSON values and bytes.

        With `again`, that run gets the last batch first.
        """

    def count_held(self) -> int:
        """Return how many records the position itself holds that `read` has never given."""


class Sink(Protocol):
    """Takes the summaries, the labels or the dead letters of a live run."""

    def add(self, entry: Any) -> None:
        """Take one entry, or raise `Unwritable`."""

    def flush(self) -> None:
        """Pass on what has been added. It is called after each batch of input."""

    def prepare(self) -> bytes | None:
        """Make all that was added safe, or return what a commit must hold for it to be."""

    def confirm(self) -> None:
        """Finish, now that what `prepare` gave has been committed."""


class Unwritable(ValueError):
    """Is raised for an entry that its destination will never take. The text says why."""
