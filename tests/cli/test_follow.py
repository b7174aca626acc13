"""`--follow`, on a file that grows and is rotated, while the run goes on or between two runs."""

import contextlib
import gzip
import os
import shutil
import threading
from pathlib import Path

import pytest

from beam_fkc._hosts.live import follow
from beam_fkc._hosts.live import job as live_job
from beam_fkc._hosts.live.state import read_commit
from tests.cli.test_live import point, text, wait_for

#: Every record is its window's center, so the output lists the records that were counted.
JOB = (
    "run app.log --follow --features x --time t --k 1 --window 1s --every 1s "
    "--state job --output out.jsonl"
)


def write(numbers, name="app.log"):
    with open(name, "ab") as file:
        file.write(text(map(point, numbers)))


def counted(lines):
    found = lines("out.jsonl")
    assert {summary["count"] for summary in found} <= {1}
    return [summary["centers"][0]["vector"][0] for summary in found]


def shift():
    for path in sorted(Path().glob("app.log.*"), reverse=True):
        number, _, ending = path.name.removeprefix("app.log.").partition(".")
        path.rename(f"app.log.{int(number) + 1}{'.gz' * bool(ending)}")


def rename():
    shift()
    os.rename("app.log", "app.log.1")


def rename_by_date():
    os.rename("app.log", f"app-2024-05-0{len(list(Path().glob('app-*'))) + 1}.log")


def copy_and_truncate():
    shift()
    shutil.copy("app.log", "app.log.1")
    os.truncate("app.log", 0)


def compress():
    rename()
    Path("app.log.1.gz").write_bytes(gzip.compress(Path("app.log.1").read_bytes()))
    shutil.copystat("app.log.1", "app.log.1.gz")
    os.remove("app.log.1")


def replace_by_a_copy():
    shutil.copy("app.log", "new")
    os.replace("new", "app.log")


ROTATIONS = [rename, rename_by_date, copy_and_truncate, compress, replace_by_a_copy]


@pytest.fixture
def following(command, monkeypatch):
    """Runs the job in a thread, and stops it as a signal would. It gives a way to wait for it."""
    monkeypatch.setattr(follow, "_QUIET_SECONDS", 0.1)
    runs, make = [], live_job.LiveRun
    monkeypatch.setattr(live_job, "LiveRun", lambda *given: runs.append(make(*given)) or runs[-1])

    @contextlib.contextmanager
    def start():
        signals, outcomes = [], []
        runs.clear()
        monkeypatch.setattr(live_job, "caught_signals", lambda: contextlib.nullcontext(signals))
        (thread := threading.Thread(target=lambda: outcomes.append(command(JOB)))).start()
        try:
            yield lambda count: wait_for(lambda: runs and runs[0].totals["read"] >= count)
        finally:
            signals.append(15)
            thread.join()
            signals.clear()
        assert outcomes[0].status == 0, outcomes[0].stderr

    return start


def test_restarts_neither_repeat_nor_lose(following, command, lines):
    write(range(3))
    for more, total in ([], 3), ([], 3), (range(3, 33), 33):
        write(more)
        with following() as has_read:
            has_read(total)
    assert command(f"{JOB} --drain").status == 0
    assert counted(lines) == list(range(33))


def test_half_a_line_waits_for_its_end(following, command, lines):
    line = text([point(1)])
    Path("app.log").write_bytes(text([point(0)]) + line[:9])
    with following() as has_read:
        has_read(1)
    with following() as has_read, open("app.log", "ab", buffering=0) as file:
        file.write(line[9:] + b"\n{oops}\n" + text([point(2)]).rstrip())
        has_read(3)
    command(f"{JOB} --drain")
    assert counted(lines) == [0, 1, 2]
    assert [e["source"] for e in lines("out.rejects.jsonl")] == [{"file": "app.log", "line": 4}]


@pytest.mark.parametrize("rotate", ROTATIONS)
def test_rotation_during_a_run(following, command, lines, rotate):
    write(range(10))
    with following() as has_read:
        for start in (10, 30, 50):
            has_read(start)
            write(range(start, start + 10))
            rotate()
            write(range(start + 10, start + 20))
        has_read(70)
    command(f"{JOB} --drain")
    assert counted(lines) == list(range(70))


@pytest.mark.parametrize("rotate", ROTATIONS)
@pytest.mark.parametrize("first", [0, 10])
def test_rotations_between_two_runs(following, command, lines, rotate, first):
    """The file that was rotated before the first run is none of its business."""
    write(range(-5, 0), "app.log.1")
    os.utime("app.log.1", (0, 1))
    write(range(first))
    with following() as has_read:
        has_read(first)
    for start, stop in (first, 20), (20, 30), (30, 40):
        write(range(start, stop))
        rotate()
    write(range(40, 50))
    assert "warning" not in command(f"{JOB} --drain").stderr
    assert counted(lines) == list(range(50))


def test_a_writer_may_go_on_in_the_renamed_file(following, command, lines):
    write(range(5))
    with following() as has_read:
        has_read(5)
        rename()
        write([])
        write(range(5, 10), "app.log.1")
        has_read(10)
        write(range(10, 15))
        has_read(15)
    command(f"{JOB} --drain")
    assert counted(lines) == list(range(15))


@pytest.mark.parametrize("size", [2, 40])
def test_a_truncated_file_is_read_from_its_start(following, command, lines, size):
    write(range(10))
    with following() as has_read:
        has_read(10)
    os.truncate("app.log", 0)
    write(range(10, 10 + size))
    assert "app.log was cut short or replaced" in command(f"{JOB} --drain").stderr
    assert counted(lines) == list(range(10 + size))


def test_the_state_has_the_place(following):
    write(range(5))
    with following() as has_read:
        has_read(5)
    position = read_commit(Path("job")).checkpoint.position
    assert (position["line"], position["feed"]["offset"]) == (6, os.path.getsize("app.log"))
    assert "app.log" not in repr(position)  # so the two can be moved


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("absent.log", "there is no such file"),
        (".", "not a regular file"),
        ("-", "takes a file on this machine"),
        ("app.csv", "reads plain JSON Lines"),
        ("a.log b.log", "must be the only INPUT"),
        ("app.log --runner FlinkRunner", "a followed file is summarised in this process"),
    ],
)
def test_what_cannot_be_followed_is_refused(command, source, said):
    refused = command(JOB.replace("app.log", source))
    assert (refused.status, said in refused.errors[0]) == (2, True)
