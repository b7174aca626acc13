"""The flags that stand for options of `FairCenters`, made from their declarations."""

import argparse
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from beam_fkc._cli.spec import STANDARD
from beam_fkc._errors import UsageError
from beam_fkc._options.catalog import ColumnOptions, TransformOptions
from beam_fkc._options.checks import FITS
from beam_fkc._options.declare import Option, declared

if TYPE_CHECKING:
    from beam_fkc._records.fields import Fields

FLAGGED = {name: each for name, each in declared(TransformOptions).items() if each.flag.section}


def add_option(add: Callable[..., Any], option: Option) -> None:
    """The parser keeps the text as it was typed, or None. `read_options` reads it."""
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


def take_fit(args: argparse.Namespace) -> str | None:
    """The name of a fit, if `--scale` gives one in place of factors. It is taken out of `args`."""
    if args.scale not in FITS:
        return None
    fit, args.scale = args.scale, None
    return str(fit)


def take_fixed_file(args: argparse.Namespace) -> str | None:
    """It can be read only once the features are known. It is taken out of `args`."""
    path, args.fixed = args.fixed, None
    if path in ("", STANDARD):
        raise UsageError(f"--fixed takes the path of a file, not {path!r}")
    return path


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that the flags give, each checked under its flag's name."""
    options = {}
    for name, option in FLAGGED.items():
        if (value := vars(args).get(name)) is None:
            continue
        try:
            value = option.flag.parse(value) if option.flag.metavar else value
        except ValueError as error:
            raise UsageError(f"{option.flag_name} {error}") from None
        try:
            options[name] = option.checked(value, option.flag_name)
        except ValueError as error:
            raise UsageError(str(error)) from None
    return options


def take_fields(options: dict[str, Any]) -> "Fields":
    """The options that name columns. They are taken out of `options`."""
    from beam_fkc._records.fields import Fields

    return Fields(
        **{name: options.pop(name) for name in declared(ColumnOptions) if name in options}
    )
