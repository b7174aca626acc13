"""Restates the summaries of a run with `balance`, whose groups are combinations of values.

Those are too many for colours. So the first attribute stands for the group, the others become
columns, and the quotas become a table of each attribute's values.
"""

from collections.abc import Sequence
from typing import Any

from beam_fkc._core.points import Ineligible, group_of
from beam_fkc._library.views import balance_rows, values_of
from beam_fkc._report.points import Sample
from beam_fkc._report.summaries import SummaryDict


def by_attribute(summary: SummaryDict, attributes: Sequence[str]) -> SummaryDict:
    """Return the summary with no quotas, but with the rows of their table as `balance`."""

    def restated(point: dict[str, Any]) -> dict[str, Any]:
        first, *others = values_of(point["group"], attributes)
        record = dict(zip(attributes[1:], others, strict=False)) | point.get("record", {})
        return point | {"group": first, "record": record}

    lows = summary["quota_lows"]
    quotas = {name: (lows.get(name, high), high) for name, high in summary["quotas"].items()}
    return summary | {
        "balance": balance_rows(attributes, [each["group"] for each in summary["centers"]], quotas),
        "quotas": {},
        "quota_lows": {},
        "shortfall": {},
        "centers": list(map(restated, summary["centers"])),
        "outliers": list(map(restated, summary["outliers"])),
    }


def by_first_attribute(sample: Sample, attributes: Sequence[str]) -> Sample:
    """Return the sample with each point in the group of its first value."""

    def renamed(name: Any) -> Any:
        first = values_of(group_of(name), attributes)[0]
        return Ineligible(first) if isinstance(name, Ineligible) else first

    points = sample.points
    return sample._replace(points=points._replace(names=tuple(map(renamed, points.names))))
