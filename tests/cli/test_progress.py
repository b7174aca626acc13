import io
import sys
import threading

import pyarrow as pa
import pytest

from beam_fkc._cli.jobs.files import progress
from beam_fkc._cli.jobs.files.progress import ProgressDisplay, count_rows, count_summary


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), timeout=30)


@pytest.mark.parametrize(("terminal", "separator"), [(True, "  "), (False, ", ")])
def test_reading_and_then_summarising_are_shown(monkeypatch, terminal, separator):
    screen = Screen(terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    with ProgressDisplay(rows=40) as shown:
        count_rows(pa.table({"x": range(10)}), shown.token)
        assert screen.shows(f"reading: 10 rows{separator}25%")
        for _ in range(2):
            count_summary({"count": 20}, shown.token, 0.5)
        assert screen.shows(f"summarising: 2 windows{separator}50%")
    assert ("\r" in screen.getvalue()) == terminal


def test_no_share_is_shown_while_rows_of_an_unknown_number_still_come():
    with ProgressDisplay(rows=None) as shown:
        count_rows(pa.table({"x": range(10)}), shown.token)
        count_summary({"count": 5}, shown.token, 1)
        assert shown.state() == ("summarising: 1 windows", 0.5)
        count_rows(pa.table({"x": range(10)}), shown.token)
        assert shown.state() == ("summarising: 1 windows", None)
