"""Files that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def shipped_file(name: str) -> Path:
    """`name` is its path in a checkout, which has it beside the package. A wheel has it inside."""
    return _PACKAGE / name if (_PACKAGE / name).exists() else _PACKAGE.parent / name
