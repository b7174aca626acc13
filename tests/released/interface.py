"""What a user's code may import, pass and type on the command line."""

import contextlib
import importlib
import inspect
import io
import pkgutil
import re

from beam_fkc._cli.command import main

COMMANDS = ("run", "report", "inspect", "demo")

_PACKAGES = ("beam_fkc", "beam_fkc.io", "beam_fkc.sklearn")

_MEMBERS = [
    "FairCenterSketch.update",
    "FairCenterSketch.update_many",
    "FairCenterSketch.query",
    "FairCenterSketch.to_bytes",
    "FairCenterSketch.from_bytes",
    "Summary.assign",
]

REQUIRED = "required"

_FLAG = re.compile(r"^  (?:-\w, )?(--[\w-]+)(?: (\S+(?: \S+)*))?", re.MULTILINE)


def paths():
    declared = [
        f"{package}:{name}"
        for package in _PACKAGES
        for name in importlib.import_module(package).__all__
    ]
    return [*declared, *(f"beam_fkc:{member}" for member in _MEMBERS)]


def is_documented(path):
    """The golden files also list inner paths, which the docs did not show."""
    return path.partition(":")[0] in _PACKAGES


def describe(path):
    """The built-in classes that catch an exception, or the parameters of a callable."""
    found = pkgutil.resolve_name(path)
    if isinstance(found, type) and issubclass(found, BaseException):
        return {"bases": [base.__name__ for base in found.__mro__ if base.__module__ == "builtins"]}
    parameters = {n: p for n, p in inspect.signature(found).parameters.items() if n[0] != "_"}
    parameters.pop("self", None)
    named = [p for p in parameters.values() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return {
        "positional": [p.name for p in named if p.kind is p.POSITIONAL_OR_KEYWORD],
        "defaults": {p.name: _default(p) for p in named},
    }


def _default(parameter):
    # The sketch's `window` follows an optional parameter, so a stand-in marks it as required.
    if parameter.name == "window" and not isinstance(parameter.default, int | None):
        return REQUIRED
    return REQUIRED if parameter.default is parameter.empty else repr(parameter.default)


def flags(command):
    """Each flag in the help, with the forms of value that it takes."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return {flag: _takes(value) for flag, value in _FLAG.findall(text.getvalue())}


def _takes(value):
    if value.startswith("{"):
        return value.strip("{}").split(",")
    if not value:
        return ["no value"]
    return ["a value", "several values"] if value.endswith("...]") else ["a value"]
