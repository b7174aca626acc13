"""Answer the plain queries of many windows in one call of a kernel.

A query is *plain* if it needs only the small solver's start and one search, as those of most jobs
do. Its answer is exactly that of `query.solve_coreset`, whose many short steps in Python cost more
than the solving does. The kernel does not hold the GIL, so another thread can run it meanwhile.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import COVER, Coreset
from beam_fkc._core.geometry.distance import MetricSpec, bounding_columns
from beam_fkc._core.geometry.jit import inner_form, jit_alloc, jit_entry, jit_noalloc
from beam_fkc._core.solve import instance, small, small_search
from beam_fkc._core.solve.demand import Demand, question_of, quotas_for
from beam_fkc._core.solve.instance import MANY_COORDINATES, SMALL_K, rounded_inward
from beam_fkc._core.solve.problem import SearchPlan
from beam_fkc._core.solve.query import Answer, bounds_meet, reported_bounds, solve_coreset
from beam_fkc._core.solve.small import search_steps
from beam_fkc._core.solve.small_search import Table
from beam_fkc._options.catalog import QueryOptions

_jones, _fill = inner_form(small.jones_picks), inner_form(small.fill_centers)
_margins, _radius_bound = inner_form(instance.margins), inner_form(instance.radius_bound)
_local_search = inner_form(small_search.local_search)


def is_plain(coreset: Coreset, config: Config, options: QueryOptions) -> bool:
    """Say whether a query of a window is plain. An option that adds a step must be named here."""
    own, (rows, dimensions) = config.options, coreset.points.vectors.shape
    return (
        0 < rows * (dimensions + 1) < MANY_COORDINATES
        and config.question.k <= SMALL_K
        and options.effort <= 1
        and options.sticky is None
        and options.typical is None
        and own.solver == "jones"
        and not (own.outliers or own.balance or len(config.fixed) or config.sampled)
        and not (coreset.thinned or config.metric.function)
    )


class _Problems(NamedTuple):
    """Holds the windows' problems. Each array has them one after another."""

    first_row: np.ndarray  #: window -> where its rows begin; one more entry ends all
    coords: np.ndarray
    cover: np.ndarray
    ages: np.ndarray
    group_index: np.ndarray
    first_group: np.ndarray  #: window -> where its groups begin, likewise
    capacity: np.ndarray
    least: np.ndarray
    k: np.ndarray  #: by window
    steps: np.ndarray  #: window -> the length of its search


class _Found(NamedTuple):
    """Holds two solutions for each window: the start, and the same after the search."""

    centers: np.ndarray  #: [window, solution, center] -> its row in the window, oldest first
    bound: np.ndarray  #: [window, solution], as in a `Solution`
    optimum: np.ndarray  #: window -> a bound under its optimum, before rounding
    slack: np.ndarray  #: by window, as in an `Instance`


class PlainQueries:
    """Holds plain queries whose points have one metric and one dimension, and answers them."""

    def __init__(self, windows: Sequence[tuple[Coreset, Config]], options: QueryOptions) -> None:
        self._windows, self._options, self._metric = windows, options, windows[0][1].metric
        coresets = [coreset for coreset, _ in windows]
        questions = [question_of(config, options) for _, config in windows]
        self._asked = [question.k for question in questions]
        self._quotas, tables = zip(
            *(
                quotas_for(*window, *asked)
                for window, asked in zip(windows, questions, strict=True)
            ),
            strict=True,
        )
        rows = [len(coreset.ages) for coreset in coresets]
        first_group = _starts([len(table.names) for table in tables])
        pairs = zip(tables, coresets, strict=True)
        group_index = np.concatenate([table.group_index(each.points) for table, each in pairs])

        # What `Demand.of` works out for one window, for all of them at once.
        firsts, lows = first_group[:-1], np.concatenate([table.lows for table in tables])
        sizes = np.bincount(group_index + firsts.repeat(rows), minlength=len(lows))
        least = np.minimum(sizes, lows)
        capacity = np.minimum(sizes, np.concatenate([table.quotas for table in tables]))
        k = np.minimum(self._asked, np.add.reduceat(capacity, firsts))
        self._lacking = np.add.reduceat(lows - least, firsts)

        self._vectors = np.concatenate([coreset.points.vectors for coreset in coresets])
        covers = bytearray().join([coreset.cover.tobytes() for coreset in coresets])
        effort, shapes = options.effort * options.polish, zip(k.tolist(), rows, strict=True)
        self._problems = _Problems(
            _starts(rows),
            self._metric.embed(self._vectors),
            np.frombuffer(covers, COVER),  # NumPy would join them field by field, and slowly.
            np.concatenate([coreset.ages for coreset in coresets]),
            group_index,
            first_group,
            capacity,
            least,
            k,
            np.array([search_steps(centers, size, 0, effort) for centers, size in shapes]),
        )
        count = len(windows)
        centers = np.zeros((count, 2, k.max()), np.int64)
        self._found = _Found(centers, np.zeros((count, 2)), np.zeros(count), np.zeros(count))

    def solve(self) -> None:
        """Do the work. Any thread may call it, once and before `answers`."""
        self._metric.run(_solve_all, self._problems, SearchPlan(), self._found)

    def answers(self) -> Iterator[Answer]:
        """Yield the answer for each window, in turn."""
        metric, width = self._metric, self._problems.coords.shape[1]
        no_outliers = self._windows[0][0].points.take(slice(0))
        loses_digits = metric.lost_digits(self._vectors) > 0
        counts, lacking = self._problems.k.tolist(), self._lacking.tolist()
        bounds, optima, slacks = (each.tolist() for each in self._found[1:])
        for at, (coreset, config) in enumerate(self._windows):
            if not counts[at]:
                yield solve_coreset(coreset, config, self._options)
                continue
            optimum = rounded_inward(metric, width, optima[at], slacks[at])
            solution = 0 if bounds_meet(bounds[at][0], optimum) else 1
            kept = coreset.only(self._found.centers[at, solution, : counts[at]])
            named = [kept.points.vectors] if loses_digits else []
            yield Answer(
                kept,
                no_outliers,
                *reported_bounds(metric, width, bounds[at][solution], optimum, named),
                self._quotas[at],
                Demand.of(coreset, config, self._options, None).shortfall if lacking[at] else {},
                False,
                self._asked[at],
                config.fixed,
            )


def _starts(sizes: list[int]) -> np.ndarray:
    return np.array(list(accumulate(sizes, initial=0)))


@jit_entry
def _solve_all(spec: MetricSpec, problems: _Problems, plan: SearchPlan, found: _Found) -> None:
    for window in range(len(problems.k)):
        if problems.k[window]:
            _solve(spec, problems, window, plan, found)
            ages = problems.ages[problems.first_row[window] :]
            for solution in range(2):
                _sort_by_age(found.centers[window, solution][: problems.k[window]], ages)


@jit_noalloc
def _sort_by_age(rows: np.ndarray, ages: np.ndarray) -> None:
    """Put a few rows in the order of `Coreset.oldest_first`."""
    for last in range(1, len(rows)):
        for at in range(last, 0, -1):
            a, b = rows[at - 1], rows[at]
            if ages[a] < ages[b] or (ages[a] == ages[b] and a < b):
                break
            rows[at - 1], rows[at] = b, a


@jit_alloc
def _solve(
    spec: MetricSpec, problems: _Problems, window: int, plan: SearchPlan, found: _Found
) -> None:
    """Do for one window what `Instance.start` and then `Instance.polish` do."""
    first, stop = problems.first_row[window], problems.first_row[window + 1]
    low, high = problems.first_group[window], problems.first_group[window + 1]
    coords, rows, k = problems.coords[first:stop], stop - first, problems.k[window]
    no_outliers, least_held = int64(0), int64(1)
    table = Table(
        coords=coords,
        columns=bounding_columns(spec, coords),
        group_index=problems.group_index[first:stop],
        capacity=problems.capacity[low:high],
        n_outliers=no_outliers,
        avoided=np.zeros(rows, np.bool_),
        least=problems.least[low:high],
        k=k,
    )
    margin, min_dist, picks = np.empty(rows), np.empty(rows), np.empty(k, np.int64)
    slack = _margins(problems.cover[first:stop], margin)
    cover = problems.cover[first : stop if slack else first]
    start, polished = found.centers[window, 0][:k], found.centers[window, 1][:k]

    count, optimum = _jones(spec, table, slack, picks)
    _fill(spec, table, picks[:count], start, min_dist)
    _, bound = _radius_bound(spec, cover, min_dist, no_outliers, least_held)
    found.optimum[window], found.slack[window] = optimum, slack
    found.bound[window, 0] = found.bound[window, 1] = bound
    for center in range(k):
        picks[center] = polished[center] = start[center]
    if not bound or not problems.steps[window]:
        return

    _local_search(spec, table, picks, margin, bound, problems.steps[window], int64(1), plan)
    moved = False
    for center in range(k):
        moved |= picks[center] != start[center]
    if moved:
        centers = np.empty(k, np.int64)
        _fill(spec, table, picks, centers, min_dist)
        _, reached = _radius_bound(spec, cover, min_dist, no_outliers, least_held)
        if reached <= bound:
            found.bound[window, 1] = reached
            for center in range(k):
                polished[center] = centers[center]
