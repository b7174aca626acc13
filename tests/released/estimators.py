"""The fitted estimators whose pickles are golden.

The golden files depend on everything here. Add cases, and change none.
"""

import pandas as pd

from beam_fkc.sklearn import FairKCenter
from tests.released import sketches
from tests.released.sketches import LATER, QUOTAS, STORED

CASES = {
    "solved": {},
    "solved-table": {},
    "solved-function": {"metric": sketches.lopsided},
    "solved-questions": {"outliers": 2, "fixed": [[0.0, 0.0]], "typical": 0.25},
    "window": {"window": 300, "sticky": 0.5},
    "capped": {"max_points": 120, "scale": [5.0, 0.5], "cluster_sizes": True},
}


def rows(name, numbers):
    points = sketches.vectors(numbers)
    return pd.DataFrame(points, columns=["lat", "lon"]) if name == "solved-table" else points


def groups(numbers):
    return [sketches.group(row) for row in numbers]


def answers(model, name):
    """What a fitted estimator holds, and how it labels rows that it has not seen."""
    return {
        "summary": sketches.fields(model.summary_),
        "center_indices": model.center_indices_.tolist(),
        "predicted": "".join(map(str, model.predict(rows(name, LATER)))),
    }


def record(name):
    """Return the estimator to pickle, and its answers."""
    model = FairKCenter(quotas=QUOTAS, **CASES[name])
    model.fit(rows(name, STORED), groups=groups(STORED))
    return model, answers(model, name)
