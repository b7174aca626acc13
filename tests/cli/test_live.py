"""`beam-fkc run -`, through real pipes."""

import contextlib
import csv
import json
import os
import random
import re
import select
import shlex
import signal
import subprocess
import sys
import threading
import time
import urllib.request

import fastavro
import pytest

from beam_fkc._cli.command import main
from tests.transforms.support import as_bounded

START = 1_700_000_040  # a whole minute
FLAGS = "--features x --group g --quota a=2 b=1"
MINUTES = f"{FLAGS} --time t --window 1m --every 1m"


def point(second, **more):
    return {"x": second, "g": "a", "t": START + second, **more}


def text(records):
    return b"".join(
        (r if isinstance(r, bytes) else json.dumps(r).encode()) + b"\n" for r in records
    )


def wait_for(condition):
    give_up = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.02)
    return found


@pytest.fixture
def live(tmp_path, monkeypatch):
    """Runs the command in a thread, and gives what writes to its pipe, which closes at the end."""
    monkeypatch.chdir(tmp_path)

    @contextlib.contextmanager
    def start(flags):
        reading, writing = os.pipe()
        statuses = []
        thread = threading.Thread(
            target=lambda: statuses.append(main(["run", "-", *shlex.split(flags)]))
        )
        with open(reading) as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            thread.start()
            try:
                with open(writing, "wb", buffering=0) as pipe:
                    yield pipe.write
            finally:
                thread.join()
        assert statuses == [0]

    return start


@pytest.fixture
def written(tmp_path):
    path = tmp_path / "out.jsonl"
    return lambda: path.read_bytes().count(b"\n") if path.exists() else 0


@pytest.mark.parametrize("cap", ["", "--max-points 20"])
@pytest.mark.parametrize("window", ["--window 5m --every 2m", "--window 500pts --every 300pts"])
@pytest.mark.slow
def test_it_gives_the_summaries_of_the_bounded_run(live, capfd, tmp_path, window, cap):
    rng = random.Random(2)
    records = [
        point(n // 3 + rng.randrange(20), x=rng.random(), g=rng.choice("ab"), k=rng.choice("uvw"))
        for n in range(4000)
    ]
    flags = f"{FLAGS} --time t --key k {window} {cap} --max-delay 20s --output -"
    with live(flags) as write:
        data = text(records)
        for start in range(0, len(data), 5003):  # Lines are cut in the middle.
            write(data[start : start + 5003])
    streamed = capfd.readouterr()
    with (tmp_path / "in.csv").open("w") as file:
        csv.writer(file).writerows([records[0].keys(), *(r.values() for r in records)])
    assert main(["run", "in.csv", *flags.split()]) == 0
    bounded = capfd.readouterr().out.splitlines()
    assert len(bounded) > 10
    assert any(json.loads(line)["thinned"] for line in bounded) == bool(cap)
    summaries = as_bounded(map(json.loads, streamed.out.splitlines()))
    assert sorted(map(repr, summaries)) == sorted(repr(json.loads(line)) for line in bounded)
    assert "read 4,000 records: 4,000 points\n" in streamed.err


@pytest.mark.parametrize("place", [0, 1, 50])
@pytest.mark.parametrize("year", [2025, 2999])
@pytest.mark.sweep
def test_a_record_years_ahead_turns_no_other_late(live, lines, written, place, year):
    records = [point(second) for second in range(0, 600, 2)]
    records.insert(place, point(0, t=f"{year}-01-01T00:00:00Z"))
    with live(f"{MINUTES} --output out.jsonl --late late.jsonl --rejects bad.jsonl") as write:
        write(text([*records[: place + 1], b"read this far"]))
        wait_for(lambda: os.path.exists("bad.jsonl") and os.path.getsize("bad.jsonl"))
        write(text(records[place + 1 :]))
        wait_for(lambda: written() == 9)
    assert [summary["count"] for summary in lines("out.jsonl")] == [30] * 10 + [1] * (year == 2025)
    assert len(lines("bad.jsonl")) == 1 + (year == 2999)
    assert lines("late.jsonl") == []


def passing(second, **more):
    """Enough records to move a key's clock to this time at once."""
    return [point(second, **more) for _ in range(32)]


def test_every_record_is_accounted_for(live, lines, capfd):
    first = point(1, id="p")
    records = [first, first, b"{oops", b"", b"[1]", point(2, id="q", x="n/a")]
    records += [point(200, id=f"r{n}") for n in range(32)]
    flags = f"{MINUTES} --id id --max-delay 30s --output out.jsonl"
    with live(f"{flags} --rejects bad.jsonl --late late.jsonl") as write:
        write(text([*records, point(180, id="s"), point(5, id="t")]).rstrip())
    assert [center["id"] for center in lines("out.jsonl")[0]["centers"]] == ["p"]
    assert [summary["count"] for summary in lines("out.jsonl")] == [1, 33]
    assert [entry["record"]["id"] for entry in lines("late.jsonl")] == ["t"]
    bad = lines("bad.jsonl")
    assert [entry["record"] for entry in bad] == ["{oops", [1], records[5]]
    assert [entry["source"]["line"] for entry in bad] == [3, 5, 6]
    assert bad[0]["reason"].startswith("row 2 (counting from 0): the line is not JSON")
    totals = "39 records: 34 points, 3 rejected (in bad.jsonl), 1 late (in late.jsonl), 1 duplicate"
    assert totals in capfd.readouterr().err


@pytest.mark.parametrize("clock", ["--time t --idle 200ms", "", "--time t --clock watermark"])
def test_silence_brings_out_the_last_window(live, lines, written, clock):
    with live(f"{FLAGS} {clock} --window 1s --every 1s --output out.jsonl") as write:
        write(text([point(0)]))
        wait_for(written)
    assert [summary["count"] for summary in lines("out.jsonl")] == [1]


def test_a_count_window_needs_no_time(live, lines, written):
    with live(f"{FLAGS} --window 4pts --every 2pts --output out.jsonl") as write:
        write(text(map(point, range(4))))
        wait_for(lambda: written() == 2)
        write(text([point(9)]))
    assert [(s["position"], s["count"]) for s in lines("out.jsonl")] == [(2, 2), (4, 4), (5, 4)]


def test_avro_files_can_be_read_while_it_runs(live, tmp_path):
    def read(pattern):
        rows = []
        for path in sorted(tmp_path.glob(pattern)):
            with path.open("rb") as file:
                rows += fastavro.reader(file)
        return rows

    with live(f"{MINUTES} --output out/s.avro --rejects out/bad.avro") as write:
        write(text([point(1), point(2), *passing(66), b"?"]))
        assert [s["count"] for s in wait_for(lambda: read("out/s-*.avro"))] == [2]
        assert [r["record"] for r in wait_for(lambda: read("out/bad-*.avro"))] == ['"?"']
    assert [summary["count"] for summary in read("out/s-*.avro")] == [2, 32]


@pytest.mark.parametrize(("ending", "status"), [("ctrl-c", 130), ("reader leaves", 141)])
@pytest.mark.slow
def test_a_process_prints_as_time_passes_and_ends_cleanly(ending, status):
    argv = [sys.executable, "-m", "beam_fkc", "run", "-", *MINUTES.split()]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(argv, bufsize=0, **pipes) as process:
        process.stdin.write(text([point(1), point(2), *passing(66)]))
        assert select.select([process.stdout], [], [], 120)[0]
        assert json.loads(process.stdout.readline())["count"] == 2
        if ending == "ctrl-c":
            process.send_signal(signal.SIGINT)
            assert json.loads(process.stdout.read())["count"] == 32
        else:
            process.stdout.close()
            process.stdin.write(text(passing(126)))
        said = process.stderr.read()
    assert process.returncode == status
    assert b"Traceback" not in said
    assert b"Broken" not in said


def test_a_line_that_is_too_long_is_one_reject(piped, lines, monkeypatch):
    monkeypatch.setattr("beam_fkc._formats.text.dialect.MAX_RECORD_BYTES", 3 << 20)
    data = text([point(1), point(2, pad="x" * (9 << 20)), point(3)])
    assert piped(f"{MINUTES} --output out.jsonl --rejects bad.jsonl", data).status == 0
    assert [center["id"] for center in lines("out.jsonl")[0]["centers"]] in ([0, 2], [2, 0])
    [bad] = lines("bad.jsonl")
    assert bad["reason"].startswith("row 1 (counting from 0): the line is over 3 MB")
    assert len(bad["record"]) == 1000


def test_a_run_in_which_nothing_was_usable_fails_with_the_commonest_cause(piped, lines):
    data = text([b"{oops", *(point(n, x="n/a") for n in range(3))])
    failed = piped(f"{MINUTES} --output out.jsonl --rejects bad.jsonl", data)
    assert (failed.status, len(lines("bad.jsonl"))) == (1, 4)
    assert "in 3 of 4" in failed.errors[0]
    assert "n/a" in failed.errors[0]


def test_one_record_from_ahead_is_harmless(piped, lines):
    data = text(point(n + 43_200 * (n == 299)) for n in range(600))
    assert "600 points\n" in piped(f"{MINUTES} --output out.jsonl", data).stderr
    assert sum(summary["count"] for summary in lines("out.jsonl")[:10]) == 599


def test_metrics_are_served_on_loopback(live, capfd, written, lines):
    with live(f"{MINUTES} --window 2m --output out.jsonl --metrics-port 0") as write:
        write(text([point(1), point(2), point(9), b"?", *passing(66)]))
        wait_for(written)
        url = re.search(r"http://127.0.0.1:\d+/metrics", capfd.readouterr().err)[0]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            found = re.findall(r"^beam_fkc_(\w+) (.+)$", page.read().decode(), re.MULTILINE)
    values = {name: float(value) for name, value in found}
    assert values.pop("clock_lag_seconds") == pytest.approx(time.time() - START - 66, abs=60)
    assert values.pop("state_bytes") > 100
    assert values.pop("last_radius") == lines("out.jsonl")[0]["radius_bound"]
    assert {name: value for name, value in values.items() if value} == {
        "read_total": 36,
        "points_total": 3,
        "rejected_total": 1,
        "summaries_total": 1,
        "keys": 1,
        "points_held": 3,
        "points_waiting": 32,
    }
