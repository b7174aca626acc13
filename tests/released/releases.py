"""The released commits: their golden files, and their code."""

import json
import subprocess
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
GOLDEN = ROOT / "tests" / "golden"

#: Oldest first. To add one, run `python -m tests.released.record COMMIT` and list it here.
RELEASES = ["95bed13", "08c0760"]


def folder(release):
    return GOLDEN / f"release-{release}"


def golden(release, name):
    return json.loads((folder(release) / f"{name}.json").read_text("utf-8"))


def cases(name):
    """(release, key) for each key of a golden file, in every release that has the file."""
    having = [release for release in RELEASES if (folder(release) / f"{name}.json").exists()]
    return [(release, key) for release in having for key in golden(release, name)]


def export(release, parent):
    """The files of a commit, in a folder under `parent`. An earlier export is used again."""
    tree = parent / release
    if tree.is_dir():
        return tree
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=parent) as scratch:
        archive = Path(scratch, "archive.tar")
        command = ["git", "archive", f"--output={archive}", release]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(
                f"the released commit {release} is not in this checkout. In a shallow clone, run "
                f"`git fetch --unshallow`. Git said: {done.stderr.strip()}"
            )
        with tarfile.open(archive) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
            files.extractall(Path(scratch, "tree"))
        Path(scratch, "tree").rename(tree)
    return tree
