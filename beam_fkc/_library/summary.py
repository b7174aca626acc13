"""Holds the answer that `solve`, `select` and a sketch's query give."""

import math
import reprlib
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from datetime import datetime
from itertools import repeat
from typing import Any

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import METRICS, Metric, metric_of
from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import NO_GROUP, Group, Points, group_of
from beam_fkc._core.solve.query import Answer
from beam_fkc._errors import UsageError
from beam_fkc._library import plot, views
from beam_fkc._library.job_options import job_measure, recorded_options
from beam_fkc._library.released import upgraded
from beam_fkc._library.space import Gaps, Space
from beam_fkc._moved import public
from beam_fkc._options.checks import PRECOMPUTED, Quota
from beam_fkc._records.arrays import checked_vectors, micros
from beam_fkc._records.containers import is_table
from beam_fkc._records.fields import Fields
from beam_fkc._records.matrices import Matrix, Sites, checked_matrix

_PICKLE_VERSION = 1

#: Stands for a matrix of costs as a summary's metric, since a summary keeps no costs.
BY_MATRIX = Metric(PRECOMPUTED, METRICS["manhattan"].spec)

#: The fields that a job's summary has had from the first.
_IN_EVERY_VERSION = ("centers", "radius_bound", "optimum_bound", "count", "quotas", "shortfall")


@public
@dataclass(frozen=True, slots=True)
class Center:
    """Is one of the input's points: a center that stands for those near it, or an outlier."""

    id: int | str
    group: Group
    vector: tuple[float, ...]
    timestamp: float | None  #: epoch seconds, if the point came with a time
    #: How many points of the window are nearest to it, where that was asked for. Weights that
    #: are not whole make it a float.
    cluster_size: float | None = field(default=None, compare=False)
    #: Its place in the order that `rank_column` asks for, from 1.
    rank: int | None = field(default=None, compare=False, repr=False)


def _load_center(center: Center, state: list[Any]) -> None:
    """Take a pickle's values, in the order of the fields. Older ones lack the last few."""
    Center.__init__(center, *state)


# It is set here, since early releases of Python 3.11 let `dataclass` replace the class's own.
Center.__setstate__ = _load_center  # type: ignore[attr-defined]


@public
@dataclass(frozen=True, repr=False)
class Summary:
    """Holds fair centers, with two bounds that certify how good they are.

    >>> from beam_fkc import solve
    >>> summary = solve([[0.0], [1.0], [2.0], [9.0]], k=2)
    >>> [center.id for center in summary.centers], round(summary.radius_bound, 6)
    ([1, 3], 1.0)

    `print(summary)` gives the bounds in words, and a notebook shows them with the centers.

    Attributes:
        centers: The chosen points, oldest first.
        radius_bound: Every point but the outliers is within this of a center or a fixed place.
        optimum_bound: No fair choice of centers has a smaller radius.
        shortfall: For each group that has too few eligible points, how many centers it lacks. A
            range counts by its low end.
        outliers: The points that `radius_bound` leaves out.
        quotas: The quotas that were in force.
        thinned: Whether the sketch dropped points of this window to stay under its cap. Both
            bounds still hold, but the radius then has no guaranteed ratio to the optimum.
        fixed: The places that already serve.
        fixed_sizes: The size of each fixed place's cluster, where sizes were asked for.
        cluster_size_error: Each cluster's size is within this of the truth, with 99% confidence.
            It is 0 if the sizes are exact.
        count: How many points it stands for, or None if that is not known, as in a sketch's time
            window.
        excess: For each group that has more centers than its quota allows, how many more. Only
            a choice that `evaluate` scores can have any.
        reading: Which columns `select` used if it chose them itself, and why it left the rest.
        balance: The attributes that were balanced. The quotas then have names such as `sex=F`, and
            a center's group has its values in this order, as in `F/young`.
        asked_radius: The `radius` that was given in place of k.
        k_bound: No fewer centers can cover within `asked_radius`.
        site_count: How many candidates, or sites of a matrix, there were. The centers' ids are
            then positions among those, and the outliers' ids among the points.
        total_weight: The weight of all the points, if they had weights other than 1.
        rank_column: The name that was given to the centers' ranks, as `to_frame` has it.
        radius_by_rank: The radius of the first center by rank, of the first two, and so on.
    """

    centers: tuple[Center, ...]
    radius_bound: float
    optimum_bound: float
    shortfall: dict[Group, int]
    outliers: tuple[Center, ...] = ()
    quotas: dict[Group, Quota] = field(default_factory=dict, compare=False)
    thinned: bool = False
    fixed: tuple[tuple[float, ...], ...] = ()
    fixed_sizes: tuple[float, ...] | None = field(default=None, compare=False)
    cluster_size_error: int | None = field(default=None, compare=False)
    count: int | None = field(default=None, compare=False)
    excess: dict[Group, int] = field(default_factory=dict)
    reading: str = field(default="", compare=False)
    balance: tuple[str, ...] = field(default=(), compare=False)
    asked_radius: float | None = field(default=None, compare=False)
    k_bound: int | None = None
    site_count: int | None = field(default=None, compare=False)
    total_weight: float | None = field(default=None, compare=False)
    rank_column: str | None = field(default=None, compare=False)
    radius_by_rank: tuple[float, ...] | None = field(default=None, compare=False)

    # These are no fields, so they stay out of `asdict`, yet `replace` hands them on.
    _: KW_ONLY
    _metric: InitVar[Metric] = METRICS["euclidean"]
    _kept: InitVar[Coreset | None] = None  #: the centers, as a sticky query needs them
    _fields: InitVar[Fields | None] = None  #: by which `assign` reads a table
    _fit: InitVar[str | None] = None  #: "standard" or "minmax", if the scale was fitted
    _gaps: InitVar[Gaps] = frozenset()
    _sites: InitVar[Sites | None] = None  #: of a matrix; a center's vector holds its column

    def __post_init__(
        self,
        _metric: Metric,
        _kept: Coreset | None,
        _fields: Fields | None,
        _fit: str | None,
        _gaps: Gaps,
        _sites: Sites | None,
    ) -> None:
        vars(self).update(_metric=_metric, _kept=_kept, _fields=_fields, _fit=_fit, _gaps=_gaps)
        vars(self).update(_sites=_sites)

    def __getstate__(self) -> dict[str, Any]:
        """Return plain values and public classes, so that a pickle outlasts any change inside."""
        state = dict(vars(self))
        metric, kept = state.pop("_metric"), state.pop("_kept")
        return state | {
            "version": _PICKLE_VERSION,
            "_metric": (metric.function or metric.name, metric.factors),
            "_kept": None if kept is None else kept.to_bytes(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(excess={}, _fit=None, _gaps=frozenset(), _sites=None)  # Some lack them.
        if "version" not in state:
            vars(self).update(upgraded(state))
            return
        vars(self).update(state)
        if vars(self).pop("version") > _PICKLE_VERSION:
            raise ValueError("the summary was pickled by a later release: upgrade beam-fkc")
        kept = state["_kept"] and Coreset.from_bytes(state["_kept"])
        metric = BY_MATRIX if state.get("_sites") else metric_of(*state["_metric"])
        vars(self).update(_metric=metric, _kept=kept)

    @staticmethod
    def of(
        answer: Answer,
        metric: Metric,
        fields: Fields | None = None,
        *,
        count: int | None = None,
        balance: tuple[str, ...] = (),
        fit: str | None = None,
        gaps: Mapping[str, np.ndarray] | None = None,
    ) -> "Summary":
        """Return the solver's answer for `count` points as a summary.

        `fit` names how the scale was fitted, and `gaps` flags the rows that lack each column.
        """
        sizes, k = None if answer.sizes is None else answer.sizes.tolist(), answer.centers.size
        centers, outliers = _listed(answer.centers, sizes and sizes[:k]), _listed(answer.outliers)
        filled = (
            (point.id, name)
            for name, lacks in (gaps or {}).items()
            for point in (*centers, *outliers)
            if lacks[int(point.id)]
        )
        return Summary(
            centers,
            answer.radius_bound,
            answer.optimum_bound,
            answer.shortfall,
            outliers,
            dict(answer.quotas),
            answer.thinned,
            tuple(map(tuple, answer.fixed.tolist())),
            None if sizes is None else tuple(sizes[k:]),
            answer.size_error,
            count,
            balance=balance,
            _metric=metric,
            _kept=answer.kept,
            _fields=fields,
            _fit=fit,
            _gaps=frozenset(filled),
        )

    @staticmethod
    def from_dict(summary: Mapping[str, Any], **job: Any) -> "Summary":
        """Return a job's summary, as `read_summaries` or a line of its JSON gives it.

        Its `assign` then measures as the job did. What a summary does not record must be given, as
        the job had it: a function as `metric=`, and for a summary of an earlier release `scale=`,
        `categorical=` or `features=`. UsageError names any that is lacking.
        """
        if not isinstance(summary, Mapping):
            raise TypeError(f"from_dict takes one summary, as a dict, not {type(summary).__name__}")
        if lacking := [name for name in _IN_EVERY_VERSION if name not in summary]:
            raise UsageError(f"this is no summary of a job: it has no {lacking[0]!r}")
        metric, fields = job_measure(summary, job)
        radius, lows = summary["radius_bound"], summary.get("quota_lows", {})
        places, error = summary.get("fixed", ()), summary.get("cluster_size_error")
        return Summary(
            tuple(map(_center_of, summary["centers"])),
            math.inf if radius is None else radius,
            summary["optimum_bound"],
            dict(summary["shortfall"]),
            tuple(map(_center_of, summary.get("outliers", ()))),
            {g: (lows[g], high) if g in lows else high for g, high in summary["quotas"].items()},
            summary.get("thinned", False),
            tuple(tuple(map(float, place["vector"])) for place in places),
            None if error is None else tuple(place["cluster_size"] for place in places),
            error,
            summary["count"],
            balance=tuple(recorded_options(summary).get("balance", ())),
            _metric=metric,
            _fields=fields,
        )

    @property
    def scale(self) -> dict[str, float] | tuple[float, ...] | None:
        """Return the factors of the features as `scale=` takes them, or None if none is scaled.

        They are by name if the summary came from a table, and otherwise in order.
        """
        space = space_of(self)
        if space.fields is None or not space.scaled:
            return space.scaled or None
        return dict(zip(space.names(len(space.factors or ())), space.scaled, strict=True))

    def assign(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of each row's nearest center, and its distance, as two arrays.

        The `fixed` places are numbered after the centers. If the summary came from a table, the
        columns of a table are found by their names. If it came from a matrix, `X` has the costs
        from its own rows to the same sites.
        """
        if vars(self)["_sites"] is not None:
            matrix, columns = _costs_to_centers(self, X)
            return matrix.nearest(columns)
        return nearest(*_to_measure(self, X, lazy=True))

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each center, numbered as `assign` numbers them.

        It has `id`; then `group`, `timestamp`, `cluster_size` and ranks where there are any; and
        then the features and categories under their names, or as `x0`, `x1` and so on. A gap
        that was filled for the distance is a gap here, and times are in UTC.
        """
        try:
            import pandas as pd
        except ModuleNotFoundError:
            raise ModuleNotFoundError("to_frame needs pandas: pip install pandas") from None
        return pd.DataFrame(views.center_columns(self.centers, space_of(self)))

    def plot(self, X: Any = None, *, candidates: Any = None, ax: Any = None) -> Any:
        """Draw the centers with matplotlib, on `ax` or in a new figure, and return the Axes.

        `X` is a table or an array of the rows to draw behind them. Two features are the axes, and
        latitude and longitude make a map. More are projected on two principal components, in the
        scaled units, so points may be farther apart than they look. It needs the extra `plot`.

        `candidates` are drawn as diamonds. A matrix has no coordinates, so its plot has a bar for
        the points that each chosen site serves.
        """
        space = space_of(self)
        rows, sites = (
            sampled_rows(self, each, plot.MAX_ROWS)
            if each is not None and space.has_coordinates
            else None
            for each in (X, candidates)
        )
        return plot.draw(self, space, rows, sites, ax)

    def __str__(self) -> str:
        """Say in plain words what the bounds promise, and whether the quotas are met."""
        return "\n".join(views.sentences(self, space_of(self)))

    def __repr__(self) -> str:
        """Show the bounds, and count the points that `centers` and the like list."""
        listed = {"outlier": self.outliers, "fixed place": self.fixed}
        parts = [views.several(len(self.centers), "center")]
        parts += [views.several(len(each), noun) for noun, each in listed.items() if each]
        parts += [f"radius_bound={self.radius_bound:.6g}, optimum_bound={self.optimum_bound:.6g}"]
        parts += [] if self.k_bound is None else [f"k_bound={self.k_bound}"]
        misses = {"shortfall": self.shortfall, "excess": self.excess, "thinned": self.thinned}
        parts += [f"{name}={reprlib.repr(value)}" for name, value in misses.items() if value]
        return f"<Summary: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return views.html(self, space_of(self))


def space_of(summary: Summary) -> Space:
    """Return what the numbers of a summary's vectors stand for."""
    own, metric = vars(summary), vars(summary)["_metric"]
    return Space(
        own["_fields"],
        metric.name,
        metric.factors,
        own["_fit"],
        own["_gaps"],
        own["_sites"],
        attributes=summary.balance,
        has_sites=summary.site_count is not None,
        is_weighted=summary.total_weight is not None,
        rank_column=summary.rank_column or "rank",
    )


def matrix_of(X: Any, sites: Sequence[str] | None = None) -> Matrix:
    """Return an array or a table as a checked matrix. Of a table, only these `sites` are read."""
    if not is_table(X):
        return checked_matrix(X)
    from beam_fkc._records.cost_tables import read_cost_table
    from beam_fkc._records.frames import Frame

    return read_cost_table(Frame(X), sites).matrix


def sampled_rows(summary: Summary, X: Any, most: int) -> Points:
    """Return the rows of `X` to draw behind a summary's centers, or a random sample of them.

    Those of a table have their groups if it has those columns, and one with a gap is left out.
    """
    metric, fields = vars(summary)["_metric"], vars(summary)["_fields"]
    if fields is not None and is_table(X):
        if summary.site_count is not None:  # Only the sites have groups.
            fields = replace(fields, group=None, eligible=None)
        points = _whole_rows(X, fields, metric)
    else:
        vectors = _to_measure(summary, X)[1]
        points = Points(vectors, np.zeros(len(vectors), np.int32), (NO_GROUP,), None, None)
    if points.size <= most:
        return points
    return points.take(np.sort(np.random.default_rng(0).choice(points.size, most, replace=False)))


def distances_to_centers(summary: Summary, X: Any) -> Iterator[np.ndarray]:
    """Yield the distances from the rows of `X` to each center and fixed place."""
    if vars(summary)["_sites"] is not None:
        matrix, columns = _costs_to_centers(summary, X)
        return (matrix.costs[:, column].astype(float) for column in columns)
    metric, vectors, centers = _to_measure(summary, X)
    coords, rows = metric.embed(np.concatenate([vectors, centers])), len(vectors)
    return (metric.distances_from(coords, row, rows) for row in range(rows, len(coords)))


def _costs_to_centers(summary: Summary, X: Any) -> tuple[Matrix, list[int]]:
    """Return the costs in `X`, and the column in them of each center and fixed place."""
    sites, columns = vars(summary)["_sites"], [int(vector[0]) for vector in _serving(summary)]
    if is_table(X) and not isinstance(sites, range):
        names = [sites[column] for column in columns]
        at = {name: number for number, name in enumerate(dict.fromkeys(names))}
        return matrix_of(X, list(at)), [at[name] for name in names]
    if len((matrix := matrix_of(X)).sites) != len(sites):
        raise ValueError(f"X has the costs to {len(matrix.sites)} sites, not to {len(sites)}")
    return matrix, columns


def _serving(summary: Summary) -> list[tuple[float, ...]]:
    if not (summary.centers or summary.fixed):
        raise ValueError("the summary has no center to assign points to")
    return [*(center.vector for center in summary.centers), *summary.fixed]


def _to_measure(
    summary: Summary, X: Any, lazy: bool = False
) -> tuple[Metric, np.ndarray, np.ndarray]:
    """Return the summary's metric, the checked rows of `X`, and the centers and fixed places."""
    centers = np.array(_serving(summary), float)
    metric, fields = vars(summary)["_metric"], vars(summary)["_fields"]
    if fields is not None:  # A row needs no group in order to be measured.
        fields = replace(fields, group=None, eligible=None)
    return metric, checked_vectors(metric, X, centers.shape[1], fields, lazy), centers


def missing_centers(summary: Summary, k: int | None) -> str | None:
    """Word a warning if the summary has fewer centers than were asked for.

    It is for callers whose users may never look at the summary itself.
    """
    if summary.shortfall.keys() - {NO_GROUP}:
        return f"some groups have too few eligible rows, and lack centers: {summary.shortfall}"
    if k is not None and summary.k_bound is None and len(summary.centers) < k:
        rows = summary.site_count or summary.count
        if summary.centers and rows == len(summary.centers):
            return f"there are only {rows} rows for the {k} centers, and all are chosen"
        return f"the quotas and the eligible rows allow {len(summary.centers)} of {k} centers"
    return None


def kept_centers(summary: Summary) -> Coreset | None:
    """Return a summary's centers with their ages, or None if the user built it by hand.

    A copy made by `dataclasses.replace` may list fewer centers than the original did.
    """
    kept: Coreset | None = vars(summary)["_kept"]
    if kept is None:
        return None
    wanted = set(summary.centers)
    return kept.only(np.flatnonzero([center in wanted for center in _listed(kept.points)]))


def _whole_rows(table: Any, fields: Fields, metric: Metric) -> Points:
    """Read a table as the summary's own was read, less the rows whose gaps nothing fills."""
    from beam_fkc._records.fitting import with_dimensions
    from beam_fkc._records.frames import Frame, read_points
    from beam_fkc._records.measures import find_gaps

    frame = Frame(table)
    try:
        columns = frame.arrow(fields.columns)
    except UsageError:  # Rows can be drawn without their groups.
        fields = replace(fields, group=None, eligible=None)
        columns = frame.arrow(fields.columns)
    fields = with_dimensions(fields, columns)
    skipped = find_gaps(columns, fields).in_any() if fields.fills is None else None
    return read_points(frame, columns, fields, metric, skipped=skipped)


def _center_of(point: Mapping[str, Any]) -> Center:
    """Return a point of a job's summary. Its time is text, or a datetime if Avro gave it."""
    time = point["timestamp"]
    time = datetime.fromisoformat(time) if isinstance(time, str) else time
    seconds = None if time is None else micros(time) / 1e6
    vector = tuple(map(float, point["vector"]))
    return Center(point["id"], point["group"], vector, seconds, point.get("cluster_size"))


def _listed(points: Points, sizes: list[int] | None = None) -> tuple[Center, ...]:
    if not points.size:
        return ()
    assert points.ids is not None
    times = [None] * points.size if points.times is None else (points.times / 1e6).tolist()
    groups = [group_of(points.names[code]) for code in points.groups.tolist()]
    vectors = struct.iter_unpack(
        f"{points.vectors.shape[1]}d", np.ascontiguousarray(points.vectors).data
    )
    return tuple(map(Center, points.ids.tolist(), groups, vectors, times, sizes or repeat(None)))
