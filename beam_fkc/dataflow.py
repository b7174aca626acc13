"""Build the steps of the Dataflow Flex Template from its parameters, which are all text.

The template's program, pipelines/pubsub_summaries.py, calls `add_parameters` and `operator_steps`,
and so can a program of your own. Each option of `FairCenters` that has a flag is a parameter.
`python -m beam_fkc.dataflow` prints the metadata.json that describes them to Dataflow.
"""

import argparse
import dataclasses
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.avro.schema import WriterSchema
from beam_fkc._formats.balance_file import read_balance_file
from beam_fkc._formats.messages.brokers import read_revisions
from beam_fkc._formats.messages.framing import read_schema
from beam_fkc._formats.read.survey import read_places
from beam_fkc._formats.storage import read_bytes
from beam_fkc._hosts.beam.endpoints import DATAFLOW_PUBSUB_BYTES
from beam_fkc._hosts.beam.fair_centers import FairCenters
from beam_fkc._hosts.beam.quirks import DATAFLOW_WAITING_MIB
from beam_fkc._hosts.job import PUBSUB_DEFAULTS
from beam_fkc._options import checks, parsing
from beam_fkc._options.catalog import TransformOptions
from beam_fkc._options.declare import Option, declared
from beam_fkc._records.paths import leaves
from beam_fkc.io.messages import DecodeAvro, DecodeJson
from beam_fkc.io.pubsub import DecodeRevisions, ReadPubSub, ReadRevisions

__all__ = ["MAX_MESSAGE_BYTES", "add_parameters", "metadata", "operator_steps"]

#: The most bytes in a message that Dataflow publishes. Give it to `EncodeJson` as `max_bytes`.
MAX_MESSAGE_BYTES = DATAFLOW_PUBSUB_BYTES

_FLAGGED = {name: each for name, each in declared(TransformOptions).items() if each.flag.section}
_DEFAULTS = PUBSUB_DEFAULTS | {"max_waiting_mib": DATAFLOW_WAITING_MIB}


class _Parameter(NamedTuple):
    name: str
    help: str
    required: bool = False
    regex: str | None = None


_TOPIC, _FILE = "pubsub://projects/[^/]+/topics/[^/]+", "gs://.+"
_ENDPOINTS = (
    _Parameter(
        "input",
        "The subscription, as pubsub://projects/P/subscriptions/S.",
        True,
        "pubsub://projects/[^/]+/subscriptions/[^/]+",
    ),
    _Parameter("output", "The topic for summaries, as pubsub://projects/P/topics/T.", True, _TOPIC),
    _Parameter("rejects", "The topic for late and bad records, with the reason.", True, _TOPIC),
    _Parameter("framing", "plain for Avro (the default), or json.", regex="plain|json"),
    _Parameter(
        "writer_schema",
        "For Avro: the .avsc file of the messages, or the JSON list of the topic's schema "
        "revisions.",
        regex=_FILE,
    ),
    _Parameter("time_attribute", "A message attribute with the event time, for the watermark."),
    _Parameter("id_attribute", "A message attribute by which Dataflow drops repeats."),
)

#: These replace a flag's help where it offers what a stream cannot have, or spells a list its way.
_HELP = {
    "quotas": "How many centers each group gives: a number or a range, as in a=2:8,b=1.",
    "k": "How many centers there are in all, within the ranges of quotas. Without quotas, they "
    "are shared out by each window's own group sizes.",
    "scale": "Factors by which features are multiplied, as in a=10,b=0.5.",
    "window": "A duration (24h); a day, week or month of the calendar; or a count (10000pts).",
}


def add_parameters(parser: argparse.ArgumentParser) -> None:
    """Give the parser a flag for each of the template's parameters, such as --writer_schema."""
    for each in _parameters():
        parser.add_argument(
            f"--{each.name}", required=each.required, help=each.help.replace("%", "%%")
        )


def operator_steps(args: argparse.Namespace) -> tuple[beam.PTransform, ...]:
    """Return the transforms that read the subscription, decode its messages and summarise them.

    Args:
        args: What a parser gave that has the flags of `add_parameters`.

    Raises:
        UsageError: If a parameter is wrong.

    Example::

        read, decode, centers = operator_steps(args)
        result = pipeline | read | decode | centers
    """
    framing, path = args.framing or "plain", args.writer_schema
    if framing not in ("plain", "json"):
        raise UsageError(f"framing must be plain or json, not {framing!r}")
    if bool(path) != (framing == "plain"):
        raise UsageError("give writer_schema for Avro messages, or else framing=json")
    revisions = read_revisions(path) if path else None
    schemas = list(revisions.values()) if revisions else [read_schema(path)] if path else []
    columns = leaves(WriterSchema(schemas[0]).schema) if schemas else None
    options: dict[str, Any] = _options(args) | {"columns": columns}
    centers = FairCenters(**options)
    if args.fixed:
        try:
            places = read_places(
                args.fixed, centers.settings.fields, centers.settings.config.metric
            )
        except (DataError, UsageError) as error:
            raise type(error)(f"fixed: {error}") from None
        centers = FairCenters(**options, fixed=places)
    fields = centers.settings.fields
    read = (ReadRevisions if revisions else ReadPubSub)(
        args.input,
        id_attribute=args.id_attribute or None,
        time_attribute=args.time_attribute or None,
    )
    if revisions:
        return read, DecodeRevisions(revisions, fields), centers
    decode = DecodeAvro("plain", schemas, fields=fields) if schemas else DecodeJson(fields)
    return read, decode, centers


def metadata() -> str:
    """Return the text of the template's metadata.json."""
    described = [
        {
            "name": each.name,
            "label": each.name.replace("_", " ").capitalize(),
            "helpText": each.help,
            **({} if each.required else {"isOptional": True}),
            **({"regexes": [f"^({each.regex})$"]} if each.regex else {}),
        }
        for each in _parameters()
    ]
    template = {
        "name": "beam-fkc",
        "description": "Fair k-center summaries of a sliding window, from Pub/Sub to Pub/Sub.",
        "streaming": True,
        "parameters": described,
    }
    return json.dumps(template, indent=2) + "\n"


def _parameters() -> list[_Parameter]:
    return sorted([*_ENDPOINTS, *map(_parameter, _FLAGGED.values())], key=lambda p: not p.required)


def _parameter(option: Option) -> _Parameter:
    flag, name = option.flag, option.name
    text = _HELP.get(name) or (flag.metavar and flag.help) or option.help
    if option.flag.parse is parsing.columns:
        text += " Separate names with commas."
    default = _DEFAULTS.get(name, option.default_text)
    if default and name != "id":  # Messages have no row numbers.
        text += f" The default is {str(default).lower() if flag.metavar is None else default}."
    required = option.default is dataclasses.MISSING
    return _Parameter(name, text.replace("`", ""), required, _regex(option))


def _regex(option: Option) -> str | None:
    if option.flag.metavar is None:
        return "true|false"
    if isinstance(option.check, checks.OneOf):
        return "|".join(option.check.choices)
    if option.name == "fixed":
        return _FILE
    return {parsing.integer: "[0-9]+", parsing.quotas_by_key: _FILE}.get(option.flag.parse)


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `FairCenters`. An empty parameter counts as one that is not given."""
    options = dict(PUBSUB_DEFAULTS)
    for name, option in _FLAGGED.items():
        if (text := vars(args)[name]) and name != "fixed":  # That needs the features.
            try:
                options[name] = _value(option, text)
            except ValueError as error:
                raise UsageError(f"{name} {error}") from None
    return options


def _value(option: Option, text: str) -> Any:
    flag = option.flag
    if flag.metavar is None:
        if text not in ("true", "false"):
            raise ValueError(f"takes true or false, not {text!r}")
        return text == "true"
    if flag.parse is parsing.factors and text in checks.FITS:
        raise ValueError(f"cannot be {text} on a stream: give factors, as in a=10,b=0.5")
    if flag.parse is parsing.balance:
        return parsing.balance([text], read_balance_file)
    if flag.parse is parsing.quotas_by_key:
        return _quotas_by_key(text)
    return flag.parse(text.split(",") if flag.repeats else text)


def _quotas_by_key(path: str) -> Any:
    """Read the file from Cloud Storage, through a local copy, since the flag's parser needs one."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "quotas")
        try:
            copy.write_bytes(read_bytes(path))
            return parsing.quotas_by_key(str(copy))
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), path)) from None


if __name__ == "__main__":
    print(metadata(), end="")
