import os
import socket
import subprocess
import sys
from pathlib import Path

import fastavro
import pytest

from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc.io import load_schema

POINTS = """\
x,y,g,t,shop,name
0,0,a,2024-01-01T00:00:01,s2,p
0,1,b,2024-01-01T00:04:59,s1,q
5,5,a,2024-01-01T00:05:00,s2,r
9,9,c,2024-01-01T00:15:01,s1,s
"""
COLUMNS = "--features x,y --group g"
TIMED = f"run in.csv {COLUMNS} --time t --window 5m --every 5m --output out.jsonl"
JOB = f"{TIMED} --quota a=1 b=1"


@pytest.fixture(autouse=True)
def points(tmp_path):
    (tmp_path / "in.csv").write_text(POINTS)


def spoil(tmp_path):
    (tmp_path / "in.csv").write_text(POINTS.replace("5,5", "5,five"))


@pytest.mark.parametrize("runner", ["", "--runner DirectRunner", "--runner=direct"])
def test_a_local_run_writes_one_file_and_uses_no_network(command, lines, monkeypatch, runner):
    calls = []

    def refuse(*args):
        calls.append(args)
        raise OSError("no network")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    status, stderr = command(f"{JOB} {runner}")
    assert (status, calls) == (0, [])
    assert sorted(os.listdir()) == ["in.csv", "out.jsonl"]
    first, *others = lines("out.jsonl")
    assert [(s["window_end"][11:], s["count"]) for s in others] == [
        ("00:10:00Z", 1),
        ("00:20:00Z", 1),
    ]
    assert sorted(center["id"] for center in first["centers"]) == [0, 1]
    assert others[-1]["radius_bound"] is None
    assert "4 records" in stderr
    assert "3 summaries" in stderr


def test_groups_and_quotas_that_do_not_match_are_named(command):
    stderr = command(f"{TIMED} --quota a=1,b=0 --quota z=2").stderr
    assert "no quota, so no center: 'c'\n" in stderr
    assert "a quota but no record: 'z'\n" in stderr


def test_k_is_shared_out_and_printed(command, lines):
    assert "--quota a=2 b=1 c=1" in command(f"{TIMED} --k 4").stderr
    assert lines("out.jsonl")[0]["quotas"] == {"a": 2, "b": 1, "c": 1}


def test_keys_ids_and_kept_columns(command, lines):
    assert command(f"{JOB} --key shop --id name --keep y,shop").status == 0
    summaries = lines("out.jsonl")
    assert [(s["key"], s["window_end"][14:16]) for s in summaries] == [
        ("s1", "05"),
        ("s1", "20"),
        ("s2", "05"),
        ("s2", "10"),
    ]
    (center,) = summaries[0]["centers"]
    assert (center["id"], center["record"]["shop"], len(center["record"])) == ("q", "s1", 2)


def test_avro_in_by_the_point_schema_and_avro_out(command):
    records = [{"x": n, "y": 1.5, "group": "a", "id": f"p{n}"} for n in range(3)]
    with open("in.avro", "wb") as file:
        fastavro.writer(file, load_schema("point"), records)
    flags = "--features x,y --group group --id id --k 1 --window all --output out.avro"
    assert command(f"run in.avro {flags}").errors == []
    with open("out.avro", "rb") as file:
        (summary,) = fastavro.reader(file)
    assert summary["count"] == 3
    assert [(c["id"], c["vector"]) for c in summary["centers"]] == [("p1", [1, 1.5])]


@pytest.mark.parametrize(
    ("time", "flag", "end"),
    [
        ("1000", "--time-unit ms", "1970-01-01T00:05:00Z"),
        ("03/04/2020", "--time-format %d/%m/%Y", "2020-04-03T00:05:00Z"),
    ],
)
def test_a_time_that_is_ambiguous_needs_its_flag(command, lines, time, flag, end):
    Path("in.csv").write_text(f"x,y,g,t\n0,0,a,{time}\n")
    assert flag.split()[0] in command(JOB).errors[0]
    assert command(f"{JOB} {flag}").status == 0
    assert [summary["window_end"] for summary in lines("out.jsonl")] == [end]


def test_sketch_settings_reach_the_host(command, monkeypatch):
    jobs = []
    monkeypatch.setattr("beam_fkc._hosts.files.job.run", jobs.append)
    assert command(f"{JOB} --epsilon 2 --beta 1 --metric euclidean --no-polish").status == 0
    options = jobs[0].settings.options
    assert (options.epsilon, options.beta, options.polish) == (2, 1, False)


def test_beam_options_may_stand_anywhere_and_change_no_summary(command, lines):
    command(JOB)
    expected = lines("out.jsonl")
    os.remove("out.jsonl")
    workers = "--direct_num_workers 2 --direct_running_mode=multi_threading"
    assert command(JOB.replace("run", f"run {workers}") + " -- --for_the_runner 1").errors == []
    assert lines("out.jsonl") == expected


def test_a_header_alone_gives_an_empty_file(command, lines):
    Path("in.csv").write_text("x,y,g,t\n")
    assert command(JOB).status == 0
    assert lines("out.jsonl") == []


@pytest.mark.parametrize("workers", ["", "--direct_running_mode multi_threading"])
def test_a_bad_record_stops_the_run_and_spares_the_old_output(command, tmp_path, workers):
    spoil(tmp_path)
    Path("out.jsonl").write_text("old")
    outcome = command(f"{JOB} {workers}")
    (error,) = outcome.errors
    assert outcome.status == 1
    assert error.startswith("beam-fkc: error: in.csv, row 2")
    assert "five" in error
    assert error.endswith("(--rejects PATH sets bad records aside)")
    assert sorted(os.listdir()) == ["in.csv", "out.jsonl"]
    assert Path("out.jsonl").read_text() == "old"


def test_rejects_are_written_and_counted(command, lines, tmp_path):
    spoil(tmp_path)
    status, stderr = command(f"{JOB} --rejects bad.jsonl")
    (reject,) = lines("bad.jsonl")
    assert (status, reject["record"]["y"]) == (0, "five")
    assert "row 2" in reject["reason"]
    assert "1 rejected" in stderr
    assert sum(summary["count"] for summary in lines("out.jsonl")) == 3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("run", "missing an INPUT file, --features"),
        (JOB.replace("--features", "--featurs"), "did you mean --features?"),
        (f"{JOB} --reject bad.jsonl", "did you mean --rejects?"),
        (f"{JOB} --runer Flink", "did you mean --runner?"),
        (f"{JOB} -z", "unknown flag -z"),
        (f"{JOB} --direct_num_workers many", "--direct_num_workers"),
        (f"{JOB} --runner Nowhere", "Nowhere"),
        (TIMED, "--quota or --k"),
        (f"{JOB} --k-per-window 3", "not both"),
        (f"{JOB} a=2", "twice"),
        (f"{JOB} c=-1", "GROUP=N"),
        (f"{TIMED} --k 0", "--k must be a whole number from 1"),
        (f"{TIMED} --k 2", "3 groups"),
        (f"{JOB} --delta 1 --epsilon 1", "not both"),
        (f"{JOB} --delta -1", "delta"),
        (f"{JOB} --metric nearness", "nearness"),
        (f"{JOB} --window 300", "300"),
        (f"{JOB} --every 10pts", "both"),
        (f"{JOB} --window all", "no --every"),
        (JOB.replace("--time t", ""), "--time"),
        (f"{JOB} --group G2", "G2"),
        (f"{JOB} --keep x,,y", "empty column"),
        (JOB.replace("in.csv", "gone.csv"), "gone.csv"),
        (f"{JOB} --output out.txt", ".jsonl or .avro"),
        (f"{JOB} --output in.csv/out.jsonl", "not a folder"),
        (f"{JOB} --output nowhere://out.jsonl", "nowhere://"),
        (f"{JOB} --rejects .", "not a regular file"),
        (f"{JOB} --rejects ./in.csv", "overwrite an input"),
        (JOB.replace("in.csv", "*.csv") + " --rejects in.csv", "overwrite an input"),
        (f"{JOB} --rejects out.jsonl", "--output"),
    ],
)
def test_a_mistake_in_the_call_exits_2_with_one_message(command, line, cause):
    outcome = command(line)
    assert outcome.status == 2
    assert outcome.stderr.splitlines() == outcome.errors
    (error,) = outcome.errors
    assert cause in error
    assert os.listdir() == ["in.csv"]


def test_a_full_disk_is_one_message(command, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = command(JOB)
    assert outcome.status == 1
    assert outcome.errors == ["beam-fkc: error: cannot write out.jsonl: No space left on device"]
    assert os.listdir() == ["in.csv"]


def test_ctrl_c_inside_a_step_is_one_message(command, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    outcome = command(JOB)
    assert (outcome.status, outcome.errors) == (130, ["beam-fkc: error: interrupted"])
    assert os.listdir() == ["in.csv"]


def test_it_says_once_that_it_compiles_and_only_if_it_does(command, monkeypatch, tmp_path):
    command(JOB)
    assert "compiling" not in command(JOB).stderr
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(os, "fsync", lambda _: (jit_entry(lambda: 0)(), jit_entry(lambda: 1)()))
    assert command(JOB).stderr.count("compiling") == 1


@pytest.mark.slow
def test_the_process_shows_no_traceback_or_log(tmp_path):
    spoil(tmp_path)
    argv = [sys.executable, "-m", "beam_fkc", *JOB.split()]
    done = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.splitlines()[-1].startswith("beam-fkc: error: in.csv, row 2")
    assert not any(word in done.stderr for word in ("Traceback", "WARNING", "ERROR"))


@pytest.mark.slow
def test_a_run_on_local_files_imports_no_beam(tmp_path, lines):
    flags = f"{JOB} --rejects bad.avro --labels labels.parquet"
    argv = [sys.executable, "-X", "importtime", "-m", "beam_fkc", *flags.split()]
    done = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert len(lines("out.jsonl")) == 3
    assert "apache_beam" not in done.stderr
