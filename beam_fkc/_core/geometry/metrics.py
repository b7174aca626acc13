"""Define the metrics: which points each takes, and how the kernels are to measure them.

The named metrics differ in a `MetricSpec` and in how they embed vectors. A user's function reaches
the kernels as a C function pointer, so the kernels are not compiled again for it. So does the
Jaccard distance, which thus adds nothing to the kernels of the others.
"""

import ctypes
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numba
import numpy as np

from beam_fkc._core.geometry.distance import (
    FUNCTION,
    LARGEST,
    SQUARES,
    SUM,
    MetricSpec,
    distances_from,
    from_rdist,
    to_rdist,
    to_rdists,
)
from beam_fkc._core.geometry.intrinsics import SET_WORDS, jaccard_function, popcount
from beam_fkc._core.geometry.jit import jit_entry, jit_inline
from beam_fkc._core.geometry.long_calls import diverted, off_main_thread
from beam_fkc._core.geometry.narrow import squared_length
from beam_fkc._core.points import MAX_COORDINATE
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._options.catalog import MetricLike

#: The Earth's mean radius in km (IUGG).
EARTH_RADIUS = 6371.0088

#: Distances that differ by more than this share of the largest come from different functions.
#: It is wide enough for one that works in float32, on another processor.
TOLERANCE = 1e-4

#: Integers from near the first of these may have been rounded. No column holds one past the second.
_LONG_INTEGERS = 2.0**52, 2.0**128

#: Under this byte, any seven others make a float64 from 2**-15 to 2.
_HIGHEST_BYTE = 0x3F << 56

_TWO_FEATURES = "haversine takes exactly two features: latitude, then longitude"
_NOT_A_DISTANCE = "a distance must be a finite number from 0"


def metric_of(given: MetricLike, scale: Sequence[float] | None) -> "Metric":
    """Return the metric with this name or function, on features that `scale` multiplies first."""
    metric = METRICS[given] if isinstance(given, str) else CallableMetric(given)
    return metric if scale is None else _Scaled(metric, tuple(scale))


class Metric:
    """Checks vectors, embeds them as coordinates, and runs the kernels that measure those."""

    function: Callable[..., float] | None = None  #: a user's own distance
    factors: tuple[float, ...] | None = None  #: by which the features are scaled

    def __init__(self, name: str, spec: MetricSpec) -> None:
        self.name, self.spec = name, spec

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker makes the metric anew, since a function's address holds in one process only.
        return metric_of, (self.name if self.function is None else self.function, self.factors)

    @property
    def diameter(self) -> float:
        """Return the greatest distance that two points can have."""
        return math.pi * self.spec.sphere if self.spec.sphere else math.inf

    def reported(self, distance: float) -> float:
        """Return a bound that the solver has worked out, as a summary is to give it."""
        return min(distance, self.diameter)

    def to_rdist(self, distance: float) -> float:
        """Return the reduced form of a distance, in which the kernels compare it."""
        return float(to_rdist.py_func(self.spec, distance))

    def from_rdist(self, reduced: float) -> float:
        """Return the true distance that has this reduced form."""
        return float(from_rdist.py_func(self.spec, reduced))

    def to_rdists(self, distances: np.ndarray) -> np.ndarray:
        """Return the reduced form of each distance."""
        to_rdists(self.spec, reduced := distances.copy())
        return reduced

    def from_rdists(self, reduced: np.ndarray) -> np.ndarray:
        """Return the true form of each reduced distance."""
        if self.spec.sphere:
            return 2 * self.spec.sphere * np.arcsin(np.minimum(np.sqrt(reduced) / 2, 1.0))
        return np.sqrt(reduced) if self.spec.kind == SQUARES else reduced

    def check_scalable(self) -> None:
        """Raise ValueError if features cannot be multiplied by factors under this metric."""
        if self.spec.sphere:
            raise ValueError(f"features cannot be scaled under the {self.name} metric")

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coordinates that the kernels work on."""
        return vectors

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Call a kernel that measures distances, with this metric's `MetricSpec` first."""
        return kernel(self.spec, *arguments)

    def distances_from(self, coords: np.ndarray, row: int, count: int | None = None) -> np.ndarray:
        """Return the distance from one row of `coords` to every row, or to the first `count`."""
        distances = np.empty(len(coords) if count is None else count)
        self.run(distances_from, coords, row, distances)
        return distances

    def pair_work(self, width: int) -> float:
        """Estimate the operations that it takes to measure two rows of so many coordinates."""
        return 50.0 if self.function else 0.2 + width / 25

    def rounding(self, distance: float, dimensions: int) -> float:
        """Return more than rounding can have changed a computed distance of this size."""
        return distance * (1e-13 + 1e-15 * dimensions)

    def lost_digits(self, vectors: np.ndarray) -> float:
        """Return more than a distance near these vectors is off, if they were given as integers.

        Past 2**53, float64 holds only some integers, and the others have been rounded.
        """
        if max(vectors.item(vectors.argmax()), -vectors.item(vectors.argmin())) < _LONG_INTEGERS[0]:
            return 0.0
        if self.spec.sphere:
            return 1e-15 * self.spec.sphere
        sizes = np.abs(vectors)
        sizes[(sizes < _LONG_INTEGERS[0]) | (sizes > _LONG_INTEGERS[1])] = 0.0
        return float((2.0**-51 * sizes.max(axis=0) * (self.factors or 1.0)).sum())

    def is_valid(self, vector: Sequence[float]) -> bool:
        """Test one vector quickly. True means that `invalid_rows` would not refuse it."""
        return math.hypot(*vector) <= MAX_COORDINATE

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        """Return the rows that the metric cannot take, each with the reason."""
        if vectors.shape[1] > MAX_DIMENSIONS:
            reason = f"it has {vectors.shape[1]} features, over the limit of {MAX_DIMENSIONS}"
            return dict.fromkeys(range(len(vectors)), reason)
        flat = vectors.reshape(-1)
        if not flat.size or (flat.min() >= -MAX_COORDINATE and flat.max() <= MAX_COORDINATE):
            return {}
        rows = np.flatnonzero(~(np.abs(vectors) <= MAX_COORDINATE).all(axis=1))
        large = f"a feature is past {MAX_COORDINATE:g}, where distances overflow"
        finite = np.isfinite(vectors[rows]).all(axis=1)
        return {
            row: large if ok else "a feature is not finite (NaN or infinity)"
            for row, ok in zip(rows.tolist(), finite.tolist(), strict=True)
        }


class _Scaled(Metric):
    """Applies another metric to features that are each multiplied by a factor first."""

    factors: tuple[float, ...]

    def __init__(self, inner: Metric, factors: tuple[float, ...]) -> None:
        inner.check_scalable()
        super().__init__(inner.name, inner.spec)
        self.inner, self.factors, self._factors = inner, factors, np.array(factors)
        self.function = inner.function

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        return vectors * self._factors

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return self.inner.run(kernel, *arguments)

    def rounding(self, distance: float, dimensions: int) -> float:
        return self.inner.rounding(distance, dimensions)

    def is_valid(self, vector: Sequence[float]) -> bool:
        return math.hypot(*vector) * max(1.0, *self.factors) <= MAX_COORDINATE

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        if vectors.shape[1] != len(self.factors):
            reason = f"it has {vectors.shape[1]} features, and scale has {len(self.factors)}"
            return dict.fromkeys(range(len(vectors)), reason)
        with np.errstate(over="ignore"):
            return super().invalid_rows(self.embed(vectors)) | super().invalid_rows(vectors)


class _Spherical(Metric):
    """Measures arcs between unit vectors."""

    def rounding(self, distance: float, dimensions: int) -> float:
        # Unit vectors are off by an absolute amount, and an arc of nearly pi by its square root.
        angle, error = distance / self.spec.sphere, 1e-15 * (4 + dimensions)
        arc = 4 * error**0.5 if angle > 3.1 else 100 * error if angle > 0 else 0.0
        return arc * self.spec.sphere


class _Haversine(_Spherical):
    """Measures kilometres on the Earth between (latitude, longitude) pairs in degrees."""

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.shape[1] != 2:
            raise ValueError(_TWO_FEATURES)
        _onto_sphere(vectors, True, coords := np.empty((len(vectors), 3)))
        return coords

    def is_valid(self, vector: Sequence[float]) -> bool:
        return super().is_valid(vector) and abs(vector[0]) <= 90 and abs(vector[1]) <= 360

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        if vectors.shape[1] != 2:
            return dict.fromkeys(range(len(vectors)), _TWO_FEATURES)
        rows = np.flatnonzero((np.abs(vectors[:, 0]) > 90) | (np.abs(vectors[:, 1]) > 360))
        reason = "haversine takes a latitude within ±90 degrees, then a longitude within ±360"
        return dict.fromkeys(rows.tolist(), reason) | super().invalid_rows(vectors)


class _Angular(_Spherical):
    """Measures the angle between two vectors, in radians."""

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        _onto_sphere(vectors, False, coords := np.empty(vectors.shape))
        return coords

    def is_valid(self, vector: Sequence[float]) -> bool:
        return 0 < math.hypot(*vector) <= MAX_COORDINATE

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        rows = np.flatnonzero(~vectors[:, :1].any(axis=1))
        rows = rows[~vectors[rows].any(axis=1)]
        reason = "a vector of zeros has no direction, so the angular metric cannot take it"
        return dict.fromkeys(rows.tolist(), reason) | super().invalid_rows(vectors)


class _Jaccard(Metric):
    """Measures two vectors of bits: of the bits that either has set, the share that only one has.

    A row of coords is a packed set, as `jaccard_function` takes it. Its words have seven bytes of
    bits under one that never changes, so that each is also a plain finite float64.
    """

    @property
    def diameter(self) -> float:
        return 1.0

    def check_scalable(self) -> None:
        raise ValueError("features cannot be scaled under the jaccard metric")

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        rows, used = len(vectors), -(-vectors.shape[1] // 56)
        words = (used // SET_WORDS + 1) * SET_WORDS
        bits = np.zeros((rows, 56 * used), bool)
        np.not_equal(vectors, 0, out=bits[:, : vectors.shape[1]])
        packed = np.zeros((rows, words, 8), np.uint8)
        packed[:, 1 : used + 1, :7] = np.packbits(bits).reshape(rows, used, 7)
        _finish_sets(sets := packed.reshape(rows, 8 * words).view(np.uint64))
        return sets.view(np.float64)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return kernel(MetricSpec(FUNCTION, 0.0, _jaccard_address(), 0), *arguments)

    def pair_work(self, width: int) -> float:
        return 4 + width / 10

    def is_valid(self, vector: Sequence[float]) -> bool:
        return set(vector) <= {0, 1}

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        is_other = (vectors != 0) & (vectors != 1)
        if vectors.shape[1] <= MAX_DIMENSIONS and not is_other.any():
            return {}
        rows = np.flatnonzero(is_other.any(axis=1))
        return {
            row: f"jaccard takes only 0 and 1, and feature {at} is {vectors[row, at].item()!r}"
            for row, at in zip(rows.tolist(), is_other[rows].argmax(axis=1), strict=True)
        } | super().invalid_rows(vectors)


METRICS = {
    metric.name: metric
    for metric in (
        Metric("euclidean", MetricSpec(SQUARES)),
        Metric("manhattan", MetricSpec(SUM)),
        Metric("chebyshev", MetricSpec(LARGEST)),
        _Haversine("haversine", MetricSpec(SQUARES, EARTH_RADIUS)),
        _Angular("angular", MetricSpec(SQUARES, 1.0)),
        _Jaccard("jaccard", MetricSpec(FUNCTION)),
    )
}


@jit_entry
def _jaccard_address() -> int:
    return jaccard_function()


@jit_entry
def _finish_sets(sets: np.ndarray) -> None:
    """Write each set's size in its first word, and the highest byte of every word."""
    for row in range(len(sets)):
        size = 0
        for word in range(sets.shape[1]):
            size += popcount(sets[row, word])
            sets[row, word] |= np.uint64(_HIGHEST_BYTE)
        sets[row, 0] |= np.uint64(size)


@jit_entry
def _onto_sphere(vectors: np.ndarray, degrees: bool, out: np.ndarray) -> None:
    """Write a unit vector for each row: its place on a globe if `degrees`, or its direction."""
    for i in range(len(vectors)):
        if degrees:
            latitude, longitude = math.radians(vectors[i, 0]), math.radians(vectors[i, 1])
            out[i, 0] = math.cos(latitude) * math.cos(longitude)
            out[i, 1] = math.cos(latitude) * math.sin(longitude)
            out[i, 2] = math.sin(latitude)
            continue
        largest = _largest_magnitude(vectors, i)
        for axis in range(vectors.shape[1]):
            out[i, axis] = vectors[i, axis] / largest
        factor = 1 / math.sqrt(max(squared_length(out, i), 1.0))
        for axis in range(vectors.shape[1]):
            out[i, axis] *= factor


@jit_inline
def _largest_magnitude(vectors: np.ndarray, row: int) -> float:
    """Return a row's largest magnitude, but never 0. It compares bits, as `largest_in` does."""
    bits = np.int64(1)
    for axis in range(vectors.shape[1]):
        bits = max(bits, np.float64(abs(vectors[row, axis])).view(np.int64))
    return np.int64(bits).view(np.float64)


_Distance = Callable[[np.ndarray, np.ndarray], float]
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3, ctypes.c_int64)

#: The exception that a callback raised, by the address of its call's flag. C cannot carry one.
_raised: dict[int, BaseException] = {}


class CallableMetric(Metric):
    """Measures with a user's function of two vectors.

    Numba compiles the function where it can. Otherwise the kernels call back into Python, which is
    slower and gives the same answers.
    """

    PREFIX = "the function "  #: of the metric's name; stored settings hold it

    def __init__(self, function: _Distance) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        super().__init__(self.PREFIX + name, MetricSpec(FUNCTION))
        self.function = self._distance = function

    def rounding(self, distance: float, dimensions: int) -> float:
        return distance * 1e-9

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Call a kernel, and raise if the function failed in it.

        After a failure the kernel gets distances of zero to its end, and its result is thrown away.
        """
        flag = np.zeros(1, np.int64)
        pointer, compiled = _pointer(self._distance)
        address = ctypes.cast(pointer, ctypes.c_void_p).value or 0
        spec = MetricSpec(FUNCTION, 0.0, address, flag.ctypes.data)
        try:
            with nullcontext() if compiled else diverted(functools.partial(_fail, spec.flag)):
                result = kernel(spec, *arguments)
        finally:
            raised = _raised.pop(spec.flag, None)
        if raised is not None:
            raise raised
        if flag[0]:
            raise ValueError(f"the metric, {self.name}, failed: {_NOT_A_DISTANCE}")
        return result


@functools.cache
def _pointer(function: _Distance) -> tuple[Any, Any]:
    """Return a C function for `call_distance`, and the owner of its code if numba compiled it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        compiled = off_main_thread(_try_compile, function)
    if compiled is not None:
        return compiled.ctypes, compiled
    warnings.warn(
        "numba cannot compile the metric, so it runs as Python, which is much slower",
        RuntimeWarning,
        stacklevel=2,
    )
    return _call_back(function), None


def _try_compile(function: _Distance) -> Any:
    try:
        return _compile(function)
    except Exception:  # Numba has many ways to refuse a function.
        return None


def _compile(function: _Distance) -> Any:
    """Compile a C function that calls `function`, and sets the flag if that gives no distance."""
    if not numba.extending.is_jitted(function) and not inspect.isfunction(function):
        raise TypeError("not a plain function")
    inner = numba.njit(boundscheck=True)(getattr(function, "py_func", function))
    row = numba.types.Array(numba.float64, 1, "C", readonly=True)
    measure = numba.njit(numba.float64(row, row))(lambda a, b: inner(a, b))
    numbers = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.float64(numba.types.CPointer(numba.int64), numbers, numbers, numba.int64))
    def call(flag: Any, a: Any, b: Any, size: int) -> float:
        try:
            distance = measure(numba.carray(a, size), numba.carray(b, size))
        except Exception:
            distance = math.nan
        if 0 <= distance < math.inf:
            return distance
        flag[0] = 1
        return 0.0

    return call


def _call_back(function: _Distance) -> Any:
    """Make a C function that calls `function` as Python, and keeps what it raises."""

    def call(flag: int, a: int, b: int, size: int) -> float:
        if flag in _raised:
            return 0.0
        try:
            rows = (np.frombuffer(ctypes.string_at(row, 8 * size)) for row in (a, b))
            distance = float(function(*rows))
            if not 0 <= distance < math.inf:
                raise ValueError(f"the metric returned {distance}: {_NOT_A_DISTANCE}")
        except BaseException as error:
            _fail(flag, error)
            return 0.0
        return distance

    return _CALLBACK(call)


def _fail(flag: int, error: BaseException) -> None:
    """Keep a call's first error, and set its flag."""
    _raised.setdefault(flag, error)
    ctypes.c_int64.from_address(flag).value = 1
