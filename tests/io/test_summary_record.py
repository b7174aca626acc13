"""All that follows from the one declaration of a summary."""

import io
import json
from pathlib import Path

import fastavro
import pytest

from beam_fkc._formats.write.summaries import assemble_container, encode_summary
from beam_fkc._operator.summary_record import (
    PointRecord,
    SummaryRecord,
    fields_of,
)
from beam_fkc.io import load_schema, read_summaries
from tests.transforms.support import bounded, points, settings

ROOT = Path(__file__).parents[2]
GOLDEN = ROOT / "tests" / "golden"


@pytest.mark.parametrize(
    ("name", "version"),
    [("summary", 2), ("summary-v3", 3), ("summary-v4", 4), ("summary-v5", 5)],
)
def test_the_schema_file_is_the_generated_schema_in_its_order(name, version):
    stored = json.loads((ROOT / "schemas" / f"{name}.avsc").read_text())
    assert json.dumps(stored) == json.dumps(load_schema("summary", version))


@pytest.mark.parametrize(("name", "version"), [("summary", 1), ("summary", 6), ("point", 2)])
def test_a_version_that_is_not_there_is_refused(name, version):
    with pytest.raises(ValueError, match="version"):
        load_schema(name, version)


def test_a_caller_may_change_the_schema_that_it_was_given():
    before = json.dumps(load_schema("summary"))
    fields = {field["name"]: field for field in load_schema("summary")["fields"]}
    fields["window_end"]["type"][1].clear()
    fields["outliers"]["default"].append(None)
    assert json.dumps(load_schema("summary")) == before


def test_a_summary_has_the_declared_keys_in_their_order():
    (summary,) = bounded([points([1])], settings())
    assert list(summary) == [field.name for field in fields_of(SummaryRecord)]
    assert list(summary["centers"][0]) == [field.name for field in fields_of(PointRecord)]


def test_the_avro_header_and_records_are_those_of_version_5():
    def contents(data):
        blocks = fastavro.block_reader(io.BytesIO(data))
        return blocks.metadata, [block.bytes_.getvalue() for block in blocks]

    file = io.BytesIO()
    assemble_container(map(encode_summary, read_summaries(GOLDEN / "summaries-v5.jsonl")), file)
    assert contents(file.getvalue()) == contents((GOLDEN / "summaries-v5.avro").read_bytes())
