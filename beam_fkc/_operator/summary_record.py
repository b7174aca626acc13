"""Declares the summary that users get, once for every format.

The Avro schema, the Avro encoding and decoding, and the check of `read_summaries` follow from these
classes, and mypy holds the dicts of `outputs.py` to them. A field is `name: Annotated[type, doc]`.
One that is added after a release goes last and has a `Default`, with which older files are read. It
starts a new version of the schema, since the released versions must not change.
"""

import copy
import functools
from collections.abc import Mapping
from types import UnionType
from typing import (
    Annotated,
    Any,
    NamedTuple,
    NewType,
    TypedDict,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

#: ISO 8601 in UTC, with a fraction only where there is one.
IsoTime = NewType("IsoTime", str)
JsonObject = dict[str, Any]


#: The version of the schema that files are written in.
NEWEST_VERSION = 5


class Default(NamedTuple):
    """Gives the value of a field in summaries that are older than the field."""

    value: Any
    since: int  #: the first version of the schema that has the field


class PointRecord(TypedDict):
    """Is a center or an outlier."""

    id: int | str | None
    group: str
    timestamp: IsoTime | None
    vector: list[float]
    record: Annotated[JsonObject, "The kept columns, as the text of a JSON object."]
    cluster_size: Annotated[
        int | None,
        "How many points of the window are nearest to it. "
        "Null for an outlier, and unless the job asks for cluster sizes.",
        Default(None, since=4),
    ]


class PlaceRecord(TypedDict):
    """Is a fixed place."""

    vector: list[float]
    cluster_size: Annotated[int | None, "As that of a center."]


class SummaryRecord(TypedDict):
    """Is the summary of one window of one key."""

    key: Annotated[str | None, "Null when the job has no key."]
    window_start: Annotated[IsoTime | None, "Start of a time window, included."]
    window_end: Annotated[IsoTime | None, "End of a time window, excluded."]
    position: Annotated[int | None, "For a count window, how many points the key has taken so far."]
    count: Annotated[int, "The exact number of points in the window."]
    radius_bound: Annotated[
        float | None,
        "Every point of the window but the outliers is within this of a center. "
        "Null if there is no center.",
    ]
    optimum_bound: Annotated[float, "No fair choice of centers has a smaller radius."]
    quotas: Annotated[dict[str, int], "The most centers that each group may give."]
    shortfall: Annotated[
        dict[str, int], "For each group with fewer points than its quota, how many it lacks."
    ]
    centers: list[PointRecord]
    outliers: Annotated[
        list[PointRecord],
        "The points that radius_bound leaves out. Empty unless the job allows outliers.",
        Default([], since=2),
    ]
    thinned: Annotated[
        bool,
        "Whether the sketch dropped points of this window to stay under its cap. "
        "Both bounds hold, but the radius then has no guaranteed ratio to the optimum.",
        Default(False, since=3),
    ]
    partial: Annotated[
        bool, "Whether a live run was ended before this window was.", Default(False, since=3)
    ]
    position_time: Annotated[
        IsoTime | None,
        "For a count window, the time that the key had reached at this position.",
        Default(None, since=3),
    ]
    digest: Annotated[
        str | None,
        "A hash of all the other fields. A summary is a repeat only if this is the same.",
        Default(None, since=3),
    ]
    k: Annotated[int | None, "The number of centers that was asked for.", Default(None, since=4)]
    quota_lows: Annotated[
        dict[str, int],
        "For each group whose quota is a range, its low end, against which shortfall counts.",
        Default({}, since=4),
    ]
    fixed: Annotated[
        list[PlaceRecord],
        "The places that already serve. In radius_bound and optimum_bound they count as centers.",
        Default([], since=4),
    ]
    cluster_size_error: Annotated[
        int | None,
        "Each cluster_size is within this of the true one, with 99% confidence. 0 if exact.",
        Default(None, since=4),
    ]
    features: Annotated[
        list[str],
        "The names of a vector's numbers: the features, of which an array is one, "
        "then column=value for each category. Empty if vectors are left out.",
        Default([], since=4),
    ]
    metric: Annotated[
        str | None, "The name of the metric that both bounds are in.", Default(None, since=4)
    ]
    late: Annotated[
        int,
        "How many records of the key, since its summary before, came too late for at least one "
        "of their windows.",
        Default(0, since=5),
    ]
    scale: Annotated[
        dict[str, float] | None,
        "The factors by which features are multiplied in every distance. Empty if there are "
        "none, and null if vectors are left out.",
        Default(None, since=5),
    ]
    options: Annotated[
        JsonObject,
        "The job's window, and the columns that play each part, as the text of a JSON object "
        "whose keys are those of the options.",
        Default({}, since=5),
    ]


#: Each record's name and doc in a schema.
RECORDS: Mapping[Any, tuple[str, str]] = {
    SummaryRecord: (
        "Summary",
        "The fair centers of one window of one key. Fields added later have defaults.",
    ),
    PointRecord: ("Center", "A point of the window, chosen to stand for those near it."),
    PlaceRecord: ("Place", "A fixed place: it covers points, and uses no quota."),
}


class RecordField(NamedTuple):
    """Describes one field of those records."""

    name: str
    hint: Any  #: its Python type
    doc: str | None = None
    default: Default | None = None


@functools.cache
def fields_of(record: Any) -> tuple[RecordField, ...]:
    """Return the fields of one of those records, in order."""
    return tuple(
        RecordField(name, *(get_args(hint) if get_origin(hint) is Annotated else [hint]))
        for name, hint in get_type_hints(record, include_extras=True).items()
    )


def with_defaults(stored: Any, record: Any = SummaryRecord) -> Any:
    """Add to a summary that any release stored the fields that have come since."""
    for name, hint, _, default in fields_of(record):
        if default is not None:
            stored.setdefault(name, copy.copy(default.value))
        if (inner := item_record(hint)) is not None:
            for item in stored[name]:
                with_defaults(item, inner)
    return stored


def alternatives(hint: Any) -> tuple[Any, ...]:
    """Return the members of a union, or else the type alone."""
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def item_record(hint: Any) -> Any:
    """Return the class of the items if this is a list of records, or else None."""
    return get_args(hint)[0] if get_origin(hint) is list and get_args(hint)[0] in RECORDS else None
