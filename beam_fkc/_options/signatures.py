"""Gives a callable that takes `**options` the signature and the docstring of those options."""

import contextlib
import difflib
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, TypeVar

from beam_fkc._options.declare import declared

_P = ParamSpec("_P")
_F = TypeVar("_F", bound=Callable[..., Any])


def takes(options: Any) -> Callable[[_F], _F]:
    """For `help()` and notebooks. Type checkers read the function's own `Unpack[...]`."""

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
    """`takes`, for an `__init__` that has no other parameter. Type checkers see through it."""
    return takes(options)


@contextlib.contextmanager
def called_as(caller: str, options: type) -> Iterator[None]:
    """Around `options(**keywords)`: a wrong keyword's error names what the user called.

    Editors built on Jedi find the keywords by following that very call.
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
    """For `__setattr__`, as the value would be ignored. A subclass's attributes are its own."""
    if type(owner) is cls and name in declared(options):
        raise AttributeError(f"{name} cannot be changed: make a new {cls.__name__} with it")


def _args(options: type) -> str:
    lines = []
    for each in declared(options).values():
        default = f" By default, {each.unset}." if each.unset else ""
        text = f"{each.name}: {each.help}{default}"
        lines.append(textwrap.fill(text, 92, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(["Args:", *lines])
