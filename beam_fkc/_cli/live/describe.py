"""What `beam-fkc inspect` says of a state folder or of a stored sketch."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._errors import DataError, UsageError
from beam_fkc._hosts.live import state as manifest
from beam_fkc._hosts.live.keys import decode_key
from beam_fkc._hosts.live.output_files import Extent, decode_output
from beam_fkc._hosts.live.state import MANIFEST, TOPIC, Checkpoint, Commit, read_commit
from beam_fkc._library.sketch import describe_stored
from beam_fkc._operator.outputs import iso_times
from beam_fkc._options.lowering import unpacked

Facts = dict[str, Any]

_LISTED_KEYS = 10
_SIZES = ("points_held", "points_waiting", "state_bytes")
_STATUSES = {manifest.RUNNING: "running, or killed"}


def describe(name: str) -> Facts:
    path = Path(name)
    if path.is_dir():
        return _folder(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
    try:
        return {"kind": "stored sketch", **describe_stored(data)}
    except ValueError as error:
        hint = " (for state, give the folder)" if (path.parent / MANIFEST).exists() else ""
        raise DataError(f"{name}: {error}{hint}") from None


def as_json(facts: Facts) -> str:
    return json.dumps(facts, indent=2)


def as_lines(facts: Facts) -> Iterator[str]:
    for name, value in facts.items():
        label = name.replace("_", " ")
        if name == "by_key":
            yield from _largest_keys(value)
        elif isinstance(value, dict) and value:
            yield f"{label}:"
            yield from (f"  {inner}: {_shown(each)}" for inner, each in value.items())
        elif value not in ({}, None):
            yield f"{label}: {_shown(value)}"


def _folder(path: Path) -> Facts:
    checkpoint, _, records = _last_commit(path)
    keys = {key: decode_key(record) for key, record in records.items()}
    by_key = {
        key: {name: getattr(held.gauges, name) for name in _SIZES}
        | {"clock": None if held.gauges.lag is None else _iso(held.seen - held.gauges.lag)}
        for key, held in sorted(keys.items())
    }
    settings = envelope.load_json(checkpoint.fingerprint) | checkpoint.reading
    if checkpoint.long_quotas is not None:
        settings["quotas"] = unpacked(checkpoint.long_quotas)
    outputs = {name: decode_output(data) for name, data in checkpoint.outputs.items()}
    return {
        "kind": "state folder",
        "format_version": manifest.VERSION,
        "status": _STATUSES.get(checkpoint.status, checkpoint.status),
        "committed": _iso(checkpoint.time),
        "input": checkpoint.source,
        "position": _position(checkpoint),
        "counts": dict(checkpoint.counts),
        "settings": {n: _parsed(v) for n, v in settings.items() if v not in (None, "null")},
        "outputs": {
            name: {"path": os.path.normpath(path / output.path), "bytes": output.length}
            for name, output in outputs.items()
            if isinstance(output, Extent) and (output.length or (path / output.path).exists())
        },
        "keys": len(keys),
        **{name: sum(each[name] for each in by_key.values()) for name in _SIZES},
        "records_untouched": checkpoint.untouched or None,
        "by_key": by_key,
    }


def _position(checkpoint: Checkpoint) -> Facts | None:
    position = checkpoint.position
    if checkpoint.source == TOPIC:
        return {name: position[name] for name in ("topic", "topic_id", "cluster", "offsets")}
    return position.get("feed") and {"line": position["line"], "byte": position["feed"]["offset"]}


def _last_commit(path: Path) -> Commit:
    for _ in range(2):  # A run may have replaced its log between the reads of the two files.
        with contextlib.suppress(DataError):
            if (commit := read_commit(path)) is not None:
                return commit
    if (commit := read_commit(path)) is None:
        raise UsageError(f"{path} holds no state: it has no {MANIFEST}")
    return commit


def _largest_keys(by_key: dict[str, Facts]) -> Iterator[str]:
    largest = sorted(by_key, key=lambda key: -by_key[key]["state_bytes"])[:_LISTED_KEYS]
    if largest:
        yield "largest keys:" if len(by_key) > len(largest) else "by key:"
    for key in largest:
        facts = (f"{name.replace('_', ' ')} {_shown(v)}" for name, v in by_key[key].items())
        yield f"  {_shown(key) if key else '(no key)'}: {', '.join(facts)}"


def _parsed(value: Any) -> Any:
    """A fingerprint spells each value as JSON, unless it is long."""
    with contextlib.suppress(ValueError, TypeError):
        return json.loads(value)
    return value


def _shown(value: Any) -> str:
    """Text that could steer a terminal is escaped."""
    if type(value) is int:
        return f"{value:,}"
    return value if isinstance(value, str) and value.isprintable() and value else json.dumps(value)


def _iso(micros: int) -> str | None:
    return iso_times(np.array([micros]))[0]
