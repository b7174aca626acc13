"""Programs that some tests need, built or installed once into the user's cache folder."""

import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "beam-fkc"
BEAM = version("apache-beam")
CONSTRAINTS = Path(__file__).parents[2] / "constraints.txt"
GO_MODULE = "github.com/apache/beam/sdks/v2"


def prism():
    """Prism for this SDK. Building it takes some minutes."""
    binary = CACHE / f"prism-{BEAM}" / "prism"
    if not binary.exists():
        settings = {"GOBIN": str(binary.parent), "CGO_ENABLED": "0", "GOTOOLCHAIN": "auto"}
        package = f"{GO_MODULE}/go/cmd/prism@v{BEAM}"
        subprocess.run([_go(), "install", package], env=os.environ | settings, check=True)
    return binary


def python_with_gcp():
    """This environment with Google's libraries on top, which would slow every import of Beam."""
    folder = CACHE / f"gcp-{BEAM}-{sys.implementation.cache_tag}"
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    ours = sysconfig.get_path("purelib")
    (packages / "beam_fkc.pth").write_text(f"import site; site.addsitedir({ours!r})\n")
    if not ready.exists():
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "-c", CONSTRAINTS]
        subprocess.run([*install, f"apache-beam[gcp]=={BEAM}"], check=True)
        ready.touch()
    return python


def _go():
    own = CACHE / "go" / "bin" / "go"
    if found := shutil.which("go") or shutil.which(own):
        return found
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if conda is None:
        raise RuntimeError("building Prism needs Go 1.21 or newer on PATH, or conda to install it")
    create = [conda, "create", "--yes", "--prefix", own.parents[1], "--override-channels"]
    subprocess.run([*create, "--channel", "conda-forge", "go"], check=True)
    return own
