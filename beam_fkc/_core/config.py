"""Work a sketch's options out into what the sketch and the solver need.

Each option was checked on its own when it was given. The rules that tie options together are here.
"""

from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.geometry.metrics import Metric, metric_of
from beam_fkc._core.points import NO_GROUP, Group, Points
from beam_fkc._core.quotas import GroupTable, Question, by_name
from beam_fkc._options.catalog import DEFAULT_DELTA, SketchOptions
from beam_fkc._options.checks import Quota, high_of, low_of, number_of_centers

LastEnd = Callable[[np.ndarray], np.ndarray]

#: A capped sketch keeps its balls apart by spans of one window's length, and a window meets two.
GENERATIONS = 2

#: The fewest and the most points in a sample. The newest point is always a run of its own.
LEAST_SAMPLE, MOST_SAMPLE = 2, 2500

#: A v-attractor reaches 2γ, as a c-attractor would at this delta.
_COMPACT_DELTA = 4.0
_MICROSECOND = timedelta(microseconds=1)

_NO_BALANCE = {
    "quotas": "give the group's quotas as one more attribute of balance",
    "k_per_window": "give k, and 'proportional' for each attribute that is to follow the stream",
    "max_points": "a later window may need any combination of values, so all must be held",
}


class Retention(NamedTuple):
    """Says what a sketch must keep for its coresets to serve the solver."""

    k: int  #: a guess is complete with up to this many v-attractors
    reps_any_group: int = 0  #: a cell keeps this many of its newest points, whatever their groups
    reps_of_every_group: int = 0  #: if not 0, a cell keeps this many of a group, and not its quota
    keeps_names: bool = False  #: points of groups with no quota keep the name of their group
    counts_groups: bool = False  #: coresets carry the sizes of the window's groups
    counts_ineligible: bool = False  #: those sizes take in the points that cannot be chosen


class Config:
    """Holds a sketch's options, and all that follows from them.

    Where the windows to be queried are known, `last_end` gives for each age the end of the last one
    that has begun by then; group sizes are exact in those windows. Without `limits_groups`, it is
    the caller that keeps a window's groups under their limit. A `metric` takes the place of the
    option, which cannot hold a matrix of costs.
    """

    def __init__(
        self,
        options: SketchOptions,
        last_end: LastEnd | None = None,
        limits_groups: bool = True,
        metric: Metric | None = None,
    ) -> None:
        window = options.window
        self.options, self.last_end, self.limits_groups = options, last_end, limits_groups
        #: The length of a count window, or of a time window. With neither, nothing expires.
        self.points = window if isinstance(window, int) else None
        self.micros = window // _MICROSECOND if isinstance(window, timedelta) else None
        self.question = _question(options)
        self.quotas = self.question.quotas or {}  #: empty if windows have theirs
        self.attributes = tuple(options.balance or ())  #: of which a group combines the values
        self.needs_groups = options.k is None or options.quotas is not None or bool(options.balance)
        self.takes_groups = self.needs_groups or options.max_points is None
        self.groups = GroupTable.of(self.quotas, self.question.k)
        self.delta = _delta(options)
        self.metric = metric or metric_of(options.metric, options.scale)
        self.fixed = _fixed(options, self.metric)
        self.sampled = options.cluster_sizes or options.typical is not None
        self.retention = _retention(options, self.question, len(self.fixed))
        #: What a thinned sketch cannot do without: each group's quota, a point for the groups that
        #: have none, the outliers, and a ball for each generation.
        self.least_points = sum(self.groups.quotas.tolist()) + 1 + options.outliers + GENERATIONS
        #: `max_points`, less the part that the sample is sure to get.
        self.cap = _cap(options, self.least_points, self.sampled)

    @property
    def resolved(self) -> dict[str, Any]:
        """Return the options that have several spellings, each in the one that state records."""
        quotas, k = self.question
        highs = [[group, high_of(self.quotas[group])] for group in sorted(self.quotas, key=by_name)]
        return {
            "quotas": highs,
            # A sketch keeps the same points whatever the quotas of these attributes are.
            "balance": list(self.attributes) or None,
            "k": k if self.attributes or k < sum(map(high_of, self.quotas.values())) else None,
            "k_per_window": k if quotas is None and not self.attributes else None,
            "fixed": len(self.fixed) or None,
            "cluster_sizes": self.sampled,
            "typical": None,
            "delta": None if self.options.compact else self.delta,
            "metric": self.metric.name,
            "scale": self.options.scale,
        }

    def check_grouping(self, grouped: bool) -> None:
        """Raise ValueError unless this sketch takes points with groups, or without, as given."""
        if grouped and not self.takes_groups:
            raise ValueError(
                "with max_points, k alone takes no groups: a later window may owe centers to any "
                "group, so the sketch must hold points of each. Give quotas, or leave groups out"
            )
        if not grouped and self.attributes:
            names = ", ".join(map(repr, self.attributes))
            raise ValueError(f"balance needs groups: a table or a mapping with the columns {names}")
        if not grouped and self.needs_groups:
            raise ValueError(
                "row 0: a group is a str or an int, not None. Only k alone, with no quotas, "
                "takes points that have no group"
            )

    def check_features(self, points: Points) -> None:
        """Raise ValueError unless the points have as many features as the fixed places."""
        ours, theirs = self.fixed.shape[1], points.vectors.shape[1]
        if ours and points.size and ours != theirs:
            raise ValueError(f"the points have {theirs} features, but the fixed places have {ours}")

    def narrowed(self, quotas: Mapping[Group, Quota] | None, k: int | None) -> Question:
        """Return a query's own question. Raise ValueError unless the points held can answer it."""
        if self.attributes and quotas is not None:
            raise ValueError("the sketch has a balance, so a query takes no quotas, but only k")
        most, shared = self.question.k, self.question.quotas is None
        asked = (
            None if shared and quotas is None else dict(self.quotas if quotas is None else quotas)
        )
        k = k or max(most, sum(map(low_of, (asked or {}).values())))
        if (k := k if asked is None else number_of_centers(asked, k)) > most:
            raise ValueError(
                f"the query asks for {k} centers, but the sketch keeps points for {most}"
            )
        for group, quota in () if shared or not asked else asked.items():
            if min(high_of(quota), k) > (kept := high_of(self.quotas.get(group, 0))):
                raise ValueError(
                    f"the quota of {group!r} is {quota}, but the sketch keeps points for at most "
                    f"{kept} of its centers: a query may only lower quotas"
                )
        return Question(asked, k)

    def describe(self) -> dict[str, Any]:
        """Return the settings that a stored sketch records, as values that JSON can hold."""
        options = self.options
        given = sorted((options.quotas or {}).items(), key=lambda pair: by_name(pair[0]))
        spelled = {name: self.resolved[name] for name in ("delta", "metric")}
        if options.balance:  # As pairs, since the order of the attributes counts.
            spelled["balance"] = list(map(list, options.balance.items()))
        description = options.recorded(spelled | {"quotas": list(map(list, given))})
        del description["window"]
        return description | {"points": self.points, "micros": self.micros}

    @staticmethod
    def from_description(description: Mapping[str, Any]) -> "Config":
        """Make the settings that `describe` gave. They have the default solver."""
        keywords = dict(description)
        points, micros, quotas = map(keywords.pop, ("points", "micros", "quotas"))
        window = points if micros is None else micros * _MICROSECOND
        if "balance" in keywords:
            keywords["balance"] = dict(keywords["balance"])
        shared = not quotas and keywords.keys() & {"k", "k_per_window"}
        return Config(SketchOptions(None if shared else dict(quotas), window, **keywords))


def _question(options: SketchOptions) -> Question:
    quotas, k = options.quotas, options.k
    if options.balance is not None:
        for name in ("quotas", "k_per_window", "max_points"):
            if getattr(options, name) is not None:
                raise ValueError(f"balance cannot be combined with {name}: {_NO_BALANCE[name]}")
        if k is None:
            raise ValueError("balance needs the number of centers: give k")
    if options.k_per_window is not None:
        if quotas is not None:
            raise ValueError("give either quotas or k_per_window")
        if k is not None:
            raise ValueError("give either k or k_per_window")
        return Question(None, options.k_per_window)
    if quotas is not None:
        if not quotas and k is not None:
            raise ValueError("k is given, but quotas names no group: leave quotas out")
        return Question(dict(quotas), number_of_centers(quotas, k, options.most_centers))
    if k is None:
        raise ValueError("give either quotas or k_per_window, or k alone")
    # No cap could hold points of every group that may come, so a capped sketch takes none.
    return Question(None if options.max_points is None else {NO_GROUP: k}, k)


def _retention(options: SketchOptions, question: Question, n_fixed: int) -> Retention:
    outliers = options.outliers
    if outliers and options.solver != "jones":
        raise ValueError("outliers have a solver of their own: leave out solver")
    follows_window = question.quotas is None
    return Retention(
        k=max(1, question.k) + n_fixed + outliers,
        # A cell that has dropped a point then still holds more than can all be left out.
        reps_any_group=outliers + 1 if outliers else 0,
        # Where quotas follow the window, any group might get all the centers.
        reps_of_every_group=question.k if follows_window else 0,
        keeps_names=follows_window or outliers > 0,
        counts_groups=follows_window,
        # A balanced choice is to resemble the whole population, and not just its volunteers.
        counts_ineligible=options.balance is not None,
    )


def _fixed(options: SketchOptions, metric: Metric) -> np.ndarray:
    if options.fixed is None:
        return np.empty((0, 0))
    if invalid := metric.invalid_rows(places := np.array(options.fixed)):
        raise ValueError(f"fixed, row {min(invalid)}: {invalid[min(invalid)]}")
    return places


def _cap(options: SketchOptions, least: int, sampled: bool) -> int | None:
    if options.max_points is None:
        return None
    if options.k_per_window is not None:
        raise ValueError(
            "max_points cannot be combined with k_per_window: a later window may owe centers to "
            "any group, so the sketch must hold points of each, however many come. Give quotas"
        )
    if (spare := options.max_points - least) < sampled * LEAST_SAMPLE:
        also = " and outliers" * bool(options.outliers) + " and a sample" * sampled
        raise ValueError(
            f"max_points is {options.max_points}, but these quotas{also} need at least "
            f"{least + sampled * LEAST_SAMPLE}"
        )
    return options.max_points - sampled * min(max(spare // 3, LEAST_SAMPLE), MOST_SAMPLE)


def _delta(options: SketchOptions) -> float:
    if options.compact:
        if options.delta is not None or options.epsilon is not None:
            raise ValueError("a compact sketch has one precision: leave out delta and epsilon")
        return _COMPACT_DELTA
    if options.epsilon is None:
        return DEFAULT_DELTA if options.delta is None else options.delta
    if options.delta is not None:
        raise ValueError("give delta or epsilon, not both: epsilon sets delta")
    return options.epsilon / (7 * (1 + options.beta))
