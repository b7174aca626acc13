"""The command with windows that follow the calendar: on files, on a pipe, in labels and reports."""

import json
from pathlib import Path

import pytest

from tests.operator.test_calendar import expected_windows, some_times, spans
from tests.transforms.support import as_bounded

JOB = "--features x --time t --time-unit s --k 2 --timezone America/New_York"
TIMES = some_times("autumn")
LINES = [json.dumps({"t": t, "x": t % 97}).encode() + b"\n" for t in TIMES.tolist()]


@pytest.mark.parametrize(("window", "every"), [("month", None), ("week", "day")])
def test_files_and_a_pipe_that_stops_give_the_same_days(command, piped, lines, window, every):
    job = f"{JOB} --window {window}" + (f" --every {every}" if every else "")
    Path("in.jsonl").write_bytes(b"".join(LINES))
    assert command(f"run in.jsonl {job} --output files.jsonl").status == 0
    assert spans(lines("files.jsonl")) == expected_windows("autumn", window, every, TIMES)
    piped(f"{job} --state state --output live.jsonl", b"".join(LINES[:200]))
    piped(f"{job} --state state --output live.jsonl --drain", b"".join(LINES[200:]))
    assert as_bounded(lines("live.jsonl")) == lines("files.jsonl")
    assert command("report files.jsonl --input in.jsonl --output page.html").status == 0


def test_the_hour_that_no_window_holds_has_no_label(command, lines):
    Path("in.jsonl").write_bytes(b"".join(LINES))
    command(f"run in.jsonl {JOB} --window 24h --every day --output out.jsonl --labels labels.jsonl")
    windows = expected_windows("autumn", "24h", "day", TIMES)
    held = {row for row, t in enumerate(TIMES) if any(a <= t < b for a, b, _ in windows)}
    labels = lines("labels.jsonl")
    assert len(held) < len(labels) == len(TIMES)
    assert {label["id"] for label in labels if label["center_id"] is not None} == held
