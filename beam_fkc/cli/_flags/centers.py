"""The flags of `beam-fkc run` that say which centers to choose."""

import argparse
import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beam_fkc._errors import UsageError
from beam_fkc.cli._spec import STANDARD

#: Flags that reach `FairCenters` as keywords of the same name, when they are given.
KEYWORDS = ("outliers", "shards", "sticky")

_LEAST = {"k": 1, "k_per_window": 1, "outliers": 0, "shards": 1}
_SHAPE = '{"KEY": {"GROUP": N}}'


def add_centers(add: Any) -> None:
    add("--quota", nargs="+", action="extend", metavar="G=N", help="N centers from group G")
    add("--k", type=int, help="K centers, shared in proportion to the groups' sizes")
    add("--k-per-window", type=int, metavar="K", help="the same, by each window's own sizes")
    add("--quotas-by-key", metavar="FILE", help=f"some keys' own quotas, as JSON: {_SHAPE}")
    add("--outliers", type=int, metavar="Z", help="leave up to Z far records uncovered, and listed")
    add("--sticky", type=float, metavar="F", help="keep centers while within 1 + F of new ones")
    add("--shards", type=int, metavar="N", help="spread each key over N workers (time windows)")


def ways_to_quotas(args: argparse.Namespace) -> list[str]:
    """The flags given, of those of which there must be exactly one."""
    return [_flag(name) for name in ("quota", "k", "k_per_window") if vars(args)[name] is not None]


def check_centers(args: argparse.Namespace, inputs: Sequence[str]) -> None:
    if len(ways := ways_to_quotas(args)) > 1:
        raise UsageError(f"give {ways[0]} or {ways[1]}, not both")
    for name, least in _LEAST.items():
        if (value := vars(args)[name]) is not None and value < least:
            raise UsageError(f"{_flag(name)} must be at least {least}, not {value}")
    if args.quotas_by_key is not None and args.key is None:
        raise UsageError("--quotas-by-key needs --key, the column of keys")
    if args.sticky is not None:
        if not 0 <= args.sticky < math.inf:
            raise UsageError(f"--sticky must be a fraction from 0, as in 0.1, not {args.sticky}")
        if args.window.strip().lower() == "all":
            raise UsageError("--window all gives one summary, so --sticky has no centers to keep")
    if (args.shards or 1) > 1 and STANDARD in inputs:
        raise UsageError("standard input is summarised in this process, so --shards does not apply")


def read_quotas_by_key(args: argparse.Namespace) -> dict[str, dict[str, int]]:
    if (path := args.quotas_by_key) is None:
        return {}
    try:
        by_key = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except (OSError, ValueError, RecursionError) as error:
        cause = getattr(error, "strerror", error)
        raise UsageError(f"cannot read --quotas-by-key {path}: {cause}") from None
    if not isinstance(by_key, dict) or not all(isinstance(q, dict) for q in by_key.values()):
        raise UsageError(f"--quotas-by-key {path} must hold one JSON object, as in {_SHAPE}")
    for key, quotas in by_key.items():
        for group, quota in quotas.items():
            if type(quota) is not int or quota < 0:
                raise UsageError(
                    f"in --quotas-by-key {path}, the quota of {group!r} for the key {key!r} "
                    f"must be a whole number from 0, not {json.dumps(quota)}"
                )
    return by_key


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON's own rule, that the last one wins, would lose quotas in silence."""
    for name, uses in Counter(name for name, _ in pairs).items():
        if uses > 1:
            raise ValueError(f"it names {name!r} twice in one object")
    return dict(pairs)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
