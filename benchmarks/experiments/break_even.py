"""From which window size the sketch costs less than solving the whole window."""

import pandas as pd

from benchmarks.experiments.studies import OFTEN


def break_even(results: pd.DataFrame) -> pd.DataFrame:
    """For the oblivious sketch against Jones, both with the polish or both without.

    Each figure is the least window measured from which the sketch is faster at every larger one,
    or missing if it is slower at the largest. Keeping the whole window is counted as free.
    """
    rows = []
    for data, table in results[results.study == "window"].groupby("data", sort=False):
        sketch = table[table.algorithm == "oblivious"].set_index("window")
        jones = table[table.algorithm == "jones"].set_index("window")
        updates_ms = {
            "query_alone": 0,
            f"query_every_{OFTEN}_points": sketch.update_often_us * OFTEN / 1e3,
            "query_once_a_window": sketch.update_us * sketch.index / 1e3,
        }
        for polish, query in ((False, "query_ms"), (True, "polished_query_ms")):
            row = {"data": data, "polish": polish, "largest_window": sketch.index.max()}
            for name, cost in updates_ms.items():
                row[name] = _wins_from(sketch[query] + cost < jones[query])
            rows.append(row)
    return pd.DataFrame(rows).convert_dtypes()


def _wins_from(wins: pd.Series) -> int | None:
    lasting = wins.sort_index(ascending=False).cummin()
    return int(lasting[lasting].index.min()) if lasting.any() else None
