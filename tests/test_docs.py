"""The fenced `python` and `sh` examples of the README and docs/ run, in order, page by page."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)#]+)[^)]*\)")


def examples(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [(kind, textwrap.dedent(code)) for _, kind, code in blocks if kind in ("python", "sh")]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(sys, "argv", ["example"])
    module = types.ModuleType("docs_example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, str(page), "exec"), vars(module))
        else:
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, timeout=240)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = LINK.findall(BLOCK.sub("", page.read_text("utf-8")))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    links = LINK.findall(PAGES[0].read_text("utf-8"))
    assert {ROOT / link for link in links} >= set(PAGES[1:])
