"""The Avro schemas that ship with the package."""

import json
from pathlib import Path
from typing import Any, Literal

_PACKAGE = Path(__file__).resolve().parents[1]


def load_schema(name: Literal["point", "summary", "reject"]) -> dict[str, Any]:
    """The schema of an input point, a summary or a reject, as fastavro and Beam take it."""
    # A wheel carries the folder inside the package; a checkout has it alongside.
    folder = _PACKAGE / "schemas"
    if not folder.is_dir():
        folder = _PACKAGE.parent / "schemas"
    return json.loads((folder / f"{name}.avsc").read_bytes())
