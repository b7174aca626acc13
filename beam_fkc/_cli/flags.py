"""Declare and read the flags that several subcommands share.

The flags that stand for options of `FairCenters` are made from the options' own declarations. The
parser keeps their text as it was typed, and `read_options` reads it, so that a mistake is told in
the option's own words.
"""

import argparse
import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from beam_fkc._errors import UsageError
from beam_fkc._hosts.places import STANDARD
from beam_fkc._options import parsing
from beam_fkc._options.catalog import ColumnOptions, TransformOptions
from beam_fkc._options.checks import FITS, Quota
from beam_fkc._options.declare import Option, declared

if TYPE_CHECKING:
    from beam_fkc._formats.text.dialect import Dialect
    from beam_fkc._records.fields import Fields

#: The options of `FairCenters` that have a flag, by name.
FLAGGED = {name: each for name, each in declared(TransformOptions).items() if each.flag.section}

#: The `add_argument` of a parser, or of one section of its help.
AddFlag = Callable[..., Any]

#: Names for the marks of a text file that are awkward to type.
_MARKS = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "point": ".",
    "quote": '"',
    "backslash": "\\",
}


class Parser(argparse.ArgumentParser):
    """Reports a mistake as one message, and takes no abbreviation, which could be Beam's flag."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        """Raise UsageError, where argparse would print the usage and exit."""
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    def refuse_extra_words(self, words: Sequence[str]) -> None:
        """Refuse any words that were left over, in a subcommand that passes nothing on to Beam."""
        if words:
            guess = guess_flag(words[0], flags_of(self))
            self.error(guess or f"unrecognized arguments: {' '.join(words)}")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        choices = [str(choice) for choice in action.choices or ()]
        if str(value) not in choices and (
            nearest := difflib.get_close_matches(str(value), choices)
        ):
            self.error(f"{value!r} is not known: did you mean {nearest[0]}?")
        super()._check_value(action, value)


def flags_of(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """Return a parser's actions by their flags, such as "--k"."""
    return parser._option_string_actions


def guess_flag(word: str, known: Iterable[str]) -> str | None:
    """Return a message that names the known flag that is like this unknown one, if one is."""
    name = word.partition("=")[0]
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
    return f"unknown flag {name}: did you mean {nearest[0]}?" if nearest else None


def _has_flags(words: Iterable[str]) -> bool:
    """Say whether any of these words is a flag."""
    return any(word.startswith("-") and word != STANDARD for word in words)


def split_at_dashes(words: list[str]) -> tuple[list[str], list[str]]:
    """Return the words before `--`, and those after it."""
    at = words.index("--") if "--" in words else len(words)
    return words[:at], words[at + 1 :]


def split_beam_flags(words: list[str], own_flags: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the inputs and Beam's flags among the words that `run` did not know.

    Beam ignores a flag that it does not know, so such a flag is refused here, unless it follows
    `--`: a job server has options that the SDK does not know.
    """
    if not _has_flags(words):
        return words, []
    from beam_fkc._hosts.beam.runners import beam_parser

    parser, (flags, unchecked) = beam_parser(), split_at_dashes(words)
    _, inputs = parser.parse_known_args(flags)
    parser.parse_known_args(unchecked)
    for word in inputs:
        if _has_flags([word]):
            raise UsageError(
                guess_flag(word, [*own_flags, *flags_of(parser)])
                or f"unknown flag {word.partition('=')[0]} "
                "(an option that only the runner knows goes after `--`)"
            )
        flags.remove(word)
    return inputs, flags + unchecked


def flag_of(name: str) -> str:
    """Return the flag whose value argparse keeps under this name."""
    return f"--{name.replace('_', '-')}"


# The options of FairCenters


def add_option(add: AddFlag, option: Option) -> None:
    """Declare an option's flag. Its value is the text as it was typed, or None."""
    flag, sentences = option.flag, option.flag.help or option.help
    text = sentences[0].lower() + sentences[1:].removesuffix(".")
    if flag.metavar is None:
        form: dict[str, Any] = {"action": "store_const", "const": not option.default}
    else:
        action = ("extend" if flag.nargs else "append") if flag.repeats else "store"
        form = {"action": action, "nargs": flag.nargs, "metavar": flag.metavar}
        text += f" (default: {option.default_text})" if option.default_text else ""
    text = re.sub(r"`(\w+)`", lambda name: FLAGGED[name[1]].flag_name, text)
    add(option.flag_name, dest=option.name, help=text.replace("%", "%%"), **form)


def fit_of(args: argparse.Namespace) -> str | None:
    """Return "standard" or "minmax" if --scale names such a fit in place of factors."""
    return args.scale if args.scale in FITS else None


def read_options(
    args: argparse.Namespace, flagged: Mapping[str, Option] = FLAGGED
) -> dict[str, Any]:
    """Return the keywords that the flags of these options give, checked under the flags' names.

    The file of --fixed and a fitted --scale are left out, since they need the input's columns.
    """
    options, later = {}, ("fixed", "scale") if fit_of(args) else ("fixed",)
    for name, option in flagged.items():
        if (value := vars(args).get(name)) is None or name in later:
            continue
        try:
            if option.flag.parse is parsing.balance:
                value = parsing.balance(value, _read_balance_file)
            elif option.flag.metavar:
                value = option.flag.parse(value)
        except ValueError as error:
            raise UsageError(f"{option.flag_name} {error}") from None
        try:
            options[name] = option.checked(value, option.flag_name)
        except ValueError as error:
            raise UsageError(str(error)) from None
    return options


def _read_balance_file(path: str) -> Iterable[tuple[str, str, Quota]]:
    from beam_fkc._formats.balance_file import read_balance_file

    return read_balance_file(path)


def take_fields(options: dict[str, Any]) -> "Fields":
    """Remove the options that name columns from `options`, and return them as `Fields`."""
    from beam_fkc._records.fields import Fields

    return Fields(
        **{name: options.pop(name) for name in declared(ColumnOptions) if name in options}
    )


# Text files

#: The flags that say how text files are written, by their names in `Dialect`.
TEXT_FLAGS = (
    "encoding",
    "delimiter",
    "decimal",
    "header_line",
    "escape",
    "row_names",
    "no_header",
    "sheet",
)


def add_text_flags(add: AddFlag) -> None:
    """Declare the flags that say how text files are written."""
    add("--encoding", metavar="NAME", help="of text files, such as cp1252 (default: UTF-8)")
    add("--delimiter", metavar="CHAR", type=_mark, help="between values, such as ';' or tab")
    add("--decimal", metavar="MARK", type=_mark, help="the decimal mark: point or comma")
    add("--header-line", metavar="N", type=int, help="the line of the column names, from 1")
    add(
        "--escape", metavar="CHAR", type=_mark, help="before a quote in a value: quote or backslash"
    )
    add(
        "--row-names",
        action="store_const",
        const=True,
        help="each row begins with a value that the header does not name",
    )
    add(
        "--no-header",
        action="store_const",
        const=True,
        help="the file has no names: call its columns column_1, column_2 and so on",
    )
    add("--sheet", metavar="NAME", help="the sheet to read, if a workbook has several")


def add_raw_csv_flag(add: AddFlag) -> None:
    """Declare the flag that writes CSV for programs."""
    add(
        "--raw-csv",
        action="store_true",
        help="write CSV for programs: with no apostrophe before text that looks like a formula",
    )


def dialect_of(args: argparse.Namespace) -> "Dialect":
    """Return what the flags say of text files."""
    from beam_fkc._formats.text.dialect import Dialect

    given = {name: vars(args)[name] for name in TEXT_FLAGS}
    return Dialect(**{name: value for name, value in given.items() if value is not None})


def _mark(text: str) -> str:
    return _MARKS.get(text.lower(), text)
