"""What MkDocs adds to the pages: the command's own help, and the project's files that they cite."""

import os
import posixpath
import re
import subprocess
import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[([^\]]*)\]\((\.\./[^)#]*)(#[^)]*)?\)")
HELP = re.compile(r"^<!-- beam-fkc ([\w -]+) -->$", re.MULTILINE)


def cited(page, target):
    """The path from the project's root, if the target is outside the manual."""
    path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.src_uri), target))
    return None if path.startswith("docs/") else path


def on_files(files, config):
    """Each is copied as text, which a browser shows and does not run."""
    pages = files.documentation_pages()
    paths = {cited(page, link[1]) for page in pages for link in LINK.findall(page.content_string)}
    for path in sorted(filter(None, paths)):
        if (ROOT / path).is_file():
            files.append(File.generated(config, f"source/{path}.txt", abs_src_path=ROOT / path))
    return files


def on_page_markdown(markdown, page, **_):
    def relink(link):
        if (path := cited(page.file, link[2])) is None:
            return link[0]
        if (ROOT / path).is_dir():
            return link[1]
        return f"[{link[1]}]({'../' * page.file.src_uri.count('/')}source/{path}.txt)"

    return HELP.sub(printed_help, LINK.sub(relink, markdown))


def printed_help(marker):
    command = [sys.executable, "-m", "beam_fkc", *marker[1].split()]
    text = subprocess.check_output(command, env=os.environ | {"COLUMNS": "96"}, text=True)
    return f"```text\n{text}```"
