"""Declare every option: its type, default, help line, check, flag, and its part in stored state.

There is one public class for each thing that users set up:

- `SolveOptions` for `solve`, and `SelectOptions` for `select` and `evaluate`;
- `SketchOptions` for `FairCenterSketch`, and `QueryOptions` for its `query` and for `merge`;
- `ColumnOptions` for `Fields`, and `TransformOptions` for `FairCenters` and the command.

What several of them take is declared once, in the three private classes that they extend. Names
are public and stored, so never change one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, ClassVar, Literal, TypedDict

from beam_fkc._errors import UsageError
from beam_fkc._limits import (
    MAX_DIMENSIONS,
    MAX_EFFORT,
    MAX_K,
    MAX_OUTLIERS,
    MAX_POINTS,
    MAX_SHARDS,
    MAX_TABLE_K,
    WAITING_BYTES,
)
from beam_fkc._options import checks, parsing
from beam_fkc._options.declare import Flag, Options, Stored, option
from beam_fkc._options.spans import SpanLike

MetricLike = str | Callable[[Any, Any], float]
Quotas = Mapping[Any, checks.Quota]
#: Where all the groups are known, they may be given as many each.
TableQuotas = Quotas | Literal["equal"]

DEFAULT_DELTA = 0.5
DEFAULT_IDLE = "10m"

_CLOCKS = checks.OneOf(("data", "watermark"))
_ON_MISSING = checks.OneOf(("raise", "drop", "impute"))
_TIME_UNITS = checks.OneOf(("s", "ms", "us", "ns", "excel"))
_COLUMN_LIST = Flag("columns", "A,B", parsing.columns, repeats=True)
_FRACTION = checks.number(0, 10)
_K = checks.integer(1, MAX_K)

# These options stand alone in more than one class.
_CENTERS = option(
    "How many centers there are in all, within the ranges of `quotas`. Without quotas, "
    "they are shared out by the groups' sizes.",
    _K,
    Flag("centers", "K", parsing.integer),
    stored=Stored.IF_SET,
    unset="as many as the quotas allow",
    page="questions.md#ranges",
)
_TABLE_CENTERS = _CENTERS | {"check": checks.integer(1, MAX_TABLE_K)}
_STICKY = option(
    "Keep the last summary's centers while the radius is within this fraction of a fresh "
    "solution's.",
    _FRACTION,
    Flag("centers", "F", parsing.number),
    stored=Stored.IF_SET,
    page="questions.md#sticky-centers",
)
_MISSING = option(
    "Values that stand for a missing one in any column, such as NA or -999.",
    checks.texts,
    Flag("columns", "V,W", parsing.columns, repeats=True),
    page="input.md#missing-values",
)
_EXACT_NAMES = option(
    "Compare groups and keys as they are written, so that 1 and 1.0 stay apart.",
    checks.switch,
    Flag("columns"),
    page="input.md#names",
)


@dataclass(frozen=True, kw_only=True)
class _Search(Options):
    """Says how hard the solver works."""

    polish: bool = field(
        default=True,
        metadata=option(
            "Improve each answer by local search.",
            checks.switch,
            Flag("accuracy", help="Skip the local search that improves each answer."),
        ),
    )
    effort: float = field(
        default=1.0,
        metadata=option(
            "Multiplies the work spent on a better answer and on tighter bounds. Work is counted "
            "in operations, so answers repeat.",
            checks.number(0, MAX_EFFORT),
            Flag("accuracy", "E", parsing.number),
            page="questions.md#effort",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class _Problem(Options):
    """Says which problem is solved, and by which algorithm."""

    metric: MetricLike = field(
        default="euclidean",
        metadata=option(
            f"One of {', '.join(checks.METRIC_NAMES)}; or a function of two vectors that obeys "
            "the triangle inequality.",
            checks.metric,
            Flag("accuracy", "M", help=f"One of {', '.join(checks.METRIC_NAMES)}."),
            stored=Stored.ALWAYS,
            page="questions.md#metrics",
        ),
    )
    solver: str = field(
        default="jones",
        metadata=option(
            "The algorithm to start from: jones, or chen, which is as good and far slower.",
            checks.OneOf(("jones", "chen")),
            Flag("accuracy", "S"),
        ),
    )
    outliers: int = field(
        default=0,
        metadata=option(
            "How many points of a window may be left uncovered. The summary lists them.",
            checks.integer(0, MAX_OUTLIERS),
            Flag("centers", "Z", parsing.integer),
            stored=Stored.IF_SET,
            page="questions.md#outliers",
        ),
    )
    k: int | None = field(default=None, metadata=_CENTERS)
    balance: Mapping[Any, Any] | None = field(
        default=None,
        metadata=option(
            "Quotas on several attributes at once, each by itself: 'proportional', 'equal', or a "
            "number or a range for some of its values. It needs `k`.",
            checks.balance,
            Flag(
                "centers",
                "A=RULE",
                parsing.balance,
                repeats=True,
                help="Quotas on several columns at once, each by itself, as in "
                "region=proportional,band=equal,sex=F=10,age=young=4:8; or a CSV file of "
                "attribute, value, least and most. It needs `k`.",
            ),
            stored=Stored.IF_SET,
        ),
    )
    fixed: Sequence[Sequence[float]] | None = field(
        default=None,
        metadata=option(
            "Places that already serve. They cover points, use no quota and never expire.",
            checks.places,
            Flag(
                "centers",
                "FILE",
                help="A table of places that already serve, with the features' columns. They "
                "cover points, use no quota and never expire.",
            ),
            stored=Stored.IF_SET,
            page="questions.md#fixed-places",
        ),
    )
    typical: float | None = field(
        default=None,
        metadata=option(
            "Let the radius's bound grow by at most this fraction, and spend that on the least "
            "mean distance to a center.",
            _FRACTION,
            Flag("centers", "F", parsing.number),
            stored=Stored.IF_SET,
            page="questions.md#typical-centers",
        ),
    )
    cluster_sizes: bool = field(
        default=False,
        metadata=option(
            "Count the points of the window that are nearest to each center. A sketch gives an "
            "estimate with a stated error. `solve` always counts them, exactly.",
            checks.switch,
            Flag(
                "centers",
                help="Estimate how many points of the window are nearest to each center.",
            ),
            stored=Stored.IF_SET,
            page="questions.md#cluster-sizes",
        ),
    )
    scale: Sequence[float] | None = field(
        default=None,
        metadata=option(
            "A factor for each feature. Bounds are in scaled units, and centers in their own.",
            checks.factors,
            stored=Stored.IF_SET,
        ),
    )


@dataclass(frozen=True, kw_only=True)
class _Retention(_Problem):
    """Adds the options that decide which points a sketch keeps."""

    k_per_window: int | None = field(
        default=None,
        metadata=option(
            "Take this many centers in place of `quotas`, and share them out by the sizes of each "
            "window's groups.",
            _K,
            Flag("centers", "K", parsing.integer),
            stored=Stored.IF_SET,
            page="questions.md#quotas-that-follow-the-stream",
        ),
    )
    max_points: int | None = field(
        default=None,
        metadata=option(
            "The most points that a sketch may hold, whatever the data and the window. If that "
            "binds, both bounds still hold, and summaries say that they are thinned.",
            checks.integer(1, MAX_POINTS),
            Flag("accuracy", "M", parsing.integer),
            stored=Stored.IF_SET,
            unset="no cap",
            page="questions.md#a-cap-on-the-points-held",
        ),
    )
    delta: float | None = field(
        default=None,
        metadata=option(
            "The coreset's precision. A smaller value comes closer to the optimum, and holds more "
            "points.",
            checks.number(1e-12, 1e6),
            Flag("accuracy", "D", parsing.number),
            stored=Stored.ALWAYS,
            unset=str(DEFAULT_DELTA),
        ),
    )
    epsilon: float | None = field(
        default=None,
        metadata=option(
            "Sets `delta` so that the radius is at most (3 + epsilon) times the optimum.",
            checks.number(1e-6, 1e6),
            Flag("accuracy", "E", parsing.number),
        ),
    )
    beta: float = field(
        default=2.0,
        metadata=option(
            "Each of the sketch's guesses at the radius is (1 + beta) times the one below it.",
            checks.number(0.01, 1000),  # The ladder's height grows as 1 / beta.
            Flag("accuracy", "B", parsing.number),
            stored=Stored.ALWAYS,
        ),
    )
    compact: bool = field(
        default=False,
        metadata=option(
            "Keep a far smaller sketch, whatever the dimension, for a coarser answer.",
            checks.switch,
            Flag("accuracy"),
            stored=Stored.IF_SET,
            page="questions.md#the-size-of-a-sketch",
        ),
    )
    distance_range: tuple[float, float] | None = field(
        default=None,
        metadata=option(
            "The least and the greatest distance between distinct points, for a fixed ladder of "
            "guesses. Data outside it extends the ladder, with a warning.",
            checks.distance_range,
            Flag("accuracy", "MIN,MAX", parsing.number_pair),
            stored=Stored.IF_SET,
            page="questions.md#the-size-of-a-sketch",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class SolveOptions(_Search, _Problem):
    """Holds the options of `solve`."""

    k: int | None = field(default=None, metadata=_TABLE_CENTERS)
    metric: MetricLike = field(
        default="euclidean",
        metadata=option(
            "A metric, as for a sketch; or precomputed, if entry [i, j] is the cost from point i "
            "to site j.",
            checks.metric_or_matrix,
            page="questions.md#a-matrix-of-costs",
        ),
    )
    outliers: int | float = field(  # type: ignore[assignment]
        default=0,
        metadata=option(
            "How many rows may be left uncovered, or a share of them such as 0.01. The summary "
            "lists them.",
            checks.count_or_share,
            Flag(
                "centers",
                "Z",
                parsing.count_or_share,
                help="How many rows may be left uncovered, or a share of them such as 1%.",
            ),
            page="questions.md#outliers",
        ),
    )
    fixed: Any = field(
        default=None,
        metadata=option(
            "Places that already serve: a table with the features' columns, rows of numbers, or "
            "some of a matrix's sites. They cover rows and use no quota.",
            checks.read_later,
            page="questions.md#fixed-places",
        ),
    )
    radius: float | None = field(
        default=None,
        metadata=option(
            "Take as few centers as can be found that cover all within this distance. `k` and "
            "`quotas` are then only highs.",
            checks.number(0, 1e300),
            Flag("centers", "R", parsing.number),
            page="questions.md#the-fewest-centers-for-a-radius",
        ),
    )
    candidates: Any = field(
        default=None,
        metadata=option(
            "A table or an array of the sites that may be chosen, which need no cover themselves. "
            "The centers' ids, groups and rows are theirs.",
            checks.read_later,
            Flag(
                "centers",
                "FILE",
                help="A table of the sites that may be chosen, which need no cover themselves. "
                "The groups, and the rows that come out, are theirs.",
            ),
            unset="the rows themselves",
            page="questions.md#candidates",
        ),
    )
    sample_weight: Any = field(
        default=None,
        metadata=option(
            "How many rows each row counts as, in sizes, outliers, `typical` and shares of `k`. In "
            "a table, it may be the name of a column.",
            checks.read_later,
            Flag(
                "columns",
                "COLUMN",
                help="The column that says how many rows each row counts as, such as a population.",
            ),
            page="questions.md#weights",
        ),
    )
    rank_column: str | None = field(
        default=None,
        metadata=option(
            "Number the centers from 1, in a column of this name, so that each first few are a "
            "good cover.",
            checks.column,
            Flag("centers", "NAME"),
            page="questions.md#ranks",
        ),
    )
    scale: Any = field(
        default=None,
        metadata=option(
            "'standard' or 'minmax', to fit a factor for each feature to the rows; or factors, "
            "by name as in {'a': 10} or in order. Bounds are in scaled units.",
            checks.factors_or_fit,
            page="input.md#scaling",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class SelectOptions(SolveOptions):
    """Holds the options of `select` and `evaluate`: those of `solve`, and how to read a table."""

    metric: Any = field(
        default=None,
        metadata=option(
            "The metric, as in `solve`.",
            checks.metric_or_matrix,
            Flag(
                "accuracy",
                "M",
                help=f"One of {', '.join(checks.METRIC_NAMES)}; or precomputed, if FILE has a row "
                "of costs for each point and a column for each site.",
            ),
            unset="euclidean, or haversine if the table has only a latitude and a longitude",
            page="questions.md#metrics",
        ),
    )
    on_missing: str | None = field(
        default=None,
        metadata=option(
            "What a gap does: 'raise' an error, 'drop' its row, or 'impute' a value for the "
            "distance only.",
            _ON_MISSING,
            Flag("columns", _ON_MISSING.metavar),
            unset="raise if the features are named, and else impute",
            page="../guides/tables.md#gaps",
        ),
    )
    missing: Sequence[Any] = field(default=(), metadata=_MISSING)
    exact_names: bool = field(default=False, metadata=_EXACT_NAMES)


@dataclass(frozen=True)
class SketchOptions(_Retention):
    """Holds the options of `FairCenterSketch`. Released pickles name this class."""

    most_centers: ClassVar[int] = MAX_K

    quotas: Quotas | None = field(
        default=None,
        metadata=option(
            "How many centers each group gives: a number, or a range (low, high). Other groups "
            "are covered, but give none. Groups are str or int, and 1 is not '1'.",
            checks.quotas,
            stored=Stored.ALWAYS,
        ),
    )
    window: int | timedelta | str | None = field(
        default=checks.NO_WINDOW,
        metadata=option(
            "A number of points, a timedelta, or None for a window that nothing leaves. As text, "
            "these are '10000pts', '24h' and 'all'.",
            checks.window_length,
            stored=Stored.ALWAYS,
        ),
    )


@dataclass(frozen=True, kw_only=True)
class WholeOptions(SketchOptions):
    """Says what the solver is asked of a whole table, which may give more centers than a sketch."""

    most_centers: ClassVar[int] = MAX_TABLE_K

    k: int | None = field(default=None, metadata=_TABLE_CENTERS)
    quotas: Quotas | None = field(
        default=None, metadata=option("How many centers each group gives.", checks.table_quotas)
    )


@dataclass(frozen=True, kw_only=True)
class QueryOptions(_Search):
    """Holds the options of one query, which may ask for less than the sketch was made for."""

    sticky: float | None = field(default=None, metadata=_STICKY)
    quotas: Quotas | None = field(
        default=None,
        metadata=option(
            "Quotas for this query, none of them over those that the sketch was made with.",
            checks.quotas,
            unset="the sketch's",
            page="../guides/library.md#asking-for-less",
        ),
    )
    k: int | None = field(
        default=None,
        metadata=option(
            "The number of centers for this query, at most that which the sketch was made with.",
            _K,
            unset="as many as the quotas and the sketch allow",
            page="../guides/library.md#asking-for-less",
        ),
    )
    typical: float | None = field(
        default=None,
        metadata=option(
            "The fraction of `typical` for this query. The sketch must have been made with "
            "`typical` or `cluster_sizes`.",
            _FRACTION,
            unset="the sketch's",
            page="questions.md#typical-centers",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(Options):
    """Says which columns of a record play which part."""

    features: Sequence[str] = field(
        metadata=option(
            "The numeric columns that place a record, or one array column. A name may be a dotted "
            "path (pos.lat) or a pattern ('f*').",
            checks.columns,
            _COLUMN_LIST,
            stored=Stored.ALWAYS,
            page="input.md#arrays",
        )
    )
    categorical: Sequence[str] | Mapping[str, Sequence[Any]] = field(
        default=(),
        metadata=option(
            "Columns in which a mismatch adds as much as a difference of 1 in a scaled feature. "
            "A stream must list the values, as in {'work': ['public', 'private']}.",
            checks.categories,
            Flag(
                "columns",
                "A,B",
                parsing.categories,
                repeats=True,
                help="Columns in which a mismatch adds as much as a difference of 1 in a scaled "
                "feature. A stream must list the values, as in 'work=public|private'.",
            ),
            stored=Stored.IF_SET,
            page="input.md#categories",
        ),
    )
    group: str | Sequence[str] | None = field(
        default=None,
        metadata=option(
            "The column that names a record's group. Several combine, as in F/Asian.",
            checks.some_columns,
            _COLUMN_LIST,
            stored=Stored.ALWAYS,
            unset="no groups",
            page="input.md#groups",
        ),
    )
    eligible: str | None = field(
        default=None,
        metadata=option(
            "The column that says whether a record may be a center: true or false, yes or no, "
            "1 or 0. The others are still covered.",
            checks.column,
            Flag("columns", "E"),
            stored=Stored.IF_SET,
            unset="all may",
            page="input.md#other-columns",
        ),
    )
    time: str | None = field(
        default=None,
        metadata=option(
            "The column of event times. Without it, a stream's own timestamps count.",
            checks.column,
            Flag("columns", "T"),
            stored=Stored.ALWAYS,
        ),
    )
    key: str | Sequence[str] | None = field(
        default=None,
        metadata=option(
            "The column whose values are each summarised on their own. Several combine, as in "
            "rome/taxi.",
            checks.some_columns,
            _COLUMN_LIST,
            stored=Stored.ALWAYS,
            page="input.md#groups",
        ),
    )
    id: str | None = field(
        default=None,
        metadata=option(
            "The column that names a record. With it, a record delivered twice counts once.",
            checks.column,
            Flag("columns", "I"),
            stored=Stored.IF_KNOWN,
            unset="a file's row number, from 0",
        ),
    )
    keep: Sequence[str] = field(
        default=(),
        metadata=option(
            "Columns to copy into each center's record, or '*' for all.",
            checks.columns,
            _COLUMN_LIST,
        ),
    )
    missing: Sequence[Any] = field(default=(), metadata=_MISSING)
    exact_names: bool = field(default=False, metadata=_EXACT_NAMES)
    time_unit: str | None = field(
        default=None,
        metadata=option(
            "The unit of times that are bare numbers, where the data does not settle it. "
            "'excel' is a spreadsheet's count of days.",
            _TIME_UNITS,
            Flag("columns", _TIME_UNITS.metavar),
            stored=Stored.IF_KNOWN,
        ),
    )
    time_format: str | None = field(
        default=None,
        metadata=option(
            "How times are spelled, in strptime codes, as in '%d/%m/%Y %H:%M'.",
            checks.text,
            Flag("columns", "F"),
            stored=Stored.IF_KNOWN,
        ),
    )
    timezone: str | None = field(
        default=None,
        metadata=option(
            "The zone of times that have none, and of the calendar that windows follow, as in "
            "Europe/Rome or +02:00.",
            checks.text,
            Flag("columns", "Z"),
            stored=Stored.IF_KNOWN,
            unset="UTC",
            page="input.md#time-zones",
        ),
    )
    dimensions: int | None = field(
        default=None,
        metadata=option(
            "The length that an array feature must have.",
            checks.integer(1, MAX_DIMENSIONS),
            Flag("columns", "N", parsing.integer),
            unset="that of a key's first point",
        ),
    )


@dataclass(frozen=True, kw_only=True)
class TransformOptions(_Search, _Retention, ColumnOptions):
    """Holds the options of `FairCenters`, and so of the command."""

    sticky: float | None = field(default=None, metadata=_STICKY)
    quotas: Quotas | None = field(
        default=None,
        metadata=option(
            "How many centers each group gives: a number, or a range (low, high). Groups, like "
            "keys, are compared as text.",
            checks.by_group_or_equal,
            Flag(
                "centers",
                "G=N",
                parsing.quotas,
                repeats=True,
                nargs="+",
                name="--quota",
                help="Take N centers from group G, or from LOW to HIGH with G=LOW:HIGH, as in "
                "a=2:8 b=1 or a=2:8,b=1. On files, 'equal' gives each group as many of --k.",
            ),
            stored=Stored.ALWAYS,
        ),
    )
    quotas_by_key: Mapping[Any, Quotas | int] | None = field(
        default=None,
        metadata=option(
            "Quotas of their own for some keys, as in {'rome': {'north': 3}}. A key's state "
            "depends on its own quotas alone. `k` is the total of those that have a range. With "
            "no groups, a key has just a number.",
            checks.mapping("each key to its quotas"),
            Flag(
                "centers",
                "FILE",
                parsing.quotas_by_key,
                help=f"Quotas of their own for some keys, as JSON: {parsing.QUOTAS_BY_KEY_SHAPE}.",
            ),
            page="../guides/command.md#quotas",
        ),
    )
    window: SpanLike = field(
        metadata=option(
            "A duration ('24h'); a 'day', 'week' or 'month' of the calendar; a count ('10000pts'); "
            "or 'all' for a whole bounded input. In Python, also a timedelta, or None for 'all'.",
            checks.span,
            Flag(
                "windows",
                "SPAN",
                help="A duration (24h); a day, week or month of the calendar; a count (10000pts); "
                "or all.",
            ),
            stored=Stored.ALWAYS,
            page="windows.md#windows",
        )
    )
    every: SpanLike = field(
        default=None,
        metadata=option(
            "The step between summaries: a duration (1h), or a day, week or month of the calendar. "
            "For a `window` of points, it is a count (1000pts).",
            checks.span,
            Flag("windows", "SPAN"),
            stored=Stored.ALWAYS,
            unset="the window, if that follows the calendar",
            page="windows.md#the-calendar",
        ),
    )
    scale: Mapping[str, float] | None = field(  # type: ignore[assignment]
        default=None,
        metadata=option(
            "Factors by which features are multiplied in every distance, as in {'a': 10}.",
            checks.factors_by_name,
            Flag(
                "columns",
                "S",
                parsing.factors,
                help="Factors, as in a=10,b=0.5; or standard or minmax, to fit them to the files.",
            ),
            stored=Stored.IF_SET,
            page="input.md#scaling",
        ),
    )
    columns: Sequence[str] | None = field(
        default=None,
        metadata=option(
            "The names that patterns are matched against.",
            checks.listed,
            unset="those of the input's schema",
            page="input.md#patterns",
        ),
    )
    clock: str | None = field(
        default=None,
        metadata=option(
            "What tells a key that a window has ended: its own data, or the runner's watermark.",
            _CLOCKS,
            Flag("streams", _CLOCKS.metavar),
            unset="data if `time` is given, and on Kafka",
            page="windows.md#streams",
        ),
    )
    max_delay: SpanLike = field(
        default=None,
        metadata=option(
            "How long after its end, by the clock, a window waits for records.",
            checks.delay,
            Flag("streams", "SPAN"),
            unset="5s, or two periods if that is less; 0 under the watermark clock",
            page="windows.md#streams",
        ),
    )
    max_jump: SpanLike = field(
        default=None,
        metadata=option(
            "How far in the future a stream's record may be and still wait for its window. One "
            "that is further ahead of the wall clock, and over five minutes, is rejected.",
            checks.positive_delay,
            Flag("streams", "SPAN"),
            unset="the longest of a day, two windows and two periods",
            page="windows.md#streams",
        ),
    )
    max_waiting_mib: int | None = field(
        default=None,
        metadata=option(
            "The most MiB of one key's points that may wait for later windows. Past that, the "
            "job fails.",
            checks.integer(1, 1 << 20),
            Flag("streams", "N", parsing.integer),
            unset=f"{WAITING_BYTES >> 20}, and 1 more for each 32 features",
            page="limits.md#memory",
        ),
    )
    idle: SpanLike = field(
        default=None,
        metadata=option(
            "After this much silence the data clock follows the wall clock. Under the watermark "
            "clock, it is how far the watermark may lag the data.",
            checks.positive_delay,
            Flag("streams", "SPAN"),
            unset=f"{DEFAULT_IDLE} under the data clock",
            page="windows.md#streams",
        ),
    )
    forget_after: SpanLike = field(
        default=None,
        metadata=option(
            "How long a key whose time window is empty still knows which records are late. A "
            "count window starts afresh after this much silence.",
            checks.delay,
            Flag("streams", "SPAN"),
            unset="a day or one time window, whichever is longer; never for a count window",
            page="windows.md#forgetting",
        ),
    )
    shards: int | None = field(
        default=None,
        metadata=option(
            "Spread each key over this many sketches, so that several workers share one hot key. "
            "Not for count windows.",
            checks.integer(1, MAX_SHARDS),
            Flag("centers", "N", parsing.integer),
            stored=Stored.IF_SET,
            unset="1",
            page="../guides/beam.md#shards",
        ),
    )
    spread: bool | None = field(
        default=None,
        metadata=option(
            "Shuffle the coresets, so that other workers solve them. It has no effect with "
            "`shards` or `sticky`.",
            checks.switch,
            unset="on for a bounded input, unless it runs on one local worker",
        ),
    )
    latitude_first: bool = field(
        default=False,
        metadata=option(
            "Under haversine, take the first feature as the latitude, though its name suggests "
            "otherwise, as x does.",
            checks.switch,
            Flag("columns"),
        ),
    )
    vectors: bool = field(
        default=True,
        metadata=option(
            "Give each center's features in the output.",
            checks.switch,
            Flag("output", help="Leave the centers' features out of the output."),
        ),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.some_columns("features", self.features)  # Only a whole table can do without.
        if self.balance is not None:  # A record's group is its combination of the values.
            attributes = checks.columns("balance", list(self.balance))
            if self.group not in (None, attributes):
                raise UsageError(
                    "balance cannot be combined with group: give the group's column as one more "
                    "attribute of balance"
                )
            vars(self).update(group=attributes)


# Type checkers cannot read a function's `**options` off a dataclass, so these list them again.


class _SearchKeywords(TypedDict, total=False):
    polish: bool
    effort: float


class SolveKeywords(_SearchKeywords, total=False):
    """Lists `SolveOptions` for type checkers."""

    metric: MetricLike
    solver: str
    outliers: int | float
    fixed: Any
    radius: float | None
    candidates: Any
    sample_weight: Any
    rank_column: str | None
    k: int | None
    balance: Mapping[Any, Any] | None
    typical: float | None
    cluster_sizes: bool
    scale: str | Mapping[Any, float] | Sequence[float] | None


class SelectKeywords(SolveKeywords, total=False):
    """Lists `SelectOptions` for type checkers."""

    on_missing: Literal["raise", "drop", "impute"] | None
    missing: Sequence[Any]
    exact_names: bool


class QueryKeywords(_SearchKeywords, total=False):
    """Lists `QueryOptions` for type checkers."""

    sticky: float | None
    quotas: Quotas | None
    k: int | None
    typical: float | None
