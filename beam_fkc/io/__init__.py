"""Transforms that read and write whatever the command can."""

from beam_fkc.io.files import ReadRecords
from beam_fkc.io.schemas import load_schema
from beam_fkc.io.writers import WriteRejects, WriteSummaries

__all__ = ["ReadRecords", "WriteRejects", "WriteSummaries", "load_schema"]
