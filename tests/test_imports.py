"""The shape of the package. `make lint` checks its layers and its import cycles."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("package", "names"),
    [
        ("beam_fkc", "Fields FairCentersResult UsageError DataError SketchSizeWarning warm_up"),
        ("beam_fkc.io", "Dialect survey Survey RegistryError"),
    ],
)
def test_what_public_calls_take_and_raise_is_exported(package, names):
    module, starred = importlib.import_module(package), {}
    exec(f"from {package} import *", starred)
    assert set(names.split()) <= starred.keys() & set(dir(module))
    assert not hasattr(module, "ReadNothing")


@pytest.mark.parametrize("words", ["--help", "run --help", "report --help", "--version"])
def test_help_imports_nothing_slow(words):
    command = [sys.executable, "-X", "importtime", "-m", "beam_fkc", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "beam_fkc._cli" in imported
    assert imported & {"apache_beam", "numba", "pyarrow"} == set()


@pytest.mark.parametrize("package", ["beam_fkc", "beam_fkc.io"])
def test_type_checkers_see_the_names_that_are_loaded(package):
    module = importlib.import_module(package)
    (block,) = (n for n in ast.parse(Path(module.__file__).read_bytes()).body if type(n) is ast.If)
    homes = {alias.name: line.module for line in block.body for alias in line.names}
    assert sorted(homes) == module.__all__
    for name, home in homes.items():
        assert getattr(module, name) is getattr(importlib.import_module(home), name)


@pytest.mark.slow
def test_the_library_needs_neither_beam_nor_arrow_for_arrays():
    code = "import sys, beam_fkc; beam_fkc.solve([[0.0]], k=1); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert {"beam_fkc", "apache_beam", "pyarrow"} & set(done.stdout.split()) == {"beam_fkc"}
