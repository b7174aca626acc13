"""Runs on files with limits so low that small inputs flow, spill and start again."""

import errno
import io
import os
import random
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc._formats import sorting
from beam_fkc._formats.avro import decoders
from tests.io.support import numbered

pytestmark = pytest.mark.slow

RUN = "run in.parquet --features x,y --group g --output out.jsonl"
TIMED = "--time t --time-unit s --quota a=2 b=1"
HOURLY = f"{RUN} {TIMED} --window 100s --every 50s"
AGAIN = "reading them again"


@pytest.fixture(autouse=True)
def spills(monkeypatch, small_steps, tmp_path_factory):
    """The temporary files that a run has made."""
    monkeypatch.setattr(sorting, "RECORD_BYTES", 1000)
    monkeypatch.setattr(sorting, "FAN_IN", 2)
    monkeypatch.setattr(tempfile, "tempdir", str(folder := tmp_path_factory.mktemp("spills")))
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **o: made.append(make(**o)) or made[-1])
    yield made
    assert all(file.closed for file in made)
    assert not os.listdir(folder)


def write(order, size=1200):
    """Times tie, ids repeat, and there are copies, bad rows, and a gap that empties the window."""
    rng = random.Random(0)
    made = [
        {"t": n // 4 + 500 * (n > 700), "id": f"p{n // 2:04}", "key": "uv"[n % 3 % 2]}
        | {"x": None if n % 50 == 7 else rng.random(), "y": rng.random(), "g": rng.choice("cba")}
        for n in range(size)
    ]
    made = [row for n, row in enumerate(made) for _ in range(1 + (n % 40 == 0))]
    if order == "shuffled":
        rng.shuffle(made)
    elif order == "straggler":
        made.append(made.pop(3))
    pq.write_table(pa.Table.from_pylist(made), "in.parquet")


@pytest.mark.parametrize(
    ("order", "flags"),
    [
        ("sorted", f"{TIMED} --window 100s --every 30s --id id --sticky 0.2 --key key"),
        ("sorted", "--k-per-window 4 --window 300pts --every 170pts --sticky 0.2 --keep id"),
        ("sorted", "--time t --time-unit s --k-per-window 4 --window 90s --every 1m --shards 3"),
        ("shuffled", f"{TIMED} --window 20s --every 1m --id id --shards 2 --sticky 0.2"),
        ("shuffled", "--k 3 --window all --id id --key key"),
        ("straggler", f"{TIMED} --window 200pts --every 90pts --forget-after 1m --id id"),
    ],
)
def test_the_outputs_are_those_of_the_beam_host(command, monkeypatch, spills, order, flags):
    def outputs(more=""):
        status, said = command(f"{RUN} {flags} --rejects bad.jsonl {more}")
        assert status == 0, said
        [counts] = (line for line in said.splitlines() if line.startswith("read "))
        return Path("out.jsonl").read_bytes(), Path("bad.jsonl").read_bytes(), counts, AGAIN in said

    write(order)
    *found, again = outputs()
    assert (bool(spills), again) == (order != "sorted", order == "straggler")
    monkeypatch.setattr(sorting, "HELD_BYTES", 1000)
    assert outputs("--job_name on-beam") == (*found, False)


def test_a_full_disk_names_the_folder_and_spares_the_old_output(command, monkeypatch, spills):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write("shuffled")
    Path("out.jsonl").write_text("earlier")
    folder = tempfile.gettempdir()
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: spills.append(Full()) or spills[-1])
    outcome = command(f"{HOURLY} --rejects bad.jsonl")
    assert outcome.errors == [
        f"beam-fkc: error: cannot sort in temporary files under {folder}: "
        "No space left on device (set TMPDIR to a folder with more room)"
    ]
    assert (outcome.status, Path("out.jsonl").read_text()) == (1, "earlier")


@pytest.mark.parametrize("outputs", ["--output - --rejects bad.jsonl", "--rejects -"])
@pytest.mark.parametrize(
    "workers", ["", "--job_name on-beam", "--direct_running_mode multi_threading"]
)
def test_a_closed_pipe_is_a_quiet_141(command, monkeypatch, outputs, workers):
    write("sorted", 10)
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        outcome = command(f"{HOURLY} {outputs} {workers}")
    assert (outcome.status, outcome.errors) == (141, [])
    assert outcome.stderr == "" or "threading" in workers  # Threads print their own tracebacks.


@pytest.mark.parametrize("workers", ["", "--direct_num_workers 2"])
def test_a_run_with_no_usable_record_fails_with_the_commonest_cause(command, lines, workers):
    Path("in.csv").write_text("x,y,g\n1,2,\nten,2,a\n1,,a\nsix,3,b\n")
    Path("out.jsonl").write_text("earlier")
    flags = "--features x,y --group g --k 2 --window all --output out.jsonl --rejects bad.jsonl"
    outcome = command(f"run in.csv {flags} {workers}")
    assert outcome.errors == [
        "beam-fkc: error: no record was usable. The commonest cause, in 2 of 4, is as in: "
        "in.csv, row 1 (counting from 0): x is 'ten', which is not a finite number"
    ]
    assert (outcome.status, len(lines("bad.jsonl"))) == (1, 4)
    assert Path("out.jsonl").read_text() == "earlier"


def test_the_slow_decoder_is_reported(command, monkeypatch, tmp_path):
    numbered(tmp_path / "in.avro")
    monkeypatch.setattr(decoders, "_native_decoder", lambda: None)
    status, said = command("run in.avro --features x --group g --k 3 --window all --output o.jsonl")
    assert (status, said.count("warning: 60 Avro rows took the slow decoder")) == (0, 1)
