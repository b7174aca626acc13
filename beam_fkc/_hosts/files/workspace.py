"""What the steps of a pipeline share when its only worker is this process."""

import uuid
from collections import defaultdict
from typing import Any

from beam_fkc._formats.sorting import RowSorter, SpillFiles
from beam_fkc._hosts.files.labels import Labeler

_open: dict[str, "Workspace"] = {}


class Workspace:
    """Keeps data out of the runner, which would hold it all in memory.

    Build and run the pipeline inside a `with` block, whose end frees all files. A runner copies its
    steps, but each copy of a workspace is the workspace itself.
    """

    def __init__(self, pipeline: object) -> None:
        self.files = SpillFiles()
        self.outputs: dict[str, RowSorter] = defaultdict(lambda: RowSorter(self.files))
        self.labeler: Labeler | None = None
        self._pipeline, self._token = pipeline, uuid.uuid4().hex

    @staticmethod
    def of(pipeline: object) -> "Workspace | None":
        return next((each for each in list(_open.values()) if each._pipeline is pipeline), None)

    def __enter__(self) -> "Workspace":
        _open[self._token] = self
        return self

    def __exit__(self, *_: Any) -> None:
        del _open[self._token]
        self.outputs.clear()
        self.labeler = None
        self.files.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self._token,)


def _find(token: str) -> Workspace:
    return _open[token]
