"""Loads the package's public names when they are first used, and finds the files that it ships."""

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
