"""Files with `--state`, and then a stream, give the summaries of one unbroken run."""

import contextlib
import csv
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from beam_fkc._hosts import backfill
from beam_fkc._hosts.live import run, seam, state
from beam_fkc._hosts.live.follow import FollowedFile
from beam_fkc._hosts.live.lines import LineSource
from beam_fkc.io import read_summaries

START, SIZE, SEAM = 1_700_000_000, 900, 603
COLUMNS = "--features x,y --group g --time t --key k"
JOB = f"{COLUMNS} --k 4 --window 90s --every 30s"
STORED = "--state state --output out.jsonl"


def some_records(size=SIZE):
    """Three a second, up to two seconds out of order, with a dense, a sparse and a dead key."""
    random = np.random.default_rng(0)
    times = START + np.arange(size) // 3 - random.integers(3, size=size)
    keys = random.choice(["dense", "7", "dead"], size, p=[0.85, 0.05, 0.1]).tolist()
    return [
        {
            "t": t,
            "x": random.normal(),
            "y": 100 * random.normal(),
            "g": "abc"[random.integers(3)],
            "k": "dense" if key == "dead" and row > 200 else key,
            "name": f"r{row}",
        }
        for row, (t, key) in enumerate(zip(times.tolist(), keys, strict=True))
    ]


RECORDS = some_records()


def text(records):
    return "".join(f"{json.dumps(record)}\n" for record in records).encode()


def write_csv(name, records):
    with open(name, "w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)


def by_key(path):
    """Each key's summaries stay in the order in which they were written."""
    return sorted(read_summaries(path), key=lambda summary: summary["key"] or "")


@pytest.fixture
def unbroken(piped):
    def summaries(job, records=RECORDS):
        assert piped(f"{job} --output whole.jsonl", text(records)).status == 0
        return by_key("whole.jsonl")

    return summaries


@pytest.fixture(autouse=True)
def files(command, monkeypatch):
    monkeypatch.setattr(seam, "RUN_MARKS", 256)
    write_csv("a.csv", RECORDS[:250])
    write_csv("b.csv", RECORDS[250:SEAM])


@pytest.mark.parametrize("overlap", [0, 5, SEAM])
@pytest.mark.parametrize(
    "job",
    [
        JOB,
        f"{COLUMNS} --quota a=2 b=1 --window 100pts --every 40pts --sticky 0.2 --id name",
        f"{COLUMNS} --k 3 --window day --timezone +01:45 --keep name --cluster-sizes",
    ],
)
@pytest.mark.usefixtures("small_steps")
def test_the_summaries_are_those_of_an_unbroken_run(command, piped, unbroken, job, overlap):
    assert command(f"run a.csv b.csv {job} {STORED}").status == 0
    assert not any(summary["partial"] for summary in by_key("out.jsonl"))
    assert by_key("out.jsonl")
    rest = RECORDS[SEAM - overlap :]
    assert piped(f"{job} {STORED}", text(rest[:100])).status == 0
    done = piped(f"{job} {STORED} --drain", text(rest[100:]))
    assert by_key("out.jsonl") == unbroken(job)
    assert f"read {SIZE} records: {SIZE} points" in done.stderr
    assert (f"skipped {overlap} records" in done.stderr) == bool(overlap)


@pytest.mark.usefixtures("small_steps")
def test_files_in_any_order_and_a_followed_file(command, unbroken):
    Path("parts").mkdir()
    for number, start in enumerate([*range(9, SEAM, 9), 0]):
        write_csv(f"parts/{number:03}.csv", RECORDS[start : start + 9])
    job = f"{JOB} --id name".replace("--key k", "")
    assert "out of order after all" in command(f"run parts {job} {STORED}").stderr
    Path("log.jsonl").write_bytes(text(RECORDS[400:]))
    assert command(f"run log.jsonl --follow {job} {STORED} --drain").status == 0
    assert by_key("out.jsonl") == unbroken(job)


def test_a_topic_starts_as_in_a_fresh_run(command, unbroken):
    """A file stands in for the topic, which has no position yet and begins inside the files."""

    @contextlib.contextmanager
    def open_source(job, position):
        assert position is None
        with contextlib.closing(FollowedFile("log.jsonl", None, True, print)) as feed:
            yield LineSource(lambda _: feed, job.settings, None, lambda: False)

    Path("log.jsonl").write_bytes(text(RECORDS[100:]))
    job, topic = f"{JOB} --id name", "kafka://127.0.0.1:9/t --framing json"
    command(f"run a.csv b.csv {job} {STORED}")
    with mock.patch("beam_fkc._hosts.live.topics.open_source", open_source):
        done = command(f"run {topic} {job} {STORED} --drain")
    assert f"skipped {SEAM - 100} records" in done.stderr
    assert by_key("out.jsonl") == unbroken(job)


def test_a_straggler_that_the_files_lack_counts_in_its_open_windows(command, piped):
    command(f"run a.csv b.csv {JOB} {STORED}")
    records = [*RECORDS[:SEAM], RECORDS[SEAM - 150] | {"x": 9.0}, *RECORDS[SEAM:]]
    piped(f"{JOB} {STORED} --drain", text(records[SEAM - 200 :]))
    piped(f"{JOB} --state other --output other.jsonl", text(records[:SEAM]))
    piped(f"{JOB} --state other --output other.jsonl --drain", text(records[SEAM:]))
    assert by_key("out.jsonl") == by_key("other.jsonl")
    assert sum(summary["late"] for summary in by_key("out.jsonl")) == 1


def test_records_that_are_alike_at_the_seam_are_no_repeats(command, piped, unbroken):
    records = [{"t": START + row // 10, "x": row % 2} for row in range(200)]
    write_csv("a.csv", records[:105])
    job = "--features x --time t --k 2 --window 8s --every 4s"
    command(f"run a.csv {job} {STORED}")
    piped(f"{job} {STORED} --drain", text(records[105:]))
    assert by_key("out.jsonl") == unbroken(job, records)


def test_what_the_files_settle_stays_settled(command, piped, unbroken):
    rest = "--time t --group k --k 6 --window 90s --every 30s"
    job = f"--features '*' --categorical g --scale standard --quota equal --keep '*' {rest}"
    Path("a.jsonl").write_bytes(text(RECORDS[:SEAM]))
    said = command(f"run a.jsonl {job} {STORED}").stderr
    scale = said.partition("is --scale ")[2].split()[0]
    spelled = f"--features x,y --categorical 'g=a|b|c' --scale {scale} --keep t,x,y,g,k,name"
    spelled += f" --quota 7=2 dead=2 dense=2 {rest}"
    assert piped(f"{job} {STORED}", text(RECORDS[SEAM:700])).status == 0
    assert piped(f"{spelled} {STORED} --drain", text(RECORDS[700:])).status == 0
    assert by_key("out.jsonl") == unbroken(spelled)


def test_the_stream_may_spell_its_times_otherwise_and_ask_for_more(command, piped):
    command(f"run a.csv b.csv {JOB} {STORED} --time-unit s")
    rest = text(record | {"t": 1000 * record["t"]} for record in RECORDS[500:])
    assert "id was" in piped(f"{JOB} {STORED} --id name", rest).errors[0]
    done = piped(f"{JOB} {STORED} --time-unit ms --k 5 --drain", rest)
    assert f"read {SIZE} records: {SIZE} points" in done.stderr
    assert any(summary["thinned"] for summary in by_key("out.jsonl"))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("output", ["out.jsonl", "out.avro"])
@pytest.mark.parametrize("turn", [0, 1, 2, 7, -4, -3, -2, -1])
@pytest.mark.sweep(quick=6)
def test_a_kill_in_the_backfill_or_at_the_seam(command, unbroken, monkeypatch, output, turn):
    """The process dies as it is about to make one of the commits, of which it makes many."""
    Path("log.jsonl").write_bytes(text(RECORDS[300:]))
    stored = f"{JOB} --state state --output parts/{output}"
    steps = f"run a.csv b.csv {stored}", f"run log.jsonl --follow {stored} --drain"
    commit, seen, fatal = state.StateFolder.commit, [], None

    def dying(folder, checkpoint, *rest):
        seen.append(checkpoint.source)
        if len(seen) - 1 == fatal:
            raise Killed
        commit(folder, checkpoint, *rest)

    monkeypatch.setattr(state.StateFolder, "commit", dying)
    monkeypatch.setattr(state.Committer, "is_due", True)
    monkeypatch.setattr("beam_fkc._hosts.live.state.sync_file", lambda _: None)
    monkeypatch.setattr(run, "_FIRST_BATCH", 100)
    command(steps[0])
    fatal = turn if turn >= 0 else len(seen) + turn + 3  # its last commit, and the live run's first
    for folder in ("state", "parts"):
        shutil.rmtree(folder)
    seen.clear()
    with pytest.raises(Killed):
        list(map(command, steps))
    if fatal and seen[-1] == state.FILES:
        assert "its backfill did not finish" in command(steps[1]).errors[0]
    assert [command(step).status for step in steps] == [0, 0]
    found = [summary for path in sorted(Path("parts").iterdir()) for summary in by_key(path)]
    assert sorted(found, key=lambda summary: summary["key"]) == unbroken(JOB)


def test_a_stored_backfill_still_knows_its_records(piped):
    shutil.copytree(Path(__file__).parents[1] / "golden" / "backfill-v1", ".", dirs_exist_ok=True)
    records = [
        {"t": START + n, "x": n / 4, "g": "ab"[n % 2], "k": "é", "i": f"r{n}"} for n in range(30)
    ]
    job = "--features x --scale minmax --group g --time t --key k --id i --k 2 --window day"
    done = piped(f"{job} {STORED} --drain", text(records))
    assert "skipped 20 records" in done.stderr
    assert [(s["count"], s["scale"]) for s in by_key("out.jsonl")] == [(30, {"x": 0.210526})]


def test_a_folder_takes_one_backfill(command, piped):
    command(f"run a.csv {JOB} {STORED}")
    before = Path("out.jsonl").read_bytes(), Path("state/manifest.fkc").read_bytes()
    assert "already has the records" in command(f"run a.csv {JOB} {STORED}").stderr
    assert "takes no more files" in command(f"run a.csv b.csv {JOB} {STORED}").errors[0]
    assert "window was" in command(f"run a.csv {JOB} {STORED} --window 1h").errors[0]
    assert (Path("out.jsonl").read_bytes(), Path("state/manifest.fkc").read_bytes()) == before
    piped(f"{JOB} --state live --output live.jsonl", text(RECORDS[:9]))
    refused = command(f"run a.csv {JOB} --state live --output live.jsonl")
    assert "its input was standard input" in refused.errors[0]


def test_other_files_do_not_go_on_with_a_half_written_output(command):
    with mock.patch.object(backfill, "asdict", side_effect=Killed), pytest.raises(Killed):
        command(f"run a.csv b.csv {JOB} {STORED}")
    assert "did not finish" in command(f"run - {JOB} {STORED} --scale standard").errors[0]
    assert "has written other summaries" in command(f"run b.csv {JOB} {STORED}").errors[0]


def test_bad_rows_are_dead_letters_and_a_failed_backfill_may_be_mended(command, lines):
    failed = command(f"run a.csv {JOB.replace('x,y', 'x,name')} {STORED}")
    assert "no record was usable" in failed.errors[0]
    write_csv("a.csv", [RECORDS[0] | {"x": "?"}, *RECORDS[1:250]])
    assert "1 rejected (in out.rejects.jsonl)" in command(f"run a.csv {JOB} {STORED}").stderr
    assert [entry["record"]["x"] for entry in lines("out.rejects.jsonl")] == ["?"]


def test_the_marks_may_be_deleted_but_not_damaged(command, piped):
    command(f"run a.csv {JOB} {STORED}")
    marks = Path("state/backfill.fkc")
    assert (marks.stat().st_size, marks.stat().st_mode & 0o077) == (8 * 250, 0)
    marks.write_bytes(marks.read_bytes()[:-8])
    assert "is damaged" in piped(f"{JOB} {STORED}", b"").errors[0]
    marks.unlink()
    assert "is gone" not in piped(f"{JOB} {STORED}", text(RECORDS[300:400])).stderr
    assert "is gone" in piped(f"{JOB} {STORED}", text(RECORDS[240:250])).stderr


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--time t --window all", "give a window"),
        ("--window 9pts --every 9pts", "need --time"),
        ("--time t --window day --shards 2", "--shards does not apply"),
        ("--time t --window day --drain", "--drain applies only"),
    ],
)
def test_what_no_stream_could_go_on_with_is_refused(command, flags, said):
    assert said in command(f"run a.csv --features x --k 1 {flags} {STORED}").errors[0]
    assert not Path("state").exists()
