"""A bounded random sample of each window's points, from the job's input."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from beam_fkc._core.points import Points
from beam_fkc._errors import UsageError
from beam_fkc._formats.read.formats import read_tables
from beam_fkc._formats.read.inference import Survey
from beam_fkc._operator.ordering import in_order, times_of
from beam_fkc._records.mapping import Mapped, map_table
from beam_fkc._records.validation import VectorValidator
from beam_fkc._report.origin import CenterSearch
from beam_fkc._report.projection import Plane
from beam_fkc._report.selection import SummaryDict, listed_points
from beam_fkc.io.files import CHUNK_BYTES

#: The most points drawn for one window, and for all the windows of a page together.
PER_WINDOW, PER_PAGE = 1000, 300_000


class Sample(NamedTuple):
    """The sample of one key."""

    points: Points  #: their vectors are coordinates on the plane
    rows: list[list[int]]  #: for each window, which of `points` it draws
    found: list[int]  #: for each window, how many points the input has in it


def sample_windows(
    survey: Survey,
    metric: VectorValidator,
    by_key: Mapping[str | None, Sequence[SummaryDict]],
    planes: Mapping[int, Plane],
) -> tuple[dict[str | None, Sample], list[str]]:
    """Each key's sample, and notes on where the input and the summaries disagree."""
    lengths = {key: vector_length(summaries) for key, summaries in by_key.items()}
    blocks, rejected = defaultdict(list), 0
    unnamed = [each for own in by_key.values() for each in own if not each["features"]]
    search = CenterSearch(unnamed)
    for mapped in _read(survey, metric):
        rejected += len(mapped.rejected)
        for key, points in mapped.blocks:
            if (length := points.vectors.shape[1]) == lengths.get(key):
                if unnamed:
                    search.see(points.vectors)
                times = np.zeros(points.size, np.int64) if points.times is None else points.times
                flat = planes[length].project(points.vectors)
                blocks[key].append(points._replace(vectors=flat, times=times))
    if not blocks and any(lengths.values()):
        raise UsageError(
            "no record of --input has the key and the number of features of any summary: "
            "give the files, --features and --key that `run` had"
        )
    search.check_order()
    limit = min(PER_WINDOW, PER_PAGE // max(1, sum(map(len, by_key.values()))))
    samples = {
        key: _sample(in_order(Points.concat(blocks.pop(key))), by_key[key], limit)
        for key in list(blocks)
    }
    mismatched = sum(
        key not in samples or samples[key].found[n] != summary["count"]
        for key, summaries in by_key.items()
        if lengths[key]
        for n, summary in enumerate(summaries)
    )
    notes = [f"bad records of the input, which are not drawn: {rejected:,}"] if rejected else []
    if mismatched:
        notes.append(
            f"windows whose count differs from the input's: {mismatched:,}; "
            "are the files and the column flags those of the run?"
        )
    return samples, notes


def vector_length(summaries: Sequence[SummaryDict]) -> int | None:
    shown = (point for each in summaries for point in (*listed_points(each), *each["fixed"]))
    return next((len(point["vector"]) for point in shown), None)


def _read(survey: Survey, metric: VectorValidator) -> Iterator[Mapped]:
    fields = survey.fields
    assert fields is not None
    for path, source in survey.files.items():
        for table in read_tables(
            path, source, fields.columns, CHUNK_BYTES, survey.dialect, fields.features
        ):
            yield map_table(table, fields, metric)


def _sample(points: Points, summaries: Sequence[SummaryDict], limit: int) -> Sample:
    """Each point gets one random priority, so overlapping windows share most of their samples."""
    priorities = np.random.default_rng(0).random(points.size)
    chosen, found = [], []
    for summary in summaries:
        start, stop = _row_range(summary, times_of(points))
        found.append(stop - start)
        if stop - start > limit:
            chosen.append(start + np.sort(np.argpartition(priorities[start:stop], limit)[:limit]))
        else:
            chosen.append(np.arange(start, stop))
    used = np.unique(np.concatenate(chosen))
    return Sample(points.take(used), [used.searchsorted(rows).tolist() for rows in chosen], found)


def _row_range(summary: SummaryDict, times: np.ndarray) -> tuple[int, int]:
    """A window's rows among the ordered points of its key."""
    if summary["window_end"] is not None:
        edges = [summary[edge].removesuffix("Z") for edge in ("window_start", "window_end")]
        start, stop = times.searchsorted(np.array(edges, "M8[us]").view(np.int64)).tolist()
        return start, stop
    if (position := summary["position"]) is None:
        return 0, len(times)
    stop = position + _generation_start(position, summary["position_time"], times)
    return min(max(stop - summary["count"], 0), len(times)), min(stop, len(times))


def _generation_start(position: int, time: str | None, times: np.ndarray) -> int:
    """The row at which a count last started afresh: after the longest gap that fits its time."""
    if time is None:
        return 0
    micros = np.datetime64(time.removesuffix("Z"), "us").astype(np.int64)
    first, last = (times.searchsorted((micros, micros + 1)) - (position - 1, position)).tolist()
    if not 0 < first <= last:
        return 0
    return first + int(np.diff(times[first - 1 : last + 1]).argmax())
