"""The summaries of `select` and `solve` whose pickles are golden.

The golden files depend on everything here. Add cases, and change none.
"""

import pandas as pd

from beam_fkc import select, solve
from tests.released import sketches
from tests.released.sketches import LATER, STORED


def table(rows):
    columns = {"g": [str(sketches.group(row)) for row in rows], "ok": [row % 3 > 0 for row in rows]}
    return pd.DataFrame(sketches.vectors(rows), columns=["lat", "lon"]).assign(**columns)


def _selected(**options):
    return select(table(STORED), ["lat", "lon"], return_summary=True, **options)[1]


CASES = {
    "selected": lambda: _selected(k=4, metric="haversine"),
    "categories": lambda: _selected(k=4, categorical="g", scale="standard", missing=[-999]),
    "groups": lambda: _selected(group="g", quotas={"a": 2, "b": 1}, eligible="ok"),
    "solved": lambda: solve(table(STORED)[["lat", "lon"]], k=3, eligible=table(STORED).ok),
}


def answers(summary):
    """What a summary holds, and how it labels a table whose columns are in another order."""
    nearest, _ = summary.assign(table(LATER)[["g", "lon", "lat"]])
    return {"summary": sketches.fields(summary), "assigned": "".join(map(str, nearest))}
