"""All that a live run holds for one key, and its stored form."""

from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._operator.operator import Gauges
from beam_fkc._operator.store import Store

#: Version 2 has one more bag, of doubtful records.
_KIND, _VERSION = b"FKCK", 2


@dataclass
class LiveKey:
    store: Store = field(default_factory=Store.in_memory)
    gauges: Gauges = Gauges(0, 0, 0, None)  # noqa: RUF009  (a tuple)
    seen: int = 0  #: the wall time of the gauges
    sticky: Coreset | None = None  #: the last summary's centers


def encode_key(key: str, held: LiveKey | None) -> bytes:
    """None says that the key has been forgotten."""
    if held is None:
        return envelope.encode(_KIND, _VERSION, [envelope.dump_json([key])])
    store = held.store
    parts = [
        envelope.dump_json([key, held.seen, *held.gauges]),
        store.key_state.read() or b"",
        b"" if held.sticky is None else held.sticky.to_bytes(),
    ]
    for bag in (store.window_state, *store.levels, store.doubtful):
        values = list(bag.read())
        parts += [np.array([len(v) for v in values], "<u8").tobytes(), b"".join(values)]
    return envelope.encode(_KIND, _VERSION, parts)


def key_of(record: bytes) -> tuple[str, bool]:
    """A record's key, and whether the key has state. Raises ValueError unless it is whole."""
    _, parts = envelope.decode(_KIND, _VERSION, record, "record of a key")
    return envelope.load_json(parts[0])[0], len(parts) > 1


def decode_key(record: bytes) -> LiveKey:
    version, (head, key_state, sticky, *bags) = envelope.decode(
        _KIND, _VERSION, record, "record of a key"
    )
    _, seen, *gauges = envelope.load_json(head)
    store = Store.in_memory()
    store.key_state.write(bytes(key_state))
    own = [store.window_state, *store.levels, *[store.doubtful] * (version > 1)]
    for bag, sizes, data in zip(own, bags[::2], bags[1::2], strict=True):
        for start, stop in pairwise(accumulate(np.frombuffer(sizes, "<u8").tolist(), initial=0)):
            bag.add(bytes(data[start:stop]))
    return LiveKey(store, Gauges(*gauges), seen, Coreset.from_bytes(sticky) if sticky else None)
