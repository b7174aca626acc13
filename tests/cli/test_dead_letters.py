"""Where a live run keeps what it cannot count, what it says of that, and who can read it."""

import json
import os
import pty
import re
import stat
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from beam_fkc._cli.command import main
from beam_fkc._hosts import status as progress
from beam_fkc._hosts.live import state as live_state
from beam_fkc._hosts.live.lines import PipeFeed
from tests.cli.test_live import MINUTES, live, point, text, wait_for  # noqa: F401

GOOD = [point(second) for second in range(0, 300, 2)]
LATE, BAD = point(3, note="kept", n=7), point(290, x="oops", note="kept")
MIXED = text([*GOOD, b"", LATE, BAD])


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def account(stderr):
    """The numbers of the closing line, by the word that follows each."""
    [line] = re.findall(r"^read [\d,]+ records?: .*", stderr, re.MULTILINE)
    found = re.findall(r"(\d[\d,]*) (record|point|late|rejected|duplicate|waiting)", line)
    return {name: int(number.replace(",", "")) for number, name in found}


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("output", ["out/centers.jsonl", "out/centers.csv", "out/centers.avro"])
def test_they_are_kept_whole_beside_the_output(piped, lines, output):
    done = piped(f"{MINUTES} --output {output}", MIXED)
    [late], [bad] = lines("out/centers.late.jsonl"), lines("out/centers.rejects.jsonl")
    assert (late["record"], late["source"]) == (LATE, {"line": 152})
    assert (bad["record"], bad["source"]) == (BAD, {"line": 153})
    assert done.status == 0
    assert (
        "read 152 records: 150 points, 1 rejected (in out/centers.rejects.jsonl), "
        "1 late (in out/centers.late.jsonl)\n"
    ) in done.stderr


def test_the_delay_that_a_run_names_catches_its_late_records(piped):
    [delay] = re.findall(r"--max-delay \w+", piped(f"{MINUTES} --output a.jsonl", MIXED).stderr)
    assert "late" not in account(piped(f"{MINUTES} --output b.jsonl {delay}", MIXED).stderr)


@pytest.mark.parametrize("state", ["", "--state job"])
def test_no_file_appears_until_it_is_needed(piped, state):
    piped(f"{MINUTES} --output out.jsonl {state}", text(GOOD))
    assert sorted(map(str, Path().glob("*.jsonl"))) == ["out.jsonl"]


def on_stdout(monkeypatch, capfd, tmp_path, flags):
    monkeypatch.chdir(tmp_path)
    Path("stdin").write_bytes(MIXED)
    with open("stdin") as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert main(["run", "-", *MINUTES.split(), *flags.split()]) == 0
    return capfd.readouterr().err


def test_with_no_output_file_they_lie_beside_the_state(monkeypatch, capfd, tmp_path, lines):
    on_stdout(monkeypatch, capfd, tmp_path, "--state job.state")
    assert [len(lines(name)) for name in ("job.late.jsonl", "job.rejects.jsonl")] == [1, 1]
    assert (mode("job.late.jsonl"), mode("job.rejects.jsonl")) == (0o600, 0o600)


def test_with_no_place_they_are_printed_whole(monkeypatch, capfd, tmp_path):
    said = on_stdout(monkeypatch, capfd, tmp_path, "")
    printed = [json.loads(line) for line in said.splitlines() if line.startswith("{")]
    assert [entry["record"] for entry in printed] == [LATE, BAD]
    assert "1 rejected (in standard error), 1 late (in standard error)" in said


def test_dropping_them_takes_a_flag(piped, lines):
    done = piped(f"{MINUTES} --output out.jsonl --drop-dead-letters --late l.jsonl", MIXED)
    assert sorted(map(str, Path().glob("*.jsonl"))) == ["l.jsonl", "out.jsonl"]
    assert "1 rejected (dropped), 1 late (in l.jsonl)" in done.stderr


def test_a_reject_is_mended_and_sent_again(piped, lines):
    job = f"{MINUTES} --window 1h --state job --output out.jsonl"
    piped(job, text([*GOOD, point(3, x="oops")]))
    [entry] = lines("out.rejects.jsonl")
    os.rename("out.rejects.jsonl", "mended.jsonl")
    done = piped(f"{job} --drain", text([entry["record"] | {"x": 1}, BAD]))
    assert done.status == 0
    assert max(summary["count"] for summary in lines("out.jsonl")) == 151
    assert [entry["record"] for entry in lines("out.rejects.jsonl")] == [BAD]


def test_a_run_never_reads_its_own_dead_letters(command):
    Path("out.late.jsonl").write_bytes(MIXED)
    [error] = command(f"run out.late.jsonl --follow {MINUTES} --output out.jsonl").errors
    assert "move the file" in error
    assert Path("out.late.jsonl").read_bytes() == MIXED


def test_a_file_that_is_taken_away_during_a_run_is_made_again(live, lines):  # noqa: F811
    with live(f"{MINUTES} --output out.jsonl --state job") as write:
        write(text([*GOOD, b"first"]))
        wait_for(lambda: os.path.exists("out.rejects.jsonl") and lines("out.rejects.jsonl"))
        os.remove("out.rejects.jsonl")
        write(text([b"second"]))
    assert [entry["record"] for entry in lines("out.rejects.jsonl")] == ["second"]


@pytest.mark.parametrize("earlier", [0, 1])
def test_each_is_there_once_after_a_failure(command, monkeypatch, lines, earlier):
    job = f"run in.jsonl --follow --drain {MINUTES} --state job --output out.jsonl"
    Path("in.jsonl").write_bytes(MIXED)
    if earlier:
        Path("out.rejects.jsonl").write_text('{"record": "of another run"}\n')
    commit = live_state.StateFolder.commit

    def fail(self, checkpoint, *rest):
        if checkpoint.counts:
            raise OSError("killed")
        commit(self, checkpoint, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(live_state.StateFolder, "commit", fail)
        assert (command(job).status, len(lines("out.late.jsonl"))) == (1, 1)
    assert command(job).status == 0
    assert [len(lines(f"out.{name}.jsonl")) for name in ("late", "rejects")] == [1, 1 + earlier]


@pytest.mark.parametrize("output", ["out.jsonl", "out.csv"])
def test_a_restart_without_state_erases_nothing(piped, output):
    job, names = f"{MINUTES} --output {output} --late l.jsonl", [output, "l.jsonl"]
    piped(job, MIXED)
    first = {name: Path(name).read_bytes() for name in [*names, "out.rejects.jsonl"]}
    piped(job, b"")
    assert {name: Path(name).read_bytes() for name in first} == first
    Path("l.jsonl").write_bytes(first["l.jsonl"] + b'{"half')
    piped(job, MIXED)
    rows = first[output].split(b"\n", 1)[1] if output == "out.csv" else first[output]
    assert Path(output).read_bytes() == first[output] + rows
    assert Path("l.jsonl").read_bytes() == first["l.jsonl"] + b'{"half\n' + first["l.jsonl"]


def test_rows_are_not_added_to_a_table_with_other_columns(piped):
    Path("out.csv").write_text("a,b\n1,2\n")
    assert "has other columns" in piped(f"{MINUTES} --output out.csv", MIXED).errors[0]
    assert Path("out.csv").read_text() == "a,b\n1,2\n"


def test_a_closed_feed_takes_nothing_more():
    reading, writing = os.pipe()
    feed = PipeFeed(reading)
    assert feed.take(1, 0.01) == b""
    feed.close()
    os.write(writing, b"next\n")
    os.close(writing)
    time.sleep(0.02)
    with open(reading, "rb") as pipe:
        assert pipe.read() == b"next\n"


def test_the_closing_numbers_add_up_over_restarts(piped):
    job, read = f"{MINUTES} --id t --state job --output out.jsonl", 0
    for flags, records in [("", GOOD[:75]), ("", [*GOOD[74:], LATE, BAD]), ("--drain", [])]:
        numbers, read = account(piped(f"{job} {flags}", text(records)).stderr), read + len(records)
        assert numbers.pop("record") == read == sum(numbers.values())
        assert ("waiting" in numbers) == (not flags)
    assert numbers == {"point": 150, "late": 1, "rejected": 1, "duplicate": 1}


def test_a_log_says_why_the_run_is_silent(live, monkeypatch):  # noqa: F811
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.05)
    monkeypatch.setattr("beam_fkc._hosts.live.job._LOG_SECONDS", 0.05)
    said = []
    monkeypatch.setattr(progress, "say", said.append)

    def has_said(words):
        return words in "".join(said)

    with live(f"{MINUTES} --output out.jsonl") as write:
        wait_for(lambda: has_said("no record has come yet"))
        write(text(GOOD[:3]))
        wait_for(lambda: has_said("3 read, 0 summaries; 3 waiting for later records; silence"))
    assert "".join(said).count("so far") < 6


@pytest.mark.slow
def test_a_terminal_shows_one_line_of_progress():
    screen, terminal = pty.openpty()
    argv, shown = [sys.executable, "-m", "beam_fkc", "run", "-", *MINUTES.split()], b""
    with subprocess.Popen(argv, 0, stdin=subprocess.PIPE, stdout=terminal, stderr=terminal) as run:
        os.close(terminal)
        while b"\rso far: 0 read" not in shown:
            shown += os.read(screen, 4096)
        run.stdin.write(text(GOOD))
        while b"\rso far: 150 read, 4 summaries" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    lines = [line.rsplit(b"\r", 1)[-1] for line in shown.split(b"\r\n")[1:-1]]
    assert [json.loads(line)["count"] for line in lines][:3] == [30] * 3


@pytest.mark.parametrize("existing", [False, True])
def test_only_its_owner_can_read_the_state(piped, existing):
    job = f"{MINUTES} --state job --output out.jsonl"
    if existing:
        piped(job, text(GOOD[:5]))
        Path("job/uncommitted-late.jsonl").touch()
        for path in (Path("job"), *Path("job").iterdir()):
            path.chmod(0o755 if path.is_dir() else 0o644)
    piped(job, text(GOOD[5:]))
    assert (mode("job"), set(map(mode, Path("job").iterdir()))) == (0o700, {0o600})


def test_a_folder_that_holds_other_files_keeps_its_mode(piped):
    Path("shared").mkdir()
    Path("shared/notes").touch()
    piped(f"{MINUTES} --state shared --output out.jsonl", text(GOOD))
    assert [mode(f"shared/{name}") for name in ("", "notes", "manifest.fkc")] == [
        0o755,
        0o644,
        0o600,
    ]


@pytest.mark.parametrize("system", ["linux", "darwin"])
def test_every_new_name_is_flushed_to_the_drive(piped, command, monkeypatch, system):
    import fcntl

    from beam_fkc._formats import storage

    synced = set()

    def note(descriptor, *_):
        synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(*((os, "fsync") if system == "linux" else (fcntl, "fcntl")), note)
    piped(f"{MINUTES} --state a/b/job --output c/d/out.jsonl", MIXED)
    with storage.replacing("e/f/whole.jsonl") as file:
        file.write(b"{}")
    made = [Path(), *(path for path in Path().rglob("*") if path.name != "stdin")]
    assert [path for path in made if path.stat().st_ino not in synced] == []
