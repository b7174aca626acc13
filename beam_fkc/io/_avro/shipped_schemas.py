"""The Avro schemas that ship with the package."""

import json
from pathlib import Path
from typing import Any, Literal

from beam_fkc.io._avro.summary import summary_schema

_PACKAGE = Path(__file__).resolve().parents[2]


def load_schema(name: Literal["point", "summary", "reject"]) -> dict[str, Any]:
    """The schema of an input point, a summary or a reject, as fastavro and Beam take it."""
    if name == "summary":
        return summary_schema()
    # A wheel carries the folder inside the package; a checkout has it alongside.
    folder = _PACKAGE / "schemas"
    if not folder.is_dir():
        folder = _PACKAGE.parent / "schemas"
    return json.loads((folder / f"{name}.avsc").read_bytes())
