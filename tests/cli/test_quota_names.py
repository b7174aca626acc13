"""On files, quotas are held to the groups. On a stream, a pattern goes by the first lines."""

import json
from collections import Counter

import pytest

JOB = "run in.csv --features x --group g --window all --output out.jsonl"
HOSTS = ["", pytest.param("--direct_num_workers 2", marks=pytest.mark.slow)]


@pytest.fixture(autouse=True)
def _rows(tmp_path):
    groups = ["north"] * 20 + ["south"] * 5 + ["isle"]
    rows = "".join(f"{x},{group},rome\n" for x, group in enumerate(groups))
    (tmp_path / "in.csv").write_text(f"x,g,city\n{rows}")


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(
    ("quotas", "message"),
    [
        ("east=1", "no quota matches a group"),
        ("North=1 south=1", "name the group 'North', but the data has 'north'"),
    ],
)
def test_quotas_that_miss_their_groups_write_nothing(command, tmp_path, host, quotas, message):
    outcome = command(f"{JOB} --quota {quotas} {host}")
    assert outcome.status == 2
    assert message in outcome.errors[0]
    assert not (tmp_path / "out.jsonl").exists()


@pytest.mark.parametrize(
    ("by_key", "message"),
    [({"Rome": {"north": 1}}, "the key 'Rome'"), ({"rome": {"NORTH": 1}}, "the group 'NORTH'")],
)
def test_a_keys_own_quotas_are_held_to_their_spelling(command, tmp_path, by_key, message):
    (tmp_path / "q.json").write_text(json.dumps(by_key))
    assert message in command(f"{JOB} --key city --quota north=1 --quotas-by-key q.json").errors[0]


def test_equal_quotas(command, piped, lines):
    outcome = command(f"{JOB} --quota equal --k 8")
    assert "shared equally, is --quota isle=1 north=3:4 south=3:4" in outcome.stderr
    assert "too small for an equal share give all their rows: 'isle'" in outcome.stderr
    [summary] = lines("out.jsonl")
    assert Counter(c["group"] for c in summary["centers"]) == {"north": 4, "south": 3, "isle": 1}
    assert "give --k" in command(f"{JOB} --quota equal").errors[0]
    flags = "--features x --group g --quota equal --k 2 --window 2pts --every 2pts"
    assert "only a table or files" in piped(flags, b"").errors[0]


STREAM = "--features '*' --keep '*' --k 1 --window 9999pts --every 9999pts --output out.jsonl"


def test_a_pattern_on_a_pipe_leaves_text_out(command, piped, lines, tmp_path):
    records = [{"name": f"n{n}" * 9, "x": n or None, "y": "0.5"} for n in range(5000)]
    data = "".join(f"{json.dumps(record)}\n" for record in records).encode()
    (tmp_path / "in.log").write_bytes(data)
    for outcome in (piped(STREAM, data), command(f"run in.log --follow --drain {STREAM}")):
        assert "left out of the features, as not numeric: 'name'" in outcome.stderr
    for summary in lines("out.jsonl"):
        assert (summary["features"], summary["count"]) == (["x", "y"], 4999)
        assert set(summary["centers"][0]["record"]) == {"name", "x", "y"}


@pytest.mark.parametrize(
    ("flags", "data", "message"),
    [
        ("", b"\n", "no line to take them from"),
        ("", b'{"name": "a"}', "matches only columns that are not numeric"),
        ("--state s", b'{"x": 1}\n', "a job with --state must keep its own"),
    ],
)
def test_a_pattern_that_a_pipe_cannot_settle_is_refused(piped, flags, data, message):
    assert message in piped(f"{STREAM} {flags}", data).errors[0]
