"""Kernels are compiled once, whatever arrays users pass, and cached wherever there is room."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import beam_fkc
from beam_fkc import FairCenterSketch, solve, warm_up
from beam_fkc._core.jit import cache

pytestmark = pytest.mark.slow


def compiled_functions():
    warm_up()
    modules = [module for name, module in sys.modules.items() if name.startswith("beam_fkc._core.")]
    return {v for module in modules for v in vars(module).values() if isinstance(v, Dispatcher)}


def entry_kernels():
    kernels = [f for f in compiled_functions() if "no_cpython_wrapper" not in f.targetoptions]
    assert kernels
    return kernels


def test_no_array_layout_compiles_a_kernel_again():
    kernels = entry_kernels()
    X = np.random.default_rng(0).normal(size=(40, 4))
    frozen = X.copy()
    frozen.flags.writeable = False
    for points in (
        X[:, :1],
        X[::-1],
        np.asfortranarray(X),
        frozen,
        X.astype("f4"),
        X.astype(">f8"),
    ):
        sketch = FairCenterSketch({0: 2, 1: 1}, 30)
        sketch.update_many(points, (np.arange(80) % 3)[::2])
        assert len(FairCenterSketch.from_bytes(sketch.to_bytes()).query().centers) == 3
        assert len(solve(points, np.broadcast_to(0, 40), {0: 2}).centers) == 2
    assert {kernel.__name__ for kernel in kernels if len(kernel.signatures) > 1} == set()


@pytest.mark.parametrize("usable", [True, False])
def test_the_cache_passes_over_places_that_cannot_be_written(tmp_path, monkeypatch, usable):
    (tmp_path / "file").touch()
    places = [tmp_path / "file" / "cache", *[tmp_path / "home"] * usable]
    monkeypatch.setattr(cache, "_places", lambda: places)
    folder = cache._folder.__wrapped__()
    assert (folder and folder.parent) == (tmp_path / "home" if usable else None)


def test_kernels_return_only_numbers():
    """Handing Python anything else runs Python code, where a signal would crash the process."""
    plain = numba.types.Number | numba.types.Boolean | numba.types.NoneType
    for kernel in entry_kernels():
        (signature,) = kernel.nopython_signatures
        kind = signature.return_type
        parts = kind.types if type(kind) in (numba.types.Tuple, numba.types.UniTuple) else [kind]
        assert all(isinstance(part, plain) for part in parts), kernel


def test_the_cache_watches_every_file_that_a_kernel_takes_a_name_from():
    files = set()
    for function in (each.py_func for each in compiled_functions()):
        module = inspect.getmodule(function)
        files.add(module.__file__)
        for node in ast.walk(ast.parse(inspect.getsource(module))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("beam_fkc"):
                for name in {alias.name for alias in node.names} & {*function.__code__.co_names}:
                    value = vars(module)[name]
                    files.add(
                        (value if inspect.ismodule(value) else sys.modules[node.module]).__file__
                    )
    assert any(file.endswith("ladder.py") for file in files)
    assert set(map(Path, files)) <= set(cache.sources())


#: Runs one small kernel, whose result holds a constant of ladder.py.
PROGRAM = """
import numpy as np
from beam_fkc._core.sliding.gather import gather
from beam_fkc._core.sliding.ladder import Ladder
from beam_fkc._core.coreset import COVER
from beam_fkc._core.distance import MetricSpec

ladder = Ladder.with_room(1, 2)
ladder.starts[1], ladder.v_attractors[:], ladder.c_attractors[:] = (1, 2, 0), 0, (0, 1)
count = gather(MetricSpec(0), ladder, 9, 0, np.empty(2, np.int64), np.empty(2, COVER))
print(count, "loaded" if gather.stats.cache_hits else "compiled")
"""


def run_in(folder, program=PROGRAM):
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


@pytest.fixture
def package(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(beam_fkc.__file__).parent, tmp_path / "beam_fkc", ignore=ignore)


def test_kernels_are_loaded_until_a_constant_changes(package):
    assert [run_in(package.parent) for _ in range(2)] == ["2 compiled", "2 loaded"]
    ladder = package / "core" / "_sliding" / "ladder.py"
    ladder.write_text(ladder.read_text().replace("REPS = range(3)", "REPS = 1, 0, 2"))
    assert run_in(package.parent) == "1 compiled"


@pytest.mark.parametrize(
    "change",
    [
        "del caching._CacheLocator",
        "caching.FunctionCache.load_overload = caching.FunctionCache.save_overload = None",
    ],
)
def test_kernels_run_without_a_cache_if_numbas_classes_change(package, change):
    program = f"import numba; from numba.core import caching; {change}\n{PROGRAM}"
    assert [run_in(package.parent, program) for _ in range(2)] == ["2 compiled"] * 2


def test_numbas_own_locators_never_serve_a_stale_kernel(package, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_LOCATOR_CLASSES", "InTreeCacheLocator")
    assert run_in(package.parent) == "2 compiled"
    ladder = package / "core" / "_sliding" / "ladder.py"
    ladder.write_text(ladder.read_text().replace("REPS = range(3)", "REPS = 1, 0, 2"))
    assert run_in(package.parent) == "1 compiled"


def test_a_run_in_the_papers_setting_compiles_nothing_else():
    program = """
import sys, numpy as np, beam_fkc
sketch = beam_fkc.FairCenterSketch({0: 14}, 10_000)
sketch.update_many(np.random.default_rng(0).normal(size=(20_000, 2)), np.zeros(20_000, int))
sketch.query()
for name, module in list(sys.modules.items()):
    for value in vars(module).values() if name.startswith("beam_fkc") else ():
        if hasattr(value, "py_func") and value.signatures:
            print(value.py_func.__module__)
"""
    used = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "beam_fkc._core.solvers.small.jones" in used
    assert [
        name for name in used if re.search("large|robust|products|thinning|high_dim", name)
    ] == []


#: Each process is slow between reading the cache's index and writing it, and waits for the other.
RACER = """
import glob, os, sys, time
import numba
from numba.core.caching import IndexDataCacheFile
from beam_fkc._core.jit import cache

def halved(number):
    return number / 2

def slowly(self, index, save=IndexDataCacheFile._save_index):
    open(f"saving-{os.getpid()}", "w").close()
    end = time.monotonic() + 3
    while len(glob.glob("saving-*")) < 2 and time.monotonic() < end:
        time.sleep(0.01)
    save(self, index)

IndexDataCacheFile._save_index = slowly
kernel = numba.njit(halved)
cache.attach(kernel, halved)
print([kernel(float(each) if "." in each else int(each)) for each in sys.argv[1:]])
print(len(kernel.stats.cache_hits), "loaded")
"""


def test_processes_that_compile_one_kernel_for_different_types_both_store_it(tmp_path):
    (tmp_path / "racer.py").write_text(RACER)
    command = [sys.executable, "racer.py"]
    how = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    racers = [subprocess.Popen([*command, number], **how) for number in ("3", "5.0")]
    assert [racer.wait() for racer in racers] == [0, 0]
    assert subprocess.check_output([*command, "3", "5.0"], **how) == "[1.5, 2.5]\n2 loaded\n"


def test_compiling_on_two_cores_leaves_nothing_to_compile():
    subprocess.run([sys.executable, "-m", "beam_fkc._library.warm_up"], check=True)
    program = """
from numba.core import event
import beam_fkc
with event.install_recorder("numba:compile") as compiled:
    beam_fkc.warm_up()
print(len(compiled.buffer))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0\n"
