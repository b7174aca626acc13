"""A live run whose keys and groups are values that 08c0760 named otherwise than files now do.

The golden files depend on everything here.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

START, STOP, SIZE = 1_700_000_040, 200, 400
WINDOW, EVERY = 120, 40
FLAGS = [
    *("--features=x", "--group=g", "--key=k", "--id=id", "--time=t", "--max-delay=10s"),
    *(f"--window={WINDOW}s", f"--every={EVERY}s", "--k-per-window=4"),
    *("--state=state", "--output=out.jsonl"),
]

#: Each value, and the name that it had in 08c0760.
KEYS = {
    "2024-01-01T00:00:00Z": "2024-01-01T00:00:00Z",
    "true": "true",
    "TRUE": "TRUE",
    " 7.0": "7",
    0.10000000149011612: "0.10000000149011612",
}
#: Each value, and the name that it has now.
GROUPS = {
    "2024-01-02T00:00:00Z": "2024-01-02",
    "false": "False",
    "FALSE": "False",
    "9:30:00": "09:30:00",
}

RECORDS = [
    {
        "id": n,
        "k": list(KEYS)[n % len(KEYS)],
        "g": list(GROUPS)[n % len(GROUPS)],
        "t": START + n,
        "x": n**3 % 9973 / 64,
    }
    for n in range(SIZE)
]


def piped(start, stop):
    return b"".join(json.dumps(record).encode() + b"\n" for record in RECORDS[start:stop])


def record(tree):
    """Return the files that the command of this checkout leaves after `STOP` records."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "beam_fkc", "run", "-", *FLAGS]
        variables = os.environ | {"PYTHONPATH": str(tree)}
        subprocess.run(command, input=piped(0, STOP), cwd=scratch, env=variables, check=True)
        paths = sorted(path for path in Path(scratch).rglob("*") if path.is_file())
        return {path.relative_to(scratch).as_posix(): path.read_bytes() for path in paths}
