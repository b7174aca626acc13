"""Transforms that read and write whatever the command can."""

from typing import TYPE_CHECKING

from beam_fkc._lazy import lazy_exports

# Loaded on first use, so that a job imports only the connectors that it has.
if TYPE_CHECKING:
    from beam_fkc._formats.avro.shipped_schemas import load_schema as load_schema
    from beam_fkc._formats.dialect import Dialect as Dialect
    from beam_fkc._formats.read.inference import Survey as Survey
    from beam_fkc._formats.registry import RegistryAuth as RegistryAuth
    from beam_fkc._formats.registry import RegistryError as RegistryError
    from beam_fkc._formats.summary_files import read_summaries as read_summaries
    from beam_fkc.io.files import ReadRecords as ReadRecords
    from beam_fkc.io.files import survey as survey
    from beam_fkc.io.flink import flink_options as flink_options
    from beam_fkc.io.kafka import ReadKafka as ReadKafka
    from beam_fkc.io.kafka import WriteKafka as WriteKafka
    from beam_fkc.io.messages import DecodeAvro as DecodeAvro
    from beam_fkc.io.messages import DecodeJson as DecodeJson
    from beam_fkc.io.messages import EncodeAvro as EncodeAvro
    from beam_fkc.io.messages import EncodeJson as EncodeJson
    from beam_fkc.io.pubsub import ReadPubSub as ReadPubSub
    from beam_fkc.io.pubsub import WritePubSub as WritePubSub
    from beam_fkc.io.rolling import WriteRollingRejects as WriteRollingRejects
    from beam_fkc.io.rolling import WriteRollingSummaries as WriteRollingSummaries
    from beam_fkc.io.writers import WriteRejects as WriteRejects
    from beam_fkc.io.writers import WriteSummaries as WriteSummaries
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "_formats.avro.shipped_schemas": "load_schema",
            "_formats.dialect": "Dialect",
            "io.files": "ReadRecords Survey survey",
            "io.flink": "flink_options",
            "io.kafka": "ReadKafka WriteKafka",
            "io.messages": "DecodeAvro DecodeJson EncodeAvro EncodeJson",
            "io.pubsub": "ReadPubSub WritePubSub",
            "_formats.registry": "RegistryAuth RegistryError",
            "io.rolling": "WriteRollingRejects WriteRollingSummaries",
            "_formats.summary_files": "read_summaries",
            "io.writers": "WriteRejects WriteSummaries",
        },
    )
