"""Say how an option is declared, and read signatures and docstrings off the declarations.

A set of options is a frozen dataclass that extends `Options`. Each field's `metadata` comes from
`option`, and `declared` gives all of it back as `Option` tuples.
"""

import contextlib
import dataclasses
import difflib
import enum
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Concatenate, NamedTuple, ParamSpec, Self, TypeVar

#: A check takes the name that its errors should use and a value, and returns the value's plain
#: form.
Check = Callable[[str, Any], Any]

_P = ParamSpec("_P")
_F = TypeVar("_F", bound=Callable[..., Any])


class Stored(enum.Enum):
    """Says whether stored state depends on an option, and so records it."""

    NO = enum.auto()
    #: Recorded unless it is at its default, so state from before the option still matches.
    IF_SET = enum.auto()
    #: Recorded even at its default, as the first format did. Not for new options.
    ALWAYS = enum.auto()
    #: Recorded apart from the others, and only compared if the state has a record of it: the first
    #: release took the option, and did not record it.
    IF_KNOWN = enum.auto()


class Flag(NamedTuple):
    """Says how an option is given on the command line."""

    section: str  #: of `--help`
    metavar: str | None = None  #: None for a switch, which gives the opposite of the default
    parse: Callable[[Any], Any] = str  #: from the flag's text, or from a list if it `repeats`
    repeats: bool = False
    nargs: str | None = None
    name: str | None = None  #: if it is not the option's own
    help: str | None = None  #: if the flag takes something else than the keyword does


NO_FLAG = Flag("")


class Option(NamedTuple):
    """Holds all that is declared of one option."""

    name: str
    default: Any  #: `dataclasses.MISSING` if it is required
    help: str  #: other options are named in backticks
    check: Check
    stored: Stored
    flag: Flag
    unset: str | None  #: what a default of None stands for
    page: str | None  #: where docs/ says more

    @property
    def flag_name(self) -> str:
        """Return the flag as users type it. A switch that is on by default starts with --no-."""
        prefix = "--no-" if self.default is True else "--"
        return self.flag.name or prefix + self.name.replace("_", "-")

    @property
    def default_text(self) -> str | None:
        """Return the default in words for the help, or None if there is nothing to say."""
        if self.unset or self.default in (dataclasses.MISSING, None, ()):
            return self.unset
        return str(self.default)

    def checked(self, value: Any, name: str | None = None) -> Any:
        """Return a value's plain form, or raise an error that calls the option `name`."""
        if value is None and self.default is None:
            return None
        return self.check(name or self.name, value)


def option(
    help: str,
    check: Check,
    flag: Flag = NO_FLAG,
    *,
    stored: Stored = Stored.NO,
    unset: str | None = None,
    page: str | None = None,
) -> dict[str, Any]:
    """Return the `metadata` for a field of an `Options` class. `Option` explains the arguments."""
    return {
        "help": help,
        "check": check,
        "flag": flag,
        "stored": stored,
        "unset": unset,
        "page": page,
    }


class Options:
    """Is the base of each set of options. It checks every field, and keeps its plain form."""

    def __post_init__(self) -> None:
        values = vars(self)
        for name, each in declared(type(self)).items():
            if values[name] is not each.default or isinstance(each.default, str):
                values[name] = each.checked(values[name])

    @classmethod
    def picked_from(cls, other: "Options", **changes: Any) -> Self:
        """Make these options from those that another set shares with them, and from `changes`.

        Two sets share an option if they have the same declaration of it. One that only has the same
        name means something else there, and is not picked.
        """
        shared = {name: getattr(other, name) for name in _shared(cls, type(other))}
        return cls(**shared | changes)

    def recorded(self, resolved: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that stored state depends on, with their values.

        `resolved` replaces the values that have several spellings.
        """
        values = {**vars(self), **resolved}
        return {
            name: values[name]
            for name, each in declared(type(self)).items()
            if each.stored is Stored.ALWAYS
            or (each.stored is Stored.IF_SET and values[name] != each.default)
        }


def _read_fields(options: Any) -> dict[str, Option]:
    return {f.name: Option(f.name, f.default, **f.metadata) for f in dataclasses.fields(options)}


#: Returns the options of an `Options` class, by name.
declared: Callable[[type], dict[str, Option]] = functools.cache(_read_fields)


def _find_shared(options: type, other: type) -> list[str]:
    return [name for name, each in declared(options).items() if declared(other).get(name) == each]


_shared: Callable[[type, type], list[str]] = functools.cache(_find_shared)


def takes(options: Any) -> Callable[[_F], _F]:
    """Give a function that takes `**options` those options' signature and docstring.

    That serves `help()` and notebooks. Type checkers read the function's own `Unpack[...]`.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        own = [p for p in own if p.kind is not p.VAR_POSITIONAL]
        added = inspect.signature(options).parameters.values()
        function.__signature__ = signature.replace(parameters=[*own, *added])
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{_args(options)}".strip()
        return function

    return decorate


def init_of(
    options: Callable[_P, Any],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, _P], None]]:
    """Do as `takes` does, for an `__init__` with no other parameter. Type checkers see this one."""
    return takes(options)


@contextlib.contextmanager
def called_as(caller: str, options: type) -> Iterator[None]:
    """Make a wrong keyword's error name the function that the user called.

    Put it around `options(**keywords)`. That call stays with the caller, since editors built on
    Jedi find the keywords by following it.
    """
    try:
        yield
    except TypeError as error:
        message = str(error).replace(f"{options.__name__}.__init__", caller)
        unknown = re.search(r"unexpected keyword argument '(.*)'$", message)
        if unknown and (nearest := difflib.get_close_matches(unknown[1], declared(options), n=1)):
            message += f". Did you mean {nearest[0]!r}?"
        raise TypeError(message) from None


def refuse_assignment(owner: object, cls: type, options: type, name: str) -> None:
    """Raise AttributeError if `name` is an option, since a new value of it would be ignored.

    Call it from `__setattr__`. A subclass's attributes are its own, so those are let through.
    """
    if type(owner) is cls and name in declared(options):
        raise AttributeError(f"{name} cannot be changed: make a new {cls.__name__} with it")


def _args(options: type) -> str:
    """Return the "Args:" section of a docstring."""
    lines = []
    for each in declared(options).values():
        default = f" By default, {each.unset}." if each.unset else ""
        text = f"{each.name}: {each.help}{default}"
        lines.append(textwrap.fill(text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(["Args:", *lines])
