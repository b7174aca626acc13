"""Offers `solve` and the sketch as a scikit-learn estimator."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Self

import numpy as np

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._library.sketch import FairCenterSketch
from beam_fkc._library.solve import solve
from beam_fkc._library.summary import Summary, distances_to_centers, missing_centers
from beam_fkc._library.whole_question import about, excused_weight, radius_of
from beam_fkc._limits import MAX_TABLE_K
from beam_fkc._options import checks
from beam_fkc._options.catalog import (
    MetricLike,
    QueryOptions,
    SketchOptions,
    SolveOptions,
    TableQuotas,
)
from beam_fkc._options.declare import declared
from beam_fkc._records.arrays import checked_vectors, table_fields, weight_column, with_plain_places
from beam_fkc._records.containers import decoded, is_masked, is_table, unpacked
from beam_fkc._records.fields import Fields

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    if (error.name or "").partition(".")[0] != "sklearn":
        raise
    raise ImportError(
        "FairKCenter needs scikit-learn 1.6 or later: pip install 'beam-fkc[sklearn]'"
    ) from None

__all__ = ["FairKCenter"]

#: As in `KMeans`.
_DEFAULT_CLUSTERS = 8
_ANY_NUMBERS = METRICS["euclidean"]


class FairKCenter(ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, BaseEstimator):
    """Clusters the data around k of its own rows, with a quota of centers for each group.

    >>> model = FairKCenter(quotas={"a": 1, "b": 1})
    >>> model.fit([[0.0], [1.0], [9.0], [10.0]], groups=["a", "b", "a", "a"]).labels_.tolist()
    [0, 0, 1, 1]

    Args:
        n_clusters: How many centers there are. By default, as many as the quotas allow, or 8.
        quotas: How many centers each group gives: a number, or a range (low, high); or
            "equal", in `fit`. Without quotas, the centers are shared out by the groups' sizes.

    Features are measured as they come, so put a scaler before it if their units differ.
    The other parameters, up to `effort`, are those of `beam_fkc.solve`. From `window` on they are
    those of `FairCenterSketch` and its `query`; if one of these is set, `fit` uses a sketch too.
    A sketch takes no `radius`, `candidates`, `sample_weight`, ranks, share of outliers or matrix.

    With `metric="precomputed"`, `X[i, j]` is the cost from point i to site j, and `predict` takes
    the costs from other points to the same sites.

    Attributes:
        cluster_centers_: The centers, oldest first, and then the `fixed` places. It is None for
            a matrix.
        center_indices_: Each center's row, counted over all the rows since the last `fit`; or its
            position among the candidates, or among a matrix's columns.
        labels_: For each row of the last call, its nearest center; -1 for an outlier.
        radius_bound_: Every row but the outliers is within this of a center.
        optimum_bound_: No fair choice of centers has a smaller radius.
        summary_: The whole `Summary`.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        quotas: TableQuotas | None = None,
        *,
        metric: MetricLike = "euclidean",
        scale: Sequence[float] | None = None,
        outliers: int | float = 0,
        fixed: Any = None,
        balance: Mapping[Any, Any] | None = None,
        radius: float | None = None,
        candidates: Any = None,
        rank_column: str | None = None,
        typical: float | None = None,
        cluster_sizes: bool = False,
        solver: str = "jones",
        polish: bool = True,
        effort: float = 1.0,
        window: int | timedelta | None = None,
        max_points: int | None = None,
        delta: float | None = None,
        epsilon: float | None = None,
        beta: float = 2.0,
        compact: bool = False,
        distance_range: tuple[float, float] | None = None,
        sticky: float | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.quotas = quotas
        self.metric = metric
        self.scale = scale
        self.outliers = outliers
        self.fixed = fixed
        self.balance = balance
        self.radius = radius
        self.candidates = candidates
        self.rank_column = rank_column
        self.typical = typical
        self.cluster_sizes = cluster_sizes
        self.solver = solver
        self.polish = polish
        self.effort = effort
        self.window = window
        self.max_points = max_points
        self.delta = delta
        self.epsilon = epsilon
        self.beta = beta
        self.compact = compact
        self.distance_range = distance_range
        self.sticky = sticky

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        eligible: Any = None,
        timestamps: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Choose centers among the rows of `X`, forgetting all earlier rows.

        `y` is ignored, as in every clusterer, so give the rows' groups by name, as `groups=`.
        Rows for which `eligible` is false are covered, but never chosen. A time `window` needs
        `timestamps`. A row of `sample_weight` 3 counts as three equal rows.
        """
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self._warn_of_labels(y, groups)
        self._sketch: FairCenterSketch | None = None
        self._unsketched: dict[str, Any] | None = None
        self._is_weighted = sample_weight is not None
        if self._needs_sketch():
            self.partial_fit(X, None, groups, eligible, timestamps)
        else:
            vectors, groups = self._vectors(X, reset=True), _as_names(groups)
            options = self._options(SolveOptions) | {"sample_weight": sample_weight}
            summary = solve(vectors, groups, self._quotas(), eligible=eligible, **options)
            # Sketching them can cost far more than solving, so it waits for a `partial_fit`.
            rows = {"X": vectors, "groups": groups, "eligible": eligible, "timestamps": timestamps}
            if not self._only_for_tables():
                self._unsketched = {name: copy.copy(each) for name, each in rows.items()}
            self._publish(summary, vectors, 0)
        if fault := missing_centers(self.summary_, self.n_clusters):
            warnings.warn(fault, stacklevel=2)
        return self

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        eligible: Any = None,
        timestamps: Any = None,
    ) -> Self:
        """Add the rows of `X` to the earlier ones, and choose centers among those in the `window`.

        If a row is refused, none is added.
        """
        if option := self._only_for_tables():
            raise ValueError(
                f"{option} needs all the rows at once, so it cannot be combined with partial_fit, "
                "or with a parameter of a sketch such as window"
            )
        self._warn_of_labels(y, groups)
        sketch, earlier = getattr(self, "_sketch", None), getattr(self, "_unsketched", None)
        if earlier == {}:
            raise ValueError(
                "a pickle or copy leaves out the rows of `fit`, so partial_fit cannot go on from "
                "them: call fit, or give the first rows to partial_fit too"
            )
        vectors = self._vectors(X, reset=sketch is None and earlier is None)
        options = self._options(SketchOptions)
        previous = None
        if sketch is None:
            sketch = FairCenterSketch(**options)
            if earlier is not None:
                sketch.update_many(**earlier)
        elif vars(SketchOptions(**options)) != self._sketch_options:
            raise ValueError("the parameters have changed since the sketch was made: call fit")
        elif self.sticky is not None:
            previous = getattr(self, "summary_", None)
        asked = QueryOptions(polish=self.polish, effort=self.effort, sticky=self.sticky)
        first = sketch.num_seen
        sketch.update_many(vectors, _as_names(groups), timestamps, eligible=eligible)
        self._sketch, self._unsketched = sketch, None
        self._sketch_options: dict[str, Any] = vars(SketchOptions(**options))
        return self._publish(sketch.query(previous=previous, **vars(asked)), vectors, first)

    def predict(self, X: Any) -> np.ndarray:
        """Return the index in `cluster_centers_` of each row's nearest center."""
        check_is_fitted(self)
        return self.summary_.assign(self._vectors(X, reset=False))[0]

    def transform(self, X: Any) -> np.ndarray:
        """Return the distance from each row to each of `cluster_centers_`."""
        check_is_fitted(self)
        vectors = self._vectors(X, reset=False)
        return np.column_stack(list(distances_to_centers(self.summary_, vectors)))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the radius on `X`, without its `outliers` farthest rows."""
        check_is_fitted(self)
        distances = self.summary_.assign(self._vectors(X, reset=False))[1]
        weights = None if sample_weight is None else weight_column(sample_weight, len(distances))
        outliers = checks.count_or_share("outliers", self.outliers)
        return -radius_of(distances, weights, excused_weight(outliers, weights, len(distances)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the rows of `fit`, so that whoever gets the model does not get its data."""
        state = dict(super().__getstate__())
        if state.get("_unsketched"):
            state["_unsketched"] = {}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(options := state.get("_sketch_options"), SketchOptions):  # from 08c0760
            state = state | {"_sketch_options": {"balance": None} | vars(options)}
        super().__setstate__(
            dict.fromkeys(("balance", "radius", "candidates", "rank_column")) | state
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "summary_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not self._is_matrix
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._is_matrix
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.summary_.centers) + len(self.summary_.fixed)

    @property
    def _is_matrix(self) -> bool:
        return self.metric == checks.PRECOMPUTED

    def _only_for_tables(self) -> str | None:
        """Name what is asked that a sketch cannot do, if anything is."""
        asked = {
            "radius": self.radius is not None,
            "candidates": self.candidates is not None,
            "rank_column": self.rank_column is not None,
            "sample_weight": getattr(self, "_is_weighted", False),
            "a share of outliers": isinstance(self.outliers, float),
            "the metric precomputed": self._is_matrix,
        }
        return next((name for name, is_asked in asked.items() if is_asked), None)

    def _warn_of_labels(self, y: Any, groups: Any) -> None:
        """Warn if `y` looks like the groups, since it is ignored."""
        if y is None or groups is not None:
            return
        labels = np.asarray(decoded(y))
        is_named = labels.dtype.kind in "OUSb"
        is_coded = labels.dtype.kind in "iuf" and 2 * len(np.unique(labels)) <= labels.size + 1
        if labels.ndim == 1 and (is_named or is_coded):
            warnings.warn(
                "y is ignored, so the rows have no groups: to share the centers among these "
                "labels, give them as groups=",
                stacklevel=3,
            )

    def _vectors(self, X: Any, reset: bool) -> Any:
        """Read `X` as the library does, with the checks that scikit-learn asks for."""
        if self._is_matrix:  # The library checks it, and takes the sites' names from a table.
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if is_table(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
        fields = table_fields(X, self.metric if reset else None)
        rows = unpacked(X) if fields is None else checked_vectors(_ANY_NUMBERS, X, None, fields)
        if not isinstance(rows, list):
            rows = check_array(rows, dtype=np.float64, ensure_all_finite=False, estimator=self)
        if isinstance(rows, list) or not np.isfinite(rows).all():
            rows = checked_vectors(_ANY_NUMBERS, X)  # Its error names the row.
        if not is_table(X):
            validate_data(self, rows, reset=reset, skip_check_array=True)
        return rows

    def _quotas(self) -> TableQuotas | None:
        if not isinstance(self.quotas, Mapping):
            return self.quotas
        return {_as_name(group): quota for group, quota in self.quotas.items()}

    def _options(self, of: type) -> dict[str, Any]:
        """Return the parameters that are options of that class, by the library's names."""
        k = self.n_clusters
        if k is not None:
            k = checks.integer(1, MAX_TABLE_K)("n_clusters", k)
        elif self.quotas is None and self.radius is None:
            k = _DEFAULT_CLUSTERS
        if isinstance(self.scale, str):
            raise ValueError(
                f"scale={self.scale!r} is for a pipeline to do: put a StandardScaler or a "
                "MinMaxScaler before FairKCenter, or give factors"
            )
        given = self.get_params(deep=False) | {"k": k, "quotas": self._quotas()}
        names = getattr(self, "feature_names_in_", None)
        fields = None if names is None else Fields(tuple(names))
        options = {name: given[name] for name in declared(of) if name in given}
        if self._is_matrix:
            return options
        if is_table(self.candidates):
            with about("candidates"):
                options["candidates"] = checked_vectors(_ANY_NUMBERS, self.candidates, None, fields)
        return with_plain_places(options, fields)

    def _needs_sketch(self) -> bool:
        """Say whether a parameter is set that `solve` would ignore."""
        parameters, defaults = self.get_params(deep=False), FairKCenter().get_params()
        own = defaults.keys() - declared(SolveOptions).keys() - {"n_clusters", "quotas"}
        return not all(np.array_equal(parameters.get(n, defaults[n]), defaults[n]) for n in own)

    def _publish(self, summary: Summary, vectors: Any, first: int) -> Self:
        """Set the fitted attributes. `first` is the number of the first of `vectors`."""
        places = [*(center.vector for center in summary.centers), *summary.fixed]
        self.summary_: Summary = summary
        centers = None if self._is_matrix else np.array(places).reshape(-1, vectors.shape[1])
        self.cluster_centers_ = centers
        self.center_indices_ = np.array([center.id for center in summary.centers], np.int64)
        self.radius_bound_, self.optimum_bound_ = summary.radius_bound, summary.optimum_bound
        self.labels_ = summary.assign(vectors)[0] if places else np.full(len(vectors), -1)
        outliers = np.array([point.id for point in summary.outliers], np.int64) - first
        self.labels_[outliers[outliers >= 0]] = -1
        return self


def _as_names(groups: Any) -> Any:
    """Turn labels that are whole floats or booleans into the integers that the library takes."""
    if isinstance(groups, str | bytes | Mapping) or is_table(groups):
        return groups
    if not np.iterable(groups) or is_masked(groups):
        return groups
    values = np.asarray(decoded(groups)) if hasattr(groups, "__array__") else list(groups)
    if isinstance(values, np.ndarray):
        if values.ndim != 1 or values.dtype.kind not in "fbO":
            return values
        values = values.tolist()
    return values if set(map(type, values)) <= {str, int} else list(map(_as_name, values))


def _as_name(group: Any) -> Any:
    whole = isinstance(group, float | np.floating) and float(group).is_integer()
    return int(group) if whole or isinstance(group, bool | np.bool_) else group
