"""Declare, check and read the flags of `beam-fkc run` for Kafka, Pub/Sub and the schema registry.

Their values may be secrets, so no message here quotes a setting, and each one that is read is noted
to be kept out of all other messages.
"""

import argparse
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from beam_fkc._cli.flags import AddFlag, flag_of
from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.registry_access import VARIABLES, RegistryAuth
from beam_fkc._hosts import secrets
from beam_fkc._hosts.places import KAFKA, PUBSUB, is_broker

if TYPE_CHECKING:
    from beam_fkc._hosts.job import Brokers

_FRAMINGS = ["plain", "single-object", "confluent"]
#: How the Kafka settings begin that make up a login.
_LOGIN = ("sasl.", "ssl.key", "ssl.certificate")
#: A line of a Java properties file, and the escapes in its value.
_PROPERTY = re.compile(r"([\w.-]+)\s*[=:]\s*(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}


def add_broker_flags(add: AddFlag) -> None:
    """Declare the flags."""
    add("--framing", choices=["json", *_FRAMINGS], help="of the input: JSON, or one of Avro's")
    add("--schema", action="append", metavar="FILE", help="a writer's schema; may be repeated")
    add(
        "--registry",
        metavar="URL",
        help=f"a schema registry; USER:PASSWORD in ${VARIABLES['login']}, or ${VARIABLES['token']}",
    )
    add("--registry-login-file", metavar="FILE", help="a file that holds its USER:PASSWORD")
    add("--registry-token-file", metavar="FILE", help="a file that holds a token; it is reread")
    add("--registry-ca", metavar="FILE", help="the authority that signed its certificate, in PEM")
    add("--registry-cert", metavar="FILE", help="a client certificate for it, in PEM")
    add(
        "--registry-key",
        metavar="FILE",
        help=f"its key, if not in that file; a password in ${VARIABLES['key_password']}",
    )
    add("--output-framing", choices=["json", *_FRAMINGS], help="of summaries (default: json)")
    add(
        "--output-schema-version",
        type=int,
        choices=[2, 3, 4, 5],
        help="of Avro summaries; later ones have more fields (default: the newest)",
    )
    add("--kafka", action="append", metavar="NAME=VALUE", help="a client setting; may be repeated")
    add("--kafka-config", metavar="FILE", help="client settings as a properties file, for secrets")
    add("--output-kafka", action="append", metavar="NAME=VALUE", help="a setting of outputs alone")
    add(
        "--output-kafka-config",
        metavar="FILE",
        help="the outputs' settings, in place of --kafka-config and --kafka",
    )
    add(
        "--kafka-timestamps",
        choices=["processing", "create", "append"],
        help="the broker's (the default), or processing for the time of reading",
    )
    add(
        "--kafka-reader",
        choices=["beam", "packed"],
        help="on a runner: the packed one (the default), or Beam's, for a savepoint that it took",
    )
    add("--flink", metavar="HOST:PORT", help="run on the Flink cluster with this REST address")
    add(
        "--checkpoints",
        metavar="DIR",
        help="on Flink: a folder that its machines share, for checkpoints and dead letters",
    )
    add(
        "--expansion-service",
        metavar="HOST:PORT",
        help="Beam's Java service for Kafka (default: one is started)",
    )
    add("--time-attribute", metavar="NAME", help="of Pub/Sub messages: it drives the watermark")
    add("--id-attribute", metavar="NAME", help="of Pub/Sub messages: Dataflow drops repeats by it")


def _kafka_outputs(args: argparse.Namespace) -> list[str]:
    places = args.output, args.rejects, args.late, args.labels
    return [place for place in places if place and place.startswith(KAFKA)]


def check_broker_flags(args: argparse.Namespace, source: str) -> None:
    """Refuse a flag that would do nothing, since whoever gave it expects something of it."""
    reads_kafka = source.startswith(KAFKA)
    writes_kafka = bool(_kafka_outputs(args))
    confluent = "confluent" in (_framing(args, source), args.output_framing)
    for names, apply, what in [
        (["framing", "schema"], is_broker(source), "a kafka:// or pubsub:// input"),
        (["schema"], args.framing != "json", "Avro messages"),
        (["output_framing"], is_broker(args.output), "a kafka:// or pubsub:// --output"),
        (["output_schema_version"], args.output_framing in _FRAMINGS, "an Avro --output-framing"),
        ([name for name in vars(args) if "registry" in name], confluent, "the confluent framing"),
        (
            ["kafka_timestamps", "kafka_reader", "flink", "checkpoints"],
            reads_kafka,
            "a kafka:// input",
        ),
        (["time_attribute", "id_attribute"], source.startswith(PUBSUB), "a pubsub:// input"),
        (
            ["kafka", "kafka_config", "expansion_service"],
            reads_kafka or writes_kafka,
            "a kafka:// input or output",
        ),
        (["output_kafka", "output_kafka_config"], writes_kafka, "a kafka:// output"),
        (
            ["kafka", "kafka_config"],
            reads_kafka or not args.output_kafka_config,
            "a kafka:// input, once --output-kafka-config is given",
        ),
    ]:
        for name in names:
            if vars(args)[name] and not apply:
                raise UsageError(f"{flag_of(name)} applies only to {what}")


def brokers_of(args: argparse.Namespace, source: str) -> "Brokers":
    """Return what the flags, their files and the environment say of the brokers."""
    from beam_fkc._hosts.job import Brokers

    kafka = _kafka_settings("--kafka", args.kafka_config, args.kafka or ())
    return Brokers(
        framing=_framing(args, source),
        schemas=args.schema or (),
        output_framing=args.output_framing or "json",
        output_schema_version=args.output_schema_version,
        registry=args.registry,
        registry_auth=_registry_auth(args),
        kafka=kafka,
        producers=_producers(args, source, kafka),
        kafka_timestamps=args.kafka_timestamps,
        packed=args.kafka_reader != "beam",
        expansion_service=args.expansion_service,
        time_attribute=args.time_attribute,
        id_attribute=args.id_attribute,
    )


def _producers(
    args: argparse.Namespace, source: str, kafka: dict[str, str]
) -> dict[str, dict[str, str]]:
    """Return each output topic's settings. A login goes only to the brokers that it is for."""
    own = _kafka_settings("--output-kafka", args.output_kafka_config, args.output_kafka or ())
    joined = own if args.output_kafka_config else kafka | own
    topics = _kafka_outputs(args)
    elsewhere = [url for url in topics if not _hosts(url) <= _hosts(source)]
    if not elsewhere:
        return dict.fromkeys(topics, joined)
    theirs = own if source.startswith(KAFKA) else joined
    others = [url for url in elsewhere if not _hosts(url) <= _hosts(elsewhere[0])]
    if others and any(name.startswith(_LOGIN) for name in theirs):
        raise UsageError(
            f"{elsewhere[0]} and {others[0]} name different brokers, and would share one login: "
            "give them the same brokers, or write late and rejected records to files"
        )
    return {url: theirs if url in elsewhere else kafka for url in topics}


def _hosts(url: str) -> set[str]:
    """Return the brokers of a kafka:// URL, and none for any other place."""
    if not url.startswith(KAFKA):
        return set()
    return set(url.removeprefix(KAFKA).partition("/")[0].lower().split(","))


def _registry_auth(args: argparse.Namespace) -> RegistryAuth:
    login, token, key_password = (os.environ.get(name, "") for name in VARIABLES.values())
    for secret in (login.partition(":")[2], token.strip(), key_password):
        secrets.note(secret)
    from_file = args.registry_login_file or args.registry_token_file
    return RegistryAuth(
        login=None if from_file else login or None,
        token=None if from_file else token,
        login_file=args.registry_login_file,
        token_file=args.registry_token_file,
        ca=args.registry_ca,
        certificate=args.registry_cert,
        key=args.registry_key,
    )


def _framing(args: argparse.Namespace, source: str) -> str | None:
    """Return the input's framing: --schema alone means plain, and --registry alone confluent."""
    if args.framing or not is_broker(source):
        return args.framing
    if bool(args.schema) == bool(args.registry):
        raise UsageError(
            "the framing of the messages is never guessed: give --framing json, --framing plain "
            "or single-object with --schema FILE, or --framing confluent with --registry URL"
        )
    return "plain" if args.schema else "confluent"


def _kafka_settings(flag: str, path: str | None, words: Iterable[str]) -> dict[str, str]:
    """Return the settings of a properties file, if any, with those of NAME=VALUE words on top."""
    settings = dict(_properties(f"{flag}-config", path)) if path else {}
    for number, word in enumerate(words, 1):
        name, equals, value = word.partition("=")
        if not (equals and re.fullmatch(r"[\w.-]+", name)):
            raise UsageError(f"{flag} takes NAME=VALUE, which its use number {number} is not")
        settings[name] = value
    for name, value in settings.items():
        secrets.note_setting(name, value)
    return settings


def _properties(flag: str, path: str) -> Iterator[tuple[str, str]]:
    """Yield the names and values of a Java properties file, as Kafka's own tools read it."""
    try:
        lines = enumerate(Path(path).read_text("utf-8-sig").splitlines(), 1)
    except (OSError, UnicodeDecodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8")
        raise UsageError(f"cannot read {flag} {path}: {cause}") from None
    for number, raw in lines:
        line = raw.lstrip()
        if not line or line[0] in "#!":
            continue
        while (len(line) - len(line.rstrip("\\"))) % 2:
            line = line[:-1] + next(lines, (0, ""))[1].lstrip()
        if not (found := _PROPERTY.fullmatch(line)):
            raise UsageError(f"line {number} of {flag} {path} is not NAME=VALUE")
        yield found[1], _ESCAPE.sub(_unescaped, found[2])


def _unescaped(found: re.Match[str]) -> str:
    code = found[1]
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, code)
