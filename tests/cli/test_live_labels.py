"""`--labels` on a stream: its places, its state, and a backfill."""

import contextlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from beam_fkc._hosts.live import run, state
from beam_fkc._hosts.live.ports import Unwritable
from tests.cli.test_live import text
from tests.operator.test_labels import JOBS, brute_force, by_id, some_records

RECORDS = some_records()
JOB = (
    "--features v --group g --time t --key k --id id --quota a=2 b=1 --window 60s --every 20s "
    "--forget-after 90s --output out.jsonl"
)


def read(ending):
    if ending == "jsonl":
        return by_id(map(json.loads, Path("l.jsonl").read_text().splitlines()))
    if ending == "csv":
        table = pd.read_csv("l.csv")
    else:
        table = pd.concat(map(pd.read_parquet, Path().glob("l-*.parquet")))
        table = table.astype({"id": int, "center_id": float})
        table["window_end"] = table["window_end"].dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    return by_id(table.astype(object).where(table.notna(), None).to_dict("records"))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("ending", ["jsonl", "csv", "parquet"])
@pytest.mark.sweep(quick=1)
def test_each_label_is_in_the_files_once_across_kills(command, lines, monkeypatch, ending):
    """Each run commits once, writes more labels, and dies before the next commit."""
    Path("in.jsonl").write_bytes(text(RECORDS))
    line = f"run in.jsonl --follow --drain {JOB} --state state --labels l.{ending}"
    real, read_at_kills = state.StateFolder.commit, []

    def commit(folder, checkpoint, *rest):
        if len(commits) == 2:
            read_at_kills.append(commits[-1])
            raise Killed
        commits.append(checkpoint.counts["read"])
        real(folder, checkpoint, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(state.StateFolder, "commit", commit)
        patch.setattr(state.Committer, "is_due", True)
        patch.setattr(run, "_FIRST_BATCH", 70)
        patch.setattr(run.LiveRun, "_pace", lambda *_: None)
        for _ in range(3):
            commits = []
            with contextlib.suppress(Killed):
                command(line)
    assert len(read_at_kills) == 3
    assert 0 < read_at_kills[-1] < len(RECORDS)
    assert "of them novel" in command(line).stderr
    assert read(ending) == brute_force(RECORDS, lines("out.jsonl"), JOBS[0])


def test_a_backfill_labels_its_rows_as_the_start_of_the_stream(command, piped, lines):
    Path("past.jsonl").write_bytes(text(RECORDS[:200]))
    assert command(f"run past.jsonl {JOB} --state state --labels l.jsonl").status == 0
    assert piped(f"{JOB} --state state --labels l.jsonl --drain", text(RECORDS[200:])).status == 0
    assert read("jsonl") == brute_force(RECORDS, lines("out.jsonl"), JOBS[0])


def test_a_file_that_the_state_does_not_know_is_refused(piped):
    Path("l.jsonl").write_text("mine\n")
    refused = piped(f"{JOB} --state state --labels l.jsonl", text(RECORDS))
    assert "--labels l.jsonl holds lines" in refused.errors[0]


def test_a_topic_gets_a_message_for_each_label_that_it_takes(piped, lines, monkeypatch):
    class Topic(list):
        flush = prepare = confirm = lambda _: None

        def add(self, label):
            if label["id"] == 7:
                raise Unwritable("it is too large")
            self.append(label)

    opened = contextlib.nullcontext(topic := Topic())
    monkeypatch.setattr("beam_fkc._hosts.live.topics.open_sink", lambda *_: opened)
    assert piped(f"{JOB} --labels kafka://127.0.0.1:9/labels", text(RECORDS)).status == 0
    [reject] = lines("out.rejects.jsonl")
    assert reject["reason"] == "this label could not be written: it is too large"
    assert by_id([*topic, reject["record"]]) == brute_force(RECORDS, lines("out.jsonl"), JOBS[0])


def test_the_golden_folder_goes_on(piped, lines):
    shutil.copytree(Path(__file__).parents[1] / "golden" / "labels-v1", ".", dirs_exist_ok=True)
    assert piped(f"{JOB} --state state --labels l.jsonl --drain", text(RECORDS[60:])).status == 0
    assert read("jsonl") == brute_force(RECORDS, lines("out.jsonl"), JOBS[0])
