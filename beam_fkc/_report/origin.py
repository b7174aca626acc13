"""What the summaries were made from, and whether the report's flags agree with it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beam_fkc._core.metrics import METRICS
from beam_fkc._errors import UsageError
from beam_fkc._records.naming import listed
from beam_fkc._records.source_info import fold_name
from beam_fkc._report.selection import SummaryDict, listed_points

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
