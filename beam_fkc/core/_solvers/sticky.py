"""Steady centers: as many of the last ones as a slightly larger radius allows."""

import numpy as np

from beam_fkc.core._solvers.instance import Choice, Instance
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points


def with_previous(coreset: Coreset, previous: Coreset) -> tuple[Coreset, np.ndarray]:
    """The coreset with the previous centers that are still in the window, and their rows in it."""
    rows: list[int] = []
    missing: list[int] = []
    for old in np.flatnonzero(previous.ages >= coreset.since).tolist():
        alike = np.flatnonzero(coreset.ages == previous.ages[old]).tolist()
        wanted = _identity(previous.points, old)
        same = (r for r in alike if r not in rows and _identity(coreset.points, r) == wanted)
        if (row := next(same, None)) is None:  # The sketch has since dropped it for a newer one.
            row = coreset.points.size + len(missing)
            missing.append(old)
        rows.append(row)
    if missing:
        coreset = Coreset.union([coreset, previous.only(np.array(missing))])
    return coreset, np.array(rows, np.int64)


def steady(instance: Instance, fresh: Choice, old: np.ndarray, sticky: float) -> Choice:
    """A choice whose radius and bound are within `1 + sticky` of the fresh one's."""

    def good(choice: Choice) -> bool:
        most = 1 + sticky
        return choice.bound <= most * fresh.bound and choice.radius <= most * fresh.radius

    def restored(choice: Choice) -> Choice:
        """A search moves some centers that it need not have: put those back."""
        for row in old[~np.isin(old, choice.centers)].tolist():
            alike = instance.slots[choice.centers] == instance.slots[row]
            for place in np.flatnonzero(alike & ~np.isin(choice.centers, old)).tolist():
                picks = choice.centers.copy()
                picks[place] = row
                if good(trial := instance.complete(picks)):
                    choice = trial
                    break
        return choice

    repaired = instance.complete(old)
    if good(repaired):
        return repaired
    strain = instance.strain(fresh)
    for share in (1, 0.5, 0):  # The polish only estimates the bound, so it may have to aim lower.
        if not good(repaired):
            repaired = instance.polish(repaired, (1 + share * sticky) * strain)
    choices = [restored(choice) for choice in (repaired, fresh) if good(choice)]
    return max(choices, key=lambda choice: np.isin(choice.centers, old).sum())


def _identity(points: Points, row: int) -> tuple[object, ...]:
    labels = (None if column is None else column[row] for column in (points.ids, points.records))
    return points.vectors[row].tobytes(), points.names[points.groups[row]], *labels
