"""The process ends even if a daemon thread holds a lock that a destructor takes, as in gRPC."""

import subprocess
import sys

import pytest

PROGRAM = """
import atexit, runpy, sys, threading, time
from beam_fkc._cli import run

class Call:
    def __init__(self):
        self.lock = threading.Lock()
        self.lock.acquire()

    def __del__(self):
        self.lock.acquire()

def execute(*_):
    sys.modules["stream"] = type(sys)("stream")
    sys.modules["stream"].call = Call()
    threading.Thread(target=time.sleep, args=[600], daemon=True).start()
    atexit.register(print, "servers stopped", end="")
    ENDING

run.execute = execute
runpy.run_module("beam_fkc", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("ending", "flags", "status", "said"),
    [
        ("pass", [], 0, ""),
        ("raise RuntimeError('lost')", [], 1, "beam-fkc: error: "),
        ("raise RuntimeError('lost')", ["--verbose"], 1, "Traceback"),
        ("raise KeyboardInterrupt", ["--verbose"], 130, "KeyboardInterrupt"),
        ("sys.exit(2)", [], 2, ""),
    ],
)
def test_it_exits_with_its_status_after_exit_handlers(ending, flags, status, said):
    command = [sys.executable, "-c", PROGRAM.replace("ENDING", ending), "run", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=20)
    assert (done.returncode, done.stdout) == (status, "servers stopped")
    assert said in done.stderr
