"""Picks the summaries that a page holds, and finds out what they were made from.

A page holds all of them, unless a browser could not take them. Summaries record their run's
features and metric, so flags that disagree with those are refused, and never drawn wrongly.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._errors import UsageError
from beam_fkc._records.column_names import fold_name, listed

SummaryDict = dict[str, Any]

#: The most summaries on one page, and the most centers in all of them.
MAX_SUMMARIES, MAX_CENTERS = 20_000, 200_000


class Selection(NamedTuple):
    """Holds the summaries that a page shows."""

    by_key: dict[str | None, list[SummaryDict]]  #: each key's, in order of window
    notes: list[str]  #: what was left out


def select(read: Callable[[], Iterable[SummaryDict]], only: Collection[str] = ()) -> Selection:
    """Pick evenly spaced summaries, as many as fit on a page, of the keys in `only` or of all.

    `read` is called twice, first to count, so that the summaries that are left out are never held.
    """
    sizes, centers = Counter[str | None](), 0
    for summary in read():
        if not all(point["vector"] for point in listed_points(summary) + summary["fixed"]):
            raise UsageError("these summaries have no vectors to draw: run without --no-vectors")
        if not only or summary["key"] in only:
            sizes[summary["key"]] += 1
            centers += len(listed_points(summary)) + len(summary["fixed"])
    if absent := [key for key in only if key not in sizes]:
        raise UsageError(f"no summary has the key {absent[0]!r}")
    total = sizes.total()
    limit = max(1, min(MAX_SUMMARIES, MAX_CENTERS * total // centers if centers else total))
    left = dict(islice(sizes.items(), limit))
    step = 1
    while sum(-(-size // step) for size in left.values()) > limit:
        step += 1 + step // 10

    by_key: dict[str | None, list[SummaryDict]] = {key: [] for key in left}
    for summary in read():
        if left.get(key := summary["key"]):
            left[key] -= 1
            if left[key] % step == 0:  # Counted from the end, so that the newest is kept.
                by_key[key].append(summary)
    for summaries in by_key.values():
        summaries.sort(key=_order)
    shown = sum(map(len, by_key.values()))
    note = (
        f"the page holds {shown:,} of {total:,} summaries, evenly spaced, for {len(by_key):,} of "
        f"{len(sizes):,} keys" + ("; --only-key chooses keys" if len(sizes) > 1 else "")
    )
    return Selection(by_key, [note] if shown < total else [])


def listed_points(summary: SummaryDict) -> list[dict[str, Any]]:
    """Return the points that a summary lists: its centers, and then its outliers."""
    return [*summary["centers"], *summary["outliers"]]


def _order(summary: SummaryDict) -> tuple[Any, ...]:
    """Sort by window. Of several summaries of one window, the fullest comes last."""
    time = (summary["window_end"] or summary["position_time"] or "").removesuffix("Z")
    return time, summary["position"] or 0, not summary["partial"], summary["count"]


class Origin(NamedTuple):
    """Holds the features and the metric of a run. Older summaries record neither."""

    features: tuple[str, ...] = ()
    metric: str | None = None

    def with_metric(self, given: str | None) -> "Origin":
        """Take the metric from the flag if none is recorded, and refuse one that differs."""
        if self.metric in METRICS and given not in (None, self.metric):
            raise UsageError(f"--metric is {given}, but the run's was {self.metric}: leave it out")
        return self._replace(metric=self.metric or given)

    def with_features(self, given: Sequence[str], whole: bool) -> "Origin":
        """Take the features from the flags if none are recorded, and refuse any that differ.

        `whole` says that `given` names every coordinate, and so also those of the categories.
        """
        if not self.features:
            return self._replace(features=tuple(given))
        own = self.features if whole else _without_categories(self.features, len(given))
        if not given or tuple(given) == own:
            return self
        folded, own_folded = list(map(fold_name, given)), list(map(fold_name, own))
        if folded == own_folded and len(set(folded)) == len(folded):
            return self
        if sorted(folded) == sorted(own_folded):
            raise UsageError(f"--features is in another order than the run's: {listed(own)}")
        raise UsageError(
            f"the flags give the features {listed(given)}, but the run's were {listed(own)}"
        )


def origin_of(summaries: Sequence[SummaryDict]) -> tuple[Origin, list[str]]:
    """Return what the summaries were made from, and a note if they disagree on it."""
    found = {Origin(tuple(map(str, s["features"])), s["metric"]) for s in summaries} - {Origin()}
    if len(found) > 1:
        return Origin(), ["these summaries are of runs with different features or metrics"]
    return next(iter(found), Origin()), []


def _without_categories(features: tuple[str, ...], count: int) -> tuple[str, ...]:
    return features[:count] if all("=" in name for name in features[count:]) else features
