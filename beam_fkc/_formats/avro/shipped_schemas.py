"""The Avro schemas that ship with the package."""

import json
from typing import Any, Literal

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.summary import summary_schema
from beam_fkc._operator.record import NEWEST_VERSION
from beam_fkc._shipped import shipped_file

#: Those in which messages have been written.
SUMMARY_VERSIONS = tuple(range(2, NEWEST_VERSION + 1))


def load_schema(
    name: Literal["point", "summary", "reject"], version: int | None = None
) -> dict[str, Any]:
    """The schema of an input point, a summary or a reject, as fastavro and Beam take it.

    A summary's is the newest, in which messages are written by default, unless `version` names
    another. Version 3 adds `thinned`, `partial`, `position_time` and `digest`. Version 4 adds `k`,
    `quota_lows`, `fixed`, `cluster_size_error`, `features`, `metric` and a center's `cluster_size`.
    Version 5 adds `late`.
    """
    if name == "summary":
        return summary_schema(NEWEST_VERSION if version is None else checked_version(version))
    if version is not None:
        raise UsageError(f"only the summary's schema has versions, and not that of a {name}")
    return json.loads(shipped_file(f"schemas/{name}.avsc").read_bytes())


def checked_version(version: int) -> int:
    if version not in SUMMARY_VERSIONS:
        known = f"from {SUMMARY_VERSIONS[0]} to {NEWEST_VERSION}"
        raise UsageError(f"the version of the summary's schema must be {known}, not {version!r}")
    return version
