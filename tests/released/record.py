"""Writes the golden files of a release, by running that release: never the working tree.

    python -m tests.released.record COMMIT

A file that exists is left as it is. What a release promised does not change.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import beam_fkc
from tests.released import (
    estimators,
    folders,
    graphs,
    interface,
    names,
    releases,
    sketches,
    summaries,
)


def contents(tree):
    """The name and the bytes of each golden file."""
    answers = {}
    for name in sketches.CASES:
        stored, answers[name] = sketches.record(name)
        yield f"pickles/{name}.pickle", pickle.dumps(stored, protocol=5)
    fitted = {}
    for name in estimators.CASES:
        model, fitted[name] = estimators.record(name)
        yield f"estimators/{name}.pickle", pickle.dumps(model, protocol=5)
    chosen = {}
    for name, make in summaries.CASES.items():
        chosen[name] = summaries.answers(summary := make())
        yield f"summaries/{name}.pickle", pickle.dumps(summary, protocol=5)
    stopped = {}
    for name in folders.CASES:
        files, stopped[name] = folders.record(name)
        yield from ((f"folders/{name}/{path}", data) for path, data in files.items())
    yield from ((f"names/{path}", data) for path, data in names.record(tree).items())
    lists = {
        "answers": answers,
        "estimators": fitted,
        "summaries": chosen,
        "folders": stopped,
        "graphs": {name: graphs.describe(build(tree)) for name, build in graphs.JOBS.items()},
        "timer-tags": graphs.timer_tags(),
        "imports": {path: interface.describe(path) for path in interface.paths()},
        "flags": {command: interface.flags(command) for command in interface.COMMANDS},
    }
    for name, value in lists.items():
        yield f"{name}.json", f"{_layout(value)}\n".encode()


def _layout(value, indent="", room=100):
    """JSON with a line for each short entry, so that a person can read the file."""
    flat = json.dumps(value)
    if len(flat) <= room or not isinstance(value, dict | list):
        return flat
    inner = indent + " "
    if isinstance(value, list):
        entries, brackets = [_layout(entry, inner) for entry in value], "[]"
    else:
        entries = [f"{json.dumps(key)}: {_layout(entry, inner)}" for key, entry in value.items()]
        brackets = "{}"
    body = ",\n".join(inner + entry for entry in entries)
    return f"{brackets[0]}\n{body}\n{indent}{brackets[1]}"


def write(release, tree):
    if not Path(beam_fkc.__file__).is_relative_to(tree):
        sys.exit(f"beam_fkc was imported from {beam_fkc.__file__}, which is not the release")
    for name, data in contents(tree):
        path = releases.folder(release) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("xb") as file:
                file.write(data)
        except FileExistsError:
            print(f"left as it is: {name}")
        else:
            print(f"written: {name}")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--tree", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.tree:
        return write(args.commit, args.tree)
    with tempfile.TemporaryDirectory() as scratch:
        tree = releases.export(args.commit, Path(scratch))
        # The release's package comes first on the path, and this checkout's tests before its own.
        (first := Path(scratch, "path")).mkdir()
        (first / "tests").symlink_to(releases.ROOT / "tests")
        path = {"PYTHONPATH": f"{first}{os.pathsep}{tree}", "NO_GCE_CHECK": "true"}
        command = [sys.executable, "-P", "-m", __spec__.name, args.commit, f"--tree={tree}"]
        return subprocess.run(command, env=os.environ | path).returncode


if __name__ == "__main__":
    sys.exit(main())
