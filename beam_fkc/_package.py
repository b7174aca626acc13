"""Keeps imports few and late, so that the package starts fast, and finds the files it ships."""

import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parent


def lazy_exports(
    package: str, names_by_module: Mapping[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__all__`, `__getattr__` and `__dir__`.

    `names_by_module` gives each module's public names, with spaces between them.
    """
    homes = {name: module for module, names in names_by_module.items() for name in names.split()}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"beam_fkc.{homes[name]}"), name)

    return sorted(homes), load, lambda: sorted({*vars(sys.modules[package]), *homes})


def shipped_file(name: str) -> Path:
    """Return the path of a shipped file, given its path in a checkout.

    A checkout has it beside the package, and a wheel has it inside.
    """
    return _PACKAGE / name if (_PACKAGE / name).exists() else _PACKAGE.parent / name


def hide_slow_libraries() -> None:
    """Make pandas and SciPy seem absent from this process, which must be the command's own.

    PyArrow and numba import them wherever they are installed, and that takes half a second.
    """
    sys.meta_path.insert(0, _Hider())


class _Hider:
    def find_spec(self, name: str, *_: object) -> None:
        if name in ("pandas", "scipy"):
            raise ModuleNotFoundError(f"the command does without {name}", name=name)
