"""Argument parsing that every subcommand shares."""

import argparse
import difflib
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from beam_fkc._errors import UsageError
from beam_fkc._version import __version__


class Parser(argparse.ArgumentParser):
    """Reports a mistake as one message, and takes no abbreviation, which could be Beam's flag."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        choices = [str(choice) for choice in action.choices or ()]
        if str(value) not in choices and (
            nearest := difflib.get_close_matches(str(value), choices)
        ):
            self.error(f"{value!r} is not known: did you mean {nearest[0]}?")
        super()._check_value(action, value)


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


def refuse_extra_words(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    """For a command that passes nothing on to Beam."""
    if words and "did you mean" in (guess := str(unknown_flag(words[0], flag_names(parser)))):
        parser.error(guess)
    if words:
        parser.error(f"unrecognized arguments: {' '.join(words)}")
