"""Describe a state folder or a stored sketch, for `beam-fkc inspect`.

The facts are gathered in one dict, which is printed as JSON or as lines. The modules that read
state are slow to import, so each function imports its own.
"""

import argparse
import contextlib
import functools
import heapq
import json
import operator
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from beam_fkc._cli.flags import Parser
from beam_fkc._errors import DataError, UsageError

if TYPE_CHECKING:
    from beam_fkc._hosts.live.state import Commit

_DESCRIPTION = """\
Checks and describes the folder of a run's --state, or a file that holds the bytes of
FairCenterSketch.to_bytes(). It changes nothing, and the run may be going on."""

_LISTED_KEYS = 10
_SIZES = ("points_held", "points_waiting", "state_bytes")

_Facts = dict[str, Any]


def register(commands: Any) -> None:
    """Add the subcommand and its flags."""
    parser = commands.add_parser(
        "inspect",
        help="describe a state folder or a stored sketch",
        prog="beam-fkc inspect",
        description=_DESCRIPTION,
    )
    parser.add_argument("path", metavar="PATH", help="the folder, or the file")
    parser.add_argument("--json", action="store_true", help="print JSON, with every key")
    parser.add_argument("--verbose", action="store_true", help="show tracebacks")
    parser.set_defaults(execute=functools.partial(_execute, parser))


def _execute(parser: Parser, args: argparse.Namespace, rest: list[str]) -> None:
    parser.refuse_extra_words(rest)
    path = Path(args.path)
    facts = _of_folder(path, args.json) if path.is_dir() else _of_sketch(args.path)
    print(json.dumps(facts, indent=2) if args.json else "\n".join(_lines(facts)), flush=True)


# The facts


def _of_sketch(name: str) -> _Facts:
    from beam_fkc._hosts.live.state import MANIFEST
    from beam_fkc._library.sketch import describe_stored

    try:
        data = Path(name).read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
    try:
        return {"kind": "stored sketch", **describe_stored(data)}
    except ValueError as error:
        hint = " (for state, give the folder)" if (Path(name).parent / MANIFEST).exists() else ""
        raise DataError(f"{name}: {error}{hint}") from None


def _of_folder(path: Path, every_key: bool) -> _Facts:
    from beam_fkc._hosts.live.output_files import Extent, decode_output
    from beam_fkc._hosts.live.state import RUNNING, TOPIC, VERSION
    from beam_fkc._operator.settings import unpacked

    checkpoint, _, keys = _last_commit(path)
    settings = json.loads(checkpoint.fingerprint) | checkpoint.reading
    if checkpoint.long_quotas is not None:
        settings["quotas"] = unpacked(checkpoint.long_quotas)
    outputs = {name: decode_output(data) for name, data in checkpoint.outputs.items()}
    at = checkpoint.position
    if checkpoint.source == TOPIC:
        position = {name: at[name] for name in ("topic", "topic_id", "cluster", "offsets")}
    else:
        position = at.get("feed") and {"line": at["line"], "byte": at["feed"]["offset"]}
    return {
        "kind": "state folder",
        "format_version": VERSION,
        "status": "running, or killed" if checkpoint.status == RUNNING else checkpoint.status,
        "committed": _iso([checkpoint.time])[0],
        "input": checkpoint.source,
        "position": position,
        "counts": dict(checkpoint.counts),
        "settings": {n: _parsed(v) for n, v in settings.items() if v not in (None, "null")},
        "outputs": {
            name: {"path": os.path.normpath(path / output.path), "bytes": output.length}
            for name, output in outputs.items()
            if isinstance(output, Extent) and (output.length or (path / output.path).exists())
        },
        "keys": len(keys),
        **{name: sum(map(_reader(name), keys.values())) for name in _SIZES},
        "records_untouched": checkpoint.untouched or None,
        "by_key": _of_keys(keys, every_key),
    }


def _of_keys(heads: dict[str, tuple[Any, ...]], every_key: bool) -> dict[str, _Facts]:
    """Describe all the keys in the order of their names, or else the few largest."""
    keys, size, lag = sorted(heads), _reader("state_bytes"), _reader("lag")
    if not every_key:
        keys = heapq.nlargest(_LISTED_KEYS, keys, key=lambda key: size(heads[key]))
    timed = [key for key in keys if lag(heads[key]) is not None]
    clocks = dict(zip(timed, _iso([heads[key][0] - lag(heads[key]) for key in timed]), strict=True))
    sizes = {name: _reader(name) for name in _SIZES}
    return {
        key: {name: read(heads[key]) for name, read in sizes.items()} | {"clock": clocks.get(key)}
        for key in keys
    }


def _reader(gauge: str) -> Callable[[tuple[Any, ...]], Any]:
    """Return a function that reads this gauge in a key's head, where a time comes before them."""
    from beam_fkc._operator.operator import Gauges

    return operator.itemgetter(1 + Gauges._fields.index(gauge))


def _last_commit(path: Path) -> "Commit":
    from beam_fkc._hosts.live.state import MANIFEST, read_commit

    for _ in range(2):  # A run may have replaced its log between the reads of the two files.
        with contextlib.suppress(DataError):
            if (commit := read_commit(path, heads_only=True)) is not None:
                return commit
    if (commit := read_commit(path, heads_only=True)) is None:
        raise UsageError(f"{path} holds no state: it has no {MANIFEST}")
    return commit


def _parsed(value: Any) -> Any:
    """Read a value of a fingerprint, which spells each as JSON unless it is long."""
    with contextlib.suppress(ValueError, TypeError):
        return json.loads(value)
    return value


def _iso(micros: list[int]) -> list[Any]:
    import numpy as np

    from beam_fkc._operator.outputs import iso_times

    return iso_times(np.array(micros, np.int64))


# The lines


def _lines(facts: _Facts) -> Iterator[str]:
    for name, value in facts.items():
        label = name.replace("_", " ")
        if name == "by_key":
            yield from _largest_keys(value, facts["keys"])
        elif isinstance(value, dict) and value:
            yield f"{label}:"
            yield from (f"  {inner}: {_shown(each)}" for inner, each in value.items())
        elif value not in ({}, None):
            yield f"{label}: {_shown(value)}"


def _largest_keys(by_key: dict[str, _Facts], count: int) -> Iterator[str]:
    if by_key:
        yield "largest keys:" if count > len(by_key) else "by key:"
    for key, own in by_key.items():
        facts = (f"{name.replace('_', ' ')} {_shown(value)}" for name, value in own.items())
        yield f"  {_shown(key) if key else '(no key)'}: {', '.join(facts)}"


def _shown(value: Any) -> str:
    """Spell a value for a line, and escape text that could steer a terminal."""
    if type(value) is int:
        return f"{value:,}"
    return value if isinstance(value, str) and value.isprintable() and value else json.dumps(value)
