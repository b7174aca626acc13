"""A package's public names, each imported when it is first used.

The package lists them once, under `if TYPE_CHECKING:`, as `from module import name as name`. Type
checkers and editors read that as a re-export, and `lazy_exports` reads the same lines.
"""

import ast
import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_exports(package: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__all__`, `__getattr__` and `__dir__`."""
    module: Any = sys.modules[package]
    source = ast.parse(module.__spec__.loader.get_source(package))
    origins = {
        alias.name: str(node.module)
        for node in ast.walk(source)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.asname == alias.name and not alias.name.startswith("_")
    }

    def load(name: str) -> Any:
        if name not in origins:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(origins[name]), name)

    return sorted(origins), load, lambda: sorted({*vars(module), *origins})
