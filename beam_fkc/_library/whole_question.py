"""States what is asked of a whole table as one problem, solves it, and scores other answers.

Every entry reads its input into `Rows`: points to cover, with their weights, and sites to choose.
The sites are the points themselves, a list of candidates, or the columns of a matrix. From there
on, `solve`, `select`, `evaluate`, the estimator and the command all take this one way.
"""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.costs import Costs
from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.lazy_rows import BLOCK, LazyRows
from beam_fkc._core.points import NO_GROUP, Group, Ineligible, Points
from beam_fkc._core.quotas import window_quotas
from beam_fkc._core.solve.demand import Whole
from beam_fkc._core.solve.query import Answer, solve_coreset
from beam_fkc._errors import DataError, RowError, UsageError
from beam_fkc._library.summary import BY_MATRIX, Summary
from beam_fkc._library.table_balance import settled_balance
from beam_fkc._library.table_quotas import group_sizes, group_weights, is_equal, quotas_for
from beam_fkc._limits import MAX_TABLE_K
from beam_fkc._options import checks
from beam_fkc._options.catalog import QueryOptions, Quotas, SolveOptions, WholeOptions
from beam_fkc._options.checks import PRECOMPUTED
from beam_fkc._records.arrays import first_invalid
from beam_fkc._records.column_names import listed
from beam_fkc._records.fields import Fields
from beam_fkc._records.matrices import Matrix

#: The options that cannot be combined, each pair with the reason.
_CONFLICTS = {
    ("balance", "radius"): "its quotas are parts of k, so give k",
    ("balance", "group"): "give the group's column as one more attribute of balance",
    ("balance", "quotas"): "give the group's quotas as one more attribute of balance",
    ("typical", PRECOMPUTED): "it moves centers to the middle of their points, which takes vectors",
    ("scale", PRECOMPUTED): "a matrix has no features to scale",
}
_NOT_FOR_CHEN = ("balance", "radius", "candidates", "sample_weight", PRECOMPUTED)


@dataclass(frozen=True)
class Rows:
    """Holds an entry's input, read and checked. An id is a row's position in its own table."""

    points: Points  #: what is to be covered; with a matrix, a vector is its row's number
    #: What may be chosen, if not the points. With a matrix, a vector is its column's number.
    sites: Points | None = None
    weights: np.ndarray | None = None  #: of the points
    matrix: Matrix | None = None
    #: Flags those that may be chosen only if their group could run out of others.
    last_resort: np.ndarray | None = None
    no_value: str | None = None  #: what stands for a gap among the values of an attribute

    # These say how the input was read, for summaries and messages.
    fields: Fields | None = None
    fit: str | None = None
    gaps: Mapping[str, np.ndarray] = field(default_factory=dict)  #: of those that may be chosen
    reading: str = ""
    locate: Callable[[int], str] = "row {}".format  #: names a point by its id

    @property
    def choices(self) -> Points:
        """Return the rows from which the centers come."""
        return self.points if self.sites is None else self.sites


def check_question(options: SolveOptions, quotas: Any, group: Any = None) -> None:
    """Refuse options that cannot be combined, or that ask nothing, before any row is read."""
    given = {name for name, value in vars(options).items() if value is not None}
    given |= {name for name, value in (("quotas", quotas), ("group", group)) if value is not None}
    given |= {PRECOMPUTED} if options.metric == PRECOMPUTED else set()
    for (one, other), reason in _CONFLICTS.items():
        if one in given and other in given:
            raise UsageError(f"{one} cannot be combined with {_spelled(other)}: {reason}")
    if options.solver == "chen" and options.outliers:
        raise UsageError("outliers have a solver of their own: leave out solver")
    for name in sorted(given.intersection(_NOT_FOR_CHEN)) if options.solver == "chen" else ():
        raise UsageError(f"the solver chen does not take {_spelled(name)}: leave out solver")
    if options.balance is not None and options.k is None:
        raise UsageError("balance needs the number of centers: give k")
    if not given & {"quotas", "k", "radius"}:
        raise UsageError("give quotas, or k, or both; or a radius")
    if options.radius is not None and is_equal(quotas):
        raise UsageError("equal quotas share out k, so they cannot be combined with radius")
    for name, quota in quotas.items() if "radius" in given and hasattr(quotas, "items") else ():
        if isinstance(quota, tuple | list) and quota and quota[0]:
            raise UsageError(
                f"the quota of {name!r} has a low of {quota[0]}, but radius asks for as few "
                "centers as can be, and so takes only highs: make it 0, or give k and no radius"
            )


def whole_config(
    quotas: Quotas | None, options: SolveOptions, sites: int = MAX_TABLE_K, **changes: Any
) -> Config:
    """Return the configuration for choosing among so many sites, with no window.

    The `changes` are to `WholeOptions`, and `costs` among them is the metric for a matrix.
    """
    costs = changes.pop("costs", None)
    own = {"quotas": quotas, "scale": options.scale, "window": None, "cluster_sizes": True}
    own |= {} if costs else {"metric": options.metric, "fixed": options.fixed}
    if options.radius is not None:
        own["k"] = options.k or max(min(sites, MAX_TABLE_K), 1)
        if quotas is not None:
            checked = checks.quotas("quotas", quotas, sys.maxsize)
            own["quotas"] = {name: (0, checks.high_of(each)) for name, each in checked.items()}
    return Config(WholeOptions.picked_from(options, **own | changes), metric=costs)


def excused_weight(outliers: float, weights: np.ndarray | None, rows: int) -> float:
    """Return how much weight the option `outliers` lets stay uncovered."""
    if isinstance(outliers, int):
        return outliers
    # The margin keeps a share such as 0.29 of 100 rows from being rounded down to 28.
    return outliers * (rows if weights is None else float(weights.sum())) * (1 + 1e-13)


def radius_of(distances: np.ndarray, weights: np.ndarray | None, excused: float) -> float:
    """Return the largest distance, once the farthest rows are left out up to the excused weight."""
    order = np.argsort(-distances)
    weights = np.ones(len(order)) if weights is None else weights[order]
    return float(distances[order][weights.cumsum() > excused * (1 + 1e-12)].max(initial=0.0))


@contextlib.contextmanager
def about(argument: str) -> Iterator[None]:
    """Begin the error for a bad input with the name of its argument."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = DataError if isinstance(error, DataError) else UsageError
        raise kind(f"{argument}: {error}") from None


class WholeQuestion:
    """Holds rows with all that is asked of them.

    The options must be settled: `scale` has factors, and `fixed` has vectors like the sites'.

    Attributes:
        rows: The input. Its eligible choices are those that the solver may take.
        config: The metric and the quotas.
        notes: What may surprise in the question.
    """

    def __init__(self, rows: Rows, quotas: Any, options: SolveOptions) -> None:
        self.rows, self.options = _without_needless_choices(rows, options.fixed), options
        self.excused = excused_weight(options.outliers, rows.weights, rows.points.size)
        self.quotas, self.notes = quotas_for(self.rows.choices, quotas, options.k, rows.choices)
        self._changes: dict[str, Any] = {}
        self._balance_notes: list[str] = []
        if options.balance is not None:
            population = rows.choices, self._choice_weights(), rows.no_value
            self._changes["balance"], self._balance_notes = settled_balance(options, *population)
            self.notes += self._balance_notes
        if rows.matrix is not None:
            self._changes["costs"] = Costs(rows.matrix.costs)
            if options.fixed is not None:
                self._changes["fixed"] = np.array(options.fixed) + rows.points.size
        self.config = self._config(self.quotas, options)
        self.config.check_features(rows.points)
        self._check_scaled()
        if rows.last_resort is not None:
            self._pass_over(rows.last_resort)
        weights = self._choice_weights()
        if weights is not None and quotas is options.balance is options.radius is None:
            sizes, shares = (
                group_sizes(self.rows.choices),
                group_weights(self.rows.choices, weights),
            )
            if shared := window_quotas(self.config.question.k, sizes, shares):
                self.config = self._config(shared, options)

    def solve(self) -> Answer:
        """Return the solver's choice, with a bound under every choice."""
        rows, matrix = self.rows, self.rows.matrix
        if matrix is not None and matrix.has_infinity:
            every = rows.choices.take(np.flatnonzero(_eligible_rows(rows.choices)))
            self._check_reach(every, "no site that may be chosen reaches it: give it a cost")
        answer = self._solved(self.config, self.options.radius)
        if self.options.radius is not None and answer.radius_bound == math.inf:
            raise DataError("no radius can be reached, since no row is eligible and has a quota")
        if matrix is not None and answer.radius_bound == math.inf:
            found = "exists" if answer.optimum_bound == math.inf else "was found"
            cause = f"no choice of {answer.centers.size} {found} that reaches it and all the others"
            self._check_reach(answer.centers, f"{cause}: raise k or the quotas")
        return answer

    def score(self, chosen: np.ndarray) -> Answer:
        """Return the solver's answer with these of the `choices` in place of its centers."""
        best, rows, metric = self.solve(), self.rows, self.config.metric
        if self.options.radius is not None and best.centers.size != len(chosen):
            highs = self.quotas or group_sizes(rows.choices) or None
            as_many = self._config(highs, replace(self.options, k=len(chosen)))
            best = best._replace(optimum_bound=self._solved(as_many, None).optimum_bound)
        kept = Coreset.exact(rows.choices).only(chosen)
        owner, distance = self._nearest(kept.points)
        radius = radius_of(distance, rows.weights, self.excused)
        covered, serving = distance <= radius, len(chosen) + len(best.fixed)
        weights = np.ones(len(owner)) if rows.weights is None else rows.weights
        return best._replace(
            kept=kept,
            outliers=self._to_cover().take(np.flatnonzero(~covered & (weights > 0))),
            radius_bound=radius + metric.rounding(radius, rows.points.vectors.shape[1]),
            sizes=np.bincount(owner[covered], weights[covered], serving),
        )

    def summary(self, answer: Answer) -> Summary:
        """Return an answer as a summary, which reads later input as this was read."""
        rows, options = self.rows, self.options
        metric = self.config.metric if rows.matrix is None else BY_MATRIX
        if (sizes := answer.sizes) is not None and ((sizes % 1 == 0) & (sizes < 2**62)).all():
            answer = answer._replace(sizes=sizes.astype(np.int64))
        if options.radius is not None and self.quotas is None:
            answer = answer._replace(quotas={})
        gaps = rows.gaps if rows.sites is None else {}
        summary = Summary.of(
            answer, metric, rows.fields, count=rows.points.size, fit=rows.fit, gaps=gaps
        )
        added: dict[str, Any] = {}
        if options.rank_column is not None:
            ranks = zip(summary.centers, () if answer.ranks is None else answer.ranks, strict=True)
            added["centers"] = tuple(replace(center, rank=int(rank)) for center, rank in ranks)
            added["radius_by_rank"] = answer.radius_by_rank or ()
        if rows.matrix is not None:
            added["outliers"] = tuple(replace(point, vector=()) for point in summary.outliers)
            added["_sites"] = rows.matrix.sites
        elif rows.sites is not None:
            ids = [int(center.id) for center in summary.centers]
            filled = ((n, name) for name, lacks in rows.gaps.items() for n in ids if lacks[n])
            added["_gaps"] = frozenset(filled)
        return replace(
            summary,
            reading=rows.reading,
            balance=tuple(options.balance or ()),
            asked_radius=options.radius,
            k_bound=answer.k_bound,
            rank_column=options.rank_column,
            site_count=None if rows.sites is None else rows.sites.size,
            total_weight=None if rows.weights is None else float(rows.weights.sum()),
            **added,
        )

    def _config(self, quotas: Quotas | None, options: SolveOptions) -> Config:
        return whole_config(quotas, options, self.rows.choices.size, **self._changes)

    def _solved(self, config: Config, radius: float | None) -> Answer:
        rows, weights = self.rows, self.rows.weights
        first_site = 0 if rows.matrix is None else rows.points.size
        points = rows.points
        if (sites := rows.sites) is not None:
            points = Points.concat([self._to_cover(), _shifted(sites, first_site)])
            weights = np.ones(rows.points.size) if weights is None else weights
            weights = np.append(weights, np.zeros(sites.size))
        if points.vectors.size > BLOCK:
            points = points._replace(vectors=cast(np.ndarray, LazyRows(points.vectors)))
        assert points.ids is not None  # They are the rows' positions, so they serve as ages too.
        coreset = Coreset.exact(points)._replace(ages=points.ids)
        if config.options.quotas is None:
            coreset = coreset._replace(sizes=group_sizes(points))
        asked, whole = (
            QueryOptions.picked_from(self.options),
            Whole(weights, self.excused, radius, self.options.rank_column is not None),
        )
        try:
            answer = solve_coreset(coreset, config, asked, whole=whole)
        except RowError as error:
            raise error.at(rows.locate) from None
        except UsageError as error:  # A value that no row has may be why a balance is refused.
            raise UsageError(". Note that ".join([str(error), *self._balance_notes])) from None
        kept = answer.kept._replace(points=_shifted(answer.centers, -first_site))
        return answer._replace(kept=kept, fixed=answer.fixed - first_site)

    def _to_cover(self) -> Points:
        """Return the points. Beside sites they have no group, and are never chosen."""
        points = self.rows.points
        if self.rows.sites is None:
            return points
        return points._replace(
            groups=np.zeros(points.size, np.int32), names=(Ineligible(NO_GROUP),)
        )

    def _nearest(self, centers: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's nearest center or fixed place, and its distance."""
        width, matrix = centers.vectors.shape[1], self.rows.matrix
        places = np.array(() if self.options.fixed is None else self.options.fixed, float)
        serving = np.concatenate([centers.vectors, places.reshape(-1, width)])
        if matrix is None:
            return nearest(self.config.metric, self.rows.points.vectors, serving)
        if not len(serving):
            return np.zeros(len(matrix.costs), np.int64), np.full(len(matrix.costs), math.inf)
        return matrix.nearest(serving[:, 0].astype(np.int64))

    def _check_reach(self, centers: Points, cause: str) -> None:
        """Name a point to which these centers have no way, unless all such may be outliers."""
        distances, weights = self._nearest(centers)[1], self.rows.weights
        if radius_of(distances, weights, self.excused) == math.inf:
            unreached = (distances == math.inf) & (True if weights is None else weights > 0)
            others = int(unreached.sum()) - 1
            also = f" (and {others:,} more)" if others else ""
            row = self.rows.locate(int(unreached.argmax()))
            raise DataError(f"{row}{also}: {cause}, or allow outliers")

    def _choice_weights(self) -> np.ndarray | None:
        """Return what each choice counts for in shares. Candidates count one each."""
        weights, sites, matrix = self.rows.weights, self.rows.sites, self.rows.matrix
        if weights is None or sites is None:
            return weights
        if matrix is None or matrix.own_rows is None:
            return None
        return weights[matrix.own_rows[sites.vectors[:, 0].astype(np.int64)]]

    def _check_scaled(self) -> None:
        """Refuse a row that the scale's factors would make overflow."""
        rows, metric = self.rows, self.config.metric
        for points, locate in (rows.points, rows.locate), (rows.sites, "candidate {}".format):
            if points and metric.factors and (fault := first_invalid(metric, points.vectors)):
                assert points.ids is not None
                columns = f" (in {listed(rows.fields.features)})" if rows.fields else ""
                raise DataError(f"{locate(int(points.ids[fault[0]]))}: {fault[1]}{columns}")

    def _pass_over(self, poor: np.ndarray) -> None:
        """Let none of these rows be chosen, unless its group may run out of others."""
        choices = self.rows.choices
        others = np.bincount(choices.groups[~poor], minlength=len(choices.names))
        can_spare = others >= self.config.question.k
        self.rows = _only(self.rows, ~(poor & can_spare[choices.groups]))


def _without_needless_choices(rows: Rows, fixed: Any) -> Rows:
    """Rule out a row of weight 0, which counts as no row, and a matrix's sites that are fixed."""
    if rows.sites is None and rows.weights is not None:
        return _only(rows, rows.weights > 0)
    if rows.matrix is not None and fixed is not None:
        return _only(rows, ~np.isin(rows.choices.vectors[:, 0], fixed))
    return rows


def _only(rows: Rows, wanted: np.ndarray) -> Rows:
    """Return the rows, of whose eligible choices only the wanted ones stay so."""
    if (wanted := wanted | ~_eligible_rows(rows.choices)).all():
        return rows
    choices = rows.choices.only_eligible(wanted).trimmed()
    names = tuple(dict.fromkeys(choices.names))  # Some of a group may have been ineligible already.
    code = {name: number for number, name in enumerate(names)}
    groups = np.array([code[name] for name in choices.names], np.int32)[choices.groups]
    choices = choices._replace(groups=groups, names=names)
    return replace(rows, points=choices) if rows.sites is None else replace(rows, sites=choices)


def _eligible_rows(points: Points) -> np.ndarray:
    return np.array([isinstance(name, Group) for name in points.names], bool)[points.groups]


def _shifted(points: Points, by: int) -> Points:
    """Renumber a matrix's sites. The solver counts them on from its points."""
    return points._replace(vectors=points.vectors + by) if by else points


def _spelled(name: str) -> str:
    return f"the metric {name}" if name == PRECOMPUTED else name
