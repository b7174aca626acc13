"""A user's distance function, handed to the kernels as a C function pointer.

So the kernels are not compiled again for it. Numba compiles the function where it can; otherwise
the kernels call back into Python, which is slower and gives the same answers.
"""

import ctypes
import functools
import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numba
import numpy as np

from beam_fkc._core.distance import FUNCTION, MetricSpec
from beam_fkc._core.jit.signals import diverted, off_main_thread
from beam_fkc._core.metrics import Metric

Distance = Callable[[np.ndarray, np.ndarray], float]

#: Distances that differ by more than this share of the largest come from different functions.
#: It is wide enough for one that works in float32, on another processor.
TOLERANCE = 1e-4

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_NOT_A_DISTANCE = "a distance must be a finite number from 0"

#: What a callback raised, by the address of its call's flag: C cannot carry an exception.
_raised: dict[int, BaseException] = {}


class CallableMetric(Metric):
    PREFIX = "the function "  # Stored settings hold it.

    def __init__(self, function: Distance) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        super().__init__(self.PREFIX + name, MetricSpec(FUNCTION))
        self.function = self._distance = function

    def __reduce__(self) -> tuple[Any, ...]:
        return CallableMetric, (self.function,)

    def rounding(self, distance: float, dimensions: int) -> float:
        return distance * 1e-9

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """After a failure the kernel ends on zeros, and its result is thrown away."""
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
def _pointer(function: Distance) -> tuple[Any, Any]:
    """A C function for `call_distance`, and the owner of its machine code if numba made it."""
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


def _try_compile(function: Distance) -> Any:
    try:
        return _compile(function)
    except Exception:  # Numba has many ways to refuse a function.
        return None


def _compile(function: Distance) -> Any:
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


def _call_back(function: Distance) -> Any:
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
    _raised.setdefault(flag, error)
    ctypes.c_int64.from_address(flag).value = 1
