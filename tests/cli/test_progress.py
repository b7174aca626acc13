"""The line of progress of a run on files."""

import io
import os
import sys
import threading
from pathlib import Path

import pytest

from beam_fkc._cli.command import main
from beam_fkc._core.geometry import compiler
from beam_fkc._core.geometry.jit import jit_entry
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


def test_the_line_tells_of_compiling_while_that_lasts(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal=True))
    monkeypatch.setattr(os, "get_terminal_size", lambda *_: os.terminal_size((80, 24)))
    monkeypatch.setattr(compiler, "compile_kernel", lambda *_: screen.wait_for("\rcompiling"))
    with status.showing_progress(lambda: status.Progress("reading", 1.0)):
        jit_entry(lambda: 0)()
        before = screen.getvalue()
        screen.wait_for("reading")
    assert "\rcompiling the kernels" in before
    assert "reading" in screen.getvalue()
