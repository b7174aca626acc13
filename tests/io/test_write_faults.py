"""Real faults while an output is being written: the earlier file stands, and nothing is left."""

import os
import signal
import subprocess
import sys

import pytest

from beam_fkc._formats.storage import replacing

WRITER = """
import os, resource, signal, sys
from beam_fkc._formats.storage import replacing
for fault in sys.argv[2:]:
    if not os.fork():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if fault == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        try:
            with replacing(sys.argv[1]) as file:
                file.write(b"new" * 100_000)
                file.flush()
                os.kill(os.getpid(), int(fault))
        except (OSError, KeyboardInterrupt) as error:
            print(type(error).__name__, error, flush=True)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="only Linux has files with no name")
def test_a_kill_an_interrupt_or_no_room(tmp_path):
    output = tmp_path / "out.jsonl"
    output.write_text("earlier")
    faults = [*map(str, map(int, (signal.SIGKILL, signal.SIGTERM, signal.SIGINT))), "full"]
    printed = subprocess.check_output([sys.executable, "-c", WRITER, output, *faults], text=True)
    too_large = f"OSError cannot write {output}: File too large"
    assert printed.splitlines() == ["-9", "-15", "KeyboardInterrupt ", "0", too_large, "0"]
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("out.jsonl", "earlier")
    ]


def test_a_private_output_stays_private(tmp_path):
    output = tmp_path / "out.jsonl"
    output.touch(0o600)
    with replacing(str(output)) as file:
        file.write(b"new")
    assert (output.read_text(), output.stat().st_mode & 0o777) == ("new", 0o600)
