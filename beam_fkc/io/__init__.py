"""Beam transforms that read and write whatever the command can.

Import the names from this package, and not from its modules. Those are thin, since the formats
themselves need no Beam and lie in `beam_fkc._formats`:

    files.py           reads files, and writes one sorted file or the many of a stream
    messages.py        decodes and encodes a broker's messages
    decoding.py        holds the DoFns behind that, which decode a batch at a time
    kafka.py           reads and writes Kafka topics, through the Java steps in java/
    pubsub.py          reads and writes Pub/Sub
    flink.py           runs a pipeline on a Flink cluster
    java_services.py   builds java/, and runs Beam's Java services on it
    steps.py           holds what several DoFns share
"""

from typing import TYPE_CHECKING

from beam_fkc._package import lazy_exports

# Loaded on first use, so that a job imports only the connectors that it has.
if TYPE_CHECKING:
    from beam_fkc._formats.messages.registry_access import RegistryAuth as RegistryAuth
    from beam_fkc._formats.messages.registry_access import RegistryError as RegistryError
    from beam_fkc._formats.read.survey import Survey as Survey
    from beam_fkc._formats.read.survey import survey as survey
    from beam_fkc._formats.text.dialect import Dialect as Dialect
    from beam_fkc._formats.write.summaries import load_schema as load_schema
    from beam_fkc._formats.write.summaries import read_summaries as read_summaries
    from beam_fkc.io.files import ReadRecords as ReadRecords
    from beam_fkc.io.files import WriteRejects as WriteRejects
    from beam_fkc.io.files import WriteRollingRejects as WriteRollingRejects
    from beam_fkc.io.files import WriteRollingSummaries as WriteRollingSummaries
    from beam_fkc.io.files import WriteSummaries as WriteSummaries
    from beam_fkc.io.flink import flink_options as flink_options
    from beam_fkc.io.kafka import ReadKafka as ReadKafka
    from beam_fkc.io.kafka import WriteKafka as WriteKafka
    from beam_fkc.io.messages import DecodeAvro as DecodeAvro
    from beam_fkc.io.messages import DecodeJson as DecodeJson
    from beam_fkc.io.messages import EncodeAvro as EncodeAvro
    from beam_fkc.io.messages import EncodeJson as EncodeJson
    from beam_fkc.io.pubsub import ReadPubSub as ReadPubSub
    from beam_fkc.io.pubsub import WritePubSub as WritePubSub
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "_formats.write.summaries": "load_schema read_summaries",
            "_formats.text.dialect": "Dialect",
            "_formats.read.survey": "Survey survey",
            "io.files": "ReadRecords WriteRejects WriteRollingRejects WriteRollingSummaries "
            "WriteSummaries",
            "io.flink": "flink_options",
            "io.kafka": "ReadKafka WriteKafka",
            "io.messages": "DecodeAvro DecodeJson EncodeAvro EncodeJson",
            "io.pubsub": "ReadPubSub WritePubSub",
            "_formats.messages.registry_access": "RegistryAuth RegistryError",
        },
    )
