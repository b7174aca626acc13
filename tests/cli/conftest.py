import json
import shlex
import sys
from typing import NamedTuple

import pytest

from beam_fkc._cli.command import main


class Outcome(NamedTuple):
    status: int
    stderr: str

    @property
    def errors(self):
        return [line for line in self.stderr.splitlines() if line.startswith("beam-fkc: error: ")]


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs `beam-fkc` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(shlex.split(line))
        stdout, stderr = capfd.readouterr()
        assert stdout == ""
        return Outcome(status, stderr)

    return run


@pytest.fixture
def lines(tmp_path):
    return lambda name: [json.loads(line) for line in (tmp_path / name).read_bytes().splitlines()]


@pytest.fixture
def piped(command, monkeypatch, tmp_path):
    """Runs `beam-fkc run -` on these bytes."""

    def run(flags, data):
        (tmp_path / "stdin").write_bytes(data)
        with open(tmp_path / "stdin") as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            return command(f"run - {flags}")

    return run


@pytest.fixture
def small_steps(monkeypatch):
    """Makes a run on files read and sort a little at a time, so that small inputs flow."""
    monkeypatch.setattr("beam_fkc._hosts.files.sorting.STEP_BYTES", 10_000)
    monkeypatch.setattr("beam_fkc._formats.read.survey.CHUNK_BYTES", 2000)
