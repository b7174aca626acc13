"""A key of several columns is named as such a group is, on every way in and in every output."""

import csv
import json
from collections import Counter
from pathlib import Path

import apache_beam as beam
import pytest

from beam_fkc import FairCenters
from beam_fkc._records.few_rows import FewRowsMapper
from tests.transforms.support import FIELDS, pipeline, records, run, settings

JOB = "--features x --time t --time-unit s --key city,kind --k 1 --window 1h --every 1h"
NAMES = {("rome", 1): "rome/1", ("a/b", "c"): r"a\/b/c", ("a", "b/c"): r"a/b\/c"}
ROWS = [
    {"t": t, "x": t * t, "city": city, "kind": kind} for t, (city, kind) in enumerate([*NAMES] * 3)
]


def text(rows):
    return "".join(f"{json.dumps(row)}\n" for row in rows).encode()


@pytest.mark.parametrize("on_files", [True, False])
def test_names_quotas_and_dead_letters(command, piped, lines, on_files):
    Path("quotas.json").write_text(json.dumps({"rome/1": 2, r"a\/b/c": 3}))
    bad = [{"t": 0, "x": "no", "city": "rome", "kind": 1}, {"t": 0, "x": 1, "city": "rome"}]
    data = text([*ROWS, ROWS[0] | {"city": " rome", "kind": "1.0"}, *bad])
    Path("in.jsonl").write_bytes(data)
    job = f"{JOB} --quotas-by-key quotas.json --output out.jsonl --rejects bad.jsonl"
    assert (command(f"run in.jsonl {job}") if on_files else piped(job, data)).status == 0
    found = {s["key"]: (s["count"], len(s["centers"])) for s in lines("out.jsonl")}
    assert found == {"rome/1": (4, 2), r"a\/b/c": (3, 3), r"a/b\/c": (3, 1)}
    assert lines("out.jsonl")[0]["options"]["key"] == ["city", "kind"]
    assert [entry["key"] for entry in lines("bad.jsonl")] == ["rome/1", None]
    assert "kind is missing" in lines("bad.jsonl")[1]["reason"]


def test_rows_labels_and_the_report(command, lines):
    Path("in.jsonl").write_bytes(text(ROWS))
    command(f"run in.jsonl {JOB} --keep city,kind --output out.csv --labels labels.jsonl")
    rows = csv.DictReader(Path("out.csv").read_text().splitlines())
    found = {(row["city"], row["kind"]): row["key"] for row in rows}
    assert found == {(city, str(kind)): name for (city, kind), name in NAMES.items()}
    assert Counter(row["key"] for row in lines("labels.jsonl")) == dict.fromkeys(NAMES.values(), 3)
    command(f"run in.jsonl {JOB} --output out.jsonl")
    assert command("report out.jsonl --input in.jsonl --output page.html").status == 0


def test_a_column_whose_name_has_a_comma_is_still_found(command, lines):
    Path("in.csv").write_text('t,x,"city,kind"\n1,1,a/b\n')
    command(f"run in.csv {JOB} --output out.jsonl")
    assert [summary["key"] for summary in lines("out.jsonl")] == ["a/b"]


def test_state_is_tied_to_the_columns_and_their_order(piped):
    piped(f"{JOB} --state state --output out.jsonl", text(ROWS))
    other = JOB.replace("city,kind", "kind,city")
    assert "key was" in piped(f"{other} --state state --output out.jsonl", b"").errors[0]


def test_a_few_messages_get_the_same_names():
    config = settings(fields={"key": ["city", "kind"]})
    rows = [records([1], city=city, kind=str(kind))[0] for city, kind in NAMES]
    mapped = FewRowsMapper(config.fields, config.config.metric).map(rows, [0] * 3, None)
    assert {key for key, _ in mapped.blocks} == set(NAMES.values())


def test_a_pipeline_takes_tuples_in_its_quotas_and_rebuilds_a_dead_letter():
    rows = [row for city, kind in NAMES for row in records(range(9), city=city, kind=kind)]
    odd = records([9], city="a/b", kind="c")[0]
    rows = [row | {"v": [row["x"], row["y"]]} for row in rows] + [odd | {"v": [1, 2, 3]}]
    by_key = {("a/b", "c"): {"a": 1}}
    found = run(rows, features="v", key=["city", "kind"], quotas_by_key=by_key)
    sizes = {summary["key"]: len(summary["centers"]) for summary in found.summaries}
    assert sizes == {"rome/1": 3, r"a\/b/c": 1, r"a/b\/c": 3}
    (dead,) = found.rejected
    assert (dead["key"], dead["record"]["city"], dead["record"]["kind"]) == (r"a\/b/c", "a/b", "c")


def test_beam_rows():
    def check(row):
        assert (row.key, row.city, row.kind) == ("rome/7", "rome", 7)

    job = FIELDS | {"key": ["city", "kind"], "keep": ["city", "kind"], "window": "all"}
    with pipeline() as made:
        rows = made | beam.Create([beam.Row(**row) for row in records([1], city="rome", kind=7)])
        (rows | FairCenters(**job, k=1)).centers | beam.Map(check)


def test_a_key_with_too_few_parts_is_refused():
    with pytest.raises(ValueError, match="'rome' names no key: spell one as city/kind"):
        settings(fields={"key": ["city", "kind"]}, quotas_by_key={"rome": {"a": 1}})
