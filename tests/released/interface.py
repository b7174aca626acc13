"""What a user's code may import, pass and type on the command line."""

import contextlib
import importlib
import inspect
import io
import pkgutil
import re

from beam_fkc._cli import main

COMMANDS = ("run", "report", "inspect", "demo")

#: Besides each `__all__`: what the docs and examples teach, and what public calls take or raise.
_DEEP = [
    "cli:main",
    "core.compiled:warm_up",
    "core.limits:SketchSizeWarning",
    "io.dialect:Dialect",
    "io.files:survey",
    "io.messages:DecodeAvro",
    "io.messages:EncodeAvro",
    "io.messages:EncodeJson",
    "io.pubsub:ReadPubSub",
    "io.pubsub:WritePubSub",
    "io.registry:RegistryError",
    "records.errors:DataError",
    "records.errors:UsageError",
    "records.fields:Fields",
    "sklearn:FairKCenter",
    "transforms.fair_centers:FairCentersResult",
]

_MEMBERS = [
    "FairCenterSketch.update",
    "FairCenterSketch.update_many",
    "FairCenterSketch.query",
    "FairCenterSketch.to_bytes",
    "FairCenterSketch.from_bytes",
    "Summary.assign",
]

#: Users are handed these, or their pickles and graphs name them. They do not call them.
NAMED_ONLY = [
    f"beam_fkc.{path}"
    for path in [
        "io.files:Survey",
        "core.sketch:FairCenterSketch.from_bytes",
        "core.summary:Summary",
        "core.summary:Center",
        "core.metrics:Metric",
        "core.metrics:Scaled",
        "core.metrics:_Haversine",
        "core.metrics:_Angular",
        "core.own_metric:OwnMetric",
        "core.distance:Gauge",
        "core.coreset:Coreset",
        "core.points:Points",
        "transforms.solving:BatchCoder",
        "io.files:ArrowTableCoder",
        "io.pubsub:_MessageCoder",
    ]
]

#: What `FairCenters` handed on to the sketch, as long as it took `**sketch`.
_SKETCH_KEYWORDS = ("delta", "beta", "epsilon", "metric", "solver", "compact", "distance_range")

REQUIRED = "required"

_FLAG = re.compile(r"^  (?:-\w, )?(--[\w-]+)(?: (\S+(?: \S+)*))?", re.MULTILINE)


def paths():
    declared = [
        f"{package}:{name}"
        for package in ("beam_fkc", "beam_fkc.io")
        for name in importlib.import_module(package).__all__
    ]
    members = [f"beam_fkc:{member}" for member in _MEMBERS]
    return [*declared, *members, *(f"beam_fkc.{path}" for path in _DEEP), *NAMED_ONLY]


def describe(path):
    """The built-in classes that catch an exception, or the parameters of a callable."""
    found = pkgutil.resolve_name(path)
    if path in NAMED_ONLY:
        return {}
    if isinstance(found, type) and issubclass(found, BaseException):
        return {"bases": [base.__name__ for base in found.__mro__ if base.__module__ == "builtins"]}
    parameters = {n: p for n, p in inspect.signature(found).parameters.items() if n[0] != "_"}
    parameters.pop("self", None)
    if path == "beam_fkc:FairCenters" and "sketch" in parameters:
        sketch = inspect.signature(pkgutil.resolve_name("beam_fkc:FairCenterSketch")).parameters
        parameters |= {name: sketch[name] for name in _SKETCH_KEYWORDS}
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
