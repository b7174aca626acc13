"""What a live run needs of its input and of its outputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from beam_fkc._records.mapping import Mapped

NOTHING = Mapped([], [], 0)


class Backlog(NamedTuple):
    """What a source has yet to give. None is what it cannot tell."""

    messages: int | None = None
    bytes: int | None = None
    cause: str | None = None  #: why it gives nothing for now, though it has more


class Source(Protocol):
    """All that it tells is as of the records that `read` has given. Times are in microseconds."""

    @property
    def ended(self) -> bool: ...

    @property
    def progress(self) -> int | None:
        """A wall time before which all that was sent has been read. Silence is counted up to it."""

    @property
    def watermark(self) -> int | None:
        """What moves keys on under the watermark clock."""

    @property
    def backlog(self) -> Backlog:
        """Another thread may ask."""

    @property
    def owes_batch(self) -> bool:
        """Whether the batch that an earlier run left unfinished has yet to be given again."""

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
    def add(self, entry: Mapping[str, Any]) -> None:
        """May raise `Unwritable`."""

    def flush(self) -> None:
        """Called after each batch of input."""

    def prepare(self) -> bytes | None:
        """Makes all that was added safe, or gives what a commit must hold for it to be."""

    def confirm(self) -> None:
        """What `prepare` gave has been committed."""


class Unwritable(ValueError):
    """An entry that its destination will never take. The text says why."""
