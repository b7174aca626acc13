"""The fenced `python` and `sh` examples of the README and docs/ run, in order, page by page.

An `output` block is what the Python before it prints. `bash` blocks install, or need a cluster.
"""

import doctest
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import textwrap
import types
from collections import Counter
from pathlib import Path

import pytest

import beam_fkc.io
from beam_fkc._cli.demo import _write_flights

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)")
HEADING = re.compile(r"^#+ +(.*?) *$", re.MULTILINE)


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    kinds = "python", "sh", "output"
    return [(kind, textwrap.dedent(code)) for _, kind, code in blocks if kind in kinds]


def timed(page):
    """A shell block starts processes."""
    return pytest.param(page, marks=[pytest.mark.slow] * ("sh" in dict(examples(page))))


@pytest.mark.parametrize("page", [timed(p) for p in PAGES if examples(p)], ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "pipelines", tmp_path / "pipelines")
    monkeypatch.chdir(tmp_path)
    if page == PAGES[0]:  # It reads what the demo leaves.
        _write_flights(Path("beam-fkc-demo/flights.csv"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(sys, "argv", ["example"])
    module = types.ModuleType("docs_example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for kind, code in examples(page):
        if kind == "python":
            capsys.readouterr()
            exec(compile(code, str(page), "exec"), vars(module))
        elif kind == "output":
            assert capsys.readouterr().out == code
        else:
            done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, timeout=240)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them: no punctuation, hyphens for spaces, and a number on each repeat."""
    titles = (re.sub(r"\]\(.*?\)", "", title) for title in HEADING.findall(prose(page)))
    counts = Counter(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def broken_links(page):
    def leads_somewhere(path, anchor):
        target = page.parent / path if path else page
        if anchor and target.is_file() and target.suffix == ".md":
            return anchor in anchors(target)
        return target.exists()

    return [link for link in LINK.findall(prose(page)) if not leads_somewhere(*link)]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "pipelines/README.md"], ids=name_of)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_page_or_heading_is_noticed(tmp_path):
    (tmp_path / "other.md").write_text("# Keys, `ids` and more\n```sh\n# a comment\n```\n")
    good = "[a](#top) [b](#top-1) [c](other.md#keys-ids-and-more) [d](https://example.org/#x)"
    bad = "[e](#top-2) [f](other.md#top) [g](other.md#a-comment) [h](gone.md#top)"
    (page := tmp_path / "page.md").write_text(f"# Top\n## Top\n{good} {bad}")
    broken = ["#".join(link) for link in broken_links(page)]
    assert broken == ["#top-2", "other.md#top", "other.md#a-comment", "gone.md#top"]


def test_the_first_page_leads_to_every_other():
    listed = {(ROOT / "docs" / path) for path, _ in LINK.findall(prose(ROOT / "docs/index.md"))}
    assert listed == set(PAGES[1:]) - {ROOT / "docs/index.md"}


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: (\S+)", prose(ROOT / "docs/reference/api.md"), re.MULTILINE)
    for package in (beam_fkc, beam_fkc.io):
        assert {f"{package.__name__}.{name}" for name in package.__all__} <= set(listed)


@pytest.mark.parametrize(
    "name", ["solve", "select", "FairCenterSketch", "Summary", "Fields", "sklearn.FairKCenter"]
)
def test_the_example_in_a_docstring_is_true(name):
    documented = pkgutil.resolve_name(f"beam_fkc.{name}")
    names = {documented.__name__: documented}
    example = doctest.DocTestParser().get_doctest(documented.__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
