"""Transforms that read and write whatever the command can."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_fkc.io.files import ReadRecords
    from beam_fkc.io.kafka import ReadKafka, WriteKafka
    from beam_fkc.io.messages import DecodeAvro, EncodeAvro, EncodeJson
    from beam_fkc.io.pubsub import ReadPubSub, WritePubSub
    from beam_fkc.io.rolling import WriteRollingRejects, WriteRollingSummaries
    from beam_fkc.io.schemas import load_schema
    from beam_fkc.io.summary_files import read_summaries
    from beam_fkc.io.writers import WriteRejects, WriteSummaries

__all__ = [
    "DecodeAvro",
    "EncodeAvro",
    "EncodeJson",
    "ReadKafka",
    "ReadPubSub",
    "ReadRecords",
    "WriteKafka",
    "WritePubSub",
    "WriteRejects",
    "WriteRollingRejects",
    "WriteRollingSummaries",
    "WriteSummaries",
    "load_schema",
    "read_summaries",
]

# Loaded on first use, so that a job pays only for the connectors that it has.
_HOMES = {
    "files": ("ReadRecords",),
    "kafka": ("ReadKafka", "WriteKafka"),
    "messages": ("DecodeAvro", "EncodeAvro", "EncodeJson"),
    "pubsub": ("ReadPubSub", "WritePubSub"),
    "rolling": ("WriteRollingRejects", "WriteRollingSummaries"),
    "schemas": ("load_schema",),
    "summary_files": ("read_summaries",),
    "writers": ("WriteRejects", "WriteSummaries"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
