"""The line of progress of a run on files."""

import io
import os
import sys
import threading
from pathlib import Path

import pytest

from beam_fkc._cli.command import main
from beam_fkc._hosts import status


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.fileno = lambda: terminal, lambda: 2
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def wait_for(self, text):
        with self.changed:
            self.changed.wait_for(lambda: text in self.getvalue(), timeout=30)


@pytest.mark.parametrize(("terminal", "share"), [(True, " s 100%|"), (False, " s, 100%\n")])
def test_a_terminal_gets_a_bar_and_a_log_a_line(monkeypatch, tmp_path, terminal, share):
    """The run waits at its last write until its progress has been shown."""
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("x\n1\n2\n3\n4\n")
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
    monkeypatch.setattr(os, "get_terminal_size", lambda *_: os.terminal_size((80, 24)))
    monkeypatch.setattr(os, "fsync", lambda _: screen.wait_for("2 windows"))
    monkeypatch.setattr(status, "_LOG_SECONDS", 0.01)
    words = "run in.csv --features x --k 1 --window 2pts --every 2pts --output out.jsonl"
    assert main(words.split()) == 0
    assert share in screen.getvalue().partition("summarising: 2 windows, ")[2]
    assert ("\r" in screen.getvalue()) == terminal
