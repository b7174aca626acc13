"""What is particular to a pubsub:// input: its defaults, and the revisions of its schema."""

import apache_beam as beam

from beam_fkc._cli.jobs import status
from beam_fkc._cli.jobs.settings import source_defaults
from beam_fkc._cli.spec import Job
from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import LIST_REVISIONS, read_revisions
from beam_fkc.io.pubsub import _DecodeRevised, _ReadRevised


def announce(job: Job) -> None:
    defaults = source_defaults(job)
    if flags := " ".join(f"--{name.replace('_', '-')} {n}" for name, n in defaults.items()):
        status.say(f"using the defaults for Pub/Sub: {flags}")


def read_by_revision(pipeline: beam.Pipeline, job: Job) -> beam.PCollection | None:
    """The decoded messages, or None unless --schema lists revisions."""
    [url], brokers = job.inputs, job.brokers
    listed = [read_revisions(path) for path in brokers.schemas]
    if not any(listed):
        if brokers.framing == "plain":
            status.say(
                "every message is read by one schema; if the topic has a schema of its own, "
                f"follow its revisions by giving --schema the output of `{LIST_REVISIONS}`"
            )
        return None
    revisions, *others = listed
    if others or not revisions or brokers.framing != "plain":
        raise UsageError("a list of revisions must be the only --schema, with the plain framing")
    read = _ReadRevised(
        url, id_attribute=brokers.id_attribute, time_attribute=brokers.time_attribute
    )
    return pipeline | "Read" >> read | "Decode" >> _DecodeRevised(revisions, job.fields)
