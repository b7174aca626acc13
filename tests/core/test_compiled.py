"""Kernels are compiled once, whatever arrays users pass, and again only if their code changes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import beam_fkc
from beam_fkc import FairCenterSketch, solve, warm_up

pytestmark = pytest.mark.slow


def entry_kernels():
    warm_up()
    modules = [module for name, module in sys.modules.items() if name.startswith("beam_fkc._")]
    jitted = {
        v for module in modules for v in vars(module).values() if numba.extending.is_jitted(v)
    }
    kernels = [kernel for kernel in jitted if "no_cpython_wrapper" not in kernel.targetoptions]
    assert kernels
    return kernels


def test_no_array_layout_compiles_a_kernel_again():
    kernels = entry_kernels()
    X = np.random.default_rng(0).normal(size=(40, 4))
    frozen = X.copy()
    frozen.flags.writeable = False
    layouts = X[:, :1], X[::-1], np.asfortranarray(X), frozen, X.astype("f4"), X.astype(">f8")
    for points in layouts:
        sketch = FairCenterSketch({0: 2, 1: 1}, 30)
        sketch.update_many(points, (np.arange(80) % 3)[::2])
        assert len(FairCenterSketch.from_bytes(sketch.to_bytes()).query().centers) == 3
        assert set(solve(points, np.broadcast_to(0, 40), {0: 2}).assign(points)[0]) == {0, 1}
    assert {kernel.__name__ for kernel in kernels if len(kernel.signatures) > 1} == set()


def test_kernels_return_only_numbers():
    """Handing Python anything else runs Python code, where a signal would crash the process."""
    plain = numba.types.Number | numba.types.Boolean | numba.types.NoneType
    for kernel in entry_kernels():
        (signature,) = kernel.nopython_signatures
        kind = signature.return_type
        parts = kind.types if type(kind) in (numba.types.Tuple, numba.types.UniTuple) else [kind]
        assert all(isinstance(part, plain) for part in parts), kernel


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
    used = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "solve.small" in used
    assert (
        re.findall("large|outliers|spaces|buckets|thinning|high_dimension|certificate", used) == []
    )


def test_a_table_needs_only_one_solver():
    program = """
import numpy as np, beam_fkc
from beam_fkc._core.solve import small
beam_fkc.solve(np.random.default_rng(0).normal(size=(500, 2)), k=5)
print(len(small.jones_picks.signatures + small.local_search.signatures))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0\n"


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


#: Runs one small kernel, which calls others and reads constants, a tuple and an intrinsic.
PROGRAM = """
import numpy as np
from beam_fkc._core.geometry.distance import distances_from
from beam_fkc._core.geometry.metrics import METRICS

distance = METRICS["euclidean"].distances_from(np.array([[0.0] * 9, [1.0] * 9]), 0)[1]
print(f"{distance:g}", "loaded" if distances_from.stats.cache_hits else "compiled")
"""
NOTICE = "beam-fkc is compiling its kernels, for some seconds; later runs load them from a cache"
COMPILED, LOADED = "3 compiled", "3 loaded"


@pytest.fixture
def package(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(beam_fkc.__file__).parent, tmp_path / "beam_fkc", ignore=ignore)


def run(package, program=PROGRAM, **variables):
    folder = package.parent
    own = {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder / "cache", "PYTHONDONTWRITEBYTECODE": 1}
    environment = os.environ | {name: str(value) for name, value in (own | variables).items()}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


def edit(package, name, old, new):
    path = package / "_core" / "geometry" / name
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


def test_an_edit_outside_the_kernels_compiles_nothing_again(package):
    assert [run(package), run(package)] == [COMPILED, LOADED]
    edit(package, "distance.py", "import math\n", "import math\n\n# A comment.\nUNUSED = 1\n")
    edit(package, "distance.py", "Turn a reduced distance into", "Make of a reduced distance")
    edit(
        package, "distance.py", "    size, total =", '    """A new docstring."""\n    size, total ='
    )
    edit(package, "distance.py", "2 * count < size", "3 * count < size")  # Python calls this.
    edit(package, "distance.py", "variance[axis] < cut", "variance[axis] <= cut")  # another kernel
    edit(package, "jit.py", "enabled = gc.isenabled()", "enabled = bool(gc.isenabled())")
    assert run(package) == LOADED


@pytest.mark.parametrize(
    ("name", "old", "new", "distance"),
    [
        ("distance.py", "coords, row, other))", "coords, row, row))", 0),
        ("distance.py", "math.sqrt(reduced) if spec", "2 * math.sqrt(reduced) if spec", 6),
        ("distance.py", "FUNCTION = range(4)", "FUNCTION = 1, 0, 2, 3", 3),
        ("intrinsics.py", "in (4, 2, 1)", "in (4, 2, 1, 1)", 18**0.5),
        ("jit.py", '"nnan", ', "", 3),
        ("lowering.py", '["nsw"]', "[]", 3),
    ],
    ids=["own code", "callee", "constant", "intrinsic", "options", "pipeline"],
)
def test_an_edit_that_could_change_a_kernel_compiles_it_again(package, name, old, new, distance):
    assert run(package) == COMPILED
    edit(package, name, old, new)
    found, how = run(package).split()
    assert how == "compiled"
    assert float(found) == pytest.approx(distance, rel=1e-5)


def test_the_order_of_a_tuples_fields_counts_though_their_types_stay(package):
    assert run(package) == COMPILED
    edit(package, "distance.py", "    function: int = 0", "    was_function: int = 0")
    edit(package, "distance.py", "    flag: int = 0", "    function: int = 0")
    edit(package, "distance.py", "    was_function: int = 0", "    flag: int = 0")
    assert run(package) == COMPILED


def test_the_cache_passes_over_places_that_cannot_be_written(package, tmp_path):
    (package / "_core" / "geometry" / "__pycache__").touch()
    (tmp_path / "file").touch()
    places = {"NUMBA_CACHE_DIR": tmp_path / "file" / "cache", "XDG_CACHE_HOME": tmp_path / "home"}
    assert [run(package, **places) for _ in range(2)] == [COMPILED, LOADED]
    assert list(tmp_path.glob("home/beam-fkc/distances_from-*"))
    nowhere = places | {"XDG_CACHE_HOME": tmp_path / "file", "TMPDIR": tmp_path}
    (tmp_path / f"beam-fkc-{os.getuid()}").mkdir()
    (tmp_path / f"beam-fkc-{os.getuid()}").chmod(0o777)  # Anyone could have filled it.
    assert [run(package, **nowhere) for _ in range(2)] == [COMPILED, COMPILED]


@pytest.mark.parametrize(
    "change", ["del caching.IndexDataCacheFile", "caching.IndexDataCacheFile.load = None"]
)
def test_kernels_run_without_a_cache_if_numbas_classes_change(package, change):
    program = f"import numba; from numba.core import caching; {change}\n{PROGRAM}"
    assert [run(package, program) for _ in range(2)] == [COMPILED, COMPILED]


@pytest.mark.parametrize(
    "change", ["del typed_passes.NativeLowering", "del numba.core.ssa.reconstruct_ssa"]
)
def test_numbas_own_pipeline_compiles_if_its_classes_change(package, change):
    program = f"import numba; from numba.core import typed_passes; {change}\n{PROGRAM}"
    assert run(package, program) == COMPILED


def test_the_short_pipeline_compiles_every_kernel_with_no_warning(tmp_path):
    program = "import beam_fkc; beam_fkc.warm_up()"
    assert stderr_of(program, tmp_path).splitlines() == [NOTICE]
    assert stderr_of(program, tmp_path) == ""


def test_a_program_that_keeps_a_log_gets_the_notice_there(tmp_path):
    program = "import logging; logging.basicConfig(level='INFO', format='log: %(message)s')"
    assert stderr_of(program + PROGRAM, tmp_path) == f"log: {NOTICE}\n"


def stderr_of(program, cache):
    how = {"env": os.environ | {"NUMBA_CACHE_DIR": str(cache)}, "capture_output": True}
    return subprocess.run([sys.executable, "-c", program], **how, check=True, text=True).stderr


#: Each process is slow between reading the cache's index and writing it, and waits for the other.
RACER = """
import glob, os, sys, time
from numba.core.caching import IndexDataCacheFile
from beam_fkc._core.geometry.jit import jit_entry

@jit_entry
def halved(number):
    return number / 2

def slowly(self, index, save=IndexDataCacheFile._save_index):
    open(f"saving-{os.getpid()}", "w").close()
    end = time.monotonic() + 3
    while len(glob.glob("saving-*")) < 2 and time.monotonic() < end:
        time.sleep(0.01)
    save(self, index)

IndexDataCacheFile._save_index = slowly
print([halved(float(each) if "." in each else int(each)) for each in sys.argv[1:]])
print(len(halved.stats.cache_hits), "loaded")
"""


def test_processes_that_compile_one_kernel_for_different_types_both_store_it(tmp_path):
    (tmp_path / "racer.py").write_text(RACER)
    command = [sys.executable, "racer.py"]
    how = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    racers = [subprocess.Popen([*command, number], **how) for number in ("3", "5.0")]
    assert [racer.wait() for racer in racers] == [0, 0]
    assert subprocess.check_output([*command, "3", "5.0"], **how) == "[1.5, 2.5]\n2 loaded\n"
