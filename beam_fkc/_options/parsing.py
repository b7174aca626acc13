"""Read options' values from the text that is typed after their flags.

Each function raises ValueError with words that follow the flag's name, as in "--k takes a whole
number". The option's own check then runs on the value.
"""

import csv
import io
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from beam_fkc._options.checks import EQUAL, FITS, PROPORTIONAL, Quota

QUOTAS_BY_KEY_SHAPE = '{"KEY": {"GROUP": N}}'

_QUOTA_LIST = re.compile(r"[^=,]+=[0-9:]+(,[^=,]+=[0-9:]+)+")
#: One rule of `balance`. It ends at the first word or quota that a comma follows.
_RULE = re.compile(rf"(.+?)=\s*({PROPORTIONAL}|{EQUAL}|[0-9]+(?::[0-9]+)?)\s*(?:,|$)", re.DOTALL)
_RULE_SHAPE = f"ATTRIBUTE={PROPORTIONAL}, ATTRIBUTE={EQUAL} or ATTRIBUTE=VALUE=N (or =LOW:HIGH)"
_FACTOR = re.compile(r"(.+?)=([^=,]*)(?:,|$)", re.DOTALL)


def integer(text: str) -> int:
    """Read a whole number."""
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"takes a whole number, not {text!r}") from None


def number(text: str) -> float:
    """Read a number."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"takes a number, not {text!r}") from None


def count_or_share(text: str) -> int | float:
    """Read a whole number, or a share as in `1%` or `0.01`."""
    try:
        if text.endswith("%"):
            return float(text.removesuffix("%")) / 100
        return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)
    except ValueError:
        raise ValueError(f"takes a whole number, or a share such as 1%, not {text!r}") from None


def number_pair(text: str) -> tuple[float, float]:
    """Read two numbers, as in `0.001,50`."""
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"takes two numbers, as in 0.001,50, not {text!r}") from None
    return low, high


def columns(words: Iterable[str]) -> list[str]:
    """Read names of columns, from one or more words that each list some, as in `a,b`.

    A name that holds a comma goes in double quotes, as in a CSV.
    """
    text = ",".join(words)
    one_line = text.replace("\r", " ").replace("\n", " ")
    names = [name.strip() for name in next(csv.reader([one_line], skipinitialspace=True))]
    if not all(names):
        raise ValueError(f"{text!r} holds an empty column name")
    return names


def joined(names: Iterable[str]) -> str:
    """Return the text that `columns` reads as these names."""
    csv.writer(text := io.StringIO()).writerow(names)
    return text.getvalue().removesuffix("\r\n")


def categories(words: Iterable[str]) -> list[tuple[str, list[str]]]:
    """Read categorical columns, as in `work,sex`, or with values, `work=public|private,sex=F|M`."""
    parts = [each.partition("=") for each in columns(words)]
    return [(name, values.split("|") if values else []) for name, _, values in parts]


def factors(text: str) -> dict[str, float]:
    """Read scale factors, as in `a=10,b=0.5`. A name may itself hold `=` or `,`."""
    if not text or _FACTOR.sub("", text):
        raise ValueError(f"takes {', '.join(FITS)}, or factors as in a=10,b=0.5, not {text!r}")
    found: dict[str, float] = {}
    for spaced, factor in _FACTOR.findall(text):
        if (name := spaced.strip()) in found:
            raise ValueError(f"names {name!r} twice")
        try:
            found[name] = float(factor)
        except ValueError:
            found[name] = math.nan
        if not 0 < found[name] < math.inf:
            raise ValueError(f"needs a number above 0 as the factor of {name!r}, not {factor!r}")
    return found


def quotas(words: Iterable[str]) -> dict[str, Quota] | str:
    """Read `equal`, or quotas as in `a=2:8 b=1` or `a=2:8,b=1`. A name may hold `=` or `,`."""
    if (words := list(words)) == [EQUAL]:
        return EQUAL
    found: dict[str, Quota] = {}
    for word in words:
        for pair in word.split(",") if _QUOTA_LIST.fullmatch(word) else [word]:
            group, equals, text = pair.rpartition("=")
            if not equals or (quota := _typed_quota(text)) is None:
                raise ValueError(f"takes GROUP=N or GROUP=LOW:HIGH, in whole numbers, not {pair!r}")
            if group in found:
                raise ValueError(f"names the group {group!r} twice")
            found[group] = quota
    return found


def balance(
    words: Iterable[str], read_file: Callable[[str], Iterable[tuple[str, str, Quota]]] | None = None
) -> dict[str, Any]:
    """Read rules as in `region=proportional,sex=F=10,age=young=4:8`. A value may hold `=` or `,`.

    A word may also be the path of a file, of which `read_file` gives the rows.
    """
    found: dict[str, Any] = {}
    for word in words:
        rules = read_file(word) if read_file and balance_files([word]) else _rules(word)
        for attribute, value, rule in rules:
            if attribute in found and (value is None or isinstance(found[attribute], str)):
                raise ValueError(f"gives {attribute!r} two rules: give it one word, or quotas")
            if value is None:
                found[attribute] = rule
            elif value in found.setdefault(attribute, {}):
                raise ValueError(f"names {attribute}={value} twice")
            else:
                found[attribute][value] = rule
    return found


def balance_files(words: Iterable[str] | None) -> list[str]:
    """Return those of the words after --balance that are paths of files, and not rules."""
    return [w for w in words or () if w and ("=" not in w or "://" in w or Path(w).is_file())]


def _rules(word: str) -> Iterator[tuple[str, str | None, Any]]:
    """Yield an attribute, a value and its quota; or an attribute, None and its word."""
    if not word or _RULE.sub("", word):
        raise ValueError(f"takes {_RULE_SHAPE}, or a file, not {word!r}")
    for name, text in _RULE.findall(word):
        attribute, _, value = (part.strip() for part in name.partition("="))
        if (quota := _typed_quota(text)) is None and attribute and "=" not in name:
            yield attribute, None, text
        elif quota is not None and attribute and value:
            yield attribute, value, quota
        else:
            raise ValueError(f"takes {_RULE_SHAPE}, not {f'{name}={text}'!r}")


def quotas_by_key(path: str) -> dict[str, dict[str, Quota] | int] | None:
    """Read each key's quotas from a JSON file. Return None if it names no key.

    A range is `[2, 8]` or `"2:8"`. Where there are no groups, a key has just a number.
    """
    try:
        by_key = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not isinstance(by_key, dict) or not all(type(q) in (dict, int) for q in by_key.values()):
        raise ValueError(f"{path} must hold one JSON object, as in {QUOTAS_BY_KEY_SHAPE}")
    for key, own in by_key.items():
        for group, quota in own.items() if isinstance(own, dict) else ():
            own[group] = _json_quota(quota)
            if own[group] is None:
                raise ValueError(
                    f"{path}: the quota of {group!r} for the key {key!r} "
                    f"must be a whole number from 0, or [LOW, HIGH], not {json.dumps(quota)}"
                )
    return by_key or None


def _typed_quota(text: str) -> Quota | None:
    low, colon, high = text.partition(":")
    if not low.isdecimal() or (colon and not high.isdecimal()):
        return None
    return (int(low), int(high)) if colon else int(low)


def _json_quota(value: Any) -> Quota | None:
    if isinstance(value, str):
        return _typed_quota(value) if ":" in value else None
    ends = value if isinstance(value, list) and len(value) == 2 else [value]
    if not all(type(end) is int and end >= 0 for end in ends):
        return None
    return (ends[0], ends[1]) if ends is value else value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a name that comes twice. JSON's rule, that the last wins, would lose quotas unseen."""
    for name, uses in Counter(name for name, _ in pairs).items():
        if uses > 1:
            raise ValueError(f"it names {name!r} twice in one object")
    return dict(pairs)
