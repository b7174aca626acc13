"""Finds what the scatter plot draws: a plane for the vectors, and a sample of the input."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.points import Points, group_of
from beam_fkc._errors import UsageError
from beam_fkc._formats.read.survey import Survey, survey
from beam_fkc._library.job_options import fields_for
from beam_fkc._library.space import Plane, Space
from beam_fkc._operator.blocks import in_order, times_of
from beam_fkc._operator.settings import with_spellings
from beam_fkc._records.fields import ALL, Fields, scale_of, vector_names
from beam_fkc._records.mapping import map_table
from beam_fkc._records.validation import VectorValidator
from beam_fkc._report.summaries import SummaryDict, listed_points

#: The most points drawn for one window, and for all the windows of a page together.
PER_WINDOW, PER_PAGE = 1000, 300_000
#: The most points drawn for a table, which is its page's only window.
PER_TABLE = 5000


def space_for(
    summaries: Sequence[SummaryDict], options: Mapping[str, Any], fit: str | None
) -> Space:
    """Return the space of the summaries' vectors, as far as their run's keywords are known."""
    metric, length = options["metric"], vector_length(summaries)
    attributes = tuple(options.get("balance") or ())
    if length is None or any("*" in name for name in options.get("features", "*")):
        # With no input, nothing says what a pattern matched.
        return Space(None, metric, attributes=attributes)
    fields = fields_for(options, length)
    if len(fields.features) > 1 and len(vector_names(fields)) != length:
        raise UsageError(
            f"the summaries' vectors have {length} numbers, and --features and --categorical make "
            f"{len(vector_names(fields))}: give those of the run"
        )
    factors = scale_of(options.get("scale"), fields, metric or "euclidean")
    return Space(fields, metric, factors, fit, attributes=attributes)


def fit_planes(summaries: Iterable[SummaryDict], space: Space) -> dict[int, Plane]:
    """Return a plane for each length of vector, since keys may differ in it.

    All windows share it, so that the axes stay the same.
    """
    by_length = defaultdict(list)
    for summary in summaries:
        # Outliers would dominate the components, so they count only if there are no centers.
        for point in summary["centers"] + summary["fixed"] or listed_points(summary):
            by_length[len(point["vector"])].append(point["vector"])
    return {length: space.plane(vectors) for length, vectors in by_length.items()}


def name_places(
    summaries: Iterable[SummaryDict], path: str, fields: Fields, metric: VectorValidator
) -> None:
    """Give each fixed place of the summaries its row of the run's file of places, as a record."""
    own = Fields(fields.features, keep=(ALL,), missing=fields.missing)
    found = survey(path, replace(own, categorical=fields.categorical))
    assert found.fields is not None
    mapped = (map_table(table, found.fields, metric) for table in found.tables())
    blocks = [points for each in mapped for _, points in each.blocks if points.records is not None]
    vectors = [vector for points in blocks for vector in points.vectors.tolist()]
    records = [json.loads(record) for points in blocks for record in points.records]  # type: ignore[union-attr]
    for summary in summaries:
        if [place["vector"] for place in summary["fixed"]] != vectors:
            raise UsageError(f"--fixed {path} does not list the run's places: leave it out")
        for place, record in zip(summary["fixed"], records, strict=True):
            place["record"] = record


class Sample(NamedTuple):
    """Holds the sampled points of one key."""

    points: Points  #: their vectors are coordinates on the plane
    rows: list[list[int]]  #: for each window, which of `points` it draws
    found: list[int]  #: for each window, how many points the input has in it
    sites: np.ndarray | None = None  #: the coordinates of a table's candidates, if it has any


def sample_windows(
    survey: Survey,
    metric: VectorValidator,
    by_key: Mapping[str | None, Sequence[SummaryDict]],
    planes: Mapping[int, Plane],
) -> tuple[dict[str | None, Sample], list[str]]:
    """Draw a bounded random sample of each window's points from the job's input.

    Return each key's sample, and notes on where the input and the summaries disagree.
    """
    lengths = {key: vector_length(summaries) for key, summaries in by_key.items()}
    blocks, rejected = defaultdict(list), 0
    assert survey.fields is not None
    groups = {name for each in by_key.values() for summary in each for name in summary["quotas"]}
    fields = with_spellings(survey.fields, groups, filter(None, by_key))
    for table in survey.tables():
        mapped = map_table(table, fields, metric)
        rejected += len(mapped.rejected)
        for key, points in mapped.blocks:
            if (length := points.vectors.shape[1]) == lengths.get(key):
                times = np.zeros(points.size, np.int64) if points.times is None else points.times
                flat = planes[length].project(points.vectors)
                blocks[key].append(points._replace(vectors=flat, times=times))
    if not blocks and any(lengths.values()):
        raise UsageError(
            "no record of --input has the key and the number of features of any summary: "
            "give the files, --features and --key that `run` had"
        )
    _check_groups(blocks, by_key)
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
    """Return the length of the summaries' vectors, or None if they list no point."""
    shown = (point for each in summaries for point in (*listed_points(each), *each["fixed"]))
    return next((len(point["vector"]) for point in shown), None)


def _check_groups(
    blocks: Mapping[str | None, Sequence[Points]],
    by_key: Mapping[str | None, Sequence[SummaryDict]],
) -> None:
    """Refuse an input in which none of the centers' groups occurs."""
    theirs = {group_of(name) for each in blocks.values() for block in each for name in block.names}
    ours = {point["group"] for key in blocks for each in by_key[key] for point in each["centers"]}
    if ours and not ours & theirs:
        raise UsageError(
            "no record of --input is in the group of any center: give the files and the --group "
            "that `run` had"
        )


def _sample(points: Points, summaries: Sequence[SummaryDict], limit: int) -> Sample:
    """Sample each window. A point has one random priority, so overlapping windows share most."""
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
    """Return where a window starts and stops among the ordered points of its key."""
    if summary["window_end"] is not None:
        edges = [summary[edge].removesuffix("Z") for edge in ("window_start", "window_end")]
        start, stop = times.searchsorted(np.array(edges, "M8[us]").view(np.int64)).tolist()
        return start, stop
    if (position := summary["position"]) is None:
        return 0, len(times)
    stop = position + _generation_start(position, summary["position_time"], times)
    return min(max(stop - summary["count"], 0), len(times)), min(stop, len(times))


def _generation_start(position: int, time: str | None, times: np.ndarray) -> int:
    """Find the row at which a count last started afresh: after the longest gap that fits."""
    if time is None:
        return 0
    micros = np.datetime64(time.removesuffix("Z"), "us").astype(np.int64)
    first, last = (times.searchsorted((micros, micros + 1)) - (position - 1, position)).tolist()
    if not 0 < first <= last:
        return 0
    return first + int(np.diff(times[first - 1 : last + 1]).argmax())
