"""Argument parsing that every subcommand shares."""

import argparse
import difflib
import math
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from beam_fkc._errors import UsageError
from beam_fkc._version import __version__

_QUOTA_LIST = re.compile(r"[^=,]+=[0-9]+(,[^=,]+=[0-9]+)+")
_FACTOR = re.compile(r"(.+?)=([^=,]*)(?:,|$)", re.DOTALL)


class Parser(argparse.ArgumentParser):
    """Reports a mistake as one message, and takes no abbreviation, which could be Beam's flag."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


class ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print(f"beam-fkc {__version__}")
        parser.exit()


def flag_names(parser: argparse.ArgumentParser) -> list[str]:
    return [name for action in parser._actions for name in action.option_strings]


def unknown_flag(flag: str, known: Iterable[str]) -> UsageError:
    name = flag.partition("=")[0]
    if nearest := difflib.get_close_matches(name, known, n=1, cutoff=0.75):
        return UsageError(f"unknown flag {name}: did you mean {nearest[0]}?")
    return UsageError(f"unknown flag {name} (an option that only the runner knows goes after `--`)")


def columns(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} holds an empty column name")
    return names


def parse_quotas(words: Iterable[str]) -> dict[str, int]:
    """Quotas from `a=2 b=1` or `a=2,b=1`. A group's name may itself hold `=` or `,`."""
    quotas: dict[str, int] = {}
    for word in words:
        for pair in word.split(",") if _QUOTA_LIST.fullmatch(word) else [word]:
            group, equals, number = pair.rpartition("=")
            if not (equals and number.isdecimal()):
                raise UsageError(f"--quota takes GROUP=N, with N a whole number, not {pair!r}")
            if group in quotas:
                raise UsageError(f"--quota names the group {group!r} twice")
            quotas[group] = int(number)
    return quotas


def scale(text: str) -> str | dict[str, float]:
    """The name of a fit, or factors from `a=10,b=0.5`. A name may itself hold `=` or `,`."""
    if text in ("standard", "minmax"):
        return text
    if not text or _FACTOR.sub("", text):
        raise argparse.ArgumentTypeError(
            f"give standard, minmax, or factors as in a=10,b=0.5, not {text!r}"
        )
    factors: dict[str, float] = {}
    for spaced, number in _FACTOR.findall(text):
        if (name := spaced.strip()) in factors:
            raise argparse.ArgumentTypeError(f"it names {name!r} twice")
        try:
            factors[name] = float(number)
        except ValueError:
            factors[name] = math.nan
        if not 0 < factors[name] < math.inf:
            raise argparse.ArgumentTypeError(
                f"the factor of {name!r} must be a number above 0, not {number!r}"
            )
    return factors


def number_pair(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers, as in 0.001,50") from None
    return low, high
