"""Which summaries a page holds: all of them, unless a browser could not take them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.metrics import METRICS
from beam_fkc._errors import UsageError
from beam_fkc._records.column_names import fold_name, listed

SummaryDict = dict[str, Any]

MAX_SUMMARIES, MAX_CENTERS = 20_000, 200_000


class Selection(NamedTuple):
    by_key: dict[str | None, list[SummaryDict]]  #: each key's, in order of window
    notes: list[str]  #: what was left out


def listed_points(summary: SummaryDict) -> list[dict[str, Any]]:
    """The points that a summary lists: its centers, then its outliers."""
    return [*summary["centers"], *summary.get("outliers", ())]


def _order(summary: SummaryDict) -> tuple[Any, ...]:
    """By window. Of several summaries of one, the fullest comes last."""
    time = (summary["window_end"] or summary["position_time"] or "").removesuffix("Z")
    return time, summary["position"] or 0, not summary["partial"], summary["count"]


def select(read: Callable[[], Iterable[SummaryDict]], only: Collection[str] = ()) -> Selection:
    """Reads twice, first to count, so that the summaries left out are never held."""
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


# TODO-JOINED What the summaries were made from, and whether the report's flags agree with it.

#: About how many centers are looked for in the input.
_MAX_SOUGHT = 200


class Origin(NamedTuple):
    """Older summaries record neither part."""

    features: tuple[str, ...] = ()
    metric: str | None = None

    def with_metric(self, given: str | None) -> "Origin":
        if self.metric in METRICS and given not in (None, self.metric):
            raise UsageError(f"--metric is {given}, but the run's was {self.metric}: leave it out")
        return self._replace(metric=self.metric or given)

    def with_features(self, given: Sequence[str], whole: bool) -> "Origin":
        """Unless `given` is the `whole` of a vector, it lacks the categories."""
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


def _without_categories(features: tuple[str, ...], count: int) -> tuple[str, ...]:
    return features[:count] if all("=" in name for name in features[count:]) else features


def origin_of(summaries: Sequence[SummaryDict]) -> tuple[Origin, list[str]]:
    """And a note, if they disagree."""
    found = {Origin(tuple(map(str, s["features"])), s["metric"]) for s in summaries} - {Origin()}
    if len(found) > 1:
        return Origin(), ["these summaries are of runs with different features or metrics"]
    return next(iter(found), Origin()), []


class CenterSearch:
    """Centers are records of the input, so they show the order of features that no name does."""

    def __init__(self, summaries: Sequence[SummaryDict]) -> None:
        vectors = [point["vector"] for summary in summaries for point in listed_points(summary)]
        self._sought: dict[int, set[bytes]] = defaultdict(set)
        for vector in vectors[:: 1 + len(vectors) // _MAX_SOUGHT]:
            bits = _bits(np.array([vector], float))
            self._sought[int(_unordered_hashes(bits)[0])].add(bits.tobytes())
        self._hashes = np.array(list(self._sought), np.uint64)
        self._in_any_order, self._in_order = set[int](), set[int]()

    def see(self, vectors: np.ndarray) -> None:
        hashes = _unordered_hashes(bits := _bits(vectors))
        for row in np.flatnonzero(np.isin(hashes, self._hashes)):
            self._in_any_order.add(code := int(hashes[row]))
            if bits[row].tobytes() in self._sought[code]:
                self._in_order.add(code)

    def check_order(self) -> None:
        """A few may be there in another order by chance, where the input is not all the run's."""
        if len(self._in_any_order - self._in_order) > len(self._sought.keys() - self._in_any_order):
            raise UsageError(
                "--features is in another order than the run's: "
                "the input has the centers' numbers, but in other columns"
            )


def _bits(vectors: np.ndarray) -> np.ndarray:
    """In single precision, and with one zero."""
    with np.errstate(over="ignore"):
        return (vectors.astype(np.float32) + np.float32(0)).view(np.uint32)


def _unordered_hashes(bits: np.ndarray) -> np.ndarray:
    spread = bits * np.uint64(0x9E3779B97F4A7C15)
    return (spread ^ (spread >> np.uint64(29))).sum(axis=1, dtype=np.uint64)
