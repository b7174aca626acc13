from pathlib import Path

import pytest

from beam_fkc import DataError, UsageError
from beam_fkc.io import read_summaries

ROOT = Path(__file__).parents[2]
LINES, AVRO = ((ROOT / f"tests/golden/summaries-v2.{s}").read_bytes() for s in ("jsonl", "avro"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (LINES[:-20], "line 8 is not a summary"),
        (b"\n[1]\n", "line 2 is not a summary: an object was expected"),
        (b'{"key": null, "reason": "late"}', "window_start is missing"),
        (LINES.replace(b'"group":"a"', b'"group":1'), "group has the wrong type"),
        (b"\xff\xfe\xfd", "line 1 is not a summary"),
        (AVRO[:-30], "damaged or cut short"),
        ((ROOT / "pipelines/flights-2013-01.avro").read_bytes(), "not summaries"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_file_of_summaries_is_named(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(DataError, match=message):
        list(read_summaries(tmp_path / "file"))


def test_a_missing_file_is_a_mistake_in_the_call(tmp_path):
    with pytest.raises(UsageError, match=r"cannot read .*No such file"):
        list(read_summaries(tmp_path / "none.jsonl"))
