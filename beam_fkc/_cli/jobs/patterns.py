"""Patterns in `--features` on a stream, where no file gives the columns."""

from beam_fkc._cli.jobs import status
from beam_fkc._cli.spec import Job
from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.schema import WriterSchema
from beam_fkc._formats.messages.framing import read_schema
from beam_fkc._records.fields import Fields
from beam_fkc._records.fitting import resolve_patterns


def stream_fields(job: Job) -> Fields:
    """Expands patterns against the first --schema, never against records, which may differ."""
    if not job.fields.patterns:
        return job.fields
    if not job.brokers.schemas:
        raise UsageError(
            f"the pattern {job.fields.patterns[0]!r} needs the names of the columns, and this "
            "stream has no schema before it starts: list the columns, "
            "or send the features as one array"
        )
    schema = WriterSchema(read_schema(job.brokers.schemas[0])).schema
    fields, notes = resolve_patterns(job.fields, schema.empty_table())
    for note in notes:
        status.say(note)
    return fields
