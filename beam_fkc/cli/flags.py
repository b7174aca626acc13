"""Argument parsing that every subcommand shares."""

import argparse
import difflib
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from beam_fkc.records.errors import UsageError

_QUOTA_LIST = re.compile(r"[^=,]+=[0-9]+(,[^=,]+=[0-9]+)+")


class Parser(argparse.ArgumentParser):
    """Reports a mistake as one message, and takes no abbreviation, which could be Beam's flag."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


class ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"beam-fkc {version('beam-fkc')}")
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


def number_pair(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers, as in 0.001,50") from None
    return low, high
