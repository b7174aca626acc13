"""Picks the summaries that a page holds, and finds out what they were made from.

A page holds all of them, unless a browser could not take them. Summaries record their run's
columns, metric and scale, so flags that disagree with those are refused, and never drawn wrongly.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._errors import UsageError
from beam_fkc._library.job_options import contradicted, named_columns, recorded_options
from beam_fkc._library.space import natural_order
from beam_fkc._records.column_names import fold_name, listed

SummaryDict = dict[str, Any]

#: The most summaries on one page, and the most centers in all of them.
MAX_SUMMARIES, MAX_CENTERS = 20_000, 200_000

#: The options that decide which points a window has, and where they are drawn.
_OF_THE_PICTURE = ("categorical", "scale", "group", "eligible", "key", "time", "timezone", "id")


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

    by_key: dict[str | None, list[SummaryDict]] = {k: [] for k in sorted(left, key=natural_order)}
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
    """Holds what the summaries record of their run. The older they are, the less that is."""

    names: tuple[str, ...] = ()  #: of a vector's numbers
    metric: str | None = None
    options: Mapping[str, Any] = {}  #: keywords of `FairCenters`
    timed: bool = False  #: whether its records had times, from a column or from a broker

    def completed(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the run's keywords: those recorded, and the rest as the flags give them.

        Raise UsageError if a flag contradicts the record.
        """
        if self.metric in METRICS and (metric := given.get("metric")) not in (None, self.metric):
            raise UsageError(f"--metric is {metric}, but the run's was {self.metric}: leave it out")
        if self.options:
            self._check_columns(given)
            recorded = {name: self.options[name] for name in ("features", "categorical", "scale")}
        else:
            categorical = dict(given.get("categorical", ()))
            recorded = named_columns(self.names, categorical) if self.names else {}
        if recorded and not any("*" in name for name in given.get("features", "*")):
            self._check_features(given["features"], recorded["features"])
        return {**self.options, **given, **recorded, "metric": self.metric or given.get("metric")}

    def _check_columns(self, given: Mapping[str, Any]) -> None:
        # Where a broker gave the times, a file of the same records has them in a column.
        free = ("time", "timezone") if self.timed and "time" not in self.options else ()
        flags = {n: given[n] for n in _OF_THE_PICTURE if n in given and n not in free}
        if name := contradicted({"timezone": "UTC", **self.options}, flags):
            own = self.options.get(name)
            had = f"the run's was {shown_option(own):.200}" if own else "the run had none"
            raise UsageError(f"--{name} is not as in the run, since {had}: leave it out")

    def _check_features(self, given: Sequence[str], own: Sequence[str]) -> None:
        if not self.options and all("=" in name for name in own[len(given) :]):
            own = own[: len(given)]  # The rest may be categories.
        folded, own_folded = list(map(fold_name, given)), list(map(fold_name, own))
        if folded == own_folded:
            return
        if sorted(folded) == sorted(own_folded):
            raise UsageError(f"--features is in another order than the run's: {listed(own)}")
        raise UsageError(
            f"the flags give the features {listed(given)}, but the run's were {listed(own)}"
        )


def origin_of(summaries: Sequence[SummaryDict]) -> tuple[Origin, list[str]]:
    """Return what the summaries were made from, and a note if they disagree on it."""
    found = {(tuple(map(str, s["features"])), s["metric"]) for s in summaries} - {((), None)}
    if len(found) > 1:
        return Origin(), ["these summaries are of runs with different features or metrics"]
    names, metric = next(iter(found), ((), None))
    options, *others = [each for each in map(recorded_options, summaries) if each] or [{}]
    for other in others:
        if name := other != options and contradicted(options, _of_the_picture(other)):
            return Origin(names, metric), [f"these summaries are of runs that differ in --{name}"]
    timed = any(summary["window_end"] or summary["position_time"] for summary in summaries)
    return Origin(names, metric, options, timed), []


def shown_option(value: Any) -> str:
    """Return an option's value much as its flag takes it. Of categories it names the columns."""
    if isinstance(value, Mapping):
        return ", ".join(
            f"{n}={v:.7g}" if isinstance(v, float | int) else n for n, v in value.items()
        )
    return value if isinstance(value, str) else ", ".join(value)


def _of_the_picture(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options.get(name) for name in _OF_THE_PICTURE}
