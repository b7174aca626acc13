"""Which paths are local. Beam, which is slow to import, is needed only for the others."""

import re

_SCHEME = re.compile(r"\s*[a-zA-Z][-a-zA-Z0-9+.]*://")


def is_local(path: str) -> bool:
    return not _SCHEME.match(path)
