"""Which summaries a page holds: all of them, unless a browser could not take them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any, NamedTuple

from beam_fkc._errors import UsageError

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
