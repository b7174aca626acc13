"""`--state`: stopping, going on, and what is refused."""

import contextlib
import json
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from beam_fkc._cli.command import main
from beam_fkc._hosts.live import job as live_job
from beam_fkc._hosts.live import run, state
from beam_fkc.io import read_summaries
from tests.cli.test_dead_letters import account
from tests.cli.test_live import FLAGS, MINUTES, START, passing, point, text, wait_for
from tests.transforms.support import released

OUTPUTS = "--output out.jsonl --late late.jsonl --rejects bad.jsonl"
JOB = f"{MINUTES} --state state {OUTPUTS}"
KEYED = "--features x --group g --time t --key k --max-delay 10s --sticky 0.3 --k-per-window 4"
GOLDEN = Path(__file__).parents[1] / "golden" / "state-v1"


def snapshot(*names):
    paths = [path for name in names for path in (Path(name), *Path(name).glob("*"))]
    return {str(path): path.read_bytes() for path in paths if path.is_file()}


def outputs():
    return snapshot("out.jsonl", "late.jsonl", "bad.jsonl")


def remove_outputs():
    for name in outputs():
        os.remove(name)


def untidy(size, seed=5, behind=40):
    """Disorder, late and bad records, a silence of days, records from ahead, and odd lengths."""
    rng, records = random.Random(seed), []
    for n in range(size):
        second = n + (4 * 86400 if n > size // 2 else 0) + rng.randrange(8)
        second += rng.choices([0, -behind, 9 * 86400], [94, 5, 1])[0]
        x = [rng.random()] * rng.choices([2, 3], [98, 2 * (n > 20)])[0]
        record = point(second, x=x, g=rng.choice("ab"), k=rng.choice("uvw"))
        records.append(record if rng.random() > 0.02 else b"{oops")
    return text(records)


@pytest.mark.parametrize(
    "window",
    ["--window 3m --every 20s", "--window 50pts --every 7pts --forget-after 30s"],
)
@pytest.mark.sweep
def test_a_pipe_that_is_stopped_anywhere_gives_the_bytes_of_an_unbroken_run(
    piped, window, monkeypatch
):
    """As by a signal. The end of an input also closes the windows that its last records passed."""
    monkeypatch.setattr(run.LiveKeys, "pause", lambda *_: ())
    data, flags = untidy(700, behind=500), f"{KEYED} {window} {OUTPUTS}"
    assert piped(flags, data).status == 0
    unbroken = outputs()
    counts = {name: each.count(b"\n") for name, each in unbroken.items()}
    assert min(counts["out.jsonl"], counts["bad.jsonl"]) > 15
    assert counts["late.jsonl"] > 15 or "pts" in window  # A count window has none.
    remove_outputs()
    jump = data.index(b"\n", len(data) // 2)
    cuts = sorted({*random.Random(1).sample(range(len(data)), 12), *range(jump, jump + 900, 75)})
    for start, stop in zip([0, *cuts], cuts, strict=False):
        assert piped(f"{flags} --state state", data[start:stop]).status == 0
        assert b'"partial":true' not in Path("out.jsonl").read_bytes()
    assert piped(f"{flags} --state state --drain", data[cuts[-1] :]).status == 0
    # While a key's length of vector is in doubt, its count windows may pass those of other keys.
    assert outputs()["out.jsonl"] == unbroken["out.jsonl"] or "pts" in window
    assert sorted_outputs() == {name: sorted(data.splitlines()) for name, data in unbroken.items()}


@pytest.mark.usefixtures("sketched")
def test_the_golden_folder_goes_on_as_an_unbroken_run(piped, lines):
    """The release that wrote it had dropped four records, which the unbroken run is not given."""
    data, flags = untidy(300), f"{KEYED} --window 3m --every 20s"
    given = data.splitlines()
    behind = [n for n in range(99) if b"oops" not in given[n] and seconds(given[n]) < n - 20]
    kept = [b"{oops" if n in behind else line for n, line in enumerate(given)]
    piped(f"{flags} --output whole.jsonl", text(kept))
    shutil.copytree(GOLDEN, ".", dirs_exist_ok=True)
    before = len(lines("out.jsonl"))
    rest = data[len(data) // 3 :]
    assert piped(f"{flags} --output out.jsonl --state state --drain", rest).status == 0
    assert (len(behind), 0 < before < len(lines("out.jsonl"))) == (4, True)
    found, whole = (
        sorted(read_summaries(name), key=lambda summary: (summary["key"], summary["window_end"]))
        for name in ("out.jsonl", "whole.jsonl")
    )
    # One straggler finds its first window closed, since the release's clock had gone further.
    missed = [b["count"] - a["count"] for a, b in zip(found, whole, strict=True)]
    assert sum(map(abs, missed)) == sum(summary["late"] or 0 for summary in found) == 1
    assert released([each | {"count": 0} for each in found]) == released(
        [each | {"count": 0} for each in whole]
    )


def seconds(line):
    return json.loads(line)["t"] - START


@pytest.mark.parametrize(
    ("rest", "counts", "bad"),
    [(text([point(2)])[9:], [2], 0), (text([point(2)]), [2], 0), (text([point(3, x=77)]), [2], 1)],
    ids=["continued", "sent again", "never finished"],
)
def test_half_a_line_waits_for_the_next_run(piped, lines, rest, counts, bad):
    piped(JOB, text([point(1)]) + text([point(2)])[:9])
    piped(f"{JOB} --drain", rest)
    assert [summary["count"] for summary in lines("out.jsonl")] == counts
    assert len(lines("bad.jsonl")) == bad


def many_keys(size=1200, keys=300):
    records = [point(n // 10, k=f"key {n % keys}") if n % 97 else b"{oops" for n in range(size)]
    return text(records)


def stop_at(monkeypatch, method, call, is_counted=lambda *_: True):
    """Makes the next run get a stop signal during that call of a method of its keys."""
    signals, calls, real = [], iter(range(10**6)), getattr(run.LiveKeys, method)

    def counted(*given):
        signals.extend([signal.SIGTERM] * bool(is_counted(*given) and next(calls) == call))
        return real(*given)

    monkeypatch.setattr(run, "_GRACE", 0)
    monkeypatch.setattr(run, "_KEYS_A_PART", 16)
    monkeypatch.setattr(run.LiveKeys, method, counted)
    monkeypatch.setattr(live_job, "caught_signals", lambda: contextlib.nullcontext(signals))


def sorted_outputs():
    return {name: sorted(data.splitlines()) for name, data in outputs().items()}


@pytest.mark.slow
def test_a_stop_inside_a_batch_saves_the_rest_of_it(piped, monkeypatch):
    data, flags = many_keys(), f"{MINUTES} --key k {OUTPUTS}"
    piped(flags, data)
    unbroken = sorted_outputs()
    remove_outputs()
    for call, given in (3, data), (0, b""), (5, b""):
        with monkeypatch.context() as patch:
            stop_at(patch, "add", call)
            numbers = account(piped(f"{flags} --state state", given).stderr)
        checkpoint = state.read_commit(Path("state")).checkpoint
        assert numbers.pop("record") == sum(numbers.values()) == checkpoint.counts["read"] == 1200
        assert 0 < len(checkpoint.unfinished.keys) < 200
    piped(f"{flags} --state state --drain", b"")
    assert sorted_outputs() == unbroken


def test_the_golden_folder_that_was_stopped_inside_a_batch_goes_on(piped):
    flags = f"{MINUTES} --key k {OUTPUTS}"
    piped(flags, many_keys(400, 270))
    unbroken = sorted_outputs()
    remove_outputs()
    shutil.copytree(GOLDEN.with_name("state-v2"), ".", dirs_exist_ok=True)
    assert state.read_commit(Path("state")).checkpoint.untouched > 300
    piped(f"{flags} --state state --drain", b"")
    assert sorted_outputs() == unbroken


def test_a_stop_while_keys_are_restored_changes_nothing(piped, monkeypatch):
    piped(f"{JOB} --key k", many_keys(30, 5))
    before = snapshot("state", "out.jsonl")
    stop_at(monkeypatch, "restore", 2)
    done = piped(f"{JOB} --key k", many_keys(30, 5))
    assert (done.status, "stopped before reading anything" in done.stderr) == (0, True)
    assert snapshot("state", "out.jsonl") == before


def test_a_stop_inside_a_burst_of_timers_leaves_the_others_set(piped, lines, monkeypatch):
    job = f"{JOB} --key k --window 1s --every 1s --clock watermark"
    with monkeypatch.context() as patch:
        stop_at(patch, "_open", 60)
        piped(job, text(point(1, k=f"key {n}") for n in range(50)))
    assert 0 < len(lines("out.jsonl")) < 50
    piped(job, b"")
    assert sorted(s["key"] for s in lines("out.jsonl")) == sorted(f"key {n}" for n in range(50))


def test_the_time_between_two_runs_is_no_silence(piped, lines, monkeypatch):
    flags = f"{JOB} --key k --idle 10m"
    piped(flags, text([point(1, k="u"), point(1, k="v")]))
    real = state.time.time_ns
    monkeypatch.setattr(state.time, "time_ns", lambda: real() + 610 * 10**9)
    piped(flags, text([point(2, k="u")]))
    piped(f"{flags} --drain", text([point(2, k="v")]))
    assert [(s["key"], s["count"]) for s in lines("out.jsonl")] == [("u", 2), ("v", 2)]


def test_a_drained_stream_takes_no_more(piped, lines):
    piped(f"{JOB} --drain", text([point(1)]))
    assert [summary["partial"] for summary in lines("out.jsonl")] == [True]
    before = snapshot("state", "out.jsonl")
    assert piped(f"{JOB} --drain", b"").status == 0
    for flags in (JOB, f"{JOB} --drain"):
        refused = piped(flags, text([point(2)]))
        assert (refused.status, "was ended by --drain" in refused.errors[0]) == (2, True)
    assert snapshot("state", "out.jsonl") == before


@pytest.fixture
def stopped(piped):
    """The folder and the output of a run that has stopped, and a check that they are unchanged."""
    piped(JOB, text(map(point, range(0, 200, 5))))
    return snapshot("state", "out.jsonl")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("--window 2m", "window was"),
        ("--sticky 0.1", "sticky was"),
        ("--timezone Europe/Rome", "timezone was"),
        ("--id x", "id was"),
    ],
)
def test_changed_settings_are_refused_by_name(piped, stopped, change, named):
    refused = piped(f"{JOB} {change}", text([point(300)]))
    assert refused.status == 2
    assert named in refused.errors[0]
    assert snapshot("state", "out.jsonl") == stopped


@pytest.mark.usefixtures("sketched")
def test_a_raised_quota_keeps_the_windows_and_marks_them_until_one_has_passed(piped, lines):
    piped(f"{JOB} --window 5m", text(map(point, range(0, 200, 5))))
    before = len(lines("out.jsonl"))
    done = piped(f"{JOB} --window 5m --quota c=1 --drain", text(map(point, range(200, 600, 5))))
    assert "before k or a quota was raised" in done.stderr
    after = lines("out.jsonl")[before:][:6]
    assert [summary["count"] for summary in after] == [48, 60, 60, 60, 60, 60]
    assert [summary["thinned"] for summary in after] == [True] * 4 + [False] * 2
    assert all(summary["shortfall"]["c"] == 1 for summary in after)


def test_any_damage_is_refused_and_left_as_it_is(piped, stopped):
    for path in sorted(Path("state").iterdir()):
        whole = path.read_bytes()
        flipped = [
            whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :]
            for at in (0, 5, 9, len(whole) // 2, len(whole) - 1)
        ]
        for damaged in (*flipped, whole[:-1], b"", None):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            before = snapshot("state", "out.jsonl")
            refused = piped(JOB, text([point(300)]))
            assert refused.status == 1
            assert f"state is damaged, and was left as it is. {path.name}" in refused.errors[0]
            assert snapshot("state", "out.jsonl") == before
        path.write_bytes(whole)


def test_a_second_run_on_the_folder_is_refused(piped, stopped):
    first = state.StateFolder(Path("state"))
    refused = piped(JOB, text([point(300)]))
    first.close()
    assert "another process is running on it" in refused.errors[0]
    assert snapshot("state", "out.jsonl") == stopped


def test_an_output_that_is_not_the_committed_one_is_never_overwritten(piped, stopped, lines):
    whole = Path("out.jsonl").read_bytes()
    for other in (whole[:-1], whole.replace(b"count", b"COUNT")):
        Path("out.jsonl").write_bytes(other)
        assert "no longer holds" in piped(JOB, b"").errors[0]
        assert "does not know" in piped(f"{JOB} --state new", b"").errors[0]
        assert Path("out.jsonl").read_bytes() == other
    assert piped(f"{JOB} --output next.jsonl --drain", b"").status == 0
    assert [summary["count"] for summary in lines("next.jsonl")] == [4]


def test_lines_past_the_last_commit_are_set_aside(piped, stopped):
    with open("out.jsonl", "ab") as file:
        file.write(b'{"half')
    assert "uncommitted-summaries.jsonl" in piped(JOB, b"").stderr
    assert Path("out.jsonl").read_bytes() == stopped["out.jsonl"]
    assert Path("state/uncommitted-summaries.jsonl").read_bytes() == b'{"half'


@pytest.mark.parametrize("output", ["out.jsonl", "out.avro"])
def test_a_full_disk_at_any_step_of_a_commit_loses_nothing_committed(
    piped, monkeypatch, tmp_path, output
):
    records, real = [point(second) for second in range(0, 400, 10)], os.fsync
    for step in range(100):
        (tmp_path / str(step)).mkdir()
        os.chdir(tmp_path / str(step))
        flags, calls = f"{MINUTES} --state state --output {output}", iter(range(100))
        piped(flags, text(records[:15]))

        def fsync(descriptor, step=step, calls=calls):
            if next(calls) == step:
                raise OSError(28, "No space left on device")
            real(descriptor)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            failed = piped(flags, text(records[15:30]))
        if not failed.status:
            break
        assert "cannot write" in failed.errors[0]
        read = state.read_commit(Path("state")).checkpoint.counts["read"]
        assert read in (15, 30)
        assert piped(f"{flags} --drain", text(records[read:])).status == 0
        found = [s for path in sorted(Path().glob("out*")) for s in read_summaries(path)]
        assert [summary["count"] for summary in found] == [6] * 6 + [4]
    assert 8 < step < 99


def test_the_log_does_not_grow_with_the_stream(piped, monkeypatch):
    monkeypatch.setattr(state, "_SLACK", 0)
    monkeypatch.setattr(state.Committer, "is_due", True)
    monkeypatch.setattr("beam_fkc._hosts.live.lines._MOST_BYTES", 200)
    lengths, sizes, real = [], [], state.StateFolder.commit

    def noting(self, *given):
        real(self, *given)
        commit = state.read_commit(self.path)
        lengths.append(commit.log.length)
        sizes.append(sum(map(len, commit.keys.values())))

    monkeypatch.setattr(state.StateFolder, "commit", noting)
    records = [point(n * 10, k=f"key {n // 20}") for n in range(200)]
    piped(f"{JOB} --key k", text(records))
    commit = state.read_commit(Path("state"))
    assert (commit.log.number > 3, len(commit.keys)) == (True, 10)
    assert sorted(os.listdir("state")) == [f"keys-{commit.log.number}.fkc", "manifest.fkc"]
    assert max(lengths) < 4 * max(sizes)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"run in.csv {JOB} --runner FlinkRunner", "--state applies only to a stream"),
        (f"run kafka://127.0.0.1:1/t --framing json {JOB} --runner FlinkRunner", "--state applies"),
        (f"run - {JOB} --state gs://bucket/state", "a folder on this machine"),
        (f"run - {JOB} --state in.csv", "it is not a folder"),
        (f"run - {JOB} --metrics-host 0.0.0.0", "needs --metrics-port"),
    ],
)
def test_flags_that_cannot_work_are_refused(command, line, said):
    Path("in.csv").write_text("x,g,t\n")
    refused = command(line)
    assert (refused.status, said in refused.errors[0]) == (2, True)


@pytest.mark.slow
def test_each_signal_saves_all_that_the_pipe_was_given(piped, tmp_path):
    """Real processes, which also show that none of them imports Beam."""
    chunks = [text(map(point, range(start, start + 2000))) for start in (0, 2000, 4000)]
    argv = [sys.executable, "-X", "importtime", "-m", "beam_fkc", "run", "-", *JOB.split()]
    for number, chunk in zip((signal.SIGTERM, signal.SIGHUP, signal.SIGINT), chunks, strict=True):
        with (
            open("log", "wb") as log,
            subprocess.Popen(argv, bufsize=0, stdin=subprocess.PIPE, stderr=log) as process,
        ):
            wait_for(lambda: b"reading JSON" in Path("log").read_bytes())
            assert process.stdin.write(chunk) == len(chunk)
            process.send_signal(number)
            assert process.wait() == (130 if number == signal.SIGINT else 0)
        assert b"apache_beam" not in Path("log").read_bytes()
    piped(f"{JOB} --drain", b"")
    piped(f"{MINUTES} --output whole.jsonl", b"".join(chunks))
    assert Path("out.jsonl").read_bytes() == Path("whole.jsonl").read_bytes()


@pytest.mark.slow
def test_a_write_that_fails_names_the_file_and_leaves_whole_lines(tmp_path):
    # Not by preexec_fn: forking this process is unsafe once gRPC has threads in it.
    limited = (
        "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (20_480, 20_480)); "
        "runpy.run_module('beam_fkc', run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", limited, "run", "-", *MINUTES.split(), "--output=o.jsonl"],
        input=text(map(point, range(0, 12_000, 30))),
        capture_output=True,
        cwd=tmp_path,
    )
    assert (done.returncode, b"cannot write o.jsonl: File too large" in done.stderr) == (1, True)
    assert len(list(read_summaries(tmp_path / "o.jsonl"))) > 20


def test_inspect_describes_a_folder(piped, capfd):
    piped(f"{JOB} --key k", text([point(1, k="u"), *passing(70, k="u"), point(2, k="\x1b[2J")]))
    assert main(shlex.split("inspect state --json")) == 0
    facts = json.loads(capfd.readouterr().out)
    assert (facts["status"], facts["keys"], facts["counts"]["read"]) == ("stopped", 2, 34)
    assert (facts["settings"]["window"], facts["points_waiting"]) == ("60s", 33)
    assert facts["by_key"]["u"]["clock"] == "2023-11-14T22:15:10Z"
    assert facts["outputs"]["summaries"]["bytes"] == os.path.getsize("out.jsonl")
    assert main(["inspect", "state"]) == 0
    said = capfd.readouterr().out
    assert ("keys: 2" in said, "\x1b" in said) == (True, False)


def test_inspect_lists_the_largest_keys_and_opens_no_keys_state(piped, capfd, monkeypatch):
    piped(f"{JOB} --key k", text([point(t, k=f"k{n:02}") for n in range(14) for t in range(n + 1)]))
    monkeypatch.setattr("beam_fkc._hosts.live.keys.Store", None)  # That is slow with many keys.
    assert main(shlex.split("inspect state --json")) == 0
    by_key = json.loads(capfd.readouterr().out)["by_key"]
    assert [each["points_waiting"] for each in by_key.values()] == list(range(1, 15))
    assert main(["inspect", "state"]) == 0
    totals, largest = capfd.readouterr().out.split("largest keys:\n")
    assert "points waiting: 105" in totals
    assert [int(line[3:5]) for line in largest.splitlines()] == list(range(13, 3, -1))


def test_inspect_describes_a_sketch_and_refuses_other_things(command, capfd):
    from beam_fkc import FairCenterSketch

    for metric, expected in [("euclidean", "points seen: 2"), (lambda a, b: 0.0, "lambda")]:
        sketch = FairCenterSketch({"a": 2}, 100, metric=metric)
        sketch.update_many([[0.0], [1.0]], ["a", "a"])
        Path("sketch.bin").write_bytes(sketch.to_bytes())
        assert main(["inspect", "sketch.bin"]) == 0
        assert expected in capfd.readouterr().out
    Path("sketch.bin").write_bytes(sketch.to_bytes()[:-1])
    for path, said in [("sketch.bin", "damaged"), (".", "holds no state"), ("no", "cannot read")]:
        assert said in command(f"inspect {path}").errors[0]


def test_state_needs_no_time_column(piped, lines):
    flags = f"{FLAGS} --window 4pts --every 2pts --state state --output out.jsonl"
    for x in range(5):
        piped(flags + " --drain" * (x == 4), text([point(x)]))
    assert [(s["position"], s["partial"]) for s in lines("out.jsonl")][1:] == [
        (4, False),
        (5, True),
    ]
    assert {center["id"] for center in lines("out.jsonl")[-1]["centers"]} <= {1, 2, 3, 4}
